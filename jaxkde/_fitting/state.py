"""What a fitted estimate consists of: arrays, and facts that are fixed at trace time."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._engine.estimate import Estimate
from jaxkde._input import padding
from jaxkde._input.frame import Frame
from jaxkde._input.layout import Layout
from jaxkde._jax.devices import RowMesh
from jaxkde._jax.loops import map_axes
from jaxkde._jax.tracing import concrete
from jaxkde._kernel_sum.model import KernelSum
from jaxkde._kernels.mixed import Kind
from jaxkde._math.tensor import log_weighted_sum
from jaxkde._math.unit import Unit
from jaxkde._mixture import on_bounds
from jaxkde._mixture.gaussians import FOLDS, Gaussians
from jaxkde._mixture.model import Mixture
from jaxkde._model.model import Model
from jaxkde._select.bayes import Prior
from jaxkde._transformed.cube import Cube
from jaxkde._transformed.model import Transformed
from jaxkde._warp.axes import Axes
from jaxkde._warp.cells import quadrature
from jaxkde._warp.fitting import Rows
from jaxkde._warp.transport import Transport

# Queries leave out a mixture's unused components. The rest are rounded up to these, to share code.
_LENGTHS = FOLDS * np.array([2, 8, 32, 64, 128])


def validity(valid: Array) -> Array:
    """Return the factor of every result: NaN if the flag is, and else 1, even if it was trained."""
    return jnp.where(jnp.isnan(valid), jax.lax.stop_gradient(valid), 1)


def _bounds(frame: Frame, open_sides: Array | None) -> Float[Array, "d 2"]:
    if open_sides is None:
        return frame.bounds
    return jnp.where(open_sides > 0, np.array([-np.inf, np.inf], open_sides.dtype), frame.bounds)


class Density(NamedTuple):
    """What a query needs of a `State`."""

    frame: Frame
    open_sides: Float[Array, "d 2"] | None
    """Of a warped fit: 1 where the frame is no bound."""
    model: Model
    valid: Float[Array, ""]
    unconditional: Gaussians | None = None
    """Of a mixture's conditional: the mixture that it was taken from."""

    @property
    def validity(self) -> Float[Array, ""]:
        return validity(self.valid)

    @property
    def bounds(self) -> Float[Array, "d 2"]:
        return _bounds(self.frame, self.open_sides)

    @property
    def averages(self) -> bool:
        """Return whether the model is smooth, and so is averaged over whole numbers' cells."""
        return Kind.WHOLE in self.frame.kinds and not isinstance(self.model, KernelSum)

    @property
    def mixture(self) -> Mixture | None:
        """Return the model if it is a mixture, or else any mixture that its kernels stand on."""
        own = self.model.warp if isinstance(self.model, Transformed) else self.model
        return own if isinstance(own, Mixture) else None

    def log_pdf(self, at: Unit) -> Float[Array, " m"]:
        """Return the log density in the frame. On a discrete axis it is constant in each cell."""
        at, mixture = self.frame.snapped(at), self.mixture
        if not self.averages:
            return self.model.log_pdf(at)
        if mixture is None:
            return self._log_mean(self.model, at)
        logs = mixture.log_mean_pdf(at, self.frame.kinds.among(Kind.WHOLE)[:, 0])
        if mixture is self.model:
            return logs
        # The kernels' factor is bounded, so a rule's errors cancel in this ratio.
        return logs + self._log_mean(self.model, at) - self._log_mean(mixture, at)

    def log_pdf_with_bounds(self, at: Unit) -> Float[Array, " m"]:
        """Return `log_pdf`, but right also on and beside the bounds of a mixture."""
        if (mixture := self.mixture) is None:
            return self.log_pdf(at)
        at = on_bounds.levelled(mixture.axes, self.frame.snapped(at))
        factor = on_bounds.log_factor(mixture.axes, self.unconditional or mixture.gaussians, at)
        return self.log_pdf(at) + factor

    def _log_mean(self, model: Model, at: Unit) -> Float[Array, " m"]:
        whole = self.frame.kinds.among(Kind.WHOLE)[:, 0]
        nodes, weights = quadrature(whole.sum())
        offsets = np.zeros((len(weights), len(whole), 1), at.u.dtype)
        offsets[:, whole, 0] = nodes.T
        logs = map_axes(lambda x: model.log_pdf(at.shift(x / self.frame.width)), offsets)
        return log_weighted_sum(logs.T, jnp.asarray(weights, logs.dtype))


class Tuning(NamedTuple):
    """The arguments `adjust` and `effective_size`."""

    adjust: Float[Array, ""]
    size: Float[Array, ""] | None
    design_effect: Float[Array, ""]
    """The design effect that this size implies."""

    @property
    def stretch(self) -> Array | None:
        """Return `adjust`, or None if that is known to be 1."""
        return None if concrete(self.adjust) == 1 else self.adjust


class Older(Protocol):
    """The dependence between the axes, in a joint fit that an earlier release saved."""

    def transport(self, axes: Axes, row_mesh: RowMesh) -> Transport: ...

    def given_first(self, probabilities: Unit) -> tuple["Older", Unit]: ...

    def relinked(self, axes: Axes, probabilities: Unit) -> tuple[Axes, Unit, Unit]: ...


class Warp(NamedTuple):
    axes: Axes
    flat: Float[Array, ""] | None = None
    """The weight of a flat density beside the kernels: 1 if they are flat, None if they must be."""
    dependence: Gaussians | Older | None = None

    def transport(self, row_mesh: RowMesh) -> Transport:
        if self.dependence is None:
            return Transport(self.axes, row_mesh)
        if not isinstance(self.dependence, Gaussians):
            return self.dependence.transport(self.axes, row_mesh)
        slots = self.dependence.used.shape[-1]
        live = (concrete(self.dependence.used, np.ones(slots)) > 0).sum(axis=-1).max()
        cut = partial(padding.resized, length=min(slots, int(_LENGTHS[live <= _LENGTHS][0])))
        return Mixture(self.axes, row_mesh, jax.tree.map(cut, self.dependence))


class Parent(NamedTuple):
    """The mixture that a conditional was taken from, with the fixed axes first."""

    axes: Axes
    gaussians: Gaussians
    fixed: Unit
    """`(j, 1)`: their values."""


class KeptRows(NamedTuple):
    """What a joint fit was made from, for the kernels of its marginals and conditionals."""

    rows: Rows
    """On the warp's box, with any axes that a condition has fixed first."""
    bandwidth: Float[Array, "d #n"] | None
    """To be used again, unless it was searched for."""
    parent: Parent | None = None


@jax.tree_util.register_static
@dataclass(frozen=True)
class Description:
    layout: Layout
    selector: str
    """One of "auto", "bayes", "ucv" and "given"."""
    method: str
    tuned: bool
    """Whether the prior is the default's, or was given as such."""
    warp: str | None
    double: bool
    """Whether the fit is in float64, which its leaves forget in a `jit` without x64."""
    adaptive: bool = False
    unresolved_axes: tuple[int, ...] = ()
    """Where float32 cannot tell apart the values in data units."""


class State(NamedTuple):
    """Its shapes are the same whether it was fitted eagerly or under a trace: see `shapes.py`."""

    description: Description
    frame: Frame
    estimate: Estimate
    valid: Float[Array, ""]
    """1, or NaN if the arguments were bad under a trace."""
    prior: Prior | None
    converged: Float[Array, ""]
    """1 or 0, like every flag here: `jax.grad` refuses a tree with leaves that are no floats."""
    at_limit: Float[Array, ""]
    open_sides: Float[Array, "d 2"]
    """1 where no bound was given. Without a warp, the frame has an estimated one there."""
    tuning: Tuning
    warp: Warp | None = None
    source: KeptRows | None = None

    @property
    def is_flat(self) -> bool:
        """Return whether the kernels are known to add nothing to a warp."""
        if self.warp is None:
            return False
        return self.warp.flat is None or bool(np.all(concrete(self.warp.flat) == 1))

    @property
    def density(self) -> Density:
        plain, row_mesh = (
            KernelSum(self.estimate, self.tuning.design_effect),
            self.estimate.kernels.row_mesh,
        )
        if self.warp is None:
            return Density(self.frame, None, plain, self.valid)
        warp, kernels = self.warp.transport(row_mesh), None if self.is_flat else plain
        parent = self.source and self.source.parent
        whole = None if parent is None else parent.gaussians
        if kernels is None and isinstance(warp, Mixture):
            return Density(self.frame, self.open_sides, warp, self.valid, whole)
        cube = Cube(kernels, cast(Array, self.warp.flat))
        return Density(self.frame, self.open_sides, Transformed(warp, cube), self.valid, whole)

    @property
    def bounds(self) -> Float[Array, "d 2"]:
        return _bounds(self.frame, None if self.warp is None else self.open_sides)

    def precise_bounds(self) -> np.ndarray:
        is_open = self.warp is not None and jax.device_get(self.open_sides) > 0
        return np.where(is_open, [-np.inf, np.inf], self.frame.precise_bounds())
