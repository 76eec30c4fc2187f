"""A tree of mixtures: each level cuts every component of the last in two, and improves them by EM.

The trees of all folds grow together, on one transform's rows, which are whitened. Arrays end in the
axes `(folds, slots)`. The steps are fixed in number, so the result is smooth in the rows.

Many rows are dealt into batches, and each step takes the next. The last steps average their
moments over all the batches, which is online EM (Cappé and Moulines, 2009).
"""

from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from jaxkde._backend import loops
from jaxkde._backend.blocks import filled, shortcut_if
from jaxkde._backend.devices import ONE_DEVICE
from jaxkde._models.mixture.gaussians import FOLDS
from jaxkde._numerics import triangular
from jaxkde._numerics.tensor import einsum, matmul
from jaxkde._numerics.unit import safe_log

# Eight steps lose 0.015 nats a row on real data, and more than this gain next to nothing.
_STEPS = 20
# The levels of a stage share its compiled code, and so the number of slots of its last.
_STAGES = (1, 2, 3, 4), (5, 6)
# Up to so many rows go in each step, which is 64 or more for each component of the last level.
# Beyond the most batches they grow, since too few steps would be left that do not average.
_BATCH_ROWS, _MOST_BATCHES = 4096, 8
# Fewer rows than this are quick enough as one batch.
_FEWEST_DEALT = 8192
# In nats a held-out row. If two levels gain no more than this, the later stage is not grown.
_LEAST_GAIN = 0.003
# A variance that is so many times the rounding of an expanded square keeps three digits in one.
_THIN = 64
# The mean of a half of the standard normal.
_HALF = float(np.sqrt(2 / np.pi))
# No component is narrower than the rounding of its rows, in float32.
_LEAST_VARIANCE = 1e-13
# A component's frequencies are shrunk to its parent's by so many rows.
_LABEL_ROWS = 0.5
# With this slope, a sigmoid is within 0.01 of the normal cdf.
_LOGIT_OF_A_DEVIATION = 1.7


class Level(NamedTuple):
    counts: Float[Array, "folds slots"]
    """The effective sample size of each component's rows."""
    means: Float[Array, "d folds slots"]
    covariances: Float[Array, "d d folds slots"]
    frequencies: Float[Array, "c labels folds slots"] | None = None
    """Of the labels of each categorical axis."""

    @property
    def weights(self) -> Array:
        """Return the weights, up to a factor. Half a row keeps an empty component alive."""
        return self.counts + 0.5


class _Rows(NamedTuple):
    """One batch; or all of them, stacked."""

    z: Float[Array, "d n"]
    row_sizes: Float[Array, "n folds"]
    """0 in the tree that leaves the row out."""
    products: Float[Array, "n pairs"]
    """Of each pair of 1 and the coordinates. A log density is linear in them, and so are the
    moments in the responsibilities, which makes each half of a step one matrix product."""
    labels: Int[Array, "n c"] | None
    """Numbered through all the categorical axes, with room for the most that any has on each."""


def _pairs(dimension: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the two members of each pair, and the place of each pair among them."""
    first, second = np.triu_indices(dimension + 1)
    places = np.zeros((dimension + 1,) * 2, np.int32)
    places[first, second] = places[second, first] = np.arange(len(first))
    return first, second, places


def _outer(x: Array) -> Array:
    return x * x[:, None]


def _gram(matrices: Array) -> Array:
    return (matrices[:, None] * matrices[:, :, None]).sum(axis=0)


def _blur(means: Array) -> Float[Array, "folds slots"]:
    """Return the variance that is lost in the rounding of an expanded square."""
    return 16 * jnp.finfo(means.dtype).eps * (1 + (means**2).sum(axis=0))


def _responsibilities(
    rows: _Rows, level: Level, live: Array
) -> tuple[Float[Array, "n folds slots"], Array, Array]:
    """Return each component's responsibility for each row, times the row's size: EM's E step.

    The other results are the log likelihood of the rows, each in the tree that leaves it out, and
    whether any component is so thin that an expanded square loses its digits.
    """
    blur = _blur(level.means)
    covariances = level.covariances + blur * triangular.identity(level.covariances)
    whiteners = triangular.whitener(covariances, blur / 2)
    affine = jnp.concatenate([-triangular.apply(whiteners, level.means)[:, None], whiteners], 1)
    first, second, _ = _pairs(len(rows.z))
    halves = np.where(first == second, -0.5, -1).astype(blur.dtype)[:, None, None]
    coefficients = halves * _gram(affine)[first, second]
    peaks = jnp.log(level.weights) + jnp.log(triangular.diagonal(whiteners)).sum(axis=0)
    logs = matmul(rows.products, coefficients) + jnp.where(live, peaks, -jnp.inf)
    if rows.labels is not None:
        table = safe_log(cast(Array, level.frequencies)).reshape(-1, *logs.shape[1:])
        logs += table[rows.labels].sum(axis=1)
    peak = jax.lax.stop_gradient(logs).max(axis=-1)
    terms = jnp.exp(logs - peak[..., None])
    totals, sizes = terms.sum(axis=-1), rows.row_sizes
    each = jnp.log(totals / jnp.where(live, level.weights, 0).sum(axis=-1)) + peak
    held_out = ((sizes.max(axis=-1, keepdims=True) - sizes) * each).sum()
    is_thin = (live & ((whiteners**2).sum(axis=(0, 1)) * blur > 1 / _THIN)).any()
    return terms * (sizes / totals)[..., None], jax.lax.stop_gradient(held_out), is_thin


def _scatters(z: Array, components: tuple[Array, Array]) -> Array:
    means, responsibilities = components
    offsets = z - means.T[..., None]
    return einsum("kin,kjn->ijk", offsets * responsibilities.T[:, None], offsets)


def _count_labels(labels: Any, count: int, responsibilities: Array) -> Array:
    totals = jnp.zeros(
        (labels.shape[1] * count, *responsibilities.shape[1:]), responsibilities.dtype
    )
    return (
        totals.at[labels]
        .add(responsibilities[:, None])
        .reshape(-1, count, *responsibilities.shape[1:])
    )


def _moments(rows: _Rows, responsibilities: Array, like: Any, is_kept: Array | None) -> Level:
    """Return each component's sums: scatter matrices for covariances, and counts for frequencies.

    The counts are `like` those frequencies. In a step that `is_kept`, the scatters keep the digits
    of a thin component, which costs several times as much.
    """
    sums = matmul(rows.products.T, responsibilities)[_pairs(len(rows.z))[2]]
    counts = sums[0, 0] + 1e-6
    means = sums[0, 1:] / counts
    scatters = sums[1:, 1:] - counts * _outer(means)
    labels = None if like is None else _count_labels(rows.labels, like.shape[1], responsibilities)
    if is_kept is None:
        return Level(counts, means, scatters, labels)
    z, centres, parts, rough = jax.lax.stop_gradient((rows.z, means, responsibilities, scatters))

    def from_offsets() -> Array:
        flat = centres.reshape(len(centres), -1), parts.reshape(len(parts), -1)
        return ONE_DEVICE.map(Partial(_scatters, z), flat, 2 * z.size).reshape(rough.shape)

    # The two differ by rounding alone, so the cheaper one's derivatives serve both.
    scatters = shortcut_if(~is_kept, lambda: rough, from_offsets) + (scatters - rough)
    return Level(counts, means, scatters, labels)


def _averaged(last: Level, new: Level, rate: Array) -> Level:
    """Return the sums of two sets of rows, of which the `new` counts at this `rate`."""
    before, more = (1 - rate) * last.counts, rate * new.counts
    shift, part = new.means - last.means, more / (before + more)
    mixed = jax.tree.map(lambda a, b: (1 - rate) * a + rate * b, last, new)
    return mixed._replace(
        means=last.means + part * shift,
        covariances=mixed.covariances + before * part * _outer(shift),
    )


def _prior_rows(dimension: int) -> float:
    return dimension / 2 + 1


def _frequencies(counts: Any, parents: Any) -> Any:
    """Return the labels' frequencies, shrunk to the `parents`' by the p-value of Pearson's test.

    Labels that have nothing to do with a component would otherwise count against its level.
    """
    if counts is None:
        return None
    rows = counts.sum(axis=1, keepdims=True)
    expected = rows * parents
    found, by_chance = (
        (x / (expected + 0.5)).sum(axis=1, keepdims=True)
        for x in ((counts - expected) ** 2, expected * (1 - parents))
    )
    excess = (found - by_chance) * jax.lax.rsqrt(2 * by_chance + 1e-6)
    kept = jax.nn.sigmoid(_LOGIT_OF_A_DEVIATION * excess)
    counts = kept * counts + (1 - kept) * expected + _LABEL_ROWS * parents
    return counts / counts.sum(axis=1, keepdims=True)


def _shrunk(moments: Level, parents: Level, precisions: Array) -> Level:
    """Return EM's M step, with each covariance shrunk to its parent's shape at its own size.

    That is what lets a tree follow funnels and thin curves, as a pooled covariance would not.
    """
    counts, means, scatters, labels = moments
    dimension, eye = len(means), triangular.identity(scatters)
    own = jnp.maximum((precisions * scatters).sum(axis=(0, 1)), 0)
    size, prior = (own / dimension + 2) / (counts + 2), _prior_rows(dimension)
    covariances = (scatters + prior * size * parents.covariances) / (counts + prior)
    jitter = 16 * jnp.finfo(means.dtype).eps * jnp.abs(covariances) + _LEAST_VARIANCE
    return Level(
        counts, means, covariances + jitter * eye, _frequencies(labels, parents.frequencies)
    )


def _halves(level: Level, directions: Array, label_shifts: Array | None) -> tuple[Level, Level]:
    """Return the first half of the slots, each halved through its mean, and their parents."""
    slots = level.counts.shape[-1]
    parents, directions, label_shifts = jax.tree.map(
        lambda x: x[..., : slots // 2].repeat(2, axis=-1), (level, directions, label_shifts)
    )
    counts, means, covariances, frequencies = parents
    normals = triangular.apply(covariances, directions)
    along = triangular.apply(covariances, normals)
    steps = _HALF * along * jax.lax.rsqrt((normals * along).sum(axis=0) + 1e-36)
    signs = np.resize([1, -1], slots).astype(means.dtype)
    if frequencies is not None:
        # The plane cuts across the indicators too.
        frequencies *= jnp.exp(signs * label_shifts)
        frequencies /= frequencies.sum(axis=1, keepdims=True)
    halves = Level(counts / 2, means + signs * steps, covariances - _outer(steps), frequencies)
    return halves, parents


def _next_level(rows: _Rows, last: Level, plan: tuple[Any, ...]) -> tuple[Level, Any]:
    """Return the level after the `last`; and that again with its held-out rows' log likelihood."""
    (live, directions, label_shifts), batches = plan, len(rows.z)
    start, parents = _halves(last, directions, label_shifts)
    precisions = _gram(triangular.whitener(parents.covariances, _LEAST_VARIANCE))

    @loops.checkpointed
    def step(now: tuple[Level, Any], each: tuple[Array, Array]) -> tuple[Any, Array]:
        (level, sums), (index, averaged) = now, each
        batch = jax.tree.map(lambda x: x[index if batches > 1 else 0], rows)
        responsibilities, score, is_thin = _responsibilities(batch, level, live)
        moments = _moments(batch, responsibilities, level.frequencies, is_thin & (averaged > 0))
        if sums is not None:
            moments = sums = _averaged(sums, moments, 1 / jnp.maximum(averaged, 1))
        return (_shrunk(moments, parents, precisions), sums), score

    steps = np.arange(_STEPS, dtype=np.uint32)
    averaged = (steps.astype(rows.z.dtype) + 1 + batches - _STEPS).clip(min=0)
    first = start, start if batches > 1 else None
    (level, _), scores = loops.scan(step, first, (steps % batches, averaged))
    return level, (level, scores[-batches:].mean())


def _dealt(x: Float[Array, "... n"]) -> Float[Array, "batches ... m"]:
    """Return the rows in batches, with one of each run of neighbours in each, or else zeros.

    The batches take their turns in an order that has no period, which the rows might share.
    """
    count = x.shape[-1]
    if count <= _FEWEST_DEALT:
        return x[None]
    batches = min((1 << (count - 1).bit_length()) // _BATCH_ROWS, _MOST_BATCHES)
    runs = np.arange(-(-count // batches), dtype=np.int32)
    turns = np.random.RandomState(0).randint(batches, size=len(runs), dtype=np.int32)
    index = batches * runs + (np.arange(batches, dtype=np.int32)[:, None] + turns) % batches
    return jnp.moveaxis(filled(x, index.size, "constant")[..., index], -2, 0)


def _grow_stage(rows: _Rows, shape: Array, stage: tuple[int, ...], last: Level) -> tuple:
    """Return the levels of a stage, stacked, and their held-out rows' log likelihoods."""
    slots, dimension, dtype = 2 ** stage[-1], len(last.means), last.means.dtype
    live = np.arange(slots) < 2 ** np.array(stage)[:, None]
    # Any directions would do, but the same data must give the same fit in every NumPy.
    random = np.random.RandomState(stage[0])
    directions: Any = random.normal(size=(len(stage), dimension, FOLDS, slots)).astype(dtype)
    if stage[0] == 1:
        # Whitened rows have no long axis, along which clusters mostly lie apart.
        leaning = matmul(shape, matmul(shape, directions[0]))
        directions = jnp.asarray(directions).at[0].set(leaning)
    label_shifts = None
    if last.frequencies is not None:
        # Label by label, so that the padding of their number changes nothing.
        axes, labels = last.frequencies.shape[:2]
        sizes = labels, len(stage), axes, FOLDS, slots
        label_shifts = np.moveaxis(random.normal(size=sizes), 0, 2).astype(dtype)
    plans = live, directions, label_shifts
    return loops.scan(partial(_next_level, rows), _repeated(last, slots), plans)[1]


def _repeated(level: Level, slots: int) -> Level:
    return jax.tree.map(lambda x: jnp.tile(x, slots // x.shape[-1]), level)


def _each_level(stage: tuple[int, ...], stacked: Level) -> list[Level]:
    return [
        jax.tree.map(lambda x, k=k, own=own: x[k, ..., : 2**own], stacked)
        for k, own in enumerate(stage)
    ]


def depth_for(components: int) -> int:
    """Return the depth to grow to, if no level of more than so many components will be used."""
    return max(stage[-1] for stage in _STAGES if 2 ** stage[0] <= max(components, 2))


def grow(
    z: Float[Array, "d n"],
    row_sizes: Array,
    lacking: Array,
    shape: Array,
    depth: int,
    seen: Any,
    even: Any,
) -> list[Level]:
    """Return the levels from 0 to `depth`. The root is shrunk to the identity by `lacking` rows.

    With the labels `seen` on categorical axes, its frequencies are shrunk to the `even` ones.
    `shape` is the rows' covariance before they were whitened, in standard units. A level that was
    not worth growing has counts of 0.
    """
    first, second, _ = _pairs(len(z))

    def rows_of(z: Array, row_sizes: Array, seen: Any) -> _Rows:
        with_one = jnp.vstack([jnp.ones_like(z[0]), z])
        if seen is not None:
            seen = seen.T + even.shape[1] * np.arange(len(seen), dtype=np.int32)
        return _Rows(z, row_sizes.T, (with_one[first] * with_one[second]).T, seen)

    whole = z, row_sizes.T, seen
    counts, means, scatters, labels = _moments(rows_of(*whole), row_sizes[..., None], even, None)
    ridge = (lacking + 1e-6 * counts) * triangular.identity(scatters)
    root = Level(counts, means, (scatters + ridge) / (counts + lacking), _frequencies(labels, even))
    rows = jax.vmap(rows_of)(*jax.tree.map(_dealt, whole))
    rows = rows._replace(row_sizes=rows.row_sizes * len(rows.z))
    early, late = _STAGES
    grown, scores = _grow_stage(rows, shape, early, root)
    levels = [root, *_each_level(early, grown)]
    if depth < late[0]:
        return levels

    def left_out() -> Level:
        unused = _repeated(levels[-1]._replace(counts=0 * levels[-1].counts), 2 ** late[-1])
        return jax.tree.map(lambda x: jnp.stack([x] * len(late)), unused)

    gain = (scores[-2:].max() - scores[:-2].max()) / row_sizes.max(axis=-1).sum()
    # Each rare label needs a component, and the early levels have too few to show that.
    is_enough = gain < _LEAST_GAIN if seen is None else False
    deeper = shortcut_if(is_enough, left_out, lambda: _grow_stage(rows, shape, late, levels[-1])[0])
    return levels + _each_level(late, deeper)


def widened(level: Level) -> Level:
    """Return the level with predictive covariances, which are wider than the fitted ones."""
    prior = _prior_rows(len(level.means))
    return level._replace(covariances=level.covariances * (1 + prior / (level.counts + prior)))
