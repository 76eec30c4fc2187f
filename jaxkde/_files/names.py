"""The names under which a file keeps the arrays of each model.

A model's part of a saved record is the model itself, with the name of each array in place of the
array. The names are the format: they stay as they are, whatever the code comes to call things.
"""

from collections.abc import Mapping
from typing import Any

from jaxkde._data.frame import Frame, PointMasses, TwoFloat
from jaxkde._data.geometry import Kind, of_kinds
from jaxkde._data.sample import Sample
from jaxkde._data.ties.ties import Recorded
from jaxkde._models.interface.fitted import find
from jaxkde._models.interface.model import Model
from jaxkde._models.kernel_sum.binned.grid import AxisGrid, LogitScale
from jaxkde._models.kernel_sum.binned.table import Table
from jaxkde._models.kernel_sum.estimate import Estimate
from jaxkde._models.kernel_sum.kernels.rows import Kernels
from jaxkde._models.kernel_sum.model import KernelSum
from jaxkde._models.maps.axes import Axes, Strips
from jaxkde._models.maps.cells import Cells
from jaxkde._models.maps.fitting import Rows
from jaxkde._models.maps.link import Link
from jaxkde._models.maps.margin import Margin
from jaxkde._models.maps.margins import Margins
from jaxkde._models.mixture.gaussians import Gaussians
from jaxkde._models.mixture.map import RosenblattMap
from jaxkde._models.mixture.model import Mixture, Parent
from jaxkde._models.transformed.cube import Cube
from jaxkde._models.transformed.joint import JointFit, KeptRows
from jaxkde._models.transformed.on_margins import MarginsFit
from jaxkde._numerics.gaps import Gaps
from jaxkde._numerics.unit import Unit

Header = Mapping[str, Any]
"""The record's JSON part, which says which arrays there are."""

# A name stands where a type wants an array.
name: Any = str


def named_unit(prefix: str) -> Unit:
    return Unit(u=name(f"{prefix}_u"), v=name(f"{prefix}_v"))


def named_gaps(header: Header, prefix: str) -> Gaps | None:
    gaps = Gaps(at=named_unit(f"{prefix}gaps"), width=name(f"{prefix}gaps_width"))
    return gaps if f"{prefix}gaps" in header["gaps"] else None


def named_point_masses(header: Header) -> PointMasses | None:
    gaps, values = named_gaps(header, "frame_"), TwoFloat("point_mass_high", "point_mass_low")
    return gaps and PointMasses(values, rows=name("point_mass_rows"), gaps=gaps)


def named_margin(prefix: str) -> Margin:
    return Margin(
        heights=name(f"{prefix}_heights"),
        cumulative=named_unit(f"{prefix}_passed"),
        variance=name(f"{prefix}_variance"),
    )


def named_axes(header: Header, prefix: str = "") -> Axes:
    cells = Cells(
        width=name(f"{prefix}cell_width"),
        categorical=name(f"{prefix}cell_categorical"),
        edges=name(f"{prefix}cell_edges"),
        probabilities=name(f"{prefix}cell_shares"),
    )
    gaps = named_gaps(header, f"{prefix}margin_")
    joined = name(f"{prefix}strips_joined") if header["joined"] else None
    strips = Strips(widths=name(f"{prefix}strip_widths"), joined=joined)
    return Axes(
        link=Link(
            centre=named_unit(f"{prefix}link_centre"),
            scale=name(f"{prefix}link_scale"),
            open=name(f"{prefix}link_open"),
            extremes=named_unit(f"{prefix}extremes"),
            taper=name(f"{prefix}link_taper") if header["taper"] else None,
        ),
        margin=named_margin(f"{prefix}margin"),
        size=name(f"{prefix}margin_size"),
        cells=cells if header["cells"] else None,
        gaps=gaps,
        gaps_on_margin=gaps and named_unit(f"{prefix}gaps_on_margin"),
        strips=strips if header["strips"] else None,
    )


def named_rows(header: Header) -> KeptRows | None:
    if not header["joint"]:
        return None
    rows = Rows(
        sample=Sample(at=named_unit("source"), weights=name("source_weights")),
        recorded=Recorded(
            at=named_unit("recorded"),
            rounded=name("recorded_cell"),
            design_effect=name("recorded_copies"),
        ),
        size=name("source_size"),
    )
    return KeptRows(rows, name("source_bandwidth") if header["source_bandwidth"] else None)


def _axis_grid(k: int) -> AxisGrid:
    return AxisGrid(
        fine=LogitScale(centre=name(f"ruler{k}_centre"), scale=name(f"ruler{k}_scale")),
        marks=name(f"ruler{k}_marks"),
        nodes=named_unit(f"ruler{k}"),
    )


def named_kernel_sum(header: Header) -> KernelSum:
    kinds = tuple(map(Kind, header["kernel_kinds"]))
    even = header["warp"] is None or not header["cells"]
    geometry = of_kinds(kinds, lambda: ("kernel_kind", "kernel_cell", "kernel_edges"), even)
    gaps = named_gaps(header, "kernel_")
    sample = Sample(at=named_unit("data"), weights=name("weights"), geometry=geometry, gaps=gaps)
    kernels = Kernels.of(sample, name("bandwidth"))
    table = Table(tuple(map(_axis_grid, range(header["dimension"]))), log_density=name("table"))
    estimate = Estimate(
        kernels=kernels.with_heights(name("kernel_log_heights")) if gaps else kernels,
        log_normalizer=name("log_normalizer"),
        table=table if header["table"] else None,
        resolved=name("table_resolved") if header["table_flag"] else None,
        multiplicity=name("multiplicity") if header["centroids"] else None,
    )
    return KernelSum(estimate)


def named_cube(header: Header) -> Cube:
    return Cube(named_kernel_sum(header) if header["kernels"] else None, name("flat_share"))


def named_margins_fit(header: Header) -> MarginsFit:
    return MarginsFit(Margins(named_axes(header)), named_cube(header))


def _gaussians(header: Header, prefix: str = "") -> Gaussians:
    return Gaussians(
        weights=name(f"{prefix}mixture_weights"),
        means=name(f"{prefix}mixture_means"),
        whiteners=name(f"{prefix}mixture_whiteners"),
        sizes=name(f"{prefix}mixture_sizes"),
        frequencies=name(f"{prefix}mixture_frequencies") if header["frequencies"] else None,
        apart=name(f"{prefix}mixture_apart") if header["apart"] else None,
    )


def named_joint_fit(header: Header) -> JointFit:
    parent = Parent(
        named_axes(header, "parent_"), _gaussians(header, "parent_"), named_unit("fixed")
    )
    mixture = Mixture(
        Margins(named_axes(header)), _gaussians(header), parent if header["parent"] else None
    )
    return JointFit(RosenblattMap(mixture), named_cube(header), named_rows(header))


def parts_of(frame: Frame, model: Model) -> Header:
    """Return the entries of the header that say which of these parts a model has."""
    estimate, kept = find(Estimate, model), find(KeptRows, model)
    axes, gaussians = find(Axes, model), find(Gaussians, model)
    geometry = estimate and estimate.kernels.kernel.geometry
    parent = find(Parent, model)
    gaps = {
        "frame_gaps": frame.gaps,
        "kernel_gaps": estimate and estimate.kernels.gaps,
        "margin_gaps": axes and axes.gaps,
        "parent_margin_gaps": parent and parent.axes.gaps,
    }
    return {
        "gaps": [key for key, own in gaps.items() if own is not None],
        "kernels": estimate is not None,
        "kernel_kinds": geometry.present if geometry else (),
        "table": estimate is not None and estimate.table is not None,
        "table_flag": estimate is not None and estimate.resolved is not None,
        "centroids": estimate is not None and estimate.multiplicity is not None,
        "cells": axes is not None and axes.cells is not None,
        "taper": axes is not None and axes.link.taper is not None,
        "strips": axes is not None and axes.strips is not None,
        "joined": bool(axes and axes.strips and axes.strips.joined is not None),
        "apart": gaussians is not None and gaussians.apart is not None,
        "frequencies": gaussians is not None and gaussians.frequencies is not None,
        "parent": parent is not None,
        "joint": kept is not None,
        "source_bandwidth": kept is not None and kept.bandwidth is not None,
    }
