"""What a fitted estimate consists of: arrays, and facts that are fixed at trace time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._engine import estimate
from jaxkde._engine.binned import table
from jaxkde._engine.devices import Engine
from jaxkde._engine.distribution import Model, Plain
from jaxkde._engine.estimate import Adapt, Estimate
from jaxkde._engine.mixture import Mixture
from jaxkde._input.checks import is_traced, warn
from jaxkde._input.frame import Frame
from jaxkde._input.observations import Layout
from jaxkde._math.unit import Unit
from jaxkde._mixture.gaussians import Gaussians
from jaxkde._mixture.joint import Joint
from jaxkde._select.bayes import Prior
from jaxkde._warp.axes import Axes, Margins
from jaxkde._warp.cube import Cube
from jaxkde._warp.fitting import Rows
from jaxkde._warp.warped import Transport, Warped

# Up to here, an exact sum at as many points as there are rows takes well under a second.
EXACT_ROWS = 20_000
_OF_ROWS: Any = object()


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
    validity: Float[Array, ""]

    @property
    def bounds(self) -> Float[Array, "d 2"]:
        return _bounds(self.frame, self.open_sides)


class Tuning(NamedTuple):
    """The arguments `adjust` and `effective_size`."""

    adjust: Float[Array, ""]
    size: Float[Array, ""] | None
    copies: Float[Array, ""]
    """How many rows are worth one, by that size."""

    @property
    def stretch(self) -> Array | None:
        """`adjust`, or None if that is known to be 1."""
        return self.adjust if is_traced(self.adjust) or jax.device_get(self.adjust) != 1 else None


class Older(Protocol):
    """The dependence between the axes, in a joint fit that an earlier release saved."""

    def transport(self, axes: Axes, engine: Engine) -> Transport: ...

    def given_first(self, shares: Unit) -> tuple["Older", Unit]: ...

    def relinked(self, axes: Axes, shares: Unit) -> tuple[Axes, Unit, Unit]: ...


class Warp(NamedTuple):
    axes: Axes
    flat: Float[Array, ""] | None = None
    """The share of a flat density beside the kernels: 1 if they are flat, None if they must be."""
    dependence: Gaussians | Older | None = None

    def transport(self, engine: Engine) -> Transport:
        if self.dependence is None:
            return Margins(self.axes, engine)
        if isinstance(self.dependence, Gaussians):
            return Joint.of(self.axes, self.dependence, engine)
        return self.dependence.transport(self.axes, engine)


class Parent(NamedTuple):
    """The mixture that a conditional was taken from, with the fixed axes first."""

    axes: Axes
    gaussians: Gaussians
    fixed: Unit
    """`(j, 1)`: their values."""


class Source(NamedTuple):
    """What a joint fit was made from, for the kernels of its marginals and conditionals."""

    rows: Rows
    """On the warp's box, with any axes that a condition has fixed first."""
    bandwidth: Float[Array, "d #n"] | None
    """To be used again, unless it was searched for."""
    parent: Parent | None = None


class State(NamedTuple):
    frame: Frame
    estimate: Estimate
    validity: Float[Array, ""]
    """1, or NaN if the arguments were bad under a trace. Every result is multiplied by it."""
    prior: Prior | None
    converged: Float[Array, ""]
    """1 or 0, like every flag here: `jax.grad` refuses a tree with leaves that are no floats."""
    at_limit: Float[Array, ""]
    open_sides: Float[Array, "d 2"]
    """1 where no bound was given. Without a warp, the frame has an estimated one there."""
    tuning: Tuning
    warp: Warp | None = None
    source: Source | None = None

    @property
    def is_flat(self) -> bool:
        """Whether the kernels are known to add nothing to a warp."""
        if self.warp is None or is_traced(self.warp.flat):
            return False
        return self.warp.flat is None or bool((jax.device_get(self.warp.flat) == 1).all())

    @property
    def density(self) -> Density:
        if self.warp is None:
            return Density(
                self.frame, None, Plain(self.estimate, self.tuning.copies), self.validity
            )
        engine, kernels = self.estimate.mixture.engine, None if self.is_flat else self.estimate
        warp = self.warp.transport(engine)
        if kernels is None and isinstance(warp, Joint):
            return Density(self.frame, self.open_sides, warp, self.validity)
        cube = Cube(kernels, cast(Array, self.warp.flat), engine, self.tuning.copies)
        return Density(self.frame, self.open_sides, Warped(warp, cube), self.validity)

    @property
    def bounds(self) -> Float[Array, "d 2"]:
        return _bounds(self.frame, None if self.warp is None else self.open_sides)

    def map_rows(self, function: Callable[[Array], Array]) -> "State":
        """With `function` applied to each array that has the rows on its last axis."""

        def of_bandwidth(values: Any) -> Any:
            return values if values is None or values.shape[-1] == 1 else function(values)

        mixture, source = self.estimate.mixture, self.source
        mixture = jax.tree.map(function, mixture.sample).with_bandwidth(
            of_bandwidth(mixture.bandwidth)
        )
        if source is not None:
            (sample, recorded, size), bandwidth, parent = source
            recorded = recorded._replace(at=recorded.at.map(function))
            source = Source(
                Rows(jax.tree.map(function, sample), recorded, size),
                of_bandwidth(bandwidth),
                parent,
            )
        return self._replace(estimate=self.estimate._replace(mixture=mixture), source=source)

    def laid_out(self) -> "State":
        """With the rows split over the mesh, and the rest on every device."""
        engine = self.estimate.mixture.engine
        if engine.mesh is None:
            return self
        marked = self.map_rows(lambda _: _OF_ROWS)
        return jax.tree.map(
            lambda x, mark: engine.split(x) if mark is _OF_ROWS else engine.replicate(x),
            self,
            marked,
        )

    def precise_bounds(self) -> np.ndarray:
        is_open = self.warp is not None and jax.device_get(self.open_sides) > 0
        return np.where(is_open, [-np.inf, np.inf], self.frame.precise_bounds())


@dataclass(frozen=True)
class Description:
    layout: Layout
    selector: str
    """One of "auto", "bayes", "ucv" and "given"."""
    adaptive: bool
    method: str
    unresolved_axes: tuple[int, ...]
    """Where float32 cannot tell apart the values in data units."""
    tuned: bool = False
    """Whether the prior is the default's, or was given as such."""
    warp: str | None = None
    double: bool = False
    """Whether the fit is in float64, which its leaves forget in a `jit` without x64."""


def normalise(mixture: Mixture, method: str, adapt: Adapt | None = None) -> Estimate:
    """The estimate of a mixture by the given engine, with a warning where that falls back."""
    dimension, rows = mixture.at.u.shape
    if method == "exact" or dimension > table.MAX_DIMENSION:
        result = estimate.summed(mixture)
    else:
        result, error = estimate.tabled(mixture, adapt)
        if error > table.DISTANCE[dimension] and (result.table is not None or rows > EXACT_ROWS):
            warn(
                f"The fast engine is at an L1 distance of about {error:.1g} from the exact "
                "estimate, since it bins the rows, and the bandwidths of those that lie far from "
                'the others depend on just where they are. For exact sums, pass method="exact".'
            )
        if result.table is None and rows > EXACT_ROWS:
            warn(
                "No grid resolves this density: its kernels are too narrow or too unequal for "
                'the spread of the data, or on_bound="keep" left values on a bound. It will be '
                "evaluated by exact sums, at a cost of rows times points."
            )
    if not is_traced(result) and jax.device_get(result.log_normalizer) == -float("inf"):
        raise ValueError(
            'Every row of data lies on a bound, so with on_bound="keep" the estimate has no mass. '
            'Use on_bound="inside", or widen the bounds.'
        )
    return result
