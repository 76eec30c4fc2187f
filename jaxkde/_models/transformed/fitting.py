"""A warped fit: margins, perhaps a mixture, and kernels on the cube if they add anything."""

import jax
import numpy as np
from jaxtyping import Array

from jaxkde._backend.compiling import in_steps
from jaxkde._backend.tracing import concrete, if_concrete
from jaxkde._data import checks
from jaxkde._data.checks import Names
from jaxkde._data.sample import Sample
from jaxkde._data.supports import label_counts
from jaxkde._data.ties.ties import Ties
from jaxkde._data.ties.untying import across_cells
from jaxkde._models.interface.fitted import Fitted, Settings
from jaxkde._models.kernel_sum.fitting import find_ties
from jaxkde._models.kernel_sum.selectors.search import Choice
from jaxkde._models.maps import spreading
from jaxkde._models.maps.axes import Axes
from jaxkde._models.maps.fitting import margins
from jaxkde._models.maps.transport import Transport
from jaxkde._models.mixture import fitting as mixture_fitting
from jaxkde._models.mixture.components import MOST_ROWS
from jaxkde._models.transformed.model import behind

# A margin that is fitted to fewer is mostly its prior.
_FEWEST_ROWS = 10


@if_concrete
def _warn_of_margins(axes: Axes, ties: Ties, names: Names) -> None:
    sizes, distinct = jax.device_get((axes.size, ties.profile.distinct))
    for axis in np.flatnonzero(distinct <= 2).tolist():
        checks.warn(
            f"data {checks.column(names, axis)} has only two values, which say nothing of a "
            "margin's shape. Each is spread as far as the other; consider a fit for each instead."
        )
    for axis in np.flatnonzero((sizes < _FEWEST_ROWS - 0.5) & (distinct > 2))[:1].tolist():
        checks.warn(
            f"data {checks.column(names, axis)} has too few rows for a warp: with their weights "
            f"and repeats, their effective size is {sizes[axis]:.2g}. "
            "Its margin is mostly a guess."
        )


@in_steps
def fit(
    sample: Sample, width: Array, open_sides: Array, given: Choice | None, settings: Settings
) -> Fitted:
    """Return the fit of `warp="margins"` or `warp="joint"`.

    A joint fit has no mixture if there is nothing for Gaussians to do: on one axis, or on labels.
    """
    layout, adjust = settings.description.layout, settings.adjust
    labels, sample = label_counts(layout.supports), across_cells(sample)
    joint = settings.description.warp == "joint" and layout.dimension > 1 and not all(labels)
    tied, masses = find_ties(sample, width, settings)
    untied = concrete(tied.tidy)
    spread = None if untied else spreading.spread(sample, tied, masses, open_sides)
    axes, rows = margins(sample, tied, spread, open_sides, adjust, not joint)
    # It is as large as the rows, and so is each of the steps to come.
    del spread
    _warn_of_margins(axes, tied, layout.names)
    warp = Transport(axes, sample.row_mesh)
    if joint and untied and layout.rows > MOST_ROWS:
        # No values are equal, which the linked rows show as well, and with no memory of their own.
        rows = rows._replace(recorded=rows.recorded._replace(at=rows.sample.at))
    if joint:
        mixture_fitting.check_rows(sample, rows.size, layout.names)
        warp = mixture_fitting.fit(axes, rows, settings)
    return behind(warp, rows, settings, given)._replace(design_effect=tied.duplicates.typical)
