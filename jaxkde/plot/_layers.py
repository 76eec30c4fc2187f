"""The fits of a corner plot, and the columns of each that it shows."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxkde._api.fit import fit
from jaxkde._api.kde import KDE
from jaxkde._data import reading, tables
from jaxkde._data.checks import KDEWarning
from jaxkde._data.supports import Support
from jaxkde.plot import _view


class Layer(NamedTuple):
    """One fit, and the positions in it of the columns that are shown."""

    kde: KDE
    axes: list[int]
    color: Any

    def panel(self, shown: list[int], refit: bool | None) -> KDE:
        """Return the density of some of the columns, smoothed for those alone if `refit`."""
        kde, kept = self.kde, [self.axes[k] for k in shown]
        keys = [kde.names[k] for k in kept] if kde.names else kept
        if kde.is_compact:
            return kde.marginal(keys, refit=bool(refit))
        if kde.warp == "joint":
            # The fit itself has warned of its data.
            with warnings.catch_warnings(action="ignore", category=KDEWarning):
                return kde.marginal(keys, refit=len(kept) == 1 if refit is None else bool(refit))
        if refit or refit is None:
            # A joint fit of one or two columns shows them better than any other does.
            rows, weights = kde.fitted_rows()
            bounds = np.where(kde.estimated_bounds(), [-np.inf, np.inf], kde.precise_bounds())
            data = rows[:, kept if len(kept) > 1 else kept[0]]
            given = [
                own if isinstance(own, Support) else pair
                for own, pair in zip(kde.supports, bounds, strict=True)
            ]
            tuning: dict[str, Any] = {"adjust": kde.adjust, "effective_size": kde.effective_size}
            masses = [_view.point_masses(kde)[k][0].astype(kde.adjust.dtype) for k in kept]
            tuning["point_masses"] = dict(enumerate(masses)) if any(map(len, masses)) else "auto"
            # The fit itself has warned of its data. Rows that no warp can take keep its kernels.
            with warnings.catch_warnings(action="ignore", category=KDEWarning):
                try:
                    return fit(
                        data, [given[k] for k in kept], weights=weights, warp="joint", **tuning
                    )
                except ValueError:
                    pass
        return kde.marginal(keys)


def read_layers(fits: list[KDE], columns: Any, color: Any) -> list[Layer]:
    if not fits or not all(isinstance(kde, KDE) for kde in fits):
        raise ValueError("plot.corner takes a KDE, or a list or a dict of them.")
    first = fits[0]
    own = list(range(first.dimension))
    if columns is not None:
        keys = reading.each_axis(columns, first.names)
        own = reading.axis_indices(keys, first.names, first.dimension, "columns")
    colors = color if isinstance(color, list) else [color, *(f"C{k}" for k in range(1, len(fits)))]
    if len(colors) != len(fits):
        raise ValueError(f"color must be one colour, or a list of {len(fits)}; got {color!r}.")

    def places(kde: KDE) -> list[int]:
        named = [first.names[k] for k in own] if first.names and kde.names else own
        return [reading.axis_index(k, kde.names, kde.dimension, "The first fit") for k in named]

    return [Layer(kde, places(kde), shade) for kde, shade in zip(fits, colors, strict=True)]


def by_column(given: Any, layer: Layer, what: str) -> list[Any]:
    """Return a value or None for each column that is shown, from a dict or a list of them all."""
    kde = layer.kde
    if given is None:
        return [None] * len(layer.axes)
    if not isinstance(given, Mapping | list | tuple):
        given = tables.by_axis(tables.read(given, what))
    if not isinstance(given, Mapping):
        if len(given) != len(layer.axes):
            raise ValueError(f"{what} must be a dict, or have {len(layer.axes)} entries.")
        return list(given)
    found = {}
    for key, value in given.items():
        names = reading.members(key, kde.names)
        values = [value] if names == [key] else np.broadcast_to(np.ravel(value), len(names))
        for name, each in zip(names, values, strict=True):
            found[reading.axis_index(name, kde.names, kde.dimension, what)] = each
    return [found.get(axis) for axis in layer.axes]
