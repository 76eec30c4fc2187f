"""A density of one or two axes, on one panel."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like

from jaxkde._api.kde import KDE
from jaxkde._data.supports import Periodic
from jaxkde.plot import _masses, _view


def _own_axes(kde: KDE) -> Axes:
    """Return the current axes, or for a circle polar ones."""
    figure = pyplot.gcf()
    if not isinstance(kde.supports[0], Periodic) or (figure.axes and figure.gca().name == "polar"):
        return figure.gca()
    return (pyplot.figure() if figure.axes else figure).add_subplot(projection="polar")


def _along(ax: Axes, kde: KDE) -> Callable[[Any], np.ndarray]:
    """Return the function from values of the first axis to those of the picture."""
    if ax.name != "polar":
        return np.asarray
    if not isinstance(kde.supports[0], Periodic):
        raise ValueError("Polar axes need a density whose first axis is Periodic.")
    return partial(_view.angles, kde.supports[0])


def _bin_edges(x: np.ndarray, rows: np.ndarray, is_circle: bool) -> np.ndarray:
    count = int(np.clip(3 * len(rows) ** (1 / 3), 8, 80))
    if not is_circle:
        return np.linspace(x[0], x[-1], count + 1)
    # Directions and hours are recorded in steps, of which each bin should have one in its middle.
    steps = len(np.unique(rows))
    count = steps if 4 <= steps <= min(72, len(rows) / 4) else min(count, 36)
    return np.linspace(x[0], x[-1], count + 1) - np.ptp(x) / count / 2


def _band(kde: KDE, x: np.ndarray, level: float) -> np.ndarray:
    """Return the confidence limits in NumPy, since Matplotlib would make JAX compile each index."""
    points = _view.on_continuous_part(kde, x[:, None], x[None, [0, -1]])
    return np.asarray(kde.confidence_interval(points.reshape(-1, *kde.point_shape), level))


def _draw_bars(ax: Axes, kde: KDE, rows: Any, level: float | None, style: dict[str, Any]) -> None:
    """Draw the probabilities as bars, and the proportions of any `rows` as dashes."""
    x, values = _view.bars(kde)
    ax.bar(x, values, **{"width": 0.8 * (np.diff(x[:2]).sum() or 1), **style})
    if rows is not None:
        probabilities = [rows[1][rows[0][:, 0] == value].sum() / rows[1].sum() for value in x]
        ax.plot(x, probabilities, "_", color="0.2", markersize=8)
    if level:
        ax.vlines(x, *_band(kde, x, level), color="0.3")
    _view.name_axes(ax, kde)


def density(
    kde: KDE,
    data: Any = None,
    *,
    ax: Axes | None = None,
    histogram: bool | None = None,
    rug: bool | None = None,
    interval: float | bool | None = None,
    size: int = 512,
    **line: Any,
) -> Axes:
    """Draw a one-dimensional density. Further keywords style its line.

    A discrete axis gets bars, and a circle a polar curve, unless `ax` is not polar. A point
    mass gets a stem, whose height is its probability as a part of the panel's.

    Args:
        data: Values for the histogram and the rug; by default, those that were fitted.
        histogram: Whether to draw one; by default, only if `data` is given.
        rug: Whether to mark the values; by default, only if `data` is given.
        interval: The level of a pointwise confidence band, or True for 0.95.
    """
    _view.require_dimension(kde, 1, "density")
    ax = _own_axes(kde) if ax is None else ax
    level = 0.95 if interval is True else interval
    histogram, rug = (data is not None if x is None else x for x in (histogram, rug))
    if _view.discrete(kde)[0]:
        _draw_bars(ax, kde, _view.rows_of(kde, data) if histogram or rug else None, level, line)
        return ax
    (x,), values = _view.values_in_view(kde, size)
    place = _along(ax, kde)
    (curve,) = ax.plot(place(x), values, **line)
    _masses.draw_stems(ax, kde, x, curve.get_color(), place)
    if histogram or rug:
        rows, weights = _view.rows_of(kde, data)
        # Like the curve, the histogram is of the continuous part.
        weights = np.where(_view.on_masses(kde, rows)[:, 0], 0, weights / weights.sum())
        is_circle = isinstance(kde.supports[0], Periodic)
        edges = _bin_edges(x, rows[:, 0] % np.ptp(x) if is_circle else rows[:, 0], is_circle)
        rows = edges[0] + (rows - edges[0]) % np.ptp(x) if is_circle else rows
    if histogram:
        heights = weights / (edges[1] - edges[0])
        ax.hist(place(rows[:, 0]), place(edges).tolist(), weights=heights, color="0.87", zorder=0)
    if rug:
        marks = place(_view.marks_of(rows)[:, 0])
        foot, height = ax.get_xaxis_transform(), 0.985 if ax.name == "polar" else 0.015
        mark = "." if ax.name == "polar" else "|"
        ax.plot(marks, np.full(len(marks), height), mark, color="0.3", alpha=0.5, transform=foot)
    if level:
        band = _band(kde, x, level)
        ax.fill_between(place(x), *band, color=curve.get_color(), alpha=0.25, linewidth=0)
    _view.name_axes(ax, kde)
    ax.margins(x=0)
    # Not a limit, which would stop a later curve from rescaling the axes.
    curve.sticky_edges.y.append(0)
    ax.update_datalim([(float(place(x[0])), 0)])
    return ax


def contour(
    kde: KDE,
    data: Any = None,
    *,
    ax: Axes | None = None,
    levels: Sequence[float] = _view.LEVELS,
    size: int = 128,
    **lines: Any,
) -> Axes:
    """Draw the smallest regions that hold the probabilities `levels`, over `data` if given.

    On polar axes, a periodic first axis goes round. Point masses come first in every region. Each
    is drawn as a strip, and two that occur together as a dot whose area is their probability.
    """
    _view.require_dimension(kde, 2, "contour")
    levels = _view.read_levels(levels)
    ax = pyplot.gca() if ax is None else ax
    (x, y), values = _view.values_in_view(kde, size)
    heights, first = np.unique(np.asarray(kde.density_level(levels)), return_index=True)
    heights, first = heights[heights < np.inf], first[heights < np.inf]
    style = lines if "cmap" in lines else {"colors": "C0", **lines}
    drawn = ax.contour(_along(ax, kde)(x), y, values, levels=heights, **style)
    color = style["colors"] if is_color_like(style.get("colors")) else "C0"
    _masses.draw_strips(ax, kde, _view.views(kde), color, _along(ax, kde))
    labels = {h: f"{100 * levels[k]:.10g}%" for h, k in zip(drawn.levels, first, strict=True)}
    for text in ax.clabel(drawn, fmt=labels, fontsize="small"):
        # On a patch of the background, so that it can be read over the points.
        text.set_bbox({"facecolor": ax.get_facecolor(), "edgecolor": "none", "pad": 0.8})
    if data is not None:
        marks = _view.marks_of(_view.rows_of(kde, data)[0])
        ax.scatter(
            _along(ax, kde)(marks[:, 0]), marks[:, 1], s=4, color="0.62", linewidths=0, zorder=0
        )
    _view.name_axes(ax, kde)
    return ax


def surface(kde: KDE, *, ax: Any = None, size: int = 80, **style: Any) -> Axes:
    """Draw a two-dimensional density on axes with `projection="3d"`.

    A point mass gets a curve, whose height is its probability times the density along it.
    """
    _view.require_dimension(kde, 2, "surface")
    ax = pyplot.figure().add_subplot(projection="3d") if ax is None else ax
    if not hasattr(ax, "plot_surface"):
        raise ValueError('plot.surface needs axes that were made with projection="3d".')
    (x, y), values = _view.values_in_view(kde, size)
    ax.plot_surface(x, y, values, **{"cmap": "viridis", "rcount": size, "ccount": size, **style})
    for points, heights in _masses.strips(kde, _view.views(kde)):
        ax.plot(*points.T, heights, color="C3", zorder=3)
    _view.name_axes(ax, kde)
    ax.set_zlabel("density", labelpad=12)
    ax.tick_params(axis="z", pad=6)
    ax.set_box_aspect(None, zoom=0.85)
    return ax
