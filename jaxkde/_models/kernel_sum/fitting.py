"""Fitting the paper's estimator: look at the ties, choose the bandwidths, and normalise."""

from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxkde._backend.compiling import in_steps
from jaxkde._backend.tracing import concrete, if_concrete
from jaxkde._data import checks
from jaxkde._data.checks import Names
from jaxkde._data.sample import Sample
from jaxkde._data.ties import point_masses, ties, untying
from jaxkde._data.ties.point_masses import PointMasses
from jaxkde._data.ties.ties import Ties
from jaxkde._models.interface.fitted import Fitted, Settings
from jaxkde._models.kernel_sum import bandwidths
from jaxkde._models.kernel_sum.model import KernelSum
from jaxkde._models.kernel_sum.selectors.search import Choice

# A smaller point mass may be narrowed, but is no cause for alarm.
_NOTABLE_MASS = 0.1


@if_concrete
def _warn_of_point_masses(masses: PointMasses, names: Names) -> None:
    fractions = jax.device_get(masses.fractions).T
    for axis, place in np.argwhere(fractions > _NOTABLE_MASS).tolist():
        where = ("on its lower bound", "on its upper bound", "on one value")[place]
        checks.warn(
            f"{fractions[axis, place]:.0%} of data {checks.column(names, axis)} lies {where}. "
            "That is a point mass, which no density describes: the estimate makes a peak of it. "
            "Consider modelling that fraction apart from the rest."
        )


def find_ties(sample: Sample, width: Array, settings: Settings) -> tuple[Ties, PointMasses | None]:
    """Return what is known of the equal values, and any point masses, of which it warns."""
    tied = ties.find(sample, width)._replace(most=settings.size, gain=settings.gain)
    if not settings.maybe_on_bound and np.all(concrete(tied.profile.point_mass, 0) < 0):
        return tied, None
    masses = point_masses.find(sample, tied)
    _warn_of_point_masses(masses, settings.description.layout.names)
    return tied, masses


@partial(in_steps, static="inside")
def fit(
    sample: Sample,
    width: Float[Array, " d"],
    given: Choice | None,
    settings: Settings,
    inside: bool,
) -> Fitted:
    """Return the paper's estimate. With `inside`, values on a bound are moved off it."""
    moves, masses = inside and settings.maybe_on_bound, None
    design_effect: Array | float = 1.0
    seen = untying.across_cells(sample)
    if given is None and settings.description.selector == "scott":
        given = bandwidths.by_rule(settings, sample)
    if given is None or settings.description.tuned:
        tied, masses = find_ties(seen, width, settings)
        cell, design_effect, masses = tied.cell, tied.duplicates.typical, masses if inside else None
        given = given or bandwidths.search(settings, seen, tied, masses)
    elif moves:
        cell, masses = point_masses.if_any_on_bounds(seen, width)
        _warn_of_point_masses(masses, settings.description.layout.names)

    def place(values: Array) -> Sample:
        own = masses if values.shape[-1] > 1 else None
        return point_masses.move_inside(sample, values, cell, own) if moves else sample

    model = KernelSum(bandwidths.smooth(settings, given, place, masses))
    return Fitted(model, None, given, design_effect)
