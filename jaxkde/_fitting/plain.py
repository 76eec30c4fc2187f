"""The paper's fit: kernels on the data themselves."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from jaxtyping import Array, Float

from jaxkde._engine.sample import Sample
from jaxkde._fitting import bandwidths, doubts
from jaxkde._fitting.bandwidths import Bandwidths, Fitted, Settings
from jaxkde._input.observations import Layout
from jaxkde._jax.compiling import in_steps
from jaxkde._jax.tracing import known
from jaxkde._ties import point_masses, ties
from jaxkde._ties.point_masses import PointMasses
from jaxkde._ties.ties import Ties


@dataclass(frozen=True)
class Columns:
    """What the host knows of the data before any step."""

    layout: Layout
    maybe_on_bound: bool


def find_ties(
    sample: Sample, width: Array, settings: Settings, columns: Columns
) -> tuple[Ties, PointMasses | None]:
    tied = ties.find(sample, width)._replace(most=settings.size)
    if not columns.maybe_on_bound and np.all(known(tied.profile.pile, 0) < 0):
        return tied, None
    masses = point_masses.find(sample, tied)
    doubts.warn_of_point_masses(masses, columns.layout.names)
    return tied, masses


@partial(in_steps, static=("columns", "inside"))
def fit(
    sample: Sample,
    width: Float[Array, " d"],
    given: Bandwidths | None,
    settings: Settings,
    columns: Columns,
    inside: bool,
) -> Fitted:
    """With `inside`, values on a bound are moved off it."""
    moves = inside and columns.maybe_on_bound
    if given is None or settings.tuned:
        tied, masses = find_ties(sample, width, settings, columns)
        cell, masses = tied.cell, masses if inside else None
        given = given or bandwidths.search(settings, sample, tied, masses)
    elif moves:
        cell, masses = point_masses.if_any_on_bounds(sample, width)
        doubts.warn_of_point_masses(masses, columns.layout.names)
    else:
        masses = None

    def place(values: Array) -> Sample:
        per_row = values.shape[-1] > 1
        own = masses if per_row else None
        return point_masses.move_inside(sample, values, cell, own) if moves else sample

    return Fitted(bandwidths.smooth(settings, given, place, masses), given)
