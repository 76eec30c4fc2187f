"""One bandwidth per axis, by minimising UCV: as the paper does, and on data with ties."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkde._backend.compiling import compiled
from jaxkde._data.picking import subsample
from jaxkde._data.sample import Sample, effective_size
from jaxkde._data.ties import ties as tie_rules
from jaxkde._data.ties import untying
from jaxkde._data.ties.keys import key
from jaxkde._data.ties.ties import Ties
from jaxkde._models.interface.settings import Choice
from jaxkde._models.kernel_sum.binned import table
from jaxkde._models.kernel_sum.kernels.mixed import kernel_for
from jaxkde._models.kernel_sum.selectors import search
from jaxkde._models.kernel_sum.selectors.search import Range, SearchResult
from jaxkde._models.kernel_sum.selectors.ucv import PairRisk, left_out_weight, pair_risk
from jaxkde._models.kernel_sum.selectors.ucv_binned import BinnedRisk, binned_risk
from jaxkde._models.kernel_sum.selectors.widths import rounding_floor
from jaxkde._numerics import descent
from jaxkde._numerics.descent import Optimizer

_SUBSAMPLE = 2048
# With more rows, the scan of an exact search is binned; its polish is exact all the same.
_EXACT_SCAN_ROWS = 512


def _method(optimizer: Optimizer | None) -> descent.Method:
    return descent.bfgs if optimizer is None else descent.Callers(optimizer)


def _scans_binned(sample: Sample) -> bool:
    dimension, rows = sample.at.u.shape
    return rows > _EXACT_SCAN_ROWS and dimension <= table.MAX_DIMENSION


@partial(compiled, static="optimizer", hot=True)
def paper_search(sample: Sample, optimizer: Optimizer | None) -> SearchResult:
    """Return the minimum of UCV with each row left out alone, whatever values it shares."""
    one = jnp.ones_like(sample.at.u[:, 0])
    profile = tie_rules.sort_rows(sample, one)[0].profile
    limits = Range.of(
        kernel_for(sample.geometry), profile.extent, effective_size(sample.weights), 0 * one
    )
    risk, narrowest = pair_risk(sample), limits.narrowest
    guide: PairRisk | BinnedRisk = risk
    lowered = np.zeros((1, len(one)), bool)
    if _scans_binned(sample):
        guide, _ = binned_risk(sample, 1.0, profile.quantiles, limits.pilot, narrowest)
        # Bins hide the plunge that ties cause at the narrowest bandwidths, so try those too.
        lowered = np.array(list(itertools.product([False, True], repeat=len(one))))
    minimum = search.polish(risk, narrowest, *search.scan(guide, narrowest), _method(optimizer))
    candidates = jnp.where(lowered, narrowest, minimum.bandwidth)
    values = jax.lax.map(risk.value, candidates)
    best = jnp.argmin(jnp.nan_to_num(values, nan=jnp.inf))
    at_limit = minimum.at_limit | (best > 0)
    return SearchResult(candidates[best], values[best], minimum.converged, at_limit, minimum.steps)


@partial(compiled, static="fast")
def _set_up(
    sample: Sample, untied: Sample, ties: Ties, fast: bool
) -> tuple[PairRisk | BinnedRisk, PairRisk | BinnedRisk, Range, Array]:
    """Return the criterion, a cheap likeness to scan, the range, and the least h to try."""
    design_effect = ties.duplicates.typical
    stated = jnp.maximum(
        tie_rules.stated_design_effect(untied.weights, ties.most) / design_effect, 1
    )
    size = effective_size(untied.weights) / design_effect
    floor = rounding_floor(sample, ties.cell, size)
    limits = Range.of(kernel_for(sample.geometry), ties.profile.extent, size, floor).for_rows(
        stated
    )
    if ties.gain is not None:
        noise = ties.with_gain(design_effect) / design_effect
        sees_all = len(ties.cell) <= table.MAX_DIMENSION or not fast
        limits = limits.for_even_rows(noise) if sees_all else limits.for_rows(noise)
    binned = partial(
        binned_risk, untied, design_effect, ties.profile.quantiles, limits.pilot, limits.narrowest
    )
    if fast and len(ties.cell) <= table.MAX_DIMENSION:
        on_grid, resolved = binned()
        limits = limits._replace(narrowest=jnp.maximum(limits.narrowest, resolved))
        return on_grid, on_grid, limits, limits.lowest
    used = subsample(untied, _SUBSAMPLE)[0] if fast else untied
    keys = key(used.at)
    left_out = left_out_weight(used, keys)
    if used is not untied:
        limits = limits.for_rows(jnp.minimum(1 / (used.weights * left_out).sum() / size, 1))
    risk = pair_risk(used, keys, left_out)
    return risk, binned()[0] if _scans_binned(sample) else risk, limits, limits.lowest


def choose(sample: Sample, ties: Ties, fast: bool, optimizer: Optimizer | None) -> Choice:
    """Return the bandwidths that minimise UCV once equal values have been spread.

    The stages are compiled apart, since the costly ones of a binned search serve every n.
    """
    risk, guide, limits, lowest = _set_up(sample, untying.untied(sample, ties), ties, fast)
    minimum = search.polish(risk, lowest, *search.scan(guide, lowest), _method(optimizer))
    return _conclude(limits, minimum)


_conclude = compiled(Range.conclude)
