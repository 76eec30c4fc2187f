"""Global bandwidths by cross-validation, and the prior that is tuned with them."""

import itertools
import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from jaxkde._engine.binned import table
from jaxkde._engine.mixture import Sample, effective_size, subsample
from jaxkde._math.unit import power_of_two
from jaxkde._select import ties as tie_rules
from jaxkde._select.bayes import Prior, default_alpha
from jaxkde._select.search import Minimum, minimise
from jaxkde._select.ties import Ties
from jaxkde._select.ucv import RiskFunction, left_out_weight, pair_risk
from jaxkde._select.ucv_binned import grid_risk

_SUBSAMPLE = 2048
# With more rows, the scan of an exact search is binned; its polish is exact all the same.
_EXACT_SCAN_ROWS = 512
# UCV's minimum is noisy, and erring low costs far more than erring high. Counting the variance
# term three times finds the bandwidth for a third of the rows, which is much steadier. The
# rate n**(-2/(d + 4)) then takes it back to all rows, and a little further for the Bayes step,
# which widens it: by _NARROWING / (d + 4) in log h.
_EXTRA_VARIANCE = 2.0
_NARROWING = 2.5


def paper_risk(sample: Sample) -> RiskFunction:
    """Each row is left out alone, whatever its ties, and the estimate is not normalised."""
    rows = jnp.arange(len(sample.weights))[None]
    return pair_risk(sample, rows, sample.weights, normalised=False)


def _narrowest(ties: Ties, size: Array) -> Float[Array, " d"]:
    """A bandwidth far below any useful one, rounded so that it has no gradient."""
    width = 3e-4 * ties.profile.extent * (100 / size) ** 0.2
    return power_of_two(width**2)


def _pilot(ties: Ties, size: Array) -> Float[Array, " d"]:
    """A rough, small bandwidth to lay out a grid for."""
    return (0.1 * ties.profile.extent) ** 2 * size ** (-2 / (len(ties.cell) + 4))


def _criterion(risk: RiskFunction, tuned: Array | bool, *bandwidths: Array) -> Array:
    ucv, variance = risk(*bandwidths)
    return ucv + jnp.where(tuned, _EXTRA_VARIANCE * variance, 0)


def _minimise(
    risk: RiskFunction,
    guide: RiskFunction,
    tuned: bool,
    narrowest: Float[Array, " d"],
    optimizer: optax.GradientTransformation | None,
) -> Minimum:
    criterion, likeness = (Partial(_criterion, each, tuned) for each in (risk, guide))
    return minimise(criterion, likeness, narrowest, optimizer)


def _scans_binned(sample: Sample) -> bool:
    dimension, rows = sample.at.u.shape
    return rows > _EXACT_SCAN_ROWS and dimension <= table.MAX_DIMENSION


class SearchResult(NamedTuple):
    """The outcome of a search for one bandwidth per axis."""

    bandwidth: Float[Array, " d"]
    value: Float[Array, ""]
    """The criterion at `bandwidth`."""
    converged: Bool[Array, ""]
    """Whether the gradient vanished, or points out of the search range."""
    at_limit: Bool[Array, ""]
    """Whether a bandwidth is at an end of the search range, and so is no true minimum."""
    steps: Int[Array, ""]
    """How often the optimiser evaluated the criterion and its gradient."""


@partial(jax.jit, static_argnames="optimizer")
def paper_search(sample: Sample, optimizer: optax.GradientTransformation | None) -> SearchResult:
    one = jnp.ones_like(sample.at.u[:, 0])
    ties = tie_rules.find(sample, one)
    size = effective_size(sample.weights)
    narrowest = _narrowest(ties, size)
    guide = risk = paper_risk(sample)
    lowered = np.zeros((1, len(one)), bool)
    if _scans_binned(sample):
        guide, _ = grid_risk(sample, one[0], _pilot(ties, size), False)
        # Bins hide the plunge that ties cause at the narrowest bandwidths, so try those too.
        lowered = np.array(list(itertools.product([False, True], repeat=len(one))))
    minimum = _minimise(risk, guide, False, narrowest, optimizer)
    candidates = jnp.where(lowered, narrowest, minimum.bandwidth)
    values = jax.lax.map(lambda h: risk(*h).ucv, candidates)
    best = jnp.argmin(jnp.nan_to_num(values, nan=jnp.inf))
    at_limit = minimum.at_limit | (best > 0)
    return SearchResult(candidates[best], values[best], minimum.converged, at_limit, minimum.steps)


class Choice(NamedTuple):
    bandwidth: Float[Array, " d"]
    prior: Prior
    """The prior whose mean is that bandwidth."""
    converged: Bool[Array, ""]
    at_limit: Bool[Array, ""]
    collapsed: Bool[Array, " d"]
    """Where the criterion was still falling at the narrowest kernel that can be tried."""


class _Setting(NamedTuple):
    sample: Sample
    copies: Float[Array, ""]
    size: Float[Array, ""]
    """The effective number of distinct rows."""
    pilot: Float[Array, " d"]
    narrowest: Float[Array, " d"]
    floor: Float[Array, " d"]
    """What rounding and steep edges allow."""
    scaling: Float[Array, ""]
    """From the criterion's minimiser to the bandwidth."""


@jax.jit
def _set_up(sample: Sample, ties: Ties, tuned: bool) -> _Setting:
    floor = tie_rules.rounding_floor(sample, ties)
    sample, copies = tie_rules.for_selection(sample, ties)
    size = effective_size(sample.weights) / copies
    # A density that is infinite at a bound makes UCV spend everything on that edge.
    # A kernel as wide as some root-n rows keeps the rest of it smooth.
    edge_floor = power_of_two((0.4 * ties.profile.extent) ** 2 / size)
    floor = jnp.maximum(floor, jnp.where(tuned & ties.profile.steep, edge_floor, 0))
    scaling = jnp.where(tuned, math.exp(-_NARROWING / (len(floor) + 4)), jnp.ones_like(size))
    pilot, narrowest = _pilot(ties, size), _narrowest(ties, size)
    return _Setting(sample, copies, size, pilot, narrowest, floor, scaling)


@partial(jax.jit, static_argnames="subsampled")
def _by_pairs(setting: _Setting, tuned: bool, subsampled: bool) -> tuple[RiskFunction, Array]:
    """The exact risk, on a subsample if asked, and the scaling that then goes with it."""
    used = subsample(setting.sample, _SUBSAMPLE)[0] if subsampled else setting.sample
    keys = tie_rules.keys(used.at)
    left_out, scaling = left_out_weight(used, keys), setting.scaling
    if used is not setting.sample:
        share = 1 / (used.weights * left_out).sum() / setting.size
        scaling *= jnp.minimum(share, 1) ** (2 / (len(keys) + 4))
    return pair_risk(used, keys, left_out, tuned), scaling


@jax.jit
def _lowest(narrowest: Array, floor: Array, scaling: Array) -> Float[Array, " d"]:
    return jnp.maximum(narrowest, floor / scaling)


@jax.jit
def _conclude(
    minimum: Minimum, size: Array, narrowest: Array, floor: Array, scaling: Array
) -> Choice:
    bandwidth, alpha = minimum.bandwidth * scaling, default_alpha(size)
    prior = Prior(alpha, bandwidth * (alpha - 1))
    collapsed = (minimum.bandwidth < 1.001 * narrowest) & (floor < narrowest * scaling)
    return Choice(bandwidth, prior, minimum.converged, minimum.at_limit, collapsed)


def choose(
    sample: Sample,
    ties: Ties,
    tuned: bool,
    fast: bool,
    optimizer: optax.GradientTransformation | None,
) -> Choice:
    """Cross-validate on data with ties: by plain UCV, or by the default's steadier rule.

    The stages are compiled apart, since the costly ones of a binned search fit every n.
    """
    setting = _set_up(sample, ties, tuned)
    narrowest, scaling = setting.narrowest, setting.scaling
    binned = partial(grid_risk, setting.sample, setting.copies, setting.pilot, tuned)
    if fast and len(narrowest) <= table.MAX_DIMENSION:
        risk, resolved = binned()
        guide, narrowest = risk, jnp.maximum(narrowest, resolved)
    else:
        risk, scaling = _by_pairs(setting, tuned, fast)
        guide = binned()[0] if _scans_binned(sample) else risk
    limits = narrowest, setting.floor, scaling
    return _conclude(
        _minimise(risk, guide, tuned, _lowest(*limits), optimizer), setting.size, *limits
    )
