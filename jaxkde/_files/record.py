"""A fit as named arrays and a JSON header: the form that outlives a release."""

import json
from collections.abc import Callable, Mapping
from dataclasses import astuple
from typing import Any

import jax
import numpy as np

from jaxkde._data.checks import ENABLE_X64, require_at_hand
from jaxkde._data.frame import Frame, Kinds, TwoFloat
from jaxkde._data.layout import Layout
from jaxkde._data.supports import Categories, Integers, Periodic, kinds_of
from jaxkde._files import consistency, names, packing
from jaxkde._files.legacy.formats import upgraded, with_kept
from jaxkde._files.legacy.mass_cells import MarginWithCells, with_cells
from jaxkde._files.legacy.on_bounds import MixtureWithoutStrips
from jaxkde._files.legacy.triangular_fit import TriangularFit, named_triangular_fit
from jaxkde._files.names import Header, name
from jaxkde._models.interface.fitted import FittedModel, find, replace_each
from jaxkde._models.interface.settings import Description, Prior, Tuning
from jaxkde._models.kernel_sum.model import KernelSum
from jaxkde._models.mixture.model import Mixture
from jaxkde._models.state import Selection, State
from jaxkde._models.transformed.joint import JointFit
from jaxkde._models.transformed.on_margins import MarginsFit

FORMAT = "jaxkde"
VERSION = 5

# Booleans in a file, and numbers in a fit.
_FLAGS = "converged", "at_limit", "table_resolved"
# A file gives each by its place here, and its arguments.
_SUPPORTS = Periodic, Integers, Categories
# By its name in a header: each model, and the function that names its arrays.
_MODELS: dict[str, tuple[type, Callable[[Header], FittedModel]]] = {
    "kernel_sum": (KernelSum, names.named_kernel_sum),
    "margins": (MarginsFit, names.named_margins_fit),
    "joint": (JointFit, names.named_joint_fit),
    "triangular": (TriangularFit, named_triangular_fit),
}

Record = Mapping[str, np.ndarray]


class UnreadableRecordError(ValueError):
    """The record is sound, but not for this release or this precision."""


def _named(header: Header, description: Description) -> State:
    """Return a state that holds the name of each of its arrays in place of the array."""
    prior = Prior(alpha=name("prior_alpha"), beta=name("prior_beta")) if header["prior"] else None
    has_kernels, model = header["kernels"], _MODELS[header["model"]][1](header)
    if header["mass_cells"]:
        model = with_cells(model)
    if header["rule_on_bounds"]:
        model = replace_each(Mixture, MixtureWithoutStrips.of, model)
    return State(
        description=description,
        frame=Frame(
            lower=TwoFloat(high="lower_high", low="lower_low"),
            upper=TwoFloat(high="upper_high", low="upper_low"),
            kinds=Kinds.of(kinds_of(description.layout.supports)),
            turn=name("turn") if header["turned"] else None,
            point_masses=names.named_point_masses(header),
        ),
        open_sides=name("open_sides"),
        unbounded=name("unbounded") if description.warp else None,
        valid=name("taint"),
        tuning=Tuning(
            adjust=name("adjust"),
            size=name("effective_size") if header["effective_size"] else None,
            design_effect=name("copies"),
            row_effects=name("row_effects") if header["row_effects"] else None,
        ),
        model=model,
        selection=Selection(prior, name("converged"), name("at_limit")) if has_kernels else None,
        mean_bandwidth=name("mean_bandwidth") if has_kernels and header["compact"] else None,
    )


def to_record(state: State) -> dict[str, np.ndarray]:
    """Return the record of a state, without its mesh, which would mean nothing to another run."""
    require_at_hand(state, "To save or pickle it")
    state, description, layout = jax.device_get(state), state.description, state.description.layout
    header = {
        "format": FORMAT,
        "model": {kind: key for key, (kind, _) in _MODELS.items()}[type(state.model)],
        "rows": layout.rows,
        "dimension": layout.dimension,
        "names": layout.names,
        "flat": layout.flat,
        "ordered": layout.ordered,
        "supports": [
            own and [_SUPPORTS.index(type(own)), *astuple(own)] for own in layout.declared
        ],
        "elements": layout.elements,
        "selector": description.selector,
        "method": description.method,
        "tuned": description.tuned,
        "warp": description.warp,
        "adaptive": description.adaptive,
        "unresolved_axes": description.unresolved_axes,
        "count": description.count,
        "compact": description.compact,
        "prior": state.prior is not None,
        "turned": state.frame.turn is not None,
        "effective_size": state.tuning.size is not None,
        "row_effects": state.tuning.row_effects is not None,
        "point_masses": description.point_masses,
        "mass_cells": find(MarginWithCells, state.model) is not None,
        "rule_on_bounds": find(MixtureWithoutStrips, state.model) is not None,
        **names.parts_of(state.frame, state.model),
    }
    keys, values = jax.tree.leaves(_named(header, description)), jax.tree.leaves(state)
    arrays = {key: np.asarray(array) for key, array in zip(keys, values, strict=True)}
    arrays |= {key: arrays[key] > 0 for key in _FLAGS if key in arrays}
    header["shapes"] = {key: array.shape for key, array in arrays.items()}
    header |= packing.pack(arrays, layout.rows)
    return {"format_version": np.array(VERSION), "header": np.array(json.dumps(header)), **arrays}


def _description(header: Header, record: Record) -> Description:
    layout = Layout(
        rows=header["rows"],
        dimension=header["dimension"],
        names=None if header["names"] is None else tuple(header["names"]),
        flat=header["flat"],
        ordered=header["ordered"],
        declared=tuple(own and _SUPPORTS[own[0]](*own[1:]) for own in header["supports"]),
        elements=tuple((entry, tuple(labels)) for entry, labels in header["elements"]),
    )
    # This comes first, since the header's numbers decide how much is built from here on.
    consistency.check_shapes(layout, record["lower_high"].shape[-2], packing.length_of(record))
    return Description(
        layout=layout,
        selector=header["selector"],
        method=header["method"],
        tuned=header["tuned"],
        warp=header["warp"],
        double=record["taint"].dtype == np.float64,
        adaptive=header["adaptive"],
        unresolved_axes=tuple(header["unresolved_axes"]),
        count=header["count"],
        compact=header["compact"],
        point_masses=header["point_masses"],
    )


def from_record(record: Record) -> State:
    """Return the state of a record of any version, with its arrays on the host."""
    if (version := int(record["format_version"])) > VERSION:
        raise UnreadableRecordError(
            f"it has format version {version}, and this release of jaxkde reads up to {VERSION}. "
            "Upgrade jaxkde."
        )
    header = json.loads(str(record["header"]))
    if version < 1 or header["format"] != FORMAT:
        raise ValueError("its header names another format")
    record = packing.unpacked(record, header)
    if version < VERSION:
        header, record = upgraded(header, record)

    def read(key: str) -> np.ndarray:
        array = record[key]
        if list(array.shape) != header["shapes"][key]:
            raise ValueError(f"the array {key!r} has changed its shape")
        if jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
            raise UnreadableRecordError(
                f"it was fitted in float64. To keep it whole, {ENABLE_X64}."
            )
        return array.astype(record["taint"].dtype) if key in _FLAGS else array

    named = _named(header, _description(header, record))
    if unread := set(header["shapes"]) - set(jax.tree.leaves(named)):
        raise ValueError(f"its header has no use for its arrays {sorted(unread)}")
    return jax.tree.map(read, named)


def summary_parts(saved: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """Return the parts in the record of a `Summary` of any version, as today's has them."""
    return saved["parts"] if saved["version"] > 1 else list(map(with_kept, saved["parts"]))
