"""Global bandwidths by cross-validation, and the prior that is tuned with them."""

import itertools
import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from jaxkde._select import ties as tie_rules
from jaxkde._select.bayes import default_alpha
from jaxkde._select.search import minimise
from jaxkde._select.ties import Ties
from jaxkde._sum import table
from jaxkde._sum.grid_risk import grid_risk
from jaxkde._sum.mixture import Sample, effective_size, subsample
from jaxkde._sum.posterior import Prior
from jaxkde._sum.risk import RiskFunction, left_out_weight, pair_risk

_SUBSAMPLE = 2048
# With more rows, the scan of an exact search is binned; its polish is exact all the same.
_EXACT_SCAN_ROWS = 512
# UCV's minimum is noisy, and erring low costs far more than erring high. Counting the variance
# term three times finds the bandwidth for a third of the rows, which is much steadier. The
# rate n**(-2/(d + 4)) then takes it back to all rows, and a little further for the Bayes step,
# which widens it: by _NARROWING / (d + 4) in log h.
_EXTRA_VARIANCE = 2.0
_NARROWING = 2.5


def paper_risk(sample: Sample, mesh: Mesh | None) -> RiskFunction:
    """Each row is left out alone, whatever its ties, and the estimate is not normalised."""
    rows = jnp.arange(len(sample.weights))[None]
    return pair_risk(sample, rows, sample.weights, normalised=None, mesh=mesh)


def _narrowest(ties: Ties, size: Array) -> Float[Array, " d"]:
    """A bandwidth far below any useful one, rounded so that it has no gradient."""
    width = 3e-4 * ties.profile.extent * (100 / size) ** 0.2
    return jax.lax.stop_gradient(jnp.exp2(jnp.round(2 * jnp.log2(width))))


def _binned_risk(
    sample: Sample, ties: Ties, copies: Array, normalised: Array, mesh: Mesh | None
) -> tuple[RiskFunction, Float[Array, " d"]]:
    rate = (effective_size(sample.weights) / copies) ** (-2 / (len(ties.cell) + 4))
    return grid_risk(sample, copies, (0.1 * ties.profile.extent) ** 2 * rate, normalised, mesh)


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


@partial(jax.jit, static_argnames=("optimizer", "mesh"))
def paper_search(
    sample: Sample, optimizer: optax.GradientTransformation | None, mesh: Mesh | None
) -> SearchResult:
    one = jnp.ones_like(sample.at.u[:, 0])
    ties = tie_rules.find(sample, one)
    narrowest = _narrowest(ties, effective_size(sample.weights))
    guide = risk = paper_risk(sample, mesh)
    lowered = np.zeros((1, len(one)), bool)
    if _scans_binned(sample):
        guide, _ = _binned_risk(sample, ties, one[0], jnp.array(False), mesh)
        # Bins hide the plunge that ties cause at the narrowest bandwidths, so try those too.
        lowered = np.array(list(itertools.product([False, True], repeat=len(one))))
    found = minimise(lambda *h: risk(*h).ucv, lambda *h: guide(*h).ucv, narrowest, optimizer)
    candidates = jnp.where(lowered, narrowest, found.bandwidth)
    values = jax.lax.map(lambda h: risk(*h).ucv, candidates)
    best = jnp.argmin(jnp.nan_to_num(values, nan=jnp.inf))
    at_limit = found.at_limit | (best > 0)
    return SearchResult(candidates[best], values[best], found.converged, at_limit, found.steps)


class Choice(NamedTuple):
    bandwidth: Float[Array, " d"]
    prior: Prior
    """The prior whose mean is that bandwidth."""
    converged: Bool[Array, ""]
    at_limit: Bool[Array, ""]
    collapsed: Bool[Array, " d"]
    """Where the criterion was still falling at the narrowest kernel that can be tried."""


@partial(jax.jit, static_argnames=("fast", "optimizer", "mesh"))
def choose(
    sample: Sample,
    ties: Ties,
    tuned: Bool[Array, ""],
    fast: bool,
    optimizer: optax.GradientTransformation | None,
    mesh: Mesh | None,
) -> Choice:
    """Cross-validate on data with ties: by plain UCV, or by the default's steadier rule."""
    floor = tie_rules.rounding_floor(sample, ties)
    sample, copies = tie_rules.for_selection(sample, ties)
    dimension = len(floor)
    size = effective_size(sample.weights) / copies
    narrowest, scaling = _narrowest(ties, size), jnp.ones_like(size)
    if fast and dimension <= table.MAX_DIMENSION:
        risk, resolved = _binned_risk(sample, ties, copies, tuned, mesh)
        guide, narrowest = risk, jnp.maximum(narrowest, resolved)
    else:
        used = subsample(sample, _SUBSAMPLE)[0] if fast else sample
        keys = tie_rules.keys(used.at)
        left_out = left_out_weight(used, keys, mesh)
        guide = risk = pair_risk(used, keys, left_out, tuned, mesh)
        if _scans_binned(used):
            guide, _ = _binned_risk(used, ties, copies, tuned, mesh)
        if used is not sample:
            used_size = 1 / (used.weights * left_out).sum()
            scaling = jnp.minimum(used_size / size, 1) ** (2 / (dimension + 4))
    scaling *= jnp.where(tuned, math.exp(-_NARROWING / (dimension + 4)), 1)

    def criterion(of: RiskFunction, *bandwidths: Array) -> Array:
        ucv, variance = of(*bandwidths)
        return ucv + jnp.where(tuned, _EXTRA_VARIANCE * variance, 0)

    lowest = jnp.maximum(narrowest, floor / scaling)
    found = minimise(partial(criterion, risk), partial(criterion, guide), lowest, optimizer)
    bandwidth, alpha = found.bandwidth * scaling, default_alpha(size)
    prior = Prior(alpha, bandwidth * (alpha - 1))
    collapsed = (found.bandwidth < 1.001 * narrowest) & (floor < narrowest)
    return Choice(bandwidth, prior, found.converged, found.at_limit, collapsed)
