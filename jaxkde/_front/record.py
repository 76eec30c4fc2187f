"""A fitted estimate as named arrays and a JSON header: the form that outlives a release."""

import json
from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import jax
import numpy as np

from jaxkde._engine.binned.grid import AxisGrid, LogitScale
from jaxkde._engine.binned.table import Table
from jaxkde._engine.estimate import Estimate
from jaxkde._engine.sample import Kernels, Sample
from jaxkde._fitting.state import Description, KeptRows, Parent, State, Tuning, Warp
from jaxkde._front import consistency
from jaxkde._input.checks import ENABLE_X64, require_at_hand
from jaxkde._input.frame import Frame, Kinds, TwoFloat
from jaxkde._input.layout import Layout
from jaxkde._input.supports import Categories, Integers, Periodic, kinds_of
from jaxkde._kernels import mixed
from jaxkde._kernels.mixed import Kind
from jaxkde._legacy.triangular import Decorrelation, Regression
from jaxkde._math.unit import Unit
from jaxkde._mixture.gaussians import Gaussians
from jaxkde._select.bayes import Prior
from jaxkde._ties.ties import Recorded
from jaxkde._warp.axes import Axes
from jaxkde._warp.cells import Cells
from jaxkde._warp.fitting import Rows
from jaxkde._warp.link import Link
from jaxkde._warp.margin import Margin, MassCells

FORMAT = "jaxkde"
VERSION = 3

# Booleans in a file, and numbers in a fit.
_FLAGS = "converged", "at_limit", "table_resolved"
# A file gives each by its place here, and its arguments.
_SUPPORTS = Periodic, Integers, Categories

Record = Mapping[str, np.ndarray]


class UnreadableRecordError(ValueError):
    """The record is sound, but not for this release or this precision."""


def _version(header: Mapping[str, Any]) -> int:
    """Return the oldest version of the format that can hold a fit with this header.

    Version 2 adds warps, `adjust` and `effective_size`, and version 3 the mixture and the supports.
    """
    if header.get("mixture") or header.get("supports"):
        return 3
    return 2 if header.get("warp") or header.get("tuning") else 1


# Stands where a type wants an array.
name: Any = str


def _unit(prefix: str) -> Unit:
    return Unit(u=name(f"{prefix}_u"), v=name(f"{prefix}_v"))


def _margin(prefix: str) -> Margin:
    return Margin(
        heights=name(f"{prefix}_heights"),
        cumulative=_unit(f"{prefix}_passed"),
        variance=name(f"{prefix}_variance"),
        mass_cells=MassCells(
            start=_unit(f"{prefix}_pile_start"),
            width=name(f"{prefix}_pile_width"),
            probability=name(f"{prefix}_pile_share"),
        ),
    )


def _axes(header: Mapping[str, Any], prefix: str = "") -> Axes:
    cells = Cells(
        width=name(f"{prefix}cell_width"),
        categorical=name(f"{prefix}cell_categorical"),
        edges=name(f"{prefix}cell_edges"),
        probabilities=name(f"{prefix}cell_shares"),
    )
    return Axes(
        link=Link(
            centre=_unit(f"{prefix}link_centre"),
            scale=name(f"{prefix}link_scale"),
            open=name(f"{prefix}link_open"),
        ),
        margin=_margin(f"{prefix}margin"),
        size=name(f"{prefix}margin_size"),
        extremes=_unit(f"{prefix}extremes"),
        cells=cells if header.get("cells") else None,
    )


def _gaussians(header: Mapping[str, Any], prefix: str = "") -> Gaussians:
    return Gaussians(
        weights=name(f"{prefix}mixture_weights"),
        means=name(f"{prefix}mixture_means"),
        whiteners=name(f"{prefix}mixture_whiteners"),
        used=name(f"{prefix}mixture_used"),
        frequencies=name(f"{prefix}mixture_frequencies") if header.get("frequencies") else None,
    )


def _decorrelation() -> Decorrelation:
    return Decorrelation(
        regressions=Regression(
            coefficients=name("joint_coefficients"),
            covariances=name("joint_covariances"),
            typical=name("joint_typical"),
        ),
        residuals=_margin("residual"),
        edge=name("joint_edge"),
        fixed=_unit("joint_fixed"),
    )


def _warp(header: Mapping[str, Any]) -> Warp:
    dependence = _gaussians(header) if header.get("mixture") else _decorrelation()
    return Warp(
        axes=_axes(header),
        flat=name("flat_share") if header.get("kernels", True) else None,
        dependence=dependence if header["joint"] else None,
    )


def _source(header: Mapping[str, Any]) -> KeptRows:
    rows = Rows(
        sample=Sample(at=_unit("source"), weights=name("source_weights")),
        recorded=Recorded(
            at=_unit("recorded"),
            rounded=name("recorded_cell"),
            distinct=name("recorded_distinct"),
            design_effect=name("recorded_copies"),
        ),
        size=name("source_size"),
    )
    parent = Parent(
        axes=_axes(header, "parent_"), gaussians=_gaussians(header, "parent_"), fixed=_unit("fixed")
    )
    return KeptRows(
        rows=rows,
        bandwidth=name("source_bandwidth") if header["source_bandwidth"] else None,
        parent=parent if header.get("parent") else None,
    )


def _named(header: Mapping[str, Any], description: Description) -> State:
    """Return a state that holds the name of each of its arrays in place of the array.

    The names are the format: they stay as they are, whatever the code comes to call things.
    """

    def axis_grid(k: int) -> AxisGrid:
        return AxisGrid(
            fine=LogitScale(centre=name(f"ruler{k}_centre"), scale=name(f"ruler{k}_scale")),
            marks=name(f"ruler{k}_marks"),
            nodes=_unit(f"ruler{k}"),
        )

    table = Table(tuple(map(axis_grid, range(header["dimension"]))), log_density=name("table"))
    prior = Prior(alpha=name("prior_alpha"), beta=name("prior_beta"))
    estimate = Estimate(
        kernels=Kernels(
            at=_unit("data"),
            weights=name("weights"),
            bandwidth=name("bandwidth"),
            kernel=mixed.of_kinds(
                tuple(map(Kind, header.get("kernel_kinds", ()))),
                lambda: ("kernel_kind", "kernel_cell", "kernel_edges"),
            ),
        ),
        log_normalizer=name("log_normalizer"),
        table=table if header["table"] else None,
        resolved=name("table_resolved") if header["table_flag"] else None,
    )
    return State(
        description=description,
        frame=Frame(
            lower=TwoFloat(high="lower_high", low="lower_low"),
            upper=TwoFloat(high="upper_high", low="upper_low"),
            kinds=Kinds.of(kinds_of(description.layout.supports)),
            turn=name("turn") if header.get("turned") else None,
        ),
        estimate=estimate,
        valid=name("taint"),
        prior=prior if header["prior"] else None,
        converged=name("converged"),
        at_limit=name("at_limit"),
        open_sides=name("open_sides"),
        tuning=Tuning(
            adjust=name("adjust"),
            size=name("effective_size") if header.get("effective_size") else None,
            design_effect=name("copies"),
        ),
        warp=_warp(header) if header.get("warp") else None,
        source=_source(header) if header.get("joint") else None,
    )


def _of_supports(state: State) -> dict[str, Any]:
    """Return the header's entries for periodic, integer and categorical axes."""
    warp, declared = state.warp, state.description.layout.declared
    return {
        "supports": [own and [_SUPPORTS.index(type(own)), *astuple(own)] for own in declared],
        "turned": state.frame.turn is not None,
        "kernel_kinds": getattr(state.estimate.kernels.kernel, "present", ()),
        "cells": warp and warp.axes.cells is not None,
        "frequencies": warp and getattr(warp.dependence, "frequencies", None) is not None,
    }


def to_record(state: State) -> dict[str, np.ndarray]:
    """Return the record of a state, without its mesh, which would mean nothing to another run."""
    require_at_hand(state, "To save or pickle it")
    description = state.description
    header = {
        "format": FORMAT,
        "rows": description.layout.rows,
        "dimension": description.layout.dimension,
        "names": description.layout.names,
        "flat": description.layout.flat,
        "selector": description.selector,
        "adaptive": description.adaptive,
        "method": description.method,
        "unresolved_axes": description.unresolved_axes,
        "prior": state.prior is not None,
        "table": state.estimate.table is not None,
        "table_flag": state.estimate.resolved is not None,
    }
    if not description.layout.ordered:
        header["ordered"] = False
    if description.layout.elements:
        header["elements"] = description.layout.elements
    if description.tuned:
        header["tuned"] = True
    if description.warp is not None:
        header |= {"warp": description.warp, "joint": state.source is not None}
    if state.source is not None:
        header["source_bandwidth"] = state.source.bandwidth is not None
    if state.source and state.warp and isinstance(state.warp.dependence, Gaussians):
        header["mixture"], header["kernels"] = True, state.warp.flat is not None
        header["parent"] = state.source.parent is not None
    header |= {key: value for key, value in _of_supports(state).items() if value}
    if state.tuning.size is not None or (jax.device_get(state.tuning.adjust) != 1).any():
        header |= {"tuning": True, "effective_size": state.tuning.size is not None}
    names, values = jax.tree.leaves(_named(header, description)), jax.tree.leaves(state)
    arrays = dict(zip(names, map(np.asarray, jax.device_get(values)), strict=True))
    arrays |= {key: arrays[key] > 0 for key in _FLAGS if key in arrays}
    if not arrays["open_sides"].any():
        del arrays["open_sides"]
    if "tuning" not in header:
        del arrays["adjust"], arrays["copies"]
    header["shapes"] = {key: array.shape for key, array in arrays.items()}
    text = np.array(json.dumps(header))
    return {"format_version": np.array(_version(header)), "header": text, **arrays}


def from_record(record: Record) -> State:
    """Return the state of a record, with its arrays on the host."""
    version = int(record["format_version"])
    header = json.loads(str(record["header"])) if version <= VERSION else {}
    if version > _version(header):
        raise UnreadableRecordError(
            f"it has format version {version}, and holds a kind of fit that this release of "
            "jaxkde does not know. Upgrade jaxkde."
        )
    if version < 1 or header["format"] != FORMAT:
        raise ValueError("its header names another format")

    def read(key: str) -> np.ndarray:
        if key == "open_sides" and key not in header["shapes"]:
            return np.zeros_like(record["lower_high"]).repeat(2, axis=-1)
        if key in ("adjust", "copies") and "tuning" not in header:
            return np.ones_like(record["taint"])
        array = record[key]
        if list(array.shape) != header["shapes"][key]:
            raise ValueError(f"the array {key!r} has changed its shape")
        if jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
            raise UnreadableRecordError(
                f"it was fitted in float64. To keep it whole, {ENABLE_X64}."
            )
        return array.astype(record["taint"].dtype) if key in _FLAGS else array

    names = None if header["names"] is None else tuple(header["names"])
    ordered = header.get("ordered", True)
    supports = tuple(own and _SUPPORTS[own[0]](*own[1:]) for own in header.get("supports", ()))
    elements = tuple((entry, tuple(labels)) for entry, labels in header.get("elements", ()))
    layout = Layout(
        header["rows"], header["dimension"], names, header["flat"], ordered, supports, elements
    )
    # This comes first, since the header's numbers decide how much is built from here on.
    consistency.check_shapes(layout, record["lower_high"].shape[-2], record["weights"].shape[-1])
    description = Description(
        layout=layout,
        selector=header["selector"],
        method=header["method"],
        tuned=header.get("tuned", False),
        warp=header.get("warp"),
        double=record["taint"].dtype == np.float64,
        adaptive=header["adaptive"],
        unresolved_axes=tuple(header["unresolved_axes"]),
    )
    named = _named(header, description)
    if unread := set(header["shapes"]) - set(jax.tree.leaves(named)):
        raise ValueError(f"its header has no use for its arrays {sorted(unread)}")
    return jax.tree.map(read, named)
