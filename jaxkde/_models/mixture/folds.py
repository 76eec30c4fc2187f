"""The folds of the mixture's cross-validation, and the jackknife variance that they give.

Rows are assigned so that one that is left out has no duplicate among the rest.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkde._backend.accumulate import running, take
from jaxkde._backend.loops import map_axes
from jaxkde._data.sample import significant
from jaxkde._data.ties.duplicates import CLEARLY_DUPLICATED
from jaxkde._data.ties.keys import key, row_key
from jaxkde._data.ties.runs import LARGEST_GROUP, MOST_SHARED
from jaxkde._data.ties.ties import Recorded
from jaxkde._models.maps.axes import Axes
from jaxkde._models.mixture import transforms
from jaxkde._models.mixture.gaussians import FOLDS, Gaussians
from jaxkde._numerics.unit import Unit, power_of_two, safe_divide

# Runs of neighbours stay together, since a chain's are nearly duplicates.
_RUNS = 40
# With a higher rank correlation from one run to the next, a column is sorted or has a trend. Its
# runs would leave out whole regions. A chain with so much memory has an effective size under 6.
_MOST_MEMORY = 0.75
# A chain's state is further from the next but one than from the next, more often than it is nearer:
# by 0.3 of its rows in a random walk, and by this at an autocorrelation of about 0.4. Rows that
# come in groups are alike too, but no nearer to the next. Runs would leave out whole groups.
_LEAST_WANDERING = 0.1
# Under 1% of a chain's rows occur over so many times as often as a typical row.
_MOST_DUPLICATES = 4


def groups(keys: Int[Array, " n"]) -> tuple[Int[Array, " n"], ...]:
    """Return for each row the first with its key, how many have it, and twice their mean rank."""
    index = jnp.arange(len(keys), dtype=jnp.int32)
    ordered, order = jax.lax.sort((keys, index), num_keys=1)
    changes = ordered[1:] != ordered[:-1]
    starts = -running(jnp.minimum, -jnp.where(jnp.append(True, changes), index, 0))
    ends = running(jnp.minimum, jnp.where(jnp.append(changes, True), index, len(keys))[::-1])[::-1]
    places = index.at[order].set(index)
    starts, ends = starts[places], ends[places]
    return order[starts], ends - starts + 1, starts + ends


def _drifts(ranks: Float[Array, "d n"], present: Bool[Array, " n"]) -> Bool[Array, ""]:
    """Return whether a column barely changes from one run to the next, as a sorted one does."""
    count = present.sum(dtype=jnp.int32)
    later = jnp.arange(len(present), dtype=jnp.int32) + jnp.maximum(count // _RUNS, 1)
    both = present & take(present, later) & (later < len(present))
    centre = jnp.where(present, ranks, 0).sum(axis=-1, keepdims=True) / count.astype(ranks.dtype)
    ends = jnp.where(both, jnp.stack([ranks, jnp.take(ranks, later, -1, mode="clip")]) - centre, 0)
    products, squares = jnp.stack([ends.prod(axis=0), (ends**2).mean(axis=0)]).sum(axis=-1)
    return (products > _MOST_MEMORY * squares).any()


def _wanders(ranks: Float[Array, "d n"], present: Bool[Array, " n"]) -> Bool[Array, ""]:
    """Return whether a column moves in steps that add up, as a chain's do."""
    one, two = (jnp.abs(jnp.roll(ranks, -lag, axis=-1) - ranks) for lag in (1, 2))
    counted = present & jnp.roll(present, -1) & jnp.roll(present, -2)
    further = jnp.where(counted, jnp.sign(two - one), 0).sum(axis=-1)
    return (further > _LEAST_WANDERING * counted.sum(dtype=ranks.dtype)).any()


def _runs(chances: Float[Array, " n"]) -> Int[Array, " n"]:
    """Return the run of each row, where the runs have equal sums of these chances."""
    cumulative = running(jnp.add, chances)
    # An irrational part of its own chance puts no row on the border between two runs.
    return jnp.floor((cumulative - 0.5**0.5 * chances) * (_RUNS / cumulative[-1])).astype(jnp.int32)


def assign_folds(recorded: Recorded, weights: Float[Array, " n"]) -> Int[Array, " n"]:
    """Return each row's fold, which stays the same when the values or the weights move a little."""
    recorded, weights = jax.lax.stop_gradient((recorded, weights))
    present = significant(weights)
    chances = jnp.where(present, power_of_two(weights / weights.max()), 0)

    # Duplicates follow the first of them in a shuffle of their own, which favours no early run.
    shuffles = np.random.default_rng(0).random((len(weights), 2)).T.argsort().astype(np.int32)
    (shuffled, dealt), (places, dealt_places) = shuffles, shuffles.argsort().astype(np.int32)
    keys = key(recorded.at)
    every = jnp.where(present, jnp.vstack([keys, row_key(keys)]), -1)
    first, sizes, ranks = map_axes(groups, every[:, shuffled])
    ranks = ranks[:-1, places].astype(weights.dtype)
    is_chain = _wanders(ranks, present) & ~_drifts(ranks, present)
    runs = _runs(jnp.where(is_chain, chances, chances[dealt]))
    runs = jnp.where(is_chain, runs, runs[dealt_places])

    design_effect = recorded.design_effect.min()
    whole = (design_effect > CLEARLY_DUPLICATED) & (sizes[-1] <= _MOST_DUPLICATES * design_effect)
    # A level of the data would skew a fold if it were left out whole.
    partly = (recorded.rounded[:, None] == 0) & (sizes[:-1] <= LARGEST_GROUP * present.sum())
    # So is each value of a column that has few, such as the distances of an airline's routes.
    typical = jnp.where(present[shuffled], sizes, 0).astype(weights.dtype).sum(-1, keepdims=True)
    partly &= typical[:-1] <= MOST_SHARED * typical[-1]
    binds = jnp.vstack([partly, whole])
    first = jnp.where(binds, first, jnp.arange(len(weights), dtype=first.dtype)).min(axis=0)
    return runs[shuffled][first[first]][places] % FOLDS


def each_fold(gaussians: Gaussians) -> Gaussians:
    """Return the mixtures that were fitted without each fold, stacked on a new first axis."""
    each = jax.tree.map(
        lambda x: jnp.moveaxis(x.reshape(*x.shape[:-1], -1, FOLDS), -1, 0), gaussians
    )
    return each._replace(weights=each.weights / each.weights.sum(axis=(1, 2), keepdims=True))


def _by_fold(x: Float[Array, "... 2 k"]) -> Float[Array, "... folds"]:
    return x.reshape(*x.shape[:-2], -1, FOLDS).sum(axis=-2)


def log_variance(
    axes: Axes, gaussians: Gaussians, points: tuple[Unit, Array]
) -> Float[Array, " m"]:
    """Return the log density's variance at points, given what kernels have resolved there.

    Each tree left out one fold, so together they are a jackknife. All saw the same margins, whose
    variance is added in proportion to the normal-score transform's responsibility.
    """
    responsibilities = gaussians.posterior(
        gaussians.log_densities(*transforms.locate(axes, points[0]))
    )
    trees = safe_divide(_by_fold(responsibilities), _by_fold(gaussians.weights))
    margins = jax.vmap(type(axes).log_variance)(axes, *points).sum(axis=0)
    on_margins = responsibilities[:, transforms.NORMAL_SCORES].sum(axis=-1)
    return (FOLDS - 1) * trees.var(axis=-1) + on_margins * margins
