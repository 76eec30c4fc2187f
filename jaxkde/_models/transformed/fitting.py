"""A warped fit: margins, perhaps a mixture, and kernels on the cube if they add anything."""

from typing import NamedTuple, cast

from jaxtyping import Array, Float, Int

from jaxkde._backend.compiling import in_steps
from jaxkde._backend.tracing import concrete
from jaxkde._data.column_record import ColumnRecord
from jaxkde._data.supports import label_counts
from jaxkde._data.ties.ties import Ties
from jaxkde._models.interface.fitted import Fitted
from jaxkde._models.interface.settings import Choice, Settings
from jaxkde._models.maps import fitting
from jaxkde._models.mixture import collinearity
from jaxkde._models.mixture.components import SCORED_ROWS
from jaxkde._models.transformed import joint, on_margins


class MarginRows(NamedTuple):
    """A finding: what each margin had to go by."""

    size: Float[Array, " d"]
    """The effective sample size."""
    distinct: Int[Array, " d"]
    """The number of distinct values."""


@in_steps
def fit(
    columns: ColumnRecord, open_sides: Array, given: Choice | None, settings: Settings
) -> Fitted:
    """Return the fit of `warp="margins"` or `warp="joint"`.

    A joint fit has no mixture if there is nothing for Gaussians to do: on one axis, or on labels.
    """
    layout, sample, tied = settings.description.layout, columns.seen, cast(Ties, columns.ties)
    is_joint = settings.description.warp == "joint" and layout.dimension > 1
    is_joint &= not all(label_counts(layout.supports))
    untied = concrete(tied.usable_as_given)
    spread = None if untied else fitting.spread(sample, tied, open_sides)
    margins, rows = fitting.margins(sample, tied, spread, open_sides, settings.adjust, not is_joint)
    # It is as large as the rows, and so is each of the steps to come.
    del spread
    findings: tuple = (MarginRows(margins.axes.size, tied.profile.distinct),)
    if is_joint:
        if untied and layout.rows > SCORED_ROWS:
            # The linked rows show the same equal values, and with no memory of their own.
            rows = rows._replace(recorded=rows.recorded._replace(at=rows.sample.at))
        findings += (collinearity.find(sample, rows.size),)
        fitted = joint.fit(margins, rows, settings, given)
    else:
        fitted = on_margins.fit(margins, rows, settings, given, tied.duplicates.typical)
    return fitted._replace(findings=findings + fitted.findings)
