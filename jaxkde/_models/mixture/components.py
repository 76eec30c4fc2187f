"""Fitting the mixture: transform the rows, grow a tree without each fold, and stack the levels."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from jaxkde._backend.compiling import compiled
from jaxkde._backend.devices import ONE_DEVICE
from jaxkde._backend.loops import map_axes
from jaxkde._backend.staging import bounded
from jaxkde._data.picking import steady_rows
from jaxkde._data.sample import effective_size
from jaxkde._models.maps.axes import Axes
from jaxkde._models.maps.cells import Cells
from jaxkde._models.maps.fitting import Rows
from jaxkde._models.maps.link import Link
from jaxkde._models.mixture import drawing, folds, stacking, strays, transforms, tree
from jaxkde._models.mixture import labels as label_rules
from jaxkde._models.mixture.gaussians import FOLDS, Gaussians
from jaxkde._numerics import triangular
from jaxkde._numerics.gaps import Place
from jaxkde._numerics.sequence import GOLDEN
from jaxkde._numerics.tensor import einsum, matmul, where
from jaxkde._numerics.unit import Unit, concatenate

SCORED_ROWS = 16384
"""The trees see all of so many rows, and no more are needed to compare densities."""
# Of more, they see about one in so many, which takes as long as the fit's passes over them all.
# The most are 4,096 for each component of the last level.
_THINNING, _MOST_ROWS = 32, 2**18
# The slots of the third level, whose eight components show roughly where rows are sparse.
_PILOT = slice(8, 16)
# A level has no more components than one for so many rows.
_ROWS_OF_A_COMPONENT = 6
# Of an axis given the earlier ones, on a transform. Thinner columns are refused as collinear.
_LEAST_VARIANCE = 1e-12
# In nats over all the rows, what an axis' mean and variance lose by chance if each fold is scored
# with those of the other folds, and not of all. It is 2.25 for five folds.
_CHANCE_LOSS = 2 + 1 / (FOLDS - 1)


def fewest_rows(dimension: int) -> int:
    """Return the rows that a covariance needs. With fewer, independent ones make up the number."""
    return 7 + 3 * dimension


def rows_seen(count: int) -> int:
    """Return how many of so many rows the trees look at, if they do not look at all."""
    return min(max(1 << (count // _THINNING).bit_length(), SCORED_ROWS), _MOST_ROWS)


class Seen(NamedTuple):
    """The rows that the mixture looks at, after their links."""

    linked: Unit
    weights: Float[Array, " n"]
    fold: Int[Array, " n"]
    size: Float[Array, ""]
    places: Int[Array, " n"]
    """Their places among all the rows."""
    strays: tuple[Unit, Float[Array, " k"]]
    """Any strays and their weights. They have none among the others."""


@compiled
def look_at(axes: Axes, rows: Rows, most: Array | None) -> Seen:
    """Return the subsample that the mixture is fitted to, with more of the rarer labels' rows.

    Its effective sample size is at `most` so much.
    """
    count = rows_seen(len(rows.sample.weights))
    found, weights, cells = strays.find(axes, rows.sample), rows.sample.weights, axes.cells
    is_stray = (jnp.arange(len(weights)) == found.places[:, None]) & (found.weights[:, None] > 0)
    apart = rows.sample.gathered(rows.sample.at.take((..., found.places))), found.weights
    weights = jnp.where(is_stray.any(axis=0), 0, weights) / (1 - found.weights.sum())
    if cells is not None and len(weights) > count:
        weights *= label_rules.emphasis(cells, rows.recorded.at, effective_size(weights) / count)
    index, weights = steady_rows(rows.sample._replace(weights=weights), count)
    linked, recorded = (x.take((..., index)) for x in (rows.sample.at, rows.recorded.at))
    linked, recorded, weights = rows.sample.gathered((linked, recorded, weights))
    fold = folds.assign_folds(rows.recorded._replace(at=recorded), weights)
    size = jnp.minimum(rows.size, effective_size(weights))
    size = jnp.maximum(size if most is None else jnp.minimum(size, most), 2)
    return Seen(linked, weights, fold, size, index, apart)


class TransformedRows(NamedTuple):
    points: transforms.TransformedPoints
    weights: Float[Array, " n"]
    left_out: Bool[Array, "n folds"]
    size: Float[Array, ""]
    strays: tuple[transforms.TransformedPoints, Float[Array, " k"]]
    skew: Float[Array, ""]
    """The least ratio, on any axis, of its finest scale to its standard deviation, squared."""
    optimism: Float[Array, " n"]
    """The nats that each row gains on the normal scores because the margins have seen it."""

    def scored(self) -> "TransformedRows":
        """Return no more than `SCORED_ROWS` of them."""
        if len(self.weights) <= SCORED_ROWS:
            return self
        index = scored_places(len(self.weights))
        points, weights, optimism = jax.tree.map(
            lambda x: x[..., index], (self.points, self.weights, self.optimism)
        )
        size = jnp.minimum(self.size, effective_size(weights))
        fewer = points, weights / weights.sum(), self.left_out[index], size
        return TransformedRows(*fewer, self.strays, self.skew, optimism)


def scored_places(count: int) -> Int[np.ndarray, " scored"]:
    """Return the places of `SCORED_ROWS` among so many rows, at steps that have no period."""
    index, step = np.arange(min(count, SCORED_ROWS)), max(count // SCORED_ROWS, 1)
    return (step * index + index * GOLDEN % 1 * step).astype(np.int32)


def _optimism(axis: Axes, at: Unit) -> Float[Array, " n"]:
    """Return one axis' part of that: the posterior variance of its log margin, as in WAIC.

    The trees fit a mean and a variance anew without each fold, so those two are left out.
    """
    variances = jnp.minimum(type(axis).log_variance(axis, at, jnp.full_like(at.u, 2)), 1)
    return variances if axis.cells is None else variances * (1 - axis.cells.categorical)


def _skew(axes: Axes, at: Unit, points: transforms.TransformedPoints, weights: Array) -> Array:
    """Return `TransformedRows.skew`. A scale is the change of a value with its normal score."""
    offsets = jax.vmap(Link.offsets)(axes.link, at) / axes.link.scale[:, None]
    variances = matmul(
        (offsets - matmul(offsets, weights)[:, None]).clip(-1e15, 1e15) ** 2, weights
    )
    logs = 2 * (
        points.log_jacobians[:, transforms.NORMAL_SCORES] + jnp.log(axes.link.scale)[:, None]
    )
    logs = jax.nn.logsumexp(logs, axis=-1, b=weights) + jnp.log(variances + 1e-30)
    return jnp.exp(-jnp.clip(logs.max(), 0, 50))


@partial(compiled, static="whole")
def transform(axes: Axes, seen: Seen, whole: tuple[int, ...]) -> TransformedRows:
    """Return the rows on both transforms. `whole` lists the axes of integers."""
    count = len(seen.weights)
    both = jax.vmap(Axes.from_box)(axes, concatenate([seen.linked, seen.strays[0]], 1))
    at, parts = jax.tree.map(lambda x: x[:, :count], both)
    apart = jax.tree.map(lambda x: x[:, count:], both)
    if whole:
        at = drawing.within_cells(axes, at, seen.weights, seen.size, np.array(whole))
    if axes.gaps is not None:
        parts = drawing.within_gaps(axes, Place(at, parts), seen.weights, seen.size)
    # One pass serves the strays too.
    every = transforms.locate(
        axes, *jax.tree.map(lambda *x: jnp.hstack(x), (at, parts), tuple(apart))
    )
    points = jax.tree.map(lambda x: x[..., :count], every)
    of_strays = jax.tree.map(lambda x: x[..., count:], every), seen.strays[1]
    left_out, skew = seen.fold[:, None] == np.arange(FOLDS), _skew(axes, at, points, seen.weights)
    optimism = jax.vmap(_optimism)(axes, at).sum(axis=0)
    return TransformedRows(points, seen.weights, left_out, seen.size, of_strays, skew, optimism)


def _uncorrelated(root: Gaussians, size: Float[Array, ""]) -> Gaussians:
    """Return the root without its correlations, which is scored for the product of the margins.

    The margins have seen every row. As the standard normal, their product would alone be spared
    the error of a fold's means and variances, and would win wherever the folds differ. So it is
    spared only the part of that error which is due to chance.
    """
    variances = (triangular.inverse(root.whiteners) ** 2).sum(axis=1)
    return root._replace(
        weights=root.weights * jnp.exp(_CHANCE_LOSS * len(variances) / jnp.maximum(size, FOLDS)),
        whiteners=triangular.identity(root.whiteners) * jax.lax.rsqrt(variances),
    )


def _with_standard_normal(grown: Gaussians) -> Gaussians:
    """Return the candidates, with the product of the margins in place of what was scored for it."""
    first = np.arange(grown.weights.shape[-2])[:, None] == 0
    return grown._replace(
        weights=jnp.where(first, 1, grown.weights),
        means=jnp.where(first, 0, grown.means),
        whiteners=jnp.where(first, triangular.identity(grown.whiteners), grown.whiteners),
    )


def _candidates(
    rows: TransformedRows, depth: int, labels: tuple[Any, Any], z: Float[Array, "d n"]
) -> Gaussians:
    """Return one transform's components as `(..., slots, folds)`, normalised in each level."""
    dimension, weights = len(z), rows.weights
    centre = matmul(z, weights)
    offsets = z - centre[:, None]
    lacking = jnp.maximum(fewest_rows(dimension) - rows.size, 0)
    spare = (lacking / rows.size + _LEAST_VARIANCE) * (matmul(offsets**2, weights) + 1e-20)
    roots = jnp.hstack([offsets * jnp.sqrt(weights + 1e-30), jnp.diag(jnp.sqrt(spare))])
    whitening = triangular.whitener_of_rows(roots)
    row_sizes = jnp.where(rows.left_out, 0, rows.size * weights[:, None])
    root = triangular.inverse(whitening)
    standard = root * jax.lax.rsqrt((root**2).sum(axis=1, keepdims=True))
    shape = matmul(standard.T, standard)
    levels = tree.grow(matmul(whitening, offsets), row_sizes, lacking, shape, depth, *labels)

    def joined(*parts: Array) -> Array:
        return jnp.concatenate(parts, axis=-1).swapaxes(-1, -2)

    counts, means, covariances, frequencies = tree.widened(jax.tree.map(joined, *levels))
    grown = Gaussians(
        weights=joined(*(x.weights / x.weights.sum(axis=-1, keepdims=True) for x in levels)),
        means=centre[:, None, None] + matmul(root, means),
        whiteners=einsum("ij...,jk->ik...", triangular.whitener(covariances, 1e-14), whitening),
        sizes=jax.lax.stop_gradient(counts),
        frequencies=frequencies,
    )
    first = jax.tree.map(lambda x: x[..., :1, :], grown)
    return jax.tree.map(
        lambda *x: jnp.concatenate(x, axis=-2), _uncorrelated(first, rows.size), grown
    )


def _with_idle_axes(grown: Gaussians, numeric: np.ndarray, categorical: np.ndarray) -> Gaussians:
    """Return the numeric axes' normals and the categorical ones' frequencies, both on all axes."""
    count = len(numeric) + len(categorical)

    def placed(x: Any, index: np.ndarray) -> Array:
        return jnp.zeros((count, *x.shape[1:]), x.dtype).at[index].set(x)

    whiteners = placed(placed(grown.whiteners, numeric).swapaxes(0, 1), numeric).swapaxes(0, 1)
    return grown._replace(
        means=placed(grown.means, numeric),
        whiteners=whiteners.at[categorical, categorical].set(1),
        frequencies=placed(grown.frequencies, categorical),
    )


@partial(compiled, static=("depth", "has_labels"))
def _grow(rows: TransformedRows, depth: int, has_labels: tuple[bool, ...], edges: Any) -> Gaussians:
    z, _, seen = rows.points
    numeric, categorical = np.flatnonzero(~np.array(has_labels)), np.flatnonzero(has_labels)
    codes = even = None
    if seen is not None and len(categorical):
        z, codes = z[numeric], seen[categorical]
        # Each label's cell is as wide as the first, and a spare one has no width.
        own = jax.lax.stop_gradient(edges[categorical])
        even = jnp.where(jnp.diff(own) > 0, own[:, 1:2], 0)[..., None, None]
    each = map_axes(partial(_candidates, rows, depth, (codes, even)), z.swapaxes(0, 1))
    grown = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -3), each)
    return grown if codes is None else _with_idle_axes(grown, numeric, categorical)


def _flat(grown: Gaussians) -> Gaussians:
    return jax.tree.map(lambda x: x.reshape(*x.shape[:-2], -1), grown)


def _candidate_of_slots(slots: int) -> np.ndarray:
    return np.array([slot.bit_length() for slot in range(slots)])


def _scores(grown: Gaussians, points: transforms.TransformedPoints) -> Float[Array, "2 l folds m"]:
    """Return the log density of each candidate, in each fold's tree."""
    grown = jax.tree.map(lambda x: x.swapaxes(-1, -2), grown)
    logs = _flat(grown).log_densities(*points).reshape(-1, *grown.weights.shape)
    logs += jnp.log(grown.weights)
    peak, owners = jax.lax.stop_gradient(logs).max(axis=-1), _candidate_of_slots(logs.shape[-1])
    members = jnp.asarray(owners[:, None] == np.unique(owners), logs.dtype)
    totals = matmul(jnp.exp(logs - peak[..., None]), members)
    return (jnp.log(totals + 1e-30) + peak[..., None]).transpose(1, 3, 2, 0)


def _with_strays(grown: Gaussians, rows: TransformedRows) -> Gaussians:
    """Return the candidates with the strays in the probit's first slot, which has no other use."""
    (points, weights), slot = rows.strays, (..., transforms.PROBIT, 0, slice(None))
    others = rows.points.z[:, transforms.PROBIT], rows.weights
    own = strays.components(points, weights, others, jax.tree.map(lambda x: x[slot], grown))
    grown = grown._replace(weights=grown.weights * (1 - weights.sum()))
    return jax.tree.map(lambda x, new: x.at[slot].set(new), grown, own)


@compiled
def _stack(
    rows: TransformedRows, grown: Gaussians, adjust: Array | None
) -> tuple[Gaussians, Gaussians]:
    rows, pilot = (
        rows.scored(),
        jax.tree.map(lambda x: x[..., transforms.PROBIT, None, _PILOT, 0], grown),
    )
    points, weights, size = rows.points, rows.weights, rows.size
    every = ONE_DEVICE.map(Partial(_scores, grown), points, 2 * grown.weights.size)
    scores = jnp.where(rows.left_out.T, every, 0).sum(axis=2)
    if adjust is not None:
        # As the margins do, go by `adjust**-5` of the rows. A level loses by its noise about as
        # much on the rows left out as it gains on its own, and that goes by their number.
        own = (every.sum(axis=2) - scores) / (FOLDS - 1)
        noise = jnp.maximum(matmul(own - scores, weights), 0) / 2
        scores, size = scores - (adjust**5 - 1) * noise[..., None], size * adjust**-5
    scores = scores.at[transforms.NORMAL_SCORES].add(-rows.optimism)
    components = 2.0 ** np.arange(-1, scores.shape[1] - 1)
    allowed = (rows.size >= components * _ROWS_OF_A_COMPONENT) | (components <= 1)
    allowed = jnp.stack([allowed & (components >= 1), allowed])
    # Each level ends at the slot before a power of two.
    allowed &= grown.sizes[:, 2 ** np.arange(len(components)) - 1, 0] > 0
    stacked = stacking.stack(scores, allowed, weights, size, rows.skew)
    owners = _candidate_of_slots(grown.weights.shape[1])
    if grown.frequencies is not None and points.labels is not None:
        arguments = scores, stacked, size * weights, points.labels, grown.frequencies.shape[1]
        factors = label_rules.level_factors(*arguments)[..., owners, None]
        # `with_label_probabilities` makes them add up to 1 again.
        grown = grown._replace(frequencies=grown.frequencies * factors)
    grown, stacked = _with_standard_normal(grown), stacked[:, owners, None]
    grown = grown._replace(
        weights=grown.weights * stacked / FOLDS, sizes=grown.sizes * (stacked > 0)
    )
    return _flat(_with_strays(grown, rows)).unused_last(), pilot


def _fit(
    depth: int,
    has_labels: tuple[bool, ...],
    rows: TransformedRows,
    edges: Any,
    adjust: Array | None,
) -> tuple[Gaussians, Gaussians]:
    return _stack(rows, _grow(rows, depth, has_labels, edges), adjust)


def fit(
    rows: TransformedRows,
    count: int,
    labels: tuple[int, ...],
    cells: Cells | None,
    adjust: Array | None,
) -> tuple[Gaussians, Gaussians]:
    """Return the mixture of rows that were `count` before padding, and a rough one on the probit.

    `labels` is their number on each axis, which is 0 on one at least. With any, the result is
    unfinished until it has been through `labels.with_label_probabilities`.
    """
    depth = tree.depth_for(count // _ROWS_OF_A_COMPONENT)
    numbers = len(rows.weights) * (FOLDS * 2 ** (depth + 1) + len(labels) ** 2)
    work = partial(_fit, depth, tuple(map(bool, labels)))
    return bounded(work, (rows, cells and cells.edges, adjust), numbers)


def _beyond_margins(gaussians: Gaussians) -> Bool[Array, "2 k"]:
    return strays.among(gaussians) | (gaussians.apart is not None and gaussians.apart > 0)


@compiled
def independent(gaussians: Gaussians) -> Gaussians:
    """Return the mixture with all its weight on the product of the margins.

    That is the first slot of the normal-score transform. What the margins have left out, which is
    any strays and small clusters, keeps its own weight.
    """
    weights = jnp.where(_beyond_margins(gaussians), gaussians.weights, 0)
    weights = weights.at[transforms.NORMAL_SCORES, :FOLDS].set((1 - weights.sum()) / FOLDS)
    return gaussians._replace(weights=weights, sizes=jnp.where(weights > 0, gaussians.sizes, 0))


@compiled
def without_few(gaussians: Gaussians, min_rows: int) -> Gaussians:
    """Return the mixture with no trace of any component that was fitted to fewer rows."""
    # The product of the margins holds nothing of its own, so it stays, and fills the empty slots.
    kept = (gaussians.sizes >= min_rows) | (
        (independent(gaussians).weights > 0) & ~_beyond_margins(gaussians)
    )
    filler = jax.tree.map(lambda x: x[..., transforms.NORMAL_SCORES, None, :1], gaussians)
    result = where(kept, gaussians, filler._replace(weights=0, sizes=0))
    return result._replace(weights=result.weights / result.weights.sum())
