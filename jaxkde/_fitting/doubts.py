"""What a fit has to warn of, or refuse, once it has seen the data."""

import jax
import numpy as np
from jaxtyping import Array

from jaxkde._engine.picking import spread_rows
from jaxkde._engine.sample import Sample
from jaxkde._input import checks
from jaxkde._input.checks import Names
from jaxkde._jax.compiling import compiled
from jaxkde._jax.tracing import if_concrete
from jaxkde._mixture.components import fewest_rows
from jaxkde._select.search import Choice
from jaxkde._ties.point_masses import PointMasses
from jaxkde._ties.ties import Ties
from jaxkde._warp.axes import Axes

# A smaller point mass may be narrowed, but is no cause for alarm.
_NOTABLE_MASS = 0.1
# A margin that is fitted to fewer is mostly its prior.
_FEWEST_ROWS = 10
# Columns are collinear if so many rows lie this close to a plane, in their own spread.
_GLANCED_ROWS, _THINNEST = 1024, 1e-5


@if_concrete
def warn_of_point_masses(masses: PointMasses, names: Names) -> None:
    fractions = jax.device_get(masses.fractions).T
    for axis, place in np.argwhere(fractions > _NOTABLE_MASS).tolist():
        where = ("on its lower bound", "on its upper bound", "on one value")[place]
        checks.warn(
            f"{fractions[axis, place]:.0%} of data {checks.column(names, axis)} lies {where}. "
            "That is a point mass, which no density describes: the estimate makes a peak of it. "
            "Consider modelling that fraction apart from the rest."
        )


@if_concrete
def warn_of_search(choice: Choice, names: Names) -> None:
    # The fit keeps `at_limit`, which would otherwise take a transfer of its own.
    converged, collapsed, _ = jax.device_get((choice.converged, choice.collapsed, choice.at_limit))
    if not converged:
        checks.warn("The search for a bandwidth did not converge; its last step is used.")
    for axis in np.flatnonzero(collapsed).tolist():
        checks.warn(
            f"The bandwidth of {checks.column(names, axis)} is the narrowest that the search "
            "can resolve: the data have a spike or finer structure there."
        )


@if_concrete
def warn_of_margins(axes: Axes, ties: Ties, names: Names) -> None:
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


@compiled
def _glance(sample: Sample) -> Array:
    return sample.at.u[:, spread_rows(sample.weights, _GLANCED_ROWS, sample.row_mesh)]


@if_concrete
def check_joint(sample: Sample, size: Array, names: Names) -> None:
    rows, size = np.array(jax.device_get(_glance(sample)), np.float64), jax.device_get(size)
    if size < fewest_rows(len(rows)) - 0.5:
        checks.warn(
            f'data has too few rows for warp="joint" on {len(rows)} axes: their effective '
            f"size is {size:.0f}. Their dependence is shrunk towards none."
        )
        return
    rows -= np.median(rows, axis=1, keepdims=True)
    spreads = np.array([np.median(np.abs(x[x != 0])) if x.any() else np.nan for x in rows])
    rows = np.vstack([rows / spreads[:, None], np.ones(_GLANCED_ROWS)])
    if not np.isfinite(rows).all():
        return
    # At equal lengths, a few rows far out cannot make all seem to lie along their direction.
    directions, lengths, _ = np.linalg.svd(rows / np.linalg.norm(rows, axis=0), full_matrices=False)
    if lengths[-1] < _THINNEST * lengths[0]:
        parts = np.abs(directions[:-1, -1])
        involved = [checks.column(names, k) for k in np.flatnonzero(parts > 1e-3).tolist()]
        raise ValueError(
            f"data {' and '.join(involved)} are collinear: one follows from the rest, so they have "
            'no joint density. Drop one of them, or use warp="margins".'
        )
