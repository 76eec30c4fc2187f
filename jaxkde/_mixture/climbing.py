"""Local maxima of a mixture: BFGS on the probit scale, whitened by the nearest components."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkde._engine.picking import strata
from jaxkde._jax.promotion import is_double
from jaxkde._math import derivatives, descent, triangular
from jaxkde._math.sequence import low_discrepancy
from jaxkde._math.tensor import einsum, matmul
from jaxkde._math.unit import Unit, select
from jaxkde._mixture import on_bounds, transforms
from jaxkde._mixture.model import Mixture, log_pdf
from jaxkde._mixture.transforms import PROBIT, Probit
from jaxkde._warp.axes import Axes


def _unmoved(mixture: Mixture, z: Float[Array, " d"]) -> Unit:
    return jax.vmap(lambda link, own: Probit.of(link).inverse(own))(mixture.axes.link, z[:, None])


def _held_back(axis: Axes, at: Unit) -> Unit:
    transform, (u, v) = Probit.of(axis.link), on_bounds.nearest(axis)
    at = select(transform.lower & (at.u <= u), Unit(u, 1 - u), at)
    return select(transform.upper & (at.v <= v), Unit(1 - v, v), at)


def _point(mixture: Mixture, z: Float[Array, " d"]) -> Unit:
    """Return the point, held back from the bounds, towards which a mixture may rise for ever."""
    return jax.vmap(_held_back)(mixture.axes, _unmoved(mixture, z))


def _depth(place: tuple[Mixture, Array, Array], position: Float[Array, " d"]) -> Float[Array, ""]:
    """Return minus the log density, at a position that is given from an origin and in a basis."""
    mixture, origin, basis = place
    return -log_pdf(
        mixture.axes, mixture.gaussians, _point(mixture, origin + matmul(position, basis))
    )[0]


def _basis(precision: Float[Array, "d d"]) -> Float[Array, "d d"]:
    precision += 16 * jnp.finfo(precision.dtype).eps * jnp.diag(jnp.diag(precision))
    return triangular.whitener(precision, 1e-2)


def candidates(mixture: Mixture, count: int) -> Unit:
    """Return points to climb from: draws, which find a margin's spike, and the components' means.

    On many axes no draw comes near a peak.
    """
    index, dtype = jnp.arange(count), mixture.axes.size.dtype
    uniforms = jnp.where(index % 2 == 0, 0.5, low_discrepancy(index // 2, mixture.dimension, dtype))
    at = mixture.points(jnp.vstack([strata(count, dtype), uniforms]))
    return jax.vmap(_held_back)(mixture.axes, at)


def climb(mixture: Mixture, start: Unit) -> tuple[Unit, Array, tuple[Array, Array]]:
    """Return the maximum reached from `(d, 1)`, its log density, and what `moving` needs of it."""
    points, gaussians = transforms.locate(mixture.axes, start), mixture.gaussians
    z, log_jacobians = points.z[:, PROBIT, 0], points.log_jacobians
    responsibilities = gaussians.posterior(gaussians.log_densities(*points))[0]
    whiteners = gaussians.whiteners * jnp.exp(log_jacobians - log_jacobians[:, :1])
    precision = einsum("iack,ibck->ab", whiteners * responsibilities, whiteners)
    basis = _basis(precision)
    end = descent.bfgs(jax.value_and_grad(partial(_depth, (mixture, z, basis))), 0 * z)
    top = z + matmul(end.position, basis)
    return _point(mixture, top), -end.value, (top, precision)


def stopped(mixture: Mixture, top: Array) -> tuple[Bool[Array, " d"], Unit]:
    """Return the axes on which a climb was held back from a bound, and its end on those bounds."""
    free, at = _unmoved(mixture, top), _point(mixture, top)
    held, bound = (free.u != at.u) | (free.v != at.v), (at.u > at.v).astype(top.dtype)
    return held[:, 0], select(held, Unit(bound, 1 - bound), at)


def moving(mixture: Mixture, top: Array, precision: Array, onto_bounds: Array) -> Unit:
    """Return the summit `(d, 1)` with its gradient, perhaps moved `onto_bounds` that stopped it."""
    (held, end), dtype = stopped(jax.lax.stop_gradient(mixture), top), top.dtype
    # The axes that are free to move must not take the others with them.
    basis = _basis(jnp.where(held | held[:, None], np.eye(len(top), dtype=dtype), precision))
    step = 1e-5 if is_double(dtype) else 0.02
    moved = derivatives.optimum(
        _depth, jax.grad(_depth, 1), step, (mixture, top, basis), 0 * top, held
    )
    return select(held[:, None] & onto_bounds, end, _point(mixture, top + matmul(moved, basis)))
