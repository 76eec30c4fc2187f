"""The paper's fit: kernels on the data themselves."""

from functools import partial

import numpy as np
from jaxtyping import Array, Float

from jaxkde._engine.sample import Sample
from jaxkde._fitting import doubts
from jaxkde._jax.compiling import in_steps
from jaxkde._jax.tracing import concrete
from jaxkde._kernel_sum import bandwidths
from jaxkde._kernel_sum.bandwidths import Fitted, Settings
from jaxkde._select.search import Choice
from jaxkde._ties import point_masses, ties, untying
from jaxkde._ties.point_masses import PointMasses
from jaxkde._ties.ties import Ties


def find_ties(sample: Sample, width: Array, settings: Settings) -> tuple[Ties, PointMasses | None]:
    tied = ties.find(sample, width)._replace(most=settings.size)
    if not settings.maybe_on_bound and np.all(concrete(tied.profile.point_mass, 0) < 0):
        return tied, None
    masses = point_masses.find(sample, tied)
    doubts.warn_of_point_masses(masses, settings.description.layout.names)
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
    if given is None or settings.description.tuned:
        tied, masses = find_ties(seen, width, settings)
        cell, design_effect, masses = tied.cell, tied.duplicates.typical, masses if inside else None
        given = given or bandwidths.search(settings, seen, tied, masses)
    elif moves:
        cell, masses = point_masses.if_any_on_bounds(seen, width)
        doubts.warn_of_point_masses(masses, settings.description.layout.names)

    def place(values: Array) -> Sample:
        own = masses if values.shape[-1] > 1 else None
        return point_masses.move_inside(sample, values, cell, own) if moves else sample

    return Fitted(
        bandwidths.smooth(settings, given, place, masses), given, design_effect=design_effect
    )
