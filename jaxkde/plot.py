"""Pictures of a fitted density, on matplotlib. Needs the extra `plot`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxkde import _extras
from jaxkde._front.kde import KDE
from jaxkde._input import reading

with _extras.needs("plot", "matplotlib", "matplotlib"):
    from matplotlib import pyplot
    from matplotlib.axes import Axes

__all__ = ["contour", "corner", "density", "surface"]

_LEVELS = (0.5, 0.8, 0.95)
_MOST_MARKS = 2000


def _require_dimension(kde: KDE, dimension: int, picture: str) -> None:
    if kde.dimension != dimension:
        raise ValueError(
            f"plot.{picture} draws {dimension} axes, and this density has {kde.dimension}. "
            "Use kde.marginal to choose some, or plot.corner."
        )


def _read_levels(levels: Any) -> list[float]:
    values = np.atleast_1d(reading.numeric(levels, "levels"))
    if values.ndim != 1 or not values.size or not ((values >= 0) & (values <= 1)).all():
        raise ValueError(
            "levels must be the probabilities that the regions hold, such as (0.5, 0.95), and not "
            f"a number of lines or their heights; got {levels!r}."
        )
    return values.tolist()


def _label(kde: KDE, axis: int) -> str:
    if kde.names is not None:
        return str(kde.names[axis])
    return "x" if kde.dimension == 1 else f"x{axis}"


def _rows(kde: KDE, data: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """Rows `(n, d)` in float64 and their weights: the given ones, or else the fitted ones."""
    if data is not None:
        points = reading.read_points(data, kde.names, kde.dimension, not kde.point_shape, "data")
        rows = np.asarray(points, np.float64).reshape(-1, kde.dimension)
        return rows, np.ones(len(rows))
    rows, weights = kde.fitted_rows()
    visible = weights > 1e-6 * weights.max()
    return rows[visible], weights[visible]


def _marks(rows: np.ndarray) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_MARKS)).astype(int)]


def _reach_of_kernels(kde: KDE) -> np.ndarray:
    bounds, (rows, _) = kde.precise_bounds(), _rows(kde)
    ends = np.column_stack([rows.min(axis=0), rows.max(axis=0)])
    h = np.median(np.atleast_2d(kde.bandwidth), axis=0)[:, None]
    variance = np.abs((ends - bounds[:, :1]) * (bounds[:, 1:] - ends)) + h * np.diff(bounds) ** 2
    return ends + 3.5 * np.sqrt(h * variance) * [-1, 1]


def _bulk(kde: KDE) -> np.ndarray:
    """Nearly all the rows, but no more of a heavy tail than leaves the middle in sight."""
    rows, weights = _rows(kde)
    shares = [0.001, 0.05, 0.95, 0.999]
    least, low, high, most = np.quantile(rows, shares, 0, weights=weights, method="inverted_cdf")
    ends = np.column_stack([np.maximum(least, 2 * low - high), np.minimum(most, 2 * high - low)])
    return ends + 0.1 * np.diff(ends) * [-1, 1]


def _views(kde: KDE) -> np.ndarray:
    """The range `(d, 2)` to show: the bounds, or less where the density is far from one."""
    bounds, view = kde.precise_bounds(), _bulk(kde) if kde.warp else _reach_of_kernels(kde)
    return np.where((view - bounds) * [1, -1] < 0.3 * np.diff(view), bounds, view)


def _values(kde: KDE, size: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Coordinates over the view, and the density there. In float64, unlike `kde.grid`."""
    mesh = np.meshgrid(*[np.linspace(a, b, size) for a, b in _views(kde)], indexing="ij")
    points = np.stack(mesh, axis=-1).reshape(*mesh[0].shape, *kde.point_shape)
    return list(mesh), np.asarray(kde.pdf(points))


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
    _require_dimension(kde, 1, "density")
    ax = pyplot.gca() if ax is None else ax
    (x,), values = _values(kde, size)
    (curve,) = ax.plot(x, values, **line)
    rows, weights = _rows(kde, data)
    if histogram or (histogram is None and data is not None):
        edges = np.linspace(x[0], x[-1], int(np.clip(3 * len(rows) ** (1 / 3), 8, 80)) + 1)
        heights = weights / (weights.sum() * (edges[1] - edges[0]))
        ax.hist(rows[:, 0], edges.tolist(), weights=heights, color="0.87", zorder=0)
    if rug or (rug is None and data is not None):
        marks = _marks(rows)[:, 0]
        foot = ax.get_xaxis_transform()
        ax.plot(marks, np.full(len(marks), 0.015), "|", color="0.3", alpha=0.5, transform=foot)
    if interval:
        points = x.reshape(-1, *kde.point_shape)
        band = kde.confidence_interval(points, 0.95 if interval is True else interval)
        ax.fill_between(x, band[0], band[1], color=curve.get_color(), alpha=0.25, linewidth=0)
    ax.set(xlabel=_label(kde, 0), ylabel="density")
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
    levels: Sequence[float] = _LEVELS,
    size: int = 128,
    **lines: Any,
) -> Axes:
    """Draw the smallest regions that hold the probabilities `levels`, over `data` if given."""
    _require_dimension(kde, 2, "contour")
    levels = _read_levels(levels)
    ax = pyplot.gca() if ax is None else ax
    (x, y), values = _values(kde, size)
    heights, first = np.unique(np.asarray(kde.density_level(levels)), return_index=True)
    style = lines if "cmap" in lines else {"colors": "C0", **lines}
    drawn = ax.contour(x, y, values, levels=heights, **style)
    labels = {h: f"{levels[k]:.0%}" for h, k in zip(drawn.levels, first, strict=True)}
    ax.clabel(drawn, fmt=labels, fontsize="x-small")
    if data is not None:
        marks = _marks(_rows(kde, data)[0])
        ax.scatter(marks[:, 0], marks[:, 1], s=4, color="0.5", linewidths=0, zorder=0)
    ax.set(xlabel=_label(kde, 0), ylabel=_label(kde, 1))
    return ax


def surface(kde: KDE, *, ax: Any = None, size: int = 80, **style: Any) -> Axes:
    """Draw a two-dimensional density on axes with `projection="3d"`."""
    _require_dimension(kde, 2, "surface")
    ax = pyplot.figure().add_subplot(projection="3d") if ax is None else ax
    if not hasattr(ax, "plot_surface"):
        raise ValueError('plot.surface needs axes that were made with projection="3d".')
    (x, y), values = _values(kde, size)
    ax.plot_surface(x, y, values, **{"cmap": "viridis", "rcount": size, "ccount": size, **style})
    ax.set(xlabel=_label(kde, 0), ylabel=_label(kde, 1))
    ax.set_zlabel("density", labelpad=12)
    ax.tick_params(axis="z", pad=6)
    ax.set_box_aspect(None, zoom=0.85)
    return ax


def corner(
    kde: KDE, *, axes: Any = None, levels: Sequence[float] = _LEVELS, color: Any = "C0"
) -> np.ndarray:
    """Draw each axis' marginal on the diagonal of `(d, d)` axes, and each pair's below it."""
    count = kde.dimension
    if axes is None:
        side = 1 + 1.9 * count
        _, axes = pyplot.subplots(
            count, count, figsize=(side, side), squeeze=False, layout="constrained"
        )
    axes = np.atleast_2d(axes)
    if axes.shape != (count, count):
        raise ValueError(f"axes must have shape ({count}, {count}); got {axes.shape}.")
    keys, views = kde.names or range(count), _views(kde)
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.set_axis_off()
            continue
        if column == row:
            density(kde.marginal(keys[row]), ax=ax, color=color).set(ylabel="", yticks=[])
        else:
            contour(kde.marginal([keys[column], keys[row]]), ax=ax, levels=levels, colors=[color])
            ax.set(ylim=views[row], ylabel="" if column else _label(kde, row))
        ax.set(xlim=views[column], xlabel=_label(kde, column) if row == count - 1 else "")
        ax.tick_params(labelbottom=row == count - 1, labelleft=column == 0)
    return axes
