"""A density of one or two axes, on one panel."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes

from jaxkde._front.kde import KDE
from jaxkde.plot import _view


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

    Args:
        data: Values for the histogram and the rug; by default, those that were fitted.
        histogram, rug: Whether to draw these; by default, only if `data` is given.
        interval: The level of a pointwise confidence band, or True for 0.95.
    """
    _view.require_dimension(kde, 1, "density")
    ax = pyplot.gca() if ax is None else ax
    (x,), values = _view.values_in_view(kde, size)
    (curve,) = ax.plot(x, values, **line)
    rows, weights = _view.rows_of(kde, data)
    if histogram or (histogram is None and data is not None):
        edges = np.linspace(x[0], x[-1], int(np.clip(3 * len(rows) ** (1 / 3), 8, 80)) + 1)
        heights = weights / (weights.sum() * (edges[1] - edges[0]))
        ax.hist(rows[:, 0], edges.tolist(), weights=heights, color="0.87", zorder=0)
    if rug or (rug is None and data is not None):
        marks = _view.marks_of(rows)[:, 0]
        foot = ax.get_xaxis_transform()
        ax.plot(marks, np.full(len(marks), 0.015), "|", color="0.3", alpha=0.5, transform=foot)
    if interval:
        points = x.reshape(-1, *kde.point_shape)
        band = kde.confidence_interval(points, 0.95 if interval is True else interval)
        ax.fill_between(x, band[0], band[1], color=curve.get_color(), alpha=0.25, linewidth=0)
    _view.name_axes(ax, kde)
    ax.margins(x=0)
    # Not a limit, which would stop a later curve from rescaling the axes.
    curve.sticky_edges.y.append(0)
    ax.update_datalim([(x[0], 0)])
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
    """Draw the smallest regions that hold the probabilities `levels`, over `data` if given."""
    _view.require_dimension(kde, 2, "contour")
    levels = _view.read_levels(levels)
    ax = pyplot.gca() if ax is None else ax
    (x, y), values = _view.values_in_view(kde, size)
    heights, first = np.unique(np.asarray(kde.density_level(levels)), return_index=True)
    style = lines if "cmap" in lines else {"colors": "C0", **lines}
    drawn = ax.contour(x, y, values, levels=heights, **style)
    labels = {h: f"{100 * levels[k]:.10g}%" for h, k in zip(drawn.levels, first, strict=True)}
    ax.clabel(drawn, fmt=labels, fontsize="x-small")
    if data is not None:
        marks = _view.marks_of(_view.rows_of(kde, data)[0])
        ax.scatter(marks[:, 0], marks[:, 1], s=4, color="0.5", linewidths=0, zorder=0)
    _view.name_axes(ax, kde)
    return ax


def surface(kde: KDE, *, ax: Any = None, size: int = 80, **style: Any) -> Axes:
    """Draw a two-dimensional density on axes with `projection="3d"`."""
    _view.require_dimension(kde, 2, "surface")
    ax = pyplot.figure().add_subplot(projection="3d") if ax is None else ax
    if not hasattr(ax, "plot_surface"):
        raise ValueError('plot.surface needs axes that were made with projection="3d".')
    (x, y), values = _view.values_in_view(kde, size)
    ax.plot_surface(x, y, values, **{"cmap": "viridis", "rcount": size, "ccount": size, **style})
    _view.name_axes(ax, kde)
    ax.set_zlabel("density", labelpad=12)
    ax.tick_params(axis="z", pad=6)
    ax.set_box_aspect(None, zoom=0.85)
    return ax
