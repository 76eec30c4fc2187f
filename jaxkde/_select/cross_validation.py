"""Global bandwidths by cross-validation, and the prior that is tuned with them."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from jaxkde._select import ties as tie_rules
from jaxkde._select.bayes import default_alpha
from jaxkde._select.search import SearchResult, minimise
from jaxkde._select.ties import Ties
from jaxkde._sum import table
from jaxkde._sum.grid_risk import grid_risk
from jaxkde._sum.mixture import Sample, effective_size, subsample
from jaxkde._sum.posterior import Prior
from jaxkde._sum.risk import RiskFunction, left_out_weight, pair_risk

_SUBSAMPLE = 2048
# UCV is as likely to err low as high, but erring low costs far more. Counting its variance
# term once more removes the minima at tiny bandwidths. That alone would widen the kernel by
# 2**(2/(d + 4)), and _NARROWING / (d + 4) in log h takes most of this back.
_EXTRA_VARIANCE = 1.0
_NARROWING = 1.0


def paper_risk(sample: Sample, mesh: Mesh | None) -> RiskFunction:
    """Each row is left out alone, whatever its ties, and the estimate is not normalised."""
    rows = jnp.arange(len(sample.weights))[None]
    return pair_risk(sample, rows, sample.weights, normalised=False, mesh=mesh)


def _narrowest(ties: Ties, size: Array) -> Float[Array, " d"]:
    """A bandwidth far below any useful one, rounded so that it has no gradient."""
    width = 3e-4 * ties.profile.extent * (100 / size) ** 0.2
    return jax.lax.stop_gradient(jnp.exp2(jnp.round(2 * jnp.log2(width))))


@partial(jax.jit, static_argnames=("optimizer", "mesh"))
def paper_search(
    sample: Sample, optimizer: optax.GradientTransformation | None, mesh: Mesh | None
) -> SearchResult:
    ties = tie_rules.find(sample, jnp.ones_like(sample.at.u[:, 0]))
    risk = paper_risk(sample, mesh)
    narrowest = _narrowest(ties, effective_size(sample.weights))
    return minimise(lambda *h: risk(*h).ucv, narrowest, optimizer)


class Choice(NamedTuple):
    bandwidth: Float[Array, " d"]
    prior: Prior
    """The prior whose mean is that bandwidth."""
    converged: Bool[Array, ""]
    at_limit: Bool[Array, ""]
    collapsed: Bool[Array, " d"]
    """Where the criterion was still falling at the narrowest kernel that can be tried."""


@partial(jax.jit, static_argnames=("tuned", "fast", "optimizer", "mesh"))
def choose(
    sample: Sample,
    ties: Ties,
    tuned: bool,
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
        pilot = (0.1 * ties.profile.extent) ** 2 * size ** (-2 / (dimension + 4))
        risk, resolved = grid_risk(sample, copies, pilot, tuned, mesh)
        narrowest = jnp.maximum(narrowest, resolved)
    else:
        used = subsample(sample, _SUBSAMPLE)[0] if fast else sample
        keys = tie_rules.keys(used.at)
        left_out = left_out_weight(used, keys, mesh)
        risk = pair_risk(used, keys, left_out, tuned, mesh)
        if used is not sample:
            used_size = 1 / (used.weights * left_out).sum()
            scaling = jnp.minimum(used_size / size, 1) ** (2 / (dimension + 4))
    if tuned:
        scaling *= jnp.exp(-_NARROWING / (dimension + 4))

    def criterion(*bandwidths: Array) -> Array:
        ucv, variance = risk(*bandwidths)
        return ucv + _EXTRA_VARIANCE * variance if tuned else ucv

    found = minimise(criterion, jnp.maximum(narrowest, floor / scaling), optimizer)
    bandwidth, alpha = found.bandwidth * scaling, default_alpha(size)
    prior = Prior(alpha, bandwidth * (alpha - 1))
    collapsed = (found.bandwidth < 1.001 * narrowest) & (floor < narrowest)
    return Choice(bandwidth, prior, found.converged, found.at_limit, collapsed)
