"""The warnings of an eager fit that misses its own rows, or whose rows have no density."""

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxkde._backend.tracing import if_concrete
from jaxkde._data import checks
from jaxkde._data.checks import Names
from jaxkde._data.geometry import Kind
from jaxkde._data.layout import Layout
from jaxkde._data.sample import Sample
from jaxkde._data.supports import kinds_of, label_counts
from jaxkde._models.interface.fitted import Fitted, Settings
from jaxkde._models.interface.glance import FINER_THAN_A_WARP, glance, kish_size, warn_if_far
from jaxkde._models.kernel_sum import agreement
from jaxkde._models.kernel_sum.agreement import Glanced
from jaxkde._models.kernel_sum.selectors.search import Choice
from jaxkde._models.transformed.model import Transformed
from jaxkde._numerics.unit import Unit

# If its kernels keep less of their mass on average, an axis' rows crowd a bound.
_CROWDED = 0.85
# Given its label, a column may be spread so many times as widely as its rows are.
_MOST_SPREAD = 1.5
# Fewer rows may add up to a constant by chance, or show too little of a label's spread.
_FEWEST_ROWS = 20
# A sum is constant if it varies by under this part of its terms' spread; or by under the second,
# if their rounding explains that.
_CONSTANT, _ROUNDED = 1e-3, 0.1


def _kinds(layout: Layout) -> np.ndarray:
    return np.array(kinds_of(layout.supports))


def _cause(settings: Settings, crowded: bool) -> str:
    asked = settings.description
    chosen = asked.selector in ("auto", "ucv") and settings.adjust is None
    if asked.warp is not None:
        return FINER_THAN_A_WARP
    if chosen:
        return (
            "Its values span more scales than kernels on the data themselves can follow, as at a "
            'heavy tail or a crowded bound. Use warp="margins".'
        )
    if asked.selector == "scott" and settings.adjust is None:
        return (
            "Scott's rule is for one smooth bump, and is too wide for these rows. "
            'Use bandwidth="auto".'
        )
    unit = (
        "A bandwidth has no unit: a kernel's standard deviation is about sqrt(bandwidth) / 2 of "
        "the distance between the bounds. Width(w) gives it in the data's units."
    )
    if crowded:
        return (
            "The kernels are too wide for the rows beside a bound, which lose their mass to the "
            f'others. {unit} Use bandwidth="auto" with adjust=1, or warp="margins".'
        )
    return f'The kernels are too wide for its rows. {unit} Use bandwidth="auto" with adjust=1.'


def _warn_of_kernels(rows: Glanced, flat: float, size: float, settings: Settings) -> None:
    layout, kinds = settings.description.layout, _kinds(settings.description.layout)
    masses = agreement.kernel_masses(rows, (kinds == Kind.INTERVAL) | (kinds == Kind.INTEGER))
    product, kept = masses.prod(axis=0), masses @ rows.weights / rows.weights.sum()
    for axis in np.flatnonzero(kinds != Kind.CATEGORICAL).tolist():
        gap = agreement.distance(rows, product, axis, kinds[axis] == Kind.CIRCLE, flat)
        warn_if_far(gap, size, layout, axis, _cause(settings, kept[axis] < _CROWDED))


def _warn_of_labels(rows: Glanced, codes: np.ndarray, layout: Layout) -> None:
    """Warn if the kernels spread a column much more widely, given a label, than its rows are.

    Kernels that are narrow enough for each label's own rows would have too few of them.
    """
    kinds, fractions = _kinds(layout), rows.weights / rows.weights.sum()
    for axis in np.flatnonzero(kinds == Kind.CATEGORICAL).tolist():
        count = label_counts(layout.supports)[axis]
        labels = np.minimum((codes[axis] * count).astype(int), count - 1)
        totals = np.bincount(labels, fractions)
        # Each label's mean takes up one of its rows.
        spare = 1 - (fractions**2 / totals[labels]).sum()
        if spare / (fractions**2).sum() < _FEWEST_ROWS:
            continue
        other_labels = (count - 1) * np.exp(-1 / np.median(rows.bandwidth[axis]))
        for other in np.flatnonzero(kinds == Kind.INTERVAL).tolist():
            u, v = rows.at.take(other)
            x = (u if fractions @ u < 0.5 else v).astype(float)
            means = np.bincount(labels, fractions * x)[labels] / totals[labels]
            within, overall = (
                fractions @ (x - means) ** 2 / spare,
                fractions @ (x - fractions @ x) ** 2,
            )
            h = rows.bandwidth[other]
            kernels = fractions @ (h * (u * v + h) / (1 + 12 * h**2))
            fitted = within + kernels + 2 * (overall - within) * other_labels / (1 + other_labels)
            if fitted > _MOST_SPREAD**2 * within > 1e-9 * overall:
                checks.warn(
                    f"Given {checks.column(layout.names, axis)}, the fit spreads "
                    f"{checks.column(layout.names, other)} about {(fitted / within) ** 0.5:.1f} "
                    "times as widely as its rows are: each label has too few of them for kernels. "
                    'Use warp="joint".'
                )
                return


def _warn_of_sums(at: Unit, width: Float[np.ndarray, " d"], layout: Layout) -> None:
    axes = np.flatnonzero(_kinds(layout) == Kind.INTERVAL)
    if len(axes) < 2 or at.u.shape[-1] < _FEWEST_ROWS + len(axes):
        return
    values = at.u[axes] * width[axes, None].astype(float)
    values -= values.mean(axis=1, keepdims=True)
    covariance = values @ values.T / values.shape[-1]
    spreads = np.sqrt(np.diag(covariance))
    if not spreads.all():
        return
    variances, directions = np.linalg.eigh(covariance / spreads / spreads[:, None])
    if variances[0] > 4 * _ROUNDED**2:
        return
    coefficients = directions[:, 0] / spreads
    terms = coefficients / coefficients[np.abs(directions[:, 0]).argmax()] > 0.5
    gaps = np.diff(np.sort(values[terms]))
    # Rounding to a step leaves an error whose standard deviation is 0.29 steps.
    rounding = np.linalg.norm(gaps.min(axis=1, where=gaps > 0, initial=np.inf)) / 2
    spread = np.linalg.norm(spreads[terms])
    if values[terms].sum(axis=0).std() < np.clip(rounding, _CONSTANT * spread, _ROUNDED * spread):
        columns = " and ".join(checks.column(layout.names, k) for k in axes[terms].tolist())
        checks.warn(
            f"data {columns} add up to a constant, within rounding. So they have no joint "
            "density, and the fit's draws will not keep that sum. Drop one of them."
        )


@if_concrete
def warn_of_fit(sample: Sample, width: Array, fitted: Fitted, settings: Settings) -> None:
    """Warn if a margin of the fit misses its rows, or if columns add up to a constant.

    `sample` has the rows as they were given. Those on a bound count only if they were moved.
    """
    layout, model = settings.description.layout, fitted.model
    # The margins of a joint fit were checked when its mixture was fitted.
    kernels = model.estimate.kernels if model.estimate and fitted.rows is None else None
    arrays = sample.at, sample.weights, kernels and kernels.at, kernels and kernels.bandwidth
    uniform_weight = model.cube.uniform_weight if isinstance(model, Transformed) else 0.0
    numbers = width, uniform_weight, fitted.design_effect, settings.size
    arrays, (width, uniform_weight, design_effect, most) = glance(
        arrays, layout.rows, sample.row_mesh, numbers
    )
    given, weights, centres, bandwidth = arrays
    present = weights > 0 if kernels is None else (weights > 0) & ~centres.on_bound.any(axis=0)
    if not present.all():
        given, weights, centres = jax.tree.map(lambda x: x[..., present], arrays[:3])
    if len(weights) < 2:
        return
    weights = weights / weights.max()
    _warn_of_sums(given.take((..., weights > 1e-6)), np.asarray(width), layout)
    if kernels is None:
        return
    bandwidth = bandwidth[:, present] if bandwidth.shape[-1] > 1 else bandwidth
    # A warp keeps the order of the values, so the rows on its cube show the same distance.
    rows = Glanced(given if model.warp is None else centres, weights, centres, bandwidth)
    size = kish_size(weights)
    size = min(
        size, size * layout.rows / len(present) / design_effect, np.inf if most is None else most
    )
    _warn_of_kernels(rows, float(uniform_weight), size, settings)
    if settings.description.selector == "auto" and settings.adjust is None:
        _warn_of_labels(rows, given.u, layout)


@if_concrete
def warn_of_search(choice: Choice, names: Names) -> None:
    """Warn if the search for a bandwidth did not converge, or ran into the narrowest kernel."""
    # The fit keeps `at_limit`, which would otherwise take a transfer of its own.
    converged, collapsed, _ = jax.device_get((choice.converged, choice.collapsed, choice.at_limit))
    if not converged:
        checks.warn("The search for a bandwidth did not converge; its last step is used.")
    for axis in np.flatnonzero(collapsed).tolist():
        checks.warn(
            f"The bandwidth of {checks.column(names, axis)} is the narrowest that the search "
            "can resolve: the data have a spike or finer structure there."
        )
