"""The warnings of a fit that misses its own rows, or whose rows have no joint density."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxkde._data import checks
from jaxkde._data.geometry import Kind
from jaxkde._data.layout import Layout
from jaxkde._data.sample import Sample
from jaxkde._data.supports import kinds_of, label_counts
from jaxkde._models.interface.agreement import CHECKED_ROWS, few_rows
from jaxkde._models.interface.settings import Settings
from jaxkde._models.kernel_sum import agreement
from jaxkde._models.kernel_sum.agreement import CheckedRows, KernelMargins
from jaxkde._models.kernel_sum.kernels.rows import Kernels
from jaxkde._models.mixture.fitting import MixtureMargins
from jaxkde._numerics.gaps import Gaps
from jaxkde._numerics.unit import Unit

# A margin's cdf may be so far from that of its rows, or as far as chance takes it once in a
# thousand samples, which is the second figure over the root of their number.
_FURTHEST, _BY_CHANCE = 0.1, 1.95
# If its kernels keep less of their mass on average, an axis' rows crowd a bound.
_CROWDED = 0.85
# Given its label, a column may be spread so many times as widely as its rows are.
_MOST_SPREAD = 1.5
# Fewer rows may add up to a constant by chance, or show too little of a label's spread.
_FEWEST_ROWS = 20
# A sum is constant if it varies by under this part of its terms' spread; or by under the second,
# if their rounding explains that.
_CONSTANT, _ROUNDED = 1e-3, 0.1

_FINER_THAN_A_WARP = (
    "It has heaps or clusters that are finer than the warp can follow. Declare it as Integers or "
    "Categories if it is, fit its groups apart, or lower adjust."
)


class GivenRows(NamedTuple):
    """A finding: a few of the rows as they were given, and any kernels that stand for them."""

    width: Float[Array, " d"]
    at: Unit
    weights: Float[Array, " m"]
    centres: Unit | None
    bandwidth: Float[Array, "d #m"] | None
    gaps: Gaps | None
    """The kernels' point masses."""

    @classmethod
    def of(cls, sample: Sample, width: Array, kernels: Kernels | None, rows: int) -> "GivenRows":
        arrays = sample.at, sample.weights, kernels and kernels.at, kernels and kernels.bandwidth
        at, weights, centres, bandwidth = few_rows(sample, arrays, rows)
        return cls(width, at, weights, centres, bandwidth, kernels.gaps if kernels else None)


def _effective_size(weights: np.ndarray) -> float:
    weights = weights / weights.max()
    return float(weights.sum() ** 2 / (weights**2).sum())


def _warn_if_far(gap: float, size: float, layout: Layout, axis: int, cause: str) -> None:
    """Warn if this `gap` between an axis' cdf and that of `size` rows is large, and no chance."""
    if gap > max(_FURTHEST, _BY_CHANCE / size**0.5):
        checks.warn(
            f"The fit misses the rows of {checks.column(layout.names, axis)}: its cdf is about "
            f"{gap:.2f} from theirs. {cause}"
        )


def _kinds(layout: Layout) -> np.ndarray:
    return np.array(kinds_of(layout.supports))


def _cause(settings: Settings, crowded: bool) -> str:
    asked = settings.description
    chosen = asked.selector in ("auto", "ucv") and settings.adjust is None
    if asked.warp is not None:
        return _FINER_THAN_A_WARP
    if chosen:
        return (
            "Its values span more scales than kernels on the data themselves can follow, as at a "
            'heavy tail or a crowded bound. Use warp="joint".'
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


def _warn_of_kernels(
    rows: CheckedRows, on_masses: np.ndarray, flat: float, size: float, settings: Settings
) -> None:
    layout, kinds = settings.description.layout, _kinds(settings.description.layout)
    masses = agreement.kernel_masses(rows, (kinds == Kind.INTERVAL) | (kinds == Kind.INTEGER))
    masses = np.where(on_masses, 1, masses)
    product, kept = masses.prod(axis=0), masses @ rows.weights / rows.weights.sum()
    for axis in np.flatnonzero((kinds != Kind.CATEGORICAL) & ~on_masses.all(axis=1)).tolist():
        # Point masses are exact, so only the continuous part can miss.
        own = rows._replace(weights=np.where(on_masses[axis], 0, rows.weights))
        gap = agreement.distance(own, product, axis, kinds[axis] == Kind.CIRCLE, flat)
        part = own.weights.sum() / rows.weights.sum()
        _warn_if_far(gap * part, size / part, layout, axis, _cause(settings, kept[axis] < _CROWDED))


def _warn_of_labels(rows: CheckedRows, codes: np.ndarray, layout: Layout) -> None:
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


def warn_of_mixture(found: MixtureMargins, layout: Layout) -> None:
    """Warn if a margin of the mixture misses its rows. The finding is on the host."""
    if not found.weights.any():
        return
    gaps, size = (
        found.distances(),
        min(float(found.size), _effective_size(np.asarray(found.weights))),
    )
    for axis in np.flatnonzero(_kinds(layout) != Kind.CATEGORICAL).tolist():
        _warn_if_far(gaps[axis], size, layout, axis, _FINER_THAN_A_WARP)


def warn_of_rows(found: GivenRows, kernels: KernelMargins | None, settings: Settings) -> None:
    """Warn if columns add up to a constant, or if a margin of the `kernels` misses its rows.

    The arguments are on the host. Rows on a bound count only if they were moved.
    """
    layout, present = settings.description.layout, np.asarray(found.weights) > 0
    on_masses: Any = np.zeros(found.at.u.shape, bool)
    if found.centres is not None and found.gaps is not None:
        (u, v), places = found.centres.take((slice(None), None)), found.gaps.at
        on_masses = (np.where(u <= v, u == places.u, v == places.v) & found.gaps.used).any(axis=1)
    if found.centres is not None:
        present &= ~(found.centres.on_bound & ~on_masses).any(axis=0)
    if present.sum() < 2:
        return
    given, weights, centres, bandwidth = jax.tree.map(
        lambda x: x if x.shape[-1] == 1 else x[..., present], found[1:5]
    )
    weights = weights / weights.max()
    _warn_of_sums(given.take((..., weights > 1e-6)), np.asarray(found.width), layout)
    if kernels is None:
        return
    # A warp keeps the order of the values, so the rows on its cube show the same distance.
    warped = kernels.uniform_weight is not None
    rows, size = (
        CheckedRows(centres if warped else given, weights, centres, bandwidth),
        _effective_size(weights),
    )
    independent = size * max(layout.rows / CHECKED_ROWS, 1) / float(kernels.repeats)
    size = min(size, independent, np.inf if settings.size is None else float(settings.size))
    _warn_of_kernels(
        rows, on_masses[:, present], float(kernels.uniform_weight or 0), size, settings
    )
    if settings.description.selector == "auto" and settings.adjust is None:
        _warn_of_labels(rows, given.u, layout)
