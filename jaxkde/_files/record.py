"""A fitted estimate as named arrays and a JSON header: the form that outlives a release."""

import json
from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import jax
import numpy as np

from jaxkde._data.checks import ENABLE_X64, require_at_hand
from jaxkde._data.frame import Frame, Kinds, TwoFloat
from jaxkde._data.layout import Layout
from jaxkde._data.supports import Categories, Integers, Periodic, kinds_of
from jaxkde._files import consistency, packing
from jaxkde._files.names import Header, name, named_rows
from jaxkde._models.interface.fitted import Description, Tuning
from jaxkde._models.kernel_sum import record as kernel_record
from jaxkde._models.kernel_sum.model import KernelSum
from jaxkde._models.kernel_sum.selectors.bayes import Prior
from jaxkde._models.mixture import record as mixture_record
from jaxkde._models.mixture.model import Mixture
from jaxkde._models.state import Selection, State, has_one_default_bandwidth
from jaxkde._models.transformed import record as transformed_record
from jaxkde._models.transformed.model import Transformed

FORMAT = "jaxkde"
VERSION = 4

# Booleans in a file, and numbers in a fit.
_FLAGS = "converged", "at_limit", "table_resolved"
# A file gives each by its place here, and its arguments.
_SUPPORTS = Periodic, Integers, Categories

# What every fit reports of its kernels.
_REPORTED = "bandwidth", "log_normalizer", "converged", "at_limit"
# Each model names its own arrays.
_PARTS: dict[type, Any] = {
    KernelSum: kernel_record,
    Mixture: mixture_record,
    Transformed: transformed_record,
}

Record = Mapping[str, np.ndarray]


class UnreadableRecordError(ValueError):
    """The record is sound, but not for this release or this precision."""


def _version(header: Header) -> int:
    """Return the oldest version of the format that can hold a fit with this header.

    Version 2 adds warps, `adjust` and `effective_size`, and version 3 the mixture and the supports.
    Version 4 adds compact fits, and lets a large fit store each of its arrays only once.
    """
    if header.get("compact") or header.get("same") or header.get("even"):
        return 4
    if header.get("mixture") or header.get("supports"):
        return 3
    return 2 if header.get("warp") or header.get("tuning") else 1


def _part(header: Header) -> Any:
    """Return the module that names the arrays of the model that a header describes."""
    if not header.get("warp"):
        return kernel_record
    return transformed_record if header.get("kernels", True) else mixture_record


def _named(header: Header, description: Description) -> State:
    """Return a state that holds the name of each of its arrays in place of the array."""
    model = _part(header).named(header)
    has_prior = header["prior"] and not has_one_default_bandwidth(description)
    prior = Prior(alpha=name("prior_alpha"), beta=name("prior_beta")) if has_prior else None
    return State(
        description=description,
        frame=Frame(
            lower=TwoFloat(high="lower_high", low="lower_low"),
            upper=TwoFloat(high="upper_high", low="upper_low"),
            kinds=Kinds.of(kinds_of(description.layout.supports)),
            turn=name("turn") if header.get("turned") else None,
        ),
        open_sides=name("open_sides"),
        valid=name("taint"),
        tuning=Tuning(
            adjust=name("adjust"),
            size=name("effective_size") if header.get("effective_size") else None,
            design_effect=name("copies"),
        ),
        model=model,
        selection=model.estimate and Selection(prior, name("converged"), name("at_limit")),
        rows=named_rows(header) if header.get("joint") else None,
        mean_bandwidth=name("mean_bandwidth") if header.get("compact") else None,
    )


def _implied(state: State) -> dict[str, Any]:
    """Return the arrays that the format has, although they follow from the rest of the fit.

    They are the default's prior behind a warp, and flat kernels for a mixture that has none.
    """
    arrays: dict[str, Any] = {}
    if has_one_default_bandwidth(state.description) and (prior := state.prior):
        arrays |= {"prior_alpha": prior.alpha, "prior_beta": prior.beta}
    if state.model.estimate is None and state.rows is not None:
        sample = state.rows.rows.sample
        u, v = sample.at.take((..., slice(-state.description.layout.dimension, None), slice(None)))
        arrays |= {"data_u": u, "data_v": v, "weights": sample.weights}
        arrays |= {key: getattr(state, key) for key in _REPORTED}
    return arrays


def _implied_names(named: State) -> set[str]:
    """Return the names in a file of what `_implied` gives, which a reader passes over."""
    prior = {"prior_alpha", "prior_beta"} if has_one_default_bandwidth(named.description) else set()
    return prior | (set() if named.model.estimate else {"data_u", "data_v", "weights", *_REPORTED})


def _of_supports(state: State) -> dict[str, Any]:
    """Return the header's entries for periodic, integer and categorical axes."""
    warp, declared = state.model.warp, state.description.layout.declared
    return {
        "supports": [own and [_SUPPORTS.index(type(own)), *astuple(own)] for own in declared],
        "turned": state.frame.turn is not None,
        "cells": warp and warp.axes.cells is not None,
    }


def to_record(state: State) -> dict[str, np.ndarray]:
    """Return the record of a state, without its mesh, which would mean nothing to another run."""
    require_at_hand(state, "To save or pickle it")
    state, description = jax.device_get(state), state.description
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
        "table": False,
        "table_flag": False,
        **_PARTS[type(state.model)].header_of(state.model),
    }
    if not description.layout.ordered:
        header["ordered"] = False
    if description.layout.elements:
        header["elements"] = description.layout.elements
    if description.count is not None:
        header["count"] = description.count
    if state.is_compact:
        header["compact"] = True
    if description.tuned:
        header["tuned"] = True
    if description.warp is not None:
        header |= {"warp": description.warp, "joint": state.rows is not None}
    if state.rows is not None:
        header["source_bandwidth"] = state.rows.bandwidth is not None
    header |= {key: value for key, value in _of_supports(state).items() if value}
    if state.tuning.size is not None or any((x != 1).any() for x in state.tuning[::2]):
        header |= {"tuning": True, "effective_size": state.tuning.size is not None}
    names, values = jax.tree.leaves(_named(header, description)), jax.tree.leaves(state)
    arrays = dict(zip(names, values, strict=True)) | _implied(state)
    arrays = {key: np.asarray(array) for key, array in arrays.items()}
    arrays |= {key: arrays[key] > 0 for key in _FLAGS if key in arrays}
    if not arrays["open_sides"].any():
        del arrays["open_sides"]
    if "tuning" not in header:
        del arrays["adjust"], arrays["copies"]
    header["shapes"] = {key: array.shape for key, array in arrays.items()}
    header |= packing.pack(arrays, description.layout.rows)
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

    record = packing.unpacked(record, header)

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
    has_rows = not header.get("compact") or "weights" in record
    length = record["weights"].shape[-1] if has_rows else 1
    consistency.check_shapes(layout, record["lower_high"].shape[-2], length)
    description = Description(
        layout=layout,
        selector=header["selector"],
        method=header["method"],
        tuned=header.get("tuned", False),
        warp=header.get("warp"),
        double=record["taint"].dtype == np.float64,
        adaptive=header["adaptive"],
        unresolved_axes=tuple(header["unresolved_axes"]),
        count=header.get("count"),
    )
    named = _named(header, description)
    if unread := set(header["shapes"]) - set(jax.tree.leaves(named)) - _implied_names(named):
        raise ValueError(f"its header has no use for its arrays {sorted(unread)}")
    return jax.tree.map(read, named)
