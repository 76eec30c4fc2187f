"""A fitted estimate as named arrays and a JSON header: the form that outlives a release."""

import json
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkde._engine.binned.grid import AxisGrid, LogitScale
from jaxkde._engine.binned.table import Table
from jaxkde._engine.estimate import Estimate
from jaxkde._engine.mixture import Mixture
from jaxkde._front.state import Description, State
from jaxkde._input.checks import ENABLE_X64
from jaxkde._input.frame import Frame, TwoFloat
from jaxkde._input.observations import Layout
from jaxkde._math.unit import Unit
from jaxkde._select.bayes import Prior

FORMAT = "jaxkde"
VERSION = 1

Record = Mapping[str, np.ndarray]


class UnreadableRecordError(ValueError):
    """The record is sound, but not for this release or this precision."""


def _named(header: Mapping[str, Any]) -> State:
    """A state that holds the name of each of its arrays in place of the array.

    The names are the format: they stay as they are, whatever the code comes to call things.
    """
    name: Any = str

    def axis_grid(k: int) -> AxisGrid:
        return AxisGrid(
            fine=LogitScale(centre=name(f"ruler{k}_centre"), scale=name(f"ruler{k}_scale")),
            marks=name(f"ruler{k}_marks"),
            nodes=Unit(u=name(f"ruler{k}_u"), v=name(f"ruler{k}_v")),
        )

    table = Table(tuple(map(axis_grid, range(header["dimension"]))), log_density=name("table"))
    prior = Prior(alpha=name("prior_alpha"), beta=name("prior_beta"))
    estimate = Estimate(
        mixture=Mixture(
            at=Unit(u=name("data_u"), v=name("data_v")),
            weights=name("weights"),
            bandwidth=name("bandwidth"),
        ),
        log_normalizer=name("log_normalizer"),
        table=table if header["table"] else None,
        resolved=name("table_resolved") if header["table_flag"] else None,
    )
    return State(
        frame=Frame(
            lower=TwoFloat(high="lower_high", low="lower_low"),
            upper=TwoFloat(high="upper_high", low="upper_low"),
        ),
        estimate=estimate,
        validity=name("taint"),
        prior=prior if header["prior"] else None,
        converged=name("converged"),
        at_limit=name("at_limit"),
    )


def to_record(state: State, description: Description) -> dict[str, np.ndarray]:
    """The mesh is left out: the devices of one run mean nothing to the next."""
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
    if description.tuned:
        header["tuned"] = True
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
        header.get("tuned", False),
    )
    return jax.tree.map(read, _named(header)), description
