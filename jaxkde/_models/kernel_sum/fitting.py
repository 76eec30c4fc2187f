"""Fitting the paper's estimator: look at the ties, choose the bandwidths, and normalise."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxkde._backend.compiling import in_steps
from jaxkde._backend.tracing import concrete
from jaxkde._data.sample import Sample
from jaxkde._data.ties import point_masses, ties, untying
from jaxkde._data.ties.point_masses import PointMasses
from jaxkde._data.ties.ties import Ties
from jaxkde._models.interface.settings import Choice, Settings
from jaxkde._models.kernel_sum import bandwidths
from jaxkde._models.kernel_sum.agreement import KernelMargins
from jaxkde._models.kernel_sum.estimate import Estimate


class PointMassFractions(NamedTuple):
    """A finding: the weight on each axis' lower bound, its upper bound, and one value between."""

    fractions: Float[Array, "3 d"]


def fractions_of(masses: PointMasses | None) -> tuple[PointMassFractions, ...]:
    """Return the finding of any point masses."""
    return () if masses is None else (PointMassFractions(masses.fractions),)


def find_ties(sample: Sample, width: Array, settings: Settings) -> tuple[Ties, PointMasses | None]:
    """Return what is known of the equal values, and the point masses unless there can be none."""
    tied = ties.find(sample, width)._replace(most=settings.size, gain=settings.gain)
    if not settings.maybe_on_bound and np.all(concrete(tied.profile.point_mass, 0) < 0):
        return tied, None
    return tied, point_masses.find(sample, tied)


@partial(in_steps, static="inside")
def estimate(
    sample: Sample,
    width: Float[Array, " d"],
    given: Choice | None,
    settings: Settings,
    inside: bool,
) -> tuple[Estimate, Choice, tuple[tuple, ...]]:
    """Return the paper's estimate, its bandwidths' choice, and the findings.

    With `inside`, values on a bound are moved off it.
    """
    moves, masses = inside and settings.maybe_on_bound, None
    repeats: Array | float = 1.0
    seen = untying.across_cells(sample)
    if given is None and settings.description.selector == "scott":
        given = bandwidths.by_rule(settings, sample)
    if given is None or settings.description.tuned:
        tied, masses = find_ties(seen, width, settings)
        cell, repeats = tied.cell, tied.duplicates.typical
        given = given or bandwidths.search(settings, seen, tied, masses if inside else None)
    elif moves:
        cell, masses = point_masses.if_any_on_bounds(seen, width)

    def place(values: Array) -> Sample:
        own = masses if values.shape[-1] > 1 else None
        return point_masses.move_inside(sample, values, cell, own) if moves else sample

    result, error = bandwidths.smooth(settings, given, place, masses if inside else None)
    return result, given, (*fractions_of(masses), error, KernelMargins(repeats))
