"""Values that stand for a range on either transform: whole numbers, and point masses.

The probability of point masses, and the conditional given any ranges, are found without nodes,
since any row of a table may have some.
Each component is first conditioned on the exact values. It is then cut to each range in turn, and
replaced by the normal that has the same moments (Mendell and Elston, 1974). That is exact for one
range, and within about 1% for more.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._backend import loops
from jaxkde._backend.blocks import shortcut_if
from jaxkde._backend.loops import map_axes
from jaxkde._models.maps.axes import Axes
from jaxkde._models.maps.cells import Cells
from jaxkde._models.mixture import transforms
from jaxkde._models.mixture.gaussians import Gaussians
from jaxkde._numerics import normal, triangular
from jaxkde._numerics.gaps import Gaps, Place, on_point_mass
from jaxkde._numerics.tensor import where
from jaxkde._numerics.unit import Unit, safe_sqrt

# On a transform, the difference of a narrower cell's sides has too few digits to be its width.
_NARROW = 0.02
# In gaps. No component has any mass further beyond a bound.
_BEYOND = 64.0
# In deviations. Its fourth power is a float32.
_FURTHEST = 1e9


class Sides(NamedTuple):
    """The ranges of points on both transforms, `(d, 2, m)` each. An exact value has no width."""

    lower: Array
    width: Array
    log_jacobian: Array
    """Of the transform, on average over the cell."""


def _across_gaps(axis: Axes, at: Unit) -> Float[Array, "3 m"]:
    """Return the parts of its gap at which a point mass starts, has its middle, and ends."""
    lower, upper = transforms.on_bounds(axis)[:, None] & (jnp.stack(at) == 0)
    ends = jnp.where(lower, -_BEYOND, 0), jnp.full_like(at.u, 0.5), jnp.where(upper, _BEYOND, 1)
    return jnp.stack(ends).astype(at.u.dtype)


def sides_of(axes: Axes, at: Unit) -> Sides:
    """Return the range that each value stands for."""

    def of_axis(axis: Axes, at: Unit) -> Sides:
        cell = jnp.zeros((), at.u.dtype) if axis.cells is None else axis.cells.width
        at, closed = transforms.off_bounds(axis, at).take(None), axis.link.open == 0
        at = at.shift(cell * np.array([[-0.5], [0], [0.5]], cell.dtype))
        # Rounding must not take a side beyond a bound.
        at = Unit(
            *(jnp.where(own, jnp.maximum(x, 0), x) for own, x in zip(closed, at, strict=True))
        )
        place = Place(at, axis.gaps and _across_gaps(axis, at.take(1)))
        z, log_jacobians = transforms.of_axis(axis, place)
        width, log_jacobian = z[:, 2] - z[:, 0], log_jacobians[:, 1]
        wide = width > _NARROW
        if axis.gaps is not None:
            # A point mass has a probability, as if its cell were of length 1.
            on_mass = on_point_mass(axis.gaps, at.take(1))
            wide, cell = wide | on_mass, jnp.where(on_mass, 1, cell)
            width = jnp.where(on_mass, jnp.maximum(width, jnp.finfo(width.dtype).eps), width)
        mean = jnp.log(jnp.where(wide, width, 1) / jnp.where(wide, cell, 1))
        width = jnp.where(
            wide, width, jnp.exp(jnp.where(wide | (cell == 0), 0, log_jacobian)) * cell
        )
        lower = jnp.where(wide, z[:, 0], z[:, 1] - width / 2)
        return Sides(lower, width, jnp.where(wide, mean, log_jacobian))

    return jax.vmap(of_axis)(axes, at)


def after_first(
    count: int, axes: Axes, gaussians: Gaussians, at: Unit
) -> tuple[Array, Array, Array, Sides]:
    """Return each component's log density on all but the last `count` axes, and what is left.

    That is their whiteners, the residuals that they would have at 0, and their ranges.
    """
    first, last = slice(len(at.u) - count), slice(len(at.u) - count, None)
    z, logs = jnp.zeros((len(at.u), 2, at.u.shape[-1]), at.u.dtype), jnp.zeros((), at.u.dtype)
    if count < len(at.u):
        points = transforms.locate(axes.take(first), at.take(first))
        logs = gaussians.first(first.stop).log_densities(*points)
        z = gaussians.without_labels(z.at[first].set(points.z))
    rows = gaussians.whiteners[last]
    residuals = map_axes(lambda row: gaussians.standardise(row, z), rows)
    return logs, rows[:, last], residuals, sides_of(axes.take(last), at.take(last))


class _Normals(NamedTuple):
    """Each component at each point, once it has been conditioned on some of its axes."""

    logs: Float[Array, "m 2 k"]
    means: Float[Array, "c m 2 k"]
    roots: Float[Array, "c c m 2 k"]


def _inner(a: Float[Array, "c ..."], b: Float[Array, "c ..."]) -> Array:
    """Return the sum of products over the first axis. A CPU is slow to reduce so short a one."""
    return loops.fold_axes(jnp.add, jnp.multiply, a, b, unroll=loops.WRITTEN_OUT + 1)


def _condition(
    of_ranges: bool, normals: _Normals, each: tuple[Array, Sides]
) -> tuple[_Normals, None]:
    """Return the normals given one axis, at the points where it is a range; or else a value.

    This is Potter's update of a covariance's square root, which keeps the digits of a thin ridge.
    """
    (logs, means, roots), (axis, own) = normals, each
    lower, width, log_jacobian = (x.T[..., None] for x in own)
    is_turn, row = (width > 0) == of_ranges, roots[axis]
    scale = jax.lax.rsqrt(jnp.where(is_turn, _inner(row, row), 1))
    # So far out that it would overflow, a component has no say.
    side = jnp.clip((lower - means[axis]) * scale, -_FURTHEST, _FURTHEST)
    more, mean, variance = normal.LOG_PEAK - side**2 / 2, side, jnp.zeros_like(side)
    if of_ranges:
        more, mean, variance = normal.truncated(side, width * scale)
    direction = jnp.where(is_turn, row * scale, 0)
    gain = _inner(roots.swapaxes(0, 1), direction)
    logs += jnp.where(is_turn, more + log_jacobian + jnp.log(scale), 0)
    roots -= (gain * (1 - safe_sqrt(variance)))[:, None] * direction
    return _Normals(logs, means + gain * mean, roots), None


def _given(
    means: Float[Array, "c m 2 k"], roots: Float[Array, "c c 2 k"], sides: Sides
) -> _Normals:
    """Return the normals, given that their first axes have these `sides`."""
    normals = _Normals(0 * means[0], means, roots[:, :, None] + 0 * means)
    each = jnp.arange(len(sides.lower), dtype=jnp.uint32), sides
    for of_ranges in (False, True):
        normals, _ = loops.scan(loops.checkpointed(partial(_condition, of_ranges)), normals, each)
    return normals


def log_pdf(count: int, axes: Axes, gaussians: Gaussians, at: Unit) -> Float[Array, " m"]:
    """Return the log density, where only the last `count` axes may have ranges."""
    logs, whiteners, residuals, sides = after_first(count, axes, gaussians, at)
    roots = triangular.inverse(whiteners)
    means = -_inner(roots.swapaxes(0, 1)[:, :, None], residuals)
    return gaussians.log_total(logs + _given(means, roots, sides).logs)


def _given_values(axes: Axes, gaussians: Gaussians, at: Unit) -> Gaussians:
    z, log_jacobians, labels = transforms.locate(axes, at)
    return gaussians.given_first(transforms.stored(z), transforms.stored(log_jacobians), labels)


def _given_ranges(axes: Axes, gaussians: Gaussians, at: Unit) -> Gaussians:
    """Return the conditional given a point of these first `axes`, any of which may have a range."""
    sides, labels = sides_of(axes, at), None
    if axes.cells is not None:
        sides = where(
            axes.cells.categorical[:, None, None] > 0, jax.tree.map(jnp.zeros_like, sides), sides
        )
        labels = jax.vmap(Cells.label)(axes.cells, at)
    logs, means, roots = _given(gaussians.means[:, None], gaussians.roots, sides)
    weights = gaussians.posterior(logs + gaussians.first(len(at.u)).log_frequencies(labels))[0]
    free = slice(len(at.u), None)
    conditional = gaussians.with_axes(free, triangular.whitener_of_rows(roots[free, :, 0]))
    return conditional._replace(weights=weights / weights.sum(), means=means[free, 0])


def given_first(count: int | None, axes: Axes, gaussians: Gaussians, at: Unit) -> Gaussians:
    """Return the conditional of the later axes, given a point `(j, 1)` of these first `axes`.

    At most `count` of them have whole numbers or point masses, if that is known.
    """
    fixed = len(at.u)
    exact = 0 if count is None else max(fixed - count, 0)

    def at_a_point() -> Gaussians:
        return _given_values(axes, gaussians, at)

    def over_ranges() -> Gaussians:
        if not exact:
            return _given_ranges(axes, gaussians, at)
        # Exact values go first, since every point's covariances are then the same.
        order = jnp.argsort(has_ranges(axes.cells, axes.gaps))
        first, last = ((axes.take(x), at.take(x)) for x in (order[:exact], order[exact:]))
        ordered = gaussians.marginal(
            jnp.append(order, np.arange(fixed, len(gaussians.means), dtype=order.dtype))
        )
        return _given_ranges(last[0], _given_values(first[0], ordered, first[1]), last[1])

    if exact == fixed or (axes.gaps is None and axes.cells is None):
        return at_a_point()
    is_range = jnp.any(on_point_mass(axes.gaps, at)) | (
        axes.cells is not None and axes.cells.width.any()
    )
    return shortcut_if(~is_range, at_a_point, over_ranges)


def has_ranges(cells: Cells | None, gaps: Gaps | None) -> Any:
    """Return which axes have whole numbers or point masses. The arrays may be on the host."""
    whole = cells is not None and cells.width > 0
    return whole | (gaps is not None and gaps.used.any(axis=(-2, -1)))
