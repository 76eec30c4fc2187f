"""A fitted estimate as named arrays and a JSON header: the form that outlives a release."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkde._front.checks import ENABLE_X64
from jaxkde._front.frame import Frame, Wide
from jaxkde._front.observations import Layout
from jaxkde._front.state import Description, State
from jaxkde._math.unit import Unit
from jaxkde._sum.estimate import Estimate
from jaxkde._sum.mixture import Mixture
from jaxkde._sum.posterior import Prior
from jaxkde._sum.ruler import Ruler, Warp
from jaxkde._sum.table import Table

FORMAT = "jaxkde"
VERSION = 1

Record = Mapping[str, np.ndarray]


class UnreadableRecordError(ValueError):
    """The record is sound, but not for this release or this precision."""


def _named(header: Mapping[str, Any]) -> State:
    """A state that holds the name of each of its arrays in place of the array."""

    def pair(kind: Any, name: str) -> Any:
        return kind(*(f"{name}_{part}" for part in kind._fields))

    name: Any = str
    rulers = tuple(
        Ruler(pair(Warp, f"ruler{k}"), name(f"ruler{k}_marks"), pair(Unit, f"ruler{k}"))
        for k in range(header["dimension"])
    )
    estimate = Estimate(
        Mixture(pair(Unit, "data"), name("weights"), name("bandwidth")),
        name("log_normalizer"),
        Table(rulers, name("table")) if header["table"] else None,
        name("table_resolved") if header["table_flag"] else None,
    )
    return State(
        Frame(pair(Wide, "lower"), pair(Wide, "upper")),
        estimate,
        name("taint"),
        pair(Prior, "prior") if header["prior"] else None,
        name("converged"),
        name("at_limit"),
    )


def to_record(state: State, description: Description) -> dict[str, np.ndarray]:
    """The mesh is left out: the devices of one run mean nothing to the next."""
    header = {
        "format": FORMAT,
        **asdict(description.layout),
        "selector": description.selector,
        "adaptive": description.adaptive,
        "method": description.method,
        "unresolved_axes": description.unresolved_axes,
        "prior": state.prior is not None,
        "table": state.estimate.table is not None,
        "table_flag": state.estimate.resolved is not None,
    }
    names, values = jax.tree.leaves(_named(header)), jax.tree.leaves(state)
    arrays = {name: np.asarray(value) for name, value in zip(names, values, strict=True)}
    header["shapes"] = {name: array.shape for name, array in arrays.items()}
    return {"format_version": np.array(VERSION), "header": np.array(json.dumps(header)), **arrays}


def from_record(record: Record) -> tuple[State, Description]:
    version = int(record["format_version"])
    if version > VERSION:
        raise UnreadableRecordError(
            f"it has format version {version}, and this release of jaxkde reads up to "
            f"version {VERSION}. Upgrade jaxkde."
        )
    header = json.loads(str(record["header"]))
    if version < 1 or header["format"] != FORMAT:
        raise ValueError("its header names another format")

    def read(name: str) -> jax.Array:
        array = record[name]
        if list(array.shape) != header["shapes"][name]:
            raise ValueError(f"the array {name!r} has changed its shape")
        if jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
            raise UnreadableRecordError(
                f"it was fitted in float64. To keep it whole, {ENABLE_X64}."
            )
        return jnp.asarray(array)

    names = None if header["names"] is None else tuple(header["names"])
    description = Description(
        Layout(header["rows"], header["dimension"], names, header["flat"]),
        header["selector"],
        header["adaptive"],
        header["method"],
        tuple(header["unresolved_axes"]),
        mesh=None,
    )
    return jax.tree.map(read, _named(header)), description
