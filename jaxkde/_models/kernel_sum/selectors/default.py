"""The default: a prior whose scale and shape are tuned to the data.

The scale comes from a search for a global bandwidth, which is the same whatever the engine. On
one axis that minimises squared error, on binned rows. On more, squared error would spend
everything on the densest spot, so it maximises the likelihood of a subsample.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkde._backend.blocks import shortcut_if
from jaxkde._backend.compiling import compiled
from jaxkde._data.picking import representatives
from jaxkde._data.sample import Sample, effective_size
from jaxkde._data.ties import untying
from jaxkde._data.ties.ties import SORTED_ROWS, Recorded, Ties
from jaxkde._models.interface.settings import Choice
from jaxkde._models.kernel_sum.kernels.mixed import kernel_for
from jaxkde._models.kernel_sum.selectors import search
from jaxkde._models.kernel_sum.selectors.bayes import LEAST_ALPHA, default_alpha
from jaxkde._models.kernel_sum.selectors.likelihood import Likelihood, likelihood
from jaxkde._models.kernel_sum.selectors.search import Range, SearchResult
from jaxkde._models.kernel_sum.selectors.ucv_binned import BinnedRisk, binned_risk, node_count
from jaxkde._models.kernel_sum.selectors.widths import rounding_floor
from jaxkde._numerics import descent
from jaxkde._numerics.tensor import inner
from jaxkde._numerics.unit import power_of_two, select

# UCV's minimum is noisy, and erring low costs far more than erring high. Counting the variance
# term several times finds the bandwidth for a part of the rows, which is much steadier.
_EXTRA_VARIANCE = 3.0
# The rate n**(-2/(d + 4)) then takes each criterion's minimum back to all rows, and a little
# further for the Bayes step, which widens it: by this over d + 4, in log h.
_UCV_NARROWING = 2.8
LIKELIHOOD_NARROWING = 4.0
# A million pairs, which a step of the search sums in a few milliseconds.
SUBSAMPLE = 1024
# About the likelihood's curvature in a log bandwidth, in nats a row.
_CURVATURE = 0.1
# A row is lone if it scores this many nats less than it would beside another: three kernel widths.
_LONE = 4.5
# The least alpha costs some 4% more squared error, so lone rows must stand to gain this a row.
# The bar is lower on one axis, where the criterion has paid no heed to the tails.
_WORTHWHILE_ON_A_LINE, _WORTHWHILE = 0.005, 0.03
# Lone rows pull a global bandwidth up, but get their own. So the others' stays within this many
# pilots, which is some 1.6 times the width that suits a bell.
_WIDEST_BESIDE_LONE = 32
# The bandwidth that suits a bell, in pilots. The search starts there.
_BELL = 12


def _tune(
    limits: Range, minimum: SearchResult, size: Array, isolation: Array, weights: Array
) -> Choice:
    """Return the choice with a prior whose mean is the bandwidth, and whose shape suits lone rows.

    Under the paper's shape every row gets nearly the mean, and a new point beside a lone row loses
    up to about alpha nats. Under the least, a kernel is as wide as its row is lonely.
    """
    choice, usual = limits.conclude(minimum), default_alpha(size)
    loss = inner(weights, jnp.clip(isolation - _LONE, 0, usual))
    lone = loss > (_WORTHWHILE if len(limits.floor) > 1 else _WORTHWHILE_ON_A_LINE)
    alpha = jnp.where(lone, LEAST_ALPHA, usual)
    widest = jnp.where(lone, power_of_two(_WIDEST_BESIDE_LONE * limits.pilot), jnp.inf)
    bandwidth = jnp.minimum(choice.bandwidth, jnp.maximum(widest, limits.floor)[:, None])
    return choice._replace(bandwidth=bandwidth).with_prior(alpha)


def _range(sample: Sample, ties: Ties, size: Array, narrowing: float) -> Range:
    profile = ties.profile
    # A density that is infinite at a bound makes a criterion spend everything on that edge.
    # A kernel as wide as some root-n rows keeps the rest of it smooth.
    edge = jnp.where(profile.steep, power_of_two((0.4 * profile.extent) ** 2 / size), 0)
    floor = jnp.maximum(rounding_floor(sample, ties.cell, size), edge)
    return Range.of(kernel_for(sample.geometry), profile.extent, size, floor).narrowed(narrowing)


def _size(sample: Sample, design_effect: Array) -> Float[Array, ""]:
    """Return the effective sample size, over the design effect `design_effect`."""
    return jnp.maximum(effective_size(sample.weights) / design_effect, 2)


class _Line(NamedTuple):
    risk: BinnedRisk
    limits: Range
    size: Float[Array, ""]
    neighbours: Float[Array, " sorted"]
    """The divergence of each distinct value from the nearest other."""
    row_weight: Float[Array, ""]
    """The fraction of the rows that each of those values stands for."""


@compiled
def _bin_line(sample: Sample, untied: Sample, ties: Ties, design_effect: Array | None) -> _Line:
    profile = ties.profile
    if design_effect is None:
        design_effect = ties.with_stated(ties.design_effect(untied.weights), untied.weights)
    size = _size(untied, design_effect[0])
    limits = _range(sample, ties, size, _UCV_NARROWING)
    limits = limits.for_even_rows(jnp.minimum(design_effect[0], 1), _EXTRA_VARIANCE)
    design_effect = jnp.maximum(design_effect[0], 1)
    pilot = jnp.maximum(limits.pilot, jax.lax.stop_gradient(limits.floor))
    risk, resolved = binned_risk(untied, design_effect, profile.quantiles, pilot, limits.narrowest)
    limits = limits._replace(narrowest=jnp.maximum(limits.narrowest, resolved))
    # Gaps among the sorted rows are wider than among all, and so would their kernels be.
    neighbours = profile.isolation[0] ** 2 / 2 * jnp.minimum(profile.rows / size, 1) ** 0.4
    # Padded, so that one search serves every n.
    neighbours = jnp.pad(neighbours, (0, SORTED_ROWS - len(neighbours)))
    return _Line(risk, limits, size, neighbours, 1 / profile.rows[0].astype(size.dtype))


def _steadied(risk: BinnedRisk, bandwidth: Array) -> Array:
    ucv, variance = risk.terms(bandwidth, normalised=True)
    return ucv + _EXTRA_VARIANCE * variance


@compiled
def _search_line(line: _Line) -> Choice:
    minimum = search.zoom(_steadied, line.risk, line.limits.lowest)
    isolation = line.neighbours / line.limits.scaled(minimum.bandwidth)
    return _tune(
        line.limits, minimum, line.size, isolation, jnp.full_like(isolation, line.row_weight)
    )


class Subsample(NamedTuple):
    sample: Sample
    recorded: Recorded
    point_mass: Bool[Array, "d m"]
    limits: Range
    size: Float[Array, ""]
    """The effective size of all the rows, or 0 if the subsample is all of them."""
    most: Float[Array, ""] | None


@compiled
def _subsample(sample: Sample, ties: Ties) -> Subsample:
    chosen, _ = representatives(sample, SUBSAMPLE)
    recorded = Recorded.of(chosen.at, ties, ties.with_gain(ties.duplicates.by_axis))
    size = recorded.size(sample.weights)
    size = size if ties.most is None else jnp.minimum(size, ties.most)
    return Subsample(
        sample=chosen,
        recorded=recorded,
        point_mass=untying.set_aside(chosen, ties),
        limits=_range(chosen, ties, size, LIKELIHOOD_NARROWING),
        # The likelihood itself counts the duplicates among rows that are all in it.
        size=size * (len(sample.weights) > SUBSAMPLE),
        most=ties.most,
    )


@compiled
def _spread(sample: Sample, point_mass: Bool[Array, "d m"], ties: Ties) -> Sample:
    at = untying.spread(sample, ties, untying.even_parts(sample, ties))
    return sample._replace(at=select(point_mass, sample.at, at))


def _untied(rows: Subsample, ties: Ties) -> Subsample:
    spread = partial(_spread, rows.sample, rows.point_mass, ties)
    return rows._replace(sample=shortcut_if(ties.usable_as_given, lambda: rows.sample, spread))


def maximise_likelihood(
    rows: Subsample, widest: float
) -> tuple[Likelihood, Range, SearchResult, Array]:
    """Return the criterion, the range, the optimum, and the effective size of all the rows."""
    criterion, seen = likelihood(rows.sample, rows.recorded, rows.point_mass)
    if rows.most is not None:
        design_effect = jnp.maximum(seen / rows.most, 1)
        criterion, seen = (
            criterion._replace(design_effect=criterion.design_effect * design_effect),
            seen / design_effect,
        )
    size = jnp.maximum(rows.size, seen)
    limits = rows.limits.for_rows(seen / size)
    start = jnp.log(_BELL * rows.limits.pilot * rows.limits.scaling / limits.scaling)
    curvature = jnp.asarray(_CURVATURE, start.dtype)
    minimum = search.polish(criterion, limits.lowest, start, curvature, descent.bfgs, widest)
    return criterion, limits, minimum, size


@compiled
def _search_subsample(rows: Subsample) -> Choice:
    criterion, limits, minimum, size = maximise_likelihood(rows, search.WIDEST)
    fixed, bandwidth = jax.lax.stop_gradient((criterion, rows.limits.scaled(minimum.bandwidth)))
    return _tune(limits, minimum, size, fixed.isolation(bandwidth), criterion.weights)


def working_memory(sample: Sample) -> int:
    """Return about how many numbers a search holds, for its pairs of rows or of nodes."""
    dimension, rows = sample.at.u.shape
    return (dimension + 8) * (min(rows, SUBSAMPLE) if dimension > 1 else node_count(sample)) ** 2


def choose_on_a_line(
    sample: Sample, untied: Sample, ties: Ties, design_effect: Array | None
) -> Choice:
    """Return the default on one axis. `design_effect` is the design effect, if the ties hide it."""
    return _search_line(_bin_line(sample, untied, ties, design_effect))


def choose(sample: Sample, ties: Ties) -> Choice:
    """Return the default's prior."""
    if len(ties.cell) > 1:
        return _search_subsample(_untied(_subsample(sample, ties), ties))
    return choose_on_a_line(sample, untying.untied(sample, ties), ties, None)
