"""The corner plot's panel for one axis: its density, its shortest interval, and their title."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from jaxkde._api.kde import KDE
from jaxkde._data.supports import Categories, Periodic
from jaxkde.plot import _masses, _view

_LINE_POINTS = 512
# An interval over fewer of the curve's points would not be good to two digits.
_FEWEST_INSIDE = 20

Interval = tuple[float, float, float]


def _summaries(intervals: list[Interval]) -> list[str]:
    """Return the texts, all to two digits of the narrowest interval's half-width."""
    low, middle, high = np.array(intervals).T
    widths = (high - low)[high > low]
    digits = 1 - int(np.floor(np.log10(widths.min() / 2))) if len(widths) else 3
    # Far from 1, a common power of ten spares the zeros.
    power = int(np.floor(np.log10(max(*np.abs(middle), *widths, 1e-300))))
    power = power if abs(power) > 3 else 0
    numbers = np.column_stack([middle, high - middle, middle - low]) / 10.0**power
    texts = ([f"{x:z.{max(digits + power, 0)}f}" for x in row] for row in numbers)
    tail = rf"\times 10^{{{power}}}$" if power else "$"
    # An interval that is a point mass has no width to give.
    return [
        f"${a}^{{+{b}}}_{{-{c}}}{tail}" if width else f"${place:.4g}$"
        for (a, b, c), width, place in zip(texts, high - low, middle, strict=True)
    ]


def _interval(kde: KDE, x: np.ndarray, mass: float) -> Interval:
    """Return the ends of the shortest interval, with the median between them."""
    # From the cdf on the curve's own points: good to the digits shown, and far less to compile.
    cumulative = np.maximum.accumulate(np.asarray(kde.cdf(x.reshape(-1, *kde.point_shape)), float))
    starts = np.linspace(cumulative[0], max(cumulative[-1] - mass, cumulative[0]), _LINE_POINTS)
    ends = np.interp([starts, starts + mass], cumulative, x)
    (low, high), middle = ends[:, np.argmin(ends[1] - ends[0])], np.interp(0.5, cumulative, x)
    at_edge = np.array([low <= x[1], high >= x[-2]]) & (x[[0, -1]] != kde.precise_bounds()[0])
    has_masses = _view.point_masses(kde)[0].size
    if has_masses or at_edge.any() or ((low < x) & (x < high)).sum() < _FEWEST_INSIDE:
        (low, high), middle = np.asarray(kde.hdi(mass), float), float(kde.quantile(0.5))
    return low, float(np.clip(middle, low, high)), high


def _shade_arc(
    ax: Axes, kde: KDE, x: np.ndarray, values: np.ndarray, mass: float, color: Any
) -> Interval:
    """Shade an interval, which may cross the seam, and show the circle whole in a small curve."""
    (low, high), period = np.asarray(kde.hdi(mass), float), np.ptp(x)
    length, start = (high - low) % period, float(kde.cdf(np.reshape(low, kde.point_shape)))
    ax.fill_between(
        x, values, where=(x - low) % period <= length, color=color, alpha=0.25, linewidth=0
    )
    polar: Any = (
        ax.child_axes[0] if ax.child_axes else ax.inset_axes((0.68, 0.68, 0.32, 0.32), polar=True)
    )
    polar.plot(_view.angles(kde.supports[0], x), values, color=color, linewidth=1)
    polar.set(xticks=[0], xticklabels=[], yticks=[], facecolor="none")
    polar.update_datalim([(0, 0)])
    ax.update_datalim([(x[0], 1.4 * values.max())])
    # The title's middle halves the interval's mass, since a circle has no median.
    middle = float(kde.quantile((start + mass / 2) % 1))
    below = (middle - low) % period
    return middle - below, middle, middle - below + length


def _draw_bars(ax: Axes, kde: KDE, mass: float, color: Any) -> str:
    """Draw the bars, with those of the shortest interval darker, and return the title's text."""
    (x, values), support = _view.bars(kde), kde.supports[0]
    if isinstance(support, Categories):
        inside, likeliest = np.ones(len(x), bool), np.argmax(values)
        text = f"{support.labels[likeliest]}, {values[likeliest]:.0%}".replace("$", r"\$")
    else:
        (low, high), middle = np.asarray(kde.hdi(mass)), float(kde.quantile(0.5))
        inside, middle = (low <= x) & (x <= high), np.clip(middle, low, high)
        text = f"${middle:.0f}^{{+{high - middle:.0f}}}_{{-{middle - low:.0f}}}$"
    shades = [to_rgba(color, 0.5 if each else 0.15) for each in inside]
    ax.bar(
        x, values, 0.8 * (np.diff(x[:2]).sum() or 1), color=shades, edgecolor=color, linewidth=0.5
    )
    return text


def _draw_line(ax: Axes, kde: KDE, view: np.ndarray, mass: float, color: Any) -> Interval:
    """Draw the density with its shortest interval shaded, and return that interval."""
    # Beside a far wider fit, or a distant true value, the common view's points would miss this one.
    spans = np.vstack([_view.within(kde, view), _view.views(kde)])
    x = np.unique(np.linspace(spans[:, 0], spans[:, 1], _LINE_POINTS))
    points = _view.on_continuous_part(kde, x[:, None], x[None, [0, -1]])
    values = np.asarray(kde.pdf(points.reshape(-1, *kde.point_shape)))
    ax.plot(x, values, color=color, linewidth=1.4)
    _masses.draw_stems(ax, kde, x, color)
    if _view.point_masses(kde)[0].size:
        ax.update_datalim([(x[0], 1.5 * values.max())])
    if isinstance(kde.supports[0], Periodic):
        return _shade_arc(ax, kde, x, values, mass, color)
    low, middle, high = _interval(kde, x, mass)
    inside = np.linspace(max(low, x[0]), min(high, x[-1]), _LINE_POINTS)
    ax.fill_between(inside, np.interp(inside, x, values), color=color, alpha=0.25, linewidth=0)
    return low, middle, high


def draw(ax: Axes, fits: list[KDE], view: np.ndarray, mass: float, colors: list[Any]) -> list[str]:
    """Draw a panel of the diagonal, and return each fit's text for its title."""
    pairs = zip(fits, colors, strict=True)
    if _view.discrete(fits[0])[0]:
        return [_draw_bars(ax, kde, mass, color) for kde, color in pairs]
    return _summaries([_draw_line(ax, kde, view, mass, color) for kde, color in pairs])
