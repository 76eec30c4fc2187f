"""The names under which a file keeps the arrays that several models have.

A model's part of a saved record is the model itself, with the name of each array in place of the
array. The names are the format: they stay as they are, whatever the code comes to call things.
"""

from collections.abc import Mapping
from typing import Any

from jaxkde._data.sample import Sample
from jaxkde._data.ties.ties import Recorded
from jaxkde._models.interface.fitted import KeptRows
from jaxkde._models.maps.axes import Axes
from jaxkde._models.maps.cells import Cells
from jaxkde._models.maps.fitting import Rows
from jaxkde._models.maps.link import Link
from jaxkde._models.maps.margin import Margin, MassCells
from jaxkde._numerics.unit import Unit

Header = Mapping[str, Any]
"""The record's JSON part, which says which arrays there are."""

# A name stands where a type wants an array.
name: Any = str


def named_unit(prefix: str) -> Unit:
    return Unit(u=name(f"{prefix}_u"), v=name(f"{prefix}_v"))


def named_margin(prefix: str) -> Margin:
    return Margin(
        heights=name(f"{prefix}_heights"),
        cumulative=named_unit(f"{prefix}_passed"),
        variance=name(f"{prefix}_variance"),
        mass_cells=MassCells(
            start=named_unit(f"{prefix}_pile_start"),
            width=name(f"{prefix}_pile_width"),
            probability=name(f"{prefix}_pile_share"),
        ),
    )


def named_axes(header: Header, prefix: str = "") -> Axes:
    cells = Cells(
        width=name(f"{prefix}cell_width"),
        categorical=name(f"{prefix}cell_categorical"),
        edges=name(f"{prefix}cell_edges"),
        probabilities=name(f"{prefix}cell_shares"),
    )
    return Axes(
        link=Link(
            centre=named_unit(f"{prefix}link_centre"),
            scale=name(f"{prefix}link_scale"),
            open=name(f"{prefix}link_open"),
        ),
        margin=named_margin(f"{prefix}margin"),
        size=name(f"{prefix}margin_size"),
        extremes=named_unit(f"{prefix}extremes"),
        cells=cells if header.get("cells") else None,
    )


def named_rows(header: Header) -> KeptRows:
    rows = Rows(
        sample=Sample(at=named_unit("source"), weights=name("source_weights")),
        recorded=Recorded(
            at=named_unit("recorded"),
            rounded=name("recorded_cell"),
            distinct=name("recorded_distinct"),
            design_effect=name("recorded_copies"),
        ),
        size=name("source_size"),
    )
    return KeptRows(rows, name("source_bandwidth") if header["source_bandwidth"] else None)
