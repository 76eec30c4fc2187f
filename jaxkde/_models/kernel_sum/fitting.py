"""Fitting the paper's estimator: choose the bandwidths, move values off the bounds, normalise."""

from functools import partial

import numpy as np
from jaxtyping import Array, Float

from jaxkde._backend.blocks import shortcut_if
from jaxkde._backend.compiling import in_steps
from jaxkde._backend.tracing import concrete
from jaxkde._data import column_record
from jaxkde._data.column_record import ColumnRecord
from jaxkde._data.sample import Sample
from jaxkde._data.ties import untying
from jaxkde._models.interface.settings import Choice, Settings
from jaxkde._models.kernel_sum import bandwidths, crowding
from jaxkde._models.kernel_sum.agreement import KernelMargins
from jaxkde._models.kernel_sum.estimate import Estimate


def describe(
    sample: Sample, width: Float[Array, " d"], settings: Settings, inside: bool, looks: bool
) -> ColumnRecord:
    """Return as much of the columns' record as this fit needs, perhaps with point masses."""
    asked = settings.description
    if asked.tuned or asked.selector == "ucv":
        return column_record.describe(sample, width, settings.size, settings.gain, looks)
    return column_record.without_search(sample, width, inside and settings.maybe_on_bound)


@partial(in_steps, static="inside")
def estimate(
    columns: ColumnRecord, given: Choice | None, settings: Settings, inside: bool
) -> tuple[Estimate, Choice, tuple[tuple, ...]]:
    """Return the paper's estimate, its bandwidths' choice, and the findings.

    With `inside`, values on a bound are moved off it.
    """
    sample, seen, cell, ties, _ = columns
    if given is None:
        given = (
            bandwidths.search(settings, seen, ties)
            if ties
            else bandwidths.by_rule(settings, sample)
        )

    widest = None
    if ties is not None and settings.description.tuned and inside:
        spread = partial(untying.under_narrow_kernels, sample, ties, given.bandwidth)
        profile = ties.profile
        arrays = cell, profile.quantiles, profile.rows, ties.duplicates.by_axis, given.bandwidth
        steps, *shown = concrete(arrays, arrays)
        sample = shortcut_if(~steps.any(), lambda: columns.sample, spread)
        crowded = crowding.ends(*shown)
        if np.any(concrete(crowded, True)):
            widest = crowding.widest(sample, ties, crowded, given.bandwidth)

    def place(values: Array) -> Sample:
        moves = inside and settings.maybe_on_bound
        return untying.move_inside(sample, values, cell) if moves else sample

    result, error = bandwidths.smooth(settings, given, place, widest)
    return result, given, (error, KernelMargins(ties.duplicates.typical if ties else 1.0))
