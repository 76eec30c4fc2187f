"""Point masses in a picture: stems beside a curve, and strips across a plane."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba

from jaxkde._api.kde import KDE
from jaxkde.plot import _view

_STRIP_POINTS = 128
# In points: a strip's width, and the area of the dot for a probability of 1.
_STRIP_WIDTH, _WHOLE_DOT = 5, 600


def _label(value: float, place: float, probability: float) -> str:
    """Return the probability, with the value too if that lies beyond the picture's edge."""
    share = f"{probability:.0%}" if probability >= 0.005 else f"{probability:.1%}"
    return share if place == value else f"{share} at {value:.6g}"


def draw_stems(ax: Axes, kde: KDE, x: np.ndarray, color: Any, along: Callable = np.asarray) -> None:
    """Draw a stem for each point mass, whose height is its probability as a part of the panel's.

    `x` are the curve's points, and `along` takes values to the picture.
    """
    style: dict[str, Any] = {"color": color, "transform": ax.get_xaxis_transform(), "zorder": 3}
    for value, probability in _view.point_masses(kde)[0].T:
        place, top = np.clip(value, x[0], x[-1]), 0.9 * probability
        text, across = _label(value, place, probability), float(along(place))
        ax.plot([across] * 2, [0, top], marker="o", markevery=[1], ms=4, clip_on=False, **style)
        text, side = (f"  {text}", "left") if place < x[[0, -1]].mean() else (f"{text}  ", "right")
        ax.text(across, top, text, ha=side, va="bottom", fontsize="small", **style)


def strips(kde: KDE, view: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the points `(m, 2)` along each point mass of a plane, and the density along it.

    One that lies beyond the view is moved to its edge.
    """
    found = []
    for axis, (values, _) in enumerate(_view.point_masses(kde)):
        for value in values:
            points = np.linspace(view[:, 0], view[:, 1], _STRIP_POINTS)
            asked = _view.on_continuous_part(kde, points, view)
            points[:, axis], asked[:, axis] = np.clip(value, *view[axis]), value
            found.append((points, np.asarray(kde.pdf(asked))))
    return found


def draw_strips(
    ax: Axes, kde: KDE, view: np.ndarray, color: Any, along: Callable = np.asarray
) -> None:
    """Draw each point mass as a strip that is shaded by its density, and any two together as a dot.

    A dot's area is its probability.
    """
    (across, across_masses), (up, up_masses) = _view.point_masses(kde)
    together = np.zeros((len(across), len(up)))
    if together.size:
        pairs = np.stack(np.meshgrid(across, up, indexing="ij"), axis=-1)
        together, (x, y) = np.asarray(kde.pdf(pairs)), np.clip(pairs, *view.T).reshape(-1, 2).T
        ax.scatter(
            along(x),
            y,
            _WHOLE_DOT * together.ravel(),
            [to_rgba(color)],
            lw=0,
            clip_on=False,
            zorder=3,
        )
    # What is left of each, beside the dots.
    alone = np.append(across_masses - together.sum(axis=1), up_masses - together.sum(axis=0))
    for (points, heights), probability in zip(strips(kde, view), alone.clip(0, 1), strict=True):
        points = np.column_stack([along(points[:, 0]), points[:, 1]])
        shades = heights[1:] / (heights.max() or 1) * probability**0.25
        segments = np.stack([points[:-1], points[1:]], axis=1).tolist()
        colors = [to_rgba(color, shade) for shade in shades.clip(0, 1)]
        style: dict[str, Any] = {
            "linewidths": _STRIP_WIDTH,
            "clip_on": False,
            "antialiaseds": False,
        }
        ax.add_collection(LineCollection(segments, colors=colors, zorder=2.6, **style))
