"""What of a fit a picture shows."""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from jaxkde._api.kde import KDE
from jaxkde._data import reading
from jaxkde._data.numbers import numeric
from jaxkde._data.supports import Categories, Integers, Periodic, declared

LEVELS = (0.5, 0.8, 0.95)
# A column's name is text, whatever signs of TeX it holds.
PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
_MOST_MARKS = 2000
# Enough to place the thousandth of each tail.
_DRAWS = 16384
# A point this part of the view from a point mass is off it, in float32 too.
_OFF_A_MASS = 1e-5
# A density may have no limit on a bound. It is drawn at most so many times as high as beside it.
_SPIKE = 4


def require_dimension(kde: KDE, dimension: int, picture: str) -> None:
    if kde.dimension != dimension:
        raise ValueError(
            f"plot.{picture} draws {dimension} axes, and this density has {kde.dimension}. "
            "Use kde.marginal to choose some, or plot.corner."
        )


def read_levels(levels: Any) -> list[float]:
    values = np.atleast_1d(numeric(levels, "levels"))
    if values.ndim != 1 or not values.size or not ((values >= 0) & (values <= 1)).all():
        raise ValueError(
            "levels must be the probabilities that the regions hold, such as (0.5, 0.95), and not "
            f"a number of lines or their heights; got {levels!r}."
        )
    return values.tolist()


def label(kde: KDE, axis: int) -> str:
    if kde.names is not None:
        return str(kde.names[axis])
    return "x" if kde.dimension == 1 else f"x{axis}"


def rows_of(kde: KDE, data: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the given rows, or else the fitted ones, as `(n, d)` in float64, and their weights."""
    if data is not None:
        unread = reading.open_points(data, kde.names, not kde.point_shape, "data")
        points = reading.read_points(unread, declared(kde.supports), "data")
        rows = np.asarray(points, np.float64).reshape(-1, kde.dimension)
        return rows, np.ones(len(rows))
    rows, weights = kde.fitted_rows()
    visible = weights > 1e-6 * weights.max()
    return rows[visible], weights[visible]


def _typical_rows(kde: KDE) -> tuple[np.ndarray, np.ndarray]:
    """Return the fitted rows and their weights, or draws if the fit is compact."""
    if not kde.is_compact:
        return rows_of(kde)
    draws = np.asarray(kde.sample(jax.random.key(0), _DRAWS), np.float64)
    return draws.reshape(_DRAWS, -1), np.ones(_DRAWS)


def marks_of(rows: np.ndarray) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_MARKS)).astype(int)]


def point_masses(kde: KDE) -> list[np.ndarray]:
    """Return each axis' point masses as `(2, k)`: their values, and their probabilities."""
    values, probabilities = np.asarray(jax.device_get(kde.point_masses), np.float64)
    return [np.stack([x[p > 0], p[p > 0]]) for x, p in zip(values, probabilities, strict=True)]


def on_masses(kde: KDE, points: np.ndarray, reach: Any = 0) -> np.ndarray:
    """Return which coordinates of points `(..., d)` lie within `reach` of a point mass."""
    found, reach = np.zeros(points.shape, bool), np.broadcast_to(reach, kde.dimension)
    for axis, ((values, _), own) in enumerate(zip(point_masses(kde), kde.supports, strict=True)):
        offsets = points[..., axis, None] - values
        if isinstance(own, Periodic):
            offsets -= (period := own.upper - own.lower) * np.round(offsets / period)
        rounding = np.finfo(kde.adjust.dtype).eps * np.abs(values)
        found[..., axis] = (np.abs(offsets) <= reach[axis] + rounding).any(axis=-1)
    return found


def on_continuous_part(kde: KDE, points: np.ndarray, view: np.ndarray) -> np.ndarray:
    """Return points `(..., d)` of the view, moved off any point mass and onto whole numbers."""
    step = _OFF_A_MASS * np.ptp(view, axis=1) + 4 * np.finfo(kde.adjust.dtype).eps * np.abs(points)
    inwards = np.where(points < view.mean(axis=1), step, -step)
    moved = np.where(
        on_masses(kde, points, _OFF_A_MASS / 4 * np.ptp(view, axis=1)), points + inwards, points
    )
    return np.where(discrete(kde), np.clip(np.round(points), *kde.precise_bounds().T), moved)


def _reach_of_kernels(kde: KDE) -> np.ndarray:
    bounds, (rows, _) = kde.precise_bounds(), rows_of(kde)
    rows = np.ma.masked_array(rows, on_masses(kde, rows))
    ends = np.column_stack([rows.min(axis=0).filled(0), rows.max(axis=0).filled(0)])
    h = np.median(np.atleast_2d(np.asarray(kde.bandwidth)), axis=0)[:, None]
    variance = np.abs((ends - bounds[:, :1]) * (bounds[:, 1:] - ends)) + h * np.diff(bounds) ** 2
    return ends + 3.5 * np.sqrt(h * variance) * [-1, 1]


def _bulk_of(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the range of nearly all values, without so much tail that the middle is lost."""
    levels = [0.001, 0.05, 0.95, 0.999]
    least, low, high, most = np.quantile(values, levels, weights=weights, method="inverted_cdf")
    ends = np.array([max(least, 2 * low - high), min(most, 2 * high - low)])
    ends = ends if np.ptp(ends) else np.array([values.min(), values.max()])
    return ends + 0.1 * np.ptp(ends) * np.array([-1, 1])


def _bulk(kde: KDE) -> np.ndarray:
    rows, weights = _typical_rows(kde)
    smooth = ~on_masses(kde, rows).T
    smooth |= ~smooth.any(axis=1, keepdims=True)
    return np.array([_bulk_of(x[own], weights[own]) for x, own in zip(rows.T, smooth, strict=True)])


def _with_near_masses(view: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return one axis' view, widened to its point masses. A far code would flatten the rest."""
    near = values[np.abs(values - view.mean()) < 1.5 * np.ptp(view)]
    ends = np.append(view, near + 0.03 * np.ptp(view) * np.sign(near - view.mean()))
    return np.array([ends.min(), ends.max()])


def discrete(kde: KDE) -> np.ndarray:
    return np.array([isinstance(own, Integers | Categories) for own in kde.supports])


def limits(kde: KDE) -> np.ndarray:
    """Return the bounds, with room for the cells of whole numbers and categories."""
    return kde.precise_bounds() + np.outer(discrete(kde), [-0.5, 0.5])


def views(kde: KDE) -> np.ndarray:
    """Return the range `(d, 2)` to show: the bounds, or less where the density is far from one."""
    bounds, view = limits(kde), _bulk(kde) if kde.warp or kde.is_compact else _reach_of_kernels(kde)
    view = np.array(
        [_with_near_masses(own, x) for own, (x, _) in zip(view, point_masses(kde), strict=True)]
    )
    view = np.where(discrete(kde)[:, None], np.round(view) + np.array([-0.5, 0.5]), view)
    whole = np.array([[isinstance(own, Periodic | Categories)] for own in kde.supports])
    return np.where(whole | ((view - bounds) * [1, -1] < 0.3 * np.diff(view)), bounds, view)


def values_in_view(kde: KDE, size: int, view: Any = None) -> tuple[list[np.ndarray], np.ndarray]:
    """Return coordinates over the view, in float64 unlike `kde.grid`, and the continuous part."""
    view = views(kde) if view is None else view
    mesh = np.meshgrid(*[np.linspace(a, b, size) for a, b in view], indexing="ij")
    points = on_continuous_part(kde, np.stack(mesh, axis=-1), view)
    values = np.array(kde.pdf(points.reshape(*mesh[0].shape, *kde.point_shape)))
    for axis in range(values.ndim):
        along = np.moveaxis(values, axis, 0)
        along[[0, -1]] = np.minimum(along[[0, -1]], _SPIKE * along[[1, -2]])
    return list(mesh), values


def bars(kde: KDE) -> tuple[np.ndarray, np.ndarray]:
    """Return the values in view on a discrete axis, and their probabilities."""
    low, high = views(kde)[0] + [0.5, -0.5]
    stride = int(np.ceil((high - low + 1) / _MOST_MARKS))
    x = np.arange(low, high + 1, stride)
    return x, np.asarray(kde.pdf(x.reshape(-1, *kde.point_shape)))


def angles(circle: Periodic, x: Any) -> np.ndarray:
    return 2 * np.pi * (np.asarray(x) - circle.lower) / (circle.upper - circle.lower)


def mark_values(axis: Axis, support: Any, polar: bool = False) -> None:
    """Give the axis ticks that suit its kind."""
    if isinstance(support, Categories):
        axis.set_ticks(range(len(support.labels)), list(map(str, support.labels)), **PLAIN_TEXT)
    elif isinstance(support, Integers):
        axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    elif isinstance(support, Periodic) and polar:
        values = np.linspace(support.lower, support.upper, 8, endpoint=False)
        axis.set_ticks(angles(support, values), [f"{x:.3g}" for x in values])


def name_axes(ax: Axes, kde: KDE) -> None:
    polar, height = ax.name == "polar", "probability" if discrete(kde)[0] else "density"
    ax.set_xlabel(label(kde, 0), **PLAIN_TEXT)
    # On polar axes, the label would lie on the angles' own.
    pad = 32 if polar else None
    if polar:
        ax.yaxis.set_major_locator(MaxNLocator(3))
    ax.set_ylabel(label(kde, 1) if kde.dimension > 1 else height, labelpad=pad, **PLAIN_TEXT)
    for axis, support in zip((ax.xaxis, ax.yaxis), kde.supports, strict=False):
        mark_values(axis, support, polar and axis is ax.xaxis)


def within(kde: KDE, view: np.ndarray) -> np.ndarray:
    bounds = limits(kde)
    return np.clip(view, bounds[:, :1], bounds[:, 1:])
