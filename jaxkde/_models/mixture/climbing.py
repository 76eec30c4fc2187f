"""Local maxima of a mixture: BFGS on the probit scale, whitened by the nearest components."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkde._backend.promotion import is_double
from jaxkde._data.picking import strata
from jaxkde._models.interface.climbing import AS_HIGH, Climber, Summit, pin
from jaxkde._models.maps.axes import Axes
from jaxkde._models.mixture import transforms
from jaxkde._models.mixture.gaussians import Gaussians
from jaxkde._models.mixture.transforms import PROBIT, GappedProbit
from jaxkde._numerics import derivatives, descent, triangular
from jaxkde._numerics.sequence import low_discrepancy
from jaxkde._numerics.tensor import einsum, matmul
from jaxkde._numerics.unit import Unit, concatenate, moved_inside, select


class Smooth(NamedTuple):
    """The arrays of a mixture that its log density depends on."""

    axes: Axes
    gaussians: Gaussians
    pinned: Bool[Array, "d slots 1"] | None
    """As a `Surface` has it."""
    nearest: Float[Array, "d 2"]
    """How near to each bound a climb may go, or 0."""


def _unmoved(mixture: Smooth, z: Float[Array, " d"]) -> Unit:
    return jax.vmap(lambda x, own: GappedProbit.of(x).continuous_inverse(own))(
        mixture.axes, z[:, None]
    )


def _held_back(mixture: Smooth, at: Unit) -> Unit:
    u, v = mixture.nearest.T[..., None]
    return moved_inside(at, (u, v), ((u > 0) & (at.u <= u), (v > 0) & (at.v <= v)))


def _point(mixture: Smooth, z: Float[Array, " d"]) -> Unit:
    """Return the point, held back from the bounds, towards which a mixture may rise for ever."""
    return _held_back(mixture, _unmoved(mixture, z))


def _located(mixture: Smooth, at: Unit) -> transforms.TransformedPoints:
    return transforms.locate(mixture.axes, pin(mixture.axes.gaps, mixture.pinned, at))


def _depth(place: tuple[Smooth, Array, Array], position: Float[Array, " d"]) -> Float[Array, ""]:
    """Return minus the log density, at a position that is given from an origin and in a basis."""
    mixture, origin, basis = place
    points = _located(mixture, _point(mixture, origin + matmul(position, basis)))
    return -mixture.gaussians.log_total(mixture.gaussians.log_densities(*points))[0]


def _basis(precision: Float[Array, "d d"]) -> Float[Array, "d d"]:
    precision += 16 * jnp.finfo(precision.dtype).eps * jnp.diag(jnp.diag(precision))
    return triangular.whitener(precision, 1e-2)


def _climb(mixture: Smooth, start: Unit) -> tuple[Unit, Array, tuple[Array, Array]]:
    """Return the maximum reached from `(d, 1)`, its log density, and its place and precision."""
    points, gaussians = _located(mixture, start), mixture.gaussians
    z, log_jacobians = points.z[:, PROBIT, 0], points.log_jacobians
    if mixture.axes.gaps is not None:
        z = jax.vmap(lambda x, own: GappedProbit.of(x).continuous(own)[0])(mixture.axes, start)[
            :, 0
        ]
    responsibilities = gaussians.posterior(gaussians.log_densities(*points))[0]
    whiteners = gaussians.whiteners * jnp.exp(log_jacobians - log_jacobians[:, :1])
    precision = einsum("iack,ibck->ab", whiteners * responsibilities, whiteners)
    basis = _basis(precision)
    end = descent.bfgs(jax.value_and_grad(partial(_depth, (mixture, z, basis))), 0 * z)
    top = z + matmul(end.position, basis)
    return _point(mixture, top), -end.value, (top, precision)


def _stopped(mixture: Smooth, top: Array) -> tuple[Bool[Array, " d"], Unit]:
    """Return the axes on which a climb was held back from a bound, and its end on those bounds."""
    free, at = _unmoved(mixture, top), _point(mixture, top)
    held, bound = (free.u != at.u) | (free.v != at.v), (at.u > at.v).astype(top.dtype)
    return held[:, 0], select(held, Unit(bound, 1 - bound), at)


def _with_gradient(mixture: Smooth, top: Array, precision: Array, onto_bounds: Array) -> Unit:
    """Return the summit `(d, 1)` with its gradient, perhaps moved `onto_bounds` that stopped it."""
    (held, end), dtype = _stopped(jax.lax.stop_gradient(mixture), top), top.dtype
    stays = held if mixture.pinned is None else held | mixture.pinned.any(axis=(1, 2))
    # The axes that are free to move must not take the others with them.
    basis = _basis(jnp.where(stays | stays[:, None], np.eye(len(top), dtype=dtype), precision))
    step = 1e-5 if is_double(dtype) else 0.02
    moved = derivatives.optimum(
        _depth, jax.grad(_depth, 1), step, (mixture, top, basis), 0 * top, stays
    )
    return select(held[:, None] & onto_bounds, end, _point(mixture, top + matmul(moved, basis)))


@dataclass(frozen=True, kw_only=True)
class MixtureClimber(Climber):
    """A mixture's search. On discrete axes, the general one goes on from its smooth maximum."""

    mixture: Smooth

    @property
    def _has_cells(self) -> bool:
        return bool(self.fitted.frame.kinds.discrete.any())

    def candidates(self, count: int) -> Unit:
        """Return draws, which find a margin's spike, and the components' means.

        On many axes no draw comes near a peak.
        """
        index, size = jnp.arange(count), self.mixture.axes.size
        spread = jnp.where(index % 2 == 0, 0.5, low_discrepancy(index // 2, len(size), size.dtype))
        at = self.fitted.draws(jnp.vstack([strata(count, size.dtype), spread]))
        return _held_back(self.mixture, at)

    def climb(self, start: Unit, spread: Float[Array, " d"]) -> Summit:
        at, height, shape = _climb(self.mixture, start.take((..., None)))
        summit = Summit(self.fitted.frame.snapped(at).take((..., 0)), height, shape)
        return super().climb(summit.at, spread) if self._has_cells else summit

    def settle(self, found: Summit) -> Summit:
        """Return the summits, moved onto the bounds that stopped them if those are as high."""
        if self._has_cells:
            return found
        _, ends = jax.vmap(partial(_stopped, self.mixture))(found.shape[0])
        both = concatenate([found.at, ends.take((..., 0))]).map(jnp.transpose)
        near, there = self.fitted.log_pdf_with_bounds(both).reshape(2, -1)
        moved = there > near - AS_HIGH
        return found._replace(height=jnp.where(moved, there, near), shape=(*found.shape, moved))

    def with_gradient(self, summit: Summit) -> Unit:
        if self._has_cells:
            return super().with_gradient(summit)
        return _with_gradient(self.mixture, *summit.shape)
