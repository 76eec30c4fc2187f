"""The corner plot: each axis and each pair of axes, of one fit or several."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot, rcParams
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_rgba
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from jaxkde._api.kde import KDE
from jaxkde._data.checks import Name
from jaxkde._data.labels import positions
from jaxkde._data.supports import Categories, Integers, Periodic
from jaxkde.plot import _diagonal, _masses, _view
from jaxkde.plot._layers import Layer, by_column, read_layers

_PLANE_POINTS = 128
# In inches.
_PANEL = 1.8
# A grid that finds all but this of the mass gives the levels too, with nothing more to compile.
_UNSEEN = 0.01
_TRUTH: dict[str, Any] = {"color": "0.2", "linewidth": 0.8, "linestyle": (0, (4, 2))}


def _place(truth: Any, support: Any) -> float:
    if isinstance(support, Periodic):
        return support.lower + (truth - support.lower) % (support.upper - support.lower)
    return float(positions(truth, support, "truths")) if isinstance(support, Categories) else truth


def _common_view(ends: np.ndarray, mark: float | None) -> tuple[float, float]:
    low, high = ends.min(), ends.max()
    if mark is None or low <= mark <= high:
        return low, high
    room = 0.05 * (high - low)
    return min(low, mark - room), max(high, mark + room)


def _shade(ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, color: Any) -> None:
    shading = ListedColormap([to_rgba(color, alpha) for alpha in np.linspace(0, 0.7, 64)])
    ax.pcolormesh(x, y, values, cmap=shading, vmin=0, rasterized=True)


def _draw_plane(
    ax: Axes,
    kde: KDE,
    own: np.ndarray,
    view: np.ndarray,
    levels: list[float],
    color: Any,
    filled: bool,
) -> None:
    # Near to its `own` view, so that a fit that is narrow in the common one is resolved too.
    view = _view.within(kde, np.clip(view, own[:, :1] - np.diff(own), own[:, 1:] + np.diff(own)))
    steps = np.diff(view) / _PLANE_POINTS
    # At the middles of cells, since a density on the very bound stands for no area.
    (x, y), values = _view.values_in_view(kde, _PLANE_POINTS, view + steps * [0.5, -0.5])
    x[[0, -1]], y[:, [0, -1]] = view[0, :, None], view[1]
    if _view.discrete(kde).all():
        # A few level cells have no contours. Each is shaded by its probability.
        _shade(ax, x, y, values, color)
        return
    falling = np.sort(values, axis=None)[::-1].astype(float)
    held = np.cumsum(falling) * steps.prod()
    seen = abs(held[-1] - 1) < _UNSEEN and held[-1] > max(levels)
    heights = np.unique(np.interp(levels, held, falling) if seen else kde.density_level(levels))
    _masses.draw_strips(ax, kde, view, color)
    heights = heights[heights < values.max()]
    if not len(heights):
        # The point masses hold every region, and the rest would not be seen.
        _shade(ax, x, y, values, color)
        return
    if filled:
        shades = [to_rgba(color, alpha) for alpha in np.linspace(0.7, 0.25, len(heights))[::-1]]
        ax.contourf(x, y, values, [*heights, np.inf], colors=shades)
    ax.contour(x, y, values, heights, colors=[color], linewidths=0.8 if filled else 1.2)


def _ticks(width: float = 1) -> MaxNLocator:
    """Return a locator of ticks, with fewer across a narrow view, whose numbers are long."""
    bins = 5 if width > 0.05 else 3
    return MaxNLocator(bins, steps=[1, 2, 5, 10], prune="both", min_n_ticks=bins // 2 + 1)


def _frame(ax: Axes, row: int, column: int, views: np.ndarray, names: list[Any], text: Any) -> None:
    bottom, left = row == len(views) - 1, column == 0 < row
    ax.set_xlim(*views[column])
    if row == column:
        ax.set(ylim=(0, None), yticks=[])
        ax.spines[["left", "right", "top"]].set_visible(False)
    else:
        ax.set_ylim(*views[row])
        ax.yaxis.set_major_locator(_ticks())
    ax.xaxis.set_major_locator(_ticks(np.ptp(views[column])))
    ax.tick_params(direction="in", labelsize="small", labelbottom=bottom, labelleft=left)
    ax.set_xlabel(names[column] if bottom else "", **text)
    ax.set_ylabel(names[row] if left else "", **text)
    ax.xaxis.get_offset_text().set(visible=bottom, size="small")
    ax.yaxis.get_offset_text().set(visible=left, size="small")


def _mark_kinds(ax: Axes, across: Any, up: Any) -> None:
    for axis, support in [(ax.xaxis, across), (ax.yaxis, up)]:
        if isinstance(support, Categories):
            _view.mark_values(axis, support)
        elif isinstance(support, Integers):
            axis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    if isinstance(up, Categories):
        pyplot.setp(ax.get_yticklabels(), rotation=90, va="center", size="x-small")
    if isinstance(across, Categories):
        pyplot.setp(ax.get_xticklabels(), size="x-small")


def _titles(ax: Axes, name: str, numbers: list[str], layers: list[Layer]) -> None:
    """Write one line of title for each fit, in its colour if there are several."""
    size = 0.95 * rcParams["font.size"]
    for k, (text, layer) in enumerate(zip(numbers, layers, strict=True)):
        style: dict[str, Any] = {"color": layer.color} if len(layers) > 1 else {}
        style |= {"fontsize": size, "parse_math": True, "usetex": False}
        lift = 5 + 1.7 * size * (len(layers) - 1 - k)
        if k == 0:
            ax.set_title(f"{name} = {text}", pad=lift, **style)
        else:
            place: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
            ax.annotate(f"{name} = {text}", (0.5, 1), (0, lift), ha="center", **place, **style)


def _legend(ax: Axes, names: list[Any], layers: list[Layer]) -> None:
    patches = [Patch(facecolor=to_rgba(x.color, 0.6), edgecolor=x.color) for x in layers]
    legend = ax.legend(patches, ["fit"] * len(names), loc="upper right", frameon=False)
    # Set afterwards, since a legend leaves out what starts with an underscore.
    for entry, name in zip(legend.get_texts(), names, strict=True):
        entry.set(text=str(name), **_view.PLAIN_TEXT)


def _new_axes(count: int, titles: int) -> np.ndarray:
    """Return new axes with margins in inches, since an automatic layout would part the rows."""
    left, bottom, right, top = 0.85, 0.65, 0.2, 0.2 + 0.23 * titles
    width, height = left + _PANEL * count + right, bottom + _PANEL * count + top
    edges = {"left": left / width, "right": 1 - right / width}
    edges |= {"bottom": bottom / height, "top": 1 - top / height, "wspace": 0.05, "hspace": 0.05}
    figure = pyplot.figure(figsize=(width, height), layout="none")
    return figure.subplots(count, count, squeeze=False, gridspec_kw=edges)


def corner(
    kde: KDE | Sequence[KDE] | Mapping[str, KDE],
    *,
    axes: Any = None,
    levels: Sequence[float] = (0.68, 0.95),
    color: Any = "C0",
    columns: Sequence[Name] | None = None,
    labels: Sequence[str] | Mapping[Name, str] | None = None,
    math: bool = False,
    truths: Sequence[float | None] | Mapping[Name, Any] | None = None,
    mass: float = 0.68,
    filled: bool = True,
    refit: bool | None = None,
) -> np.ndarray:
    """Draw each column's density on the diagonal of `(d, d)` axes, and each pair's below it.

    Args:
        kde: A fit; or several to overlay, whose keys in a dict make the legend.
        axes: Matplotlib's axes `(d, d)` to draw on.
        filled: Whether to fill the regions, or to draw their outlines alone.
        levels: The probabilities that the regions of a pair hold.
        color: Of the first fit, or a list with one for each.
        columns: Those to show, by name or position in the first fit, in this order.
        labels: The columns' labels: a list, or a dict for some of them.
        truths: Values to mark, in the same form.
        math: Whether `labels` may hold TeX between dollar signs. Otherwise they are text.
        mass: Of the shortest interval, which is shaded. A title gives it about the median.
        refit: True smooths each panel for its own axes, by a warped fit of the rows; False draws
            `kde.marginal`. By default a joint fit gives its own marginals, with its fitted
            margins on the diagonal, and any other fit, whose kernels are wide, is fitted anew.
    """
    fits = (
        [kde] if isinstance(kde, KDE) else list(kde.values() if isinstance(kde, Mapping) else kde)
    )
    layers, probabilities = read_layers(fits, columns, color), _view.read_levels(levels)
    if not 0 < mass < 1:
        raise ValueError(f"mass must be above 0 and below 1; got {mass!r}.")
    first, count = layers[0], len(layers[0].axes)
    marks, own = by_column(truths, first, "truths"), by_column(labels, first, "labels")
    supports = [first.kde.supports[k] for k in first.axes]
    marks = [
        x if x is None else _place(x, support) for x, support in zip(marks, supports, strict=True)
    ]
    # With its dollar signs escaped, a name is text beside the numbers of a title.
    names = [
        _view.label(first.kde, k) if x is None else str(x)
        for k, x in zip(first.axes, own, strict=True)
    ]
    escaped = [
        n if math and x is not None else n.replace("$", r"\$")
        for n, x in zip(names, own, strict=True)
    ]
    axes = _new_axes(count, len(layers)) if axes is None else axes
    axes = np.atleast_2d(axes)
    if axes.shape != (count, count):
        raise ValueError(f"axes must have shape ({count}, {count}); got {axes.shape}.")

    lines = [[layer.panel([k], refit) for layer in layers] for k in range(count)]
    spans = np.array([[_view.views(line)[0] for line in column] for column in lines])
    views = np.array([_common_view(*column) for column in zip(spans, marks, strict=True)])
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.set_axis_off()
            continue
        if column == row:
            texts = _diagonal.draw(ax, lines[row], views[[row]], mass, [x.color for x in layers])
            _titles(ax, escaped[row], texts, layers)
        for k, layer in enumerate(layers * (column < row)):
            pair = [column, row]
            plane = layer.panel(pair, refit)
            _draw_plane(ax, plane, spans[pair, k], views[pair], probabilities, layer.color, filled)
        if marks[column] is not None:
            ax.axvline(marks[column], **_TRUTH)
        if marks[row] is not None and column < row:
            ax.axhline(marks[row], **_TRUTH)
        _frame(ax, row, column, views, *((escaped, {}) if math else (names, _view.PLAIN_TEXT)))
        _mark_kinds(ax, supports[column], supports[row] if column < row else None)
    if len(layers) > 1 or isinstance(kde, Mapping):
        keys = list(kde) if isinstance(kde, Mapping) else [f"fit {k + 1}" for k in range(len(fits))]
        _legend(axes[0, -1], keys, layers)
    axes[0, 0].figure.align_labels(axes[np.tril_indices(count)])
    return axes
