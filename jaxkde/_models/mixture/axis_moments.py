"""Each axis' mean and variance under a mixture, from tables that serve all its conditionals.

Within a component, an axis' value is a fixed function `g` of one normal variable. `g` may leap, as
it does across a gap in the data, so a quadrature needs hundreds of nodes. But a normal of variance
`s² + r²` is the sum of two. A table holds the mean and the variance of `g` under the first, for a
ladder of `s`. Those are smooth over the second if `r` is well below `s`, and three nodes are then
enough.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxkde._backend import loops
from jaxkde._backend.accumulate import take
from jaxkde._models.maps.axes import Axes
from jaxkde._models.mixture import transforms
from jaxkde._models.mixture.gaussians import Gaussians
from jaxkde._numerics.tensor import where
from jaxkde._numerics.unit import Unit, safe_divide, safe_sqrt

# The tables' places are even in `asinh(z / _LINEAR)`, and so are 0.013 apart near 0.
_PLACES, _LINEAR = 4097, 4.0
_STEP = 2 * math.asinh(transforms.LIMIT / _LINEAR) / (_PLACES - 1)
# Each rung of the ladder multiplies the variance by √2, from one place to beyond any component's.
_VARIANCES = np.append(0, 0.01**2 * 2.0 ** (np.arange(48) / 2))
# Gauss and Hermite's rule, which is then within 0.001 of a leap's height.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(3)
# No float32 has the mass beyond this normal score, or the square of a larger offset.
_FURTHEST_SCORE, _FURTHEST_OFFSET = 8.0, 1e15


class Smoothed(NamedTuple):
    """Of an axis' offset from its centre, on both transforms."""

    means: Array
    variances: Array


def _pooled(weights: Sequence[Any], parts: Sequence[Smoothed]) -> Smoothed:
    """Return the moments of a mixture of these parts, whose weights may be negative."""
    first = parts[0].means
    mean = first + sum(w * (x.means - first) for w, x in zip(weights, parts, strict=True))
    terms = (w * (x.variances + (x.means - mean) ** 2) for w, x in zip(weights, parts, strict=True))
    return Smoothed(mean, jnp.maximum(sum(terms), 0))


def _under_normals(
    tables: Smoothed, rung: Int[Array, "2 k"], means: Float[Array, "2 k"], deviations: Array
) -> Smoothed:
    """Return the moments of a rung of the `tables`, `(rungs, 2, places)`, under further normals."""
    z = means + deviations * jnp.asarray(_NODES[:, None, None], means.dtype)
    places = jnp.clip(jnp.arcsinh(z / _LINEAR) / _STEP + _PLACES // 2, 0, _PLACES - 1)
    start = jnp.clip(places.astype(jnp.int32) - 1, 0, _PLACES - 4)
    first = _PLACES * (2 * rung + np.arange(2, dtype=np.int32)[:, None])

    def by_a_cubic(start: Array, x: Array) -> Smoothed:
        a, b, c = x - 1, x - 2, x - 3
        around = [Smoothed(*(take(own.ravel(), start + k) for own in tables)) for k in range(4)]
        return _pooled([a * b * c / -6, x * b * c / 2, x * a * c / -2, x * a * b / 6], around)

    # Outside a loop, each lookup would compute its place anew.
    each = loops.map_axes(by_a_cubic, first + start, places - start.astype(z.dtype))
    return _pooled((_WEIGHTS / _WEIGHTS.sum()).tolist(), list(map(Smoothed, *each)))


def _rounded(x: Float[Array, "2 places"]) -> Smoothed:
    """Return the nearest whole number's moments about each place, which have a derivative."""
    ends = jnp.concatenate([x[:, :1], (x[:, 1:] + x[:, :-1]) / 2, x[:, -1:]], axis=1)
    whole = jnp.round(ends)
    errors = safe_divide(jnp.diff((ends - whole) ** 2) / 2, jnp.diff(ends))
    means = jnp.where(jnp.diff(whole) == 0, whole[:, 1:], (ends[:, 1:] + ends[:, :-1]) / 2 - errors)
    return Smoothed(means, means % 1 * (1 - means % 1))


def tables(axis: Axes) -> Smoothed:
    """Return one axis' tables, `(rungs, 2, places)`."""
    dtype = axis.size.dtype
    z = np.tile(_LINEAR * np.sinh(_STEP * (np.arange(_PLACES) - _PLACES // 2)), (2, 1)).astype(
        dtype
    )
    at = transforms.inverses(axis, z[0], z[1].clip(-_FURTHEST_SCORE, _FURTHEST_SCORE))
    offsets = jnp.clip(axis.link.offsets(at), -_FURTHEST_OFFSET, _FURTHEST_OFFSET)
    start = Smoothed(offsets, 0 * offsets)
    if axis.cells is not None:
        # In cells, from the middle of the one that holds the centre.
        width = jnp.where(axis.cells.width > 0, axis.cells.width, 1)
        centre = axis.link.centre.u / width % 1 - 0.5
        means, variances = _rounded(offsets / width + centre)
        whole = Smoothed((means - centre) * width, variances * width**2)
        start = where(axis.cells.width > 0, whole, start)

    def next_rung(last: Smoothed, deviation: Array) -> tuple[Smoothed, Smoothed]:
        return _under_normals(last, jnp.zeros((), jnp.int32), jnp.asarray(z), deviation), last

    deviations = np.sqrt(np.diff(_VARIANCES, append=_VARIANCES[-1])).astype(dtype)
    return loops.scan(loops.checkpointed(next_rung), start, deviations)[1]


def moments(tables: Smoothed, axes: Axes, gaussians: Gaussians) -> tuple[Unit, Float[Array, " d"]]:
    """Return each axis' mean `(d, 1)` and variance, from its `tables`."""

    def of_axis(tables: Smoothed, means: Array, deviations: Array) -> tuple[Array, Array]:
        least = float(_VARIANCES[1])
        rung = jnp.floor(2 * jnp.log2(jax.lax.stop_gradient(deviations) ** 2 / least)) + 1
        rung = jnp.clip(rung, 0, len(_VARIANCES) - 1).astype(jnp.int32)
        rest = safe_sqrt(deviations**2 - jnp.asarray(_VARIANCES, means.dtype)[rung])
        each, weights = _under_normals(tables, rung, means, rest), gaussians.weights
        mean = (weights * each.means).sum()
        return mean, (weights * (each.variances + (each.means - mean) ** 2)).sum()

    means, variances = loops.map_axes(of_axis, tables, gaussians.means, gaussians.deviations)
    return axes.link.centre.shift(means).take((..., None)), variances
