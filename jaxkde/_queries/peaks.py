"""The local peaks of a density, without its ripples.

Climbs start from the draws that dominate a large basin. A summit counts if it is prominent: if
the best path to any higher one first falls by more than the density's standard error explains.
"""

from functools import partial
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from jaxkde._backend import loops
from jaxkde._backend.compiling import compiled, in_steps
from jaxkde._backend.devices import ONE_DEVICE
from jaxkde._backend.loops import fold_axes, map_axes
from jaxkde._data.geometry import Kind
from jaxkde._models.interface.density import Density
from jaxkde._numerics import triangular
from jaxkde._numerics.gaps import beside
from jaxkde._numerics.sequence import GOLDEN
from jaxkde._numerics.tensor import matmul
from jaxkde._numerics.unit import Unit, concatenate, difference
from jaxkde._queries.climbing import Survey, in_data_units, look_around, summits, to_climb
from jaxkde._queries.effort import asked_once

MOST_PEAKS = 32
# A peak needs this fraction of the draws nearer to it than any higher one is, ...
_LEAST_FRACTION = 0.01
# ... and a fall on every way to a higher peak: of a tenth, and of so many standard errors.
_LEAST_FALL, _ERRORS = -np.log(0.9), 2
# Where a straight way between two points is looked at. Even steps could all land on even peaks.
_ALONG = (np.arange(7) + np.arange(1, 8) * GOLDEN % 1) / 7
# A stop lies along a way if going by it is no more than so many times as far.
_STRAIGHT = 1.02


def _whitened(fitted: Density, at: Unit) -> Float[Array, "k m"]:
    """Return coordinates in which a circle is round, and a ridge is as wide as it is long."""
    x, circles = fitted.model.to_box(at).u, np.flatnonzero(fitted.frame.kinds.circles)
    angles = 2 * jnp.pi * at.u[circles]
    x = jnp.vstack([x.at[circles].set(jnp.cos(angles)), jnp.sin(angles)])
    x -= x.mean(axis=-1, keepdims=True)
    return matmul(triangular.whitener_of_rows(x), x)


def _basin_fractions(x: Float[Array, "k m"], heights: Float[Array, " m"]) -> Float[Array, " m"]:
    """Return for each draw the fraction of them that are nearer to it than any higher one is."""

    def of_block(x: Array, ranks: Array, block: tuple[Array, Array]) -> Array:
        distances = fold_axes(jnp.add, lambda own, every: (own[:, None] - every) ** 2, block[0], x)
        reach = jnp.where(ranks > block[1][:, None], distances, jnp.inf).min(axis=-1, keepdims=True)
        return (distances < reach).mean(axis=-1, dtype=x.dtype)

    ranks = jnp.argsort(jnp.argsort(heights))
    return ONE_DEVICE.map(Partial(of_block, x, ranks), (x, ranks), len(ranks), rows=len(ranks))


def _passes(
    fitted: Density, at: Unit, heights: Float[Array, " k"], spread: Array
) -> Float[Array, "k k"]:
    """Return the lowest log density on the best path between each two points, by way of others."""
    (first, second), kinds = np.triu_indices(len(heights), 1), fitted.frame.kinds
    start = at.take((..., first, None))
    steps = -difference(start, at.take((..., second, None)))
    steps -= jnp.where(kinds.circles[..., None], jnp.round(steps), 0)
    # No label lies between two others.
    along = np.where(kinds.among(Kind.CATEGORICAL)[..., None], _ALONG > 0.5, _ALONG).astype(
        steps.dtype
    )
    between = fitted.frame.wrapped(start.shift(steps * along).map(lambda x: x.reshape(len(x), -1)))
    lowest = fitted.log_pdf(between).reshape(len(first), -1).min(axis=-1)
    # A long way could step over a narrow valley, so it must go by any stop that lies along it.
    labels = kinds.among(Kind.CATEGORICAL)
    apart = jnp.where(labels, jnp.abs(steps[..., 0]) > 1e-6, steps[..., 0] / spread[:, None])
    own = jnp.sqrt((apart**2).sum(axis=0))
    lengths = jnp.zeros((len(heights),) * 2, own.dtype).at[first, second].set(own)
    legs = (lengths + lengths.T)[np.stack([first, second])]
    on_the_way = (legs.sum(axis=0) < _STRAIGHT * own[:, None]) & (
        legs < own[:, None] / _STRAIGHT
    ).all(axis=0)
    lowest = jnp.where(on_the_way.any(axis=-1), -jnp.inf, lowest)
    direct = jnp.diag(heights).at[first, second].set(lowest).at[second, first].set(lowest)

    def by_way_of(best: Array, k: Array) -> tuple[Array, None]:
        return jnp.maximum(best, jnp.minimum(best[:, k, None], best[k])), None

    direct = jnp.minimum(direct, jnp.minimum(heights, heights[:, None]))
    return loops.scan(by_way_of, direct, jnp.arange(len(heights)))[0]


@compiled
def _starts(fitted: Density, survey: Survey) -> tuple[Array, Array]:
    """Return the largest `_basin_fractions`, and the draws that have them."""
    x = _whitened(jax.lax.stop_gradient(fitted), survey.at)
    return jax.lax.top_k(_basin_fractions(x, survey.heights), MOST_PEAKS)


@partial(asked_once, static="size")
def _climbed(fitted: Density, survey: Survey, fractions: Array, starts: Array, size: int) -> tuple:
    fixed = jax.lax.stop_gradient(fitted)
    found = summits(fixed, survey, starts)
    at, heights = found.at.map(jnp.transpose), found.height
    # The starts are further stops on the way, which let it follow a bent ridge.
    stops = concatenate([at, survey.at.take((..., starts))], axis=1)
    levels = jnp.append(heights, survey.heights[starts])
    passes = _passes(fixed, stops, levels, survey.spread)[:MOST_PEAKS, :MOST_PEAKS]
    large = fractions >= _LEAST_FRACTION
    order = jnp.argsort(jnp.where(large, -heights, jnp.inf))
    ranks = jnp.argsort(order)
    falls = heights - jnp.where(ranks < ranks[:, None], passes, -jnp.inf).max(axis=-1)
    errors = fixed.model.relative_error(beside(fixed.frame.gaps, at))
    kept = large & (falls > jnp.maximum(_LEAST_FALL, _ERRORS * errors))
    kept = kept[order].at[0].set(True)
    chosen = order[jnp.argsort(~kept)][jnp.minimum(jnp.arange(size), kept.sum() - 1)]
    return map_axes(
        partial(in_data_units, fitted), jax.tree.map(itemgetter(chosen), found)
    ), kept.sum()


@partial(in_steps, static="size")
def peaks(fitted: Density, size: int) -> tuple[Float[Array, "size d"], Int[Array, ""]]:
    """Return the highest peaks, padded with the last to this `size`, and how many there are."""
    fitted = to_climb(fitted, pins=False)
    survey = look_around(fitted)
    return _climbed(fitted, survey, *_starts(fitted, survey), size)
