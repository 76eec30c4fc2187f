"""The one shape that a fit is kept in, and the shape that work on it is compiled for.

What is kept depends on the arguments' shapes alone, so that a `scan` can refit an eager carry.
Eager work pads the rows to share code between fits, and leaves out a table that it cannot use.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Array

from jaxkde._engine.binned import table
from jaxkde._engine.sample import Sample
from jaxkde._fitting.state import State
from jaxkde._input import padding
from jaxkde._jax.tracing import concrete
from jaxkde._warp.fitting import Rows


def _map_rows(function: Callable[[Array, bool], Array], state: State) -> State:
    """Return the state with `function(array, is_weights)` of each array that has the rows last."""

    def each(tree: Any) -> Any:
        return jax.tree.map(lambda x: function(x, False), tree)

    def shared_or_each(bandwidth: Any) -> Any:
        return bandwidth if bandwidth is None or bandwidth.shape[-1] == 1 else each(bandwidth)

    def of_sample(sample: Sample) -> Sample:
        return sample._replace(at=each(sample.at), weights=function(sample.weights, True))

    kernels, source = state.estimate.kernels, state.source
    kernels = of_sample(kernels.sample).with_bandwidth(shared_or_each(kernels.bandwidth))
    if source is not None:
        sample, recorded, size = source.rows
        rows = Rows(of_sample(sample), recorded._replace(at=each(recorded.at)), size)
        source = source._replace(rows=rows, bandwidth=shared_or_each(source.bandwidth))
    return state._replace(estimate=state.estimate._replace(kernels=kernels), source=source)


def _with_length(state: State, length: int) -> State:
    """Return the state with its rows cut or padded to this length, unless a mesh has set that."""
    if state.estimate.kernels.row_mesh.mesh is not None:
        return state
    return _map_rows(lambda x, absent: padding.resized(x, length, absent), state)


def _on_mesh(state: State) -> State:
    """Return the state with its rows split over the mesh, and the rest on every device."""
    row_mesh, mark = state.estimate.kernels.row_mesh, cast(Array, object())
    if row_mesh.mesh is None:
        return state
    return jax.tree.map(
        lambda x, marked: row_mesh.split(x) if marked is mark else row_mesh.replicate(x),
        state,
        _map_rows(lambda *_: mark, state),
    )


def kept(state: State) -> State:
    """Return the state with the rows that a trace would have, and any table that it could have."""
    (rows, dimension), dtype = state.description.layout.shape, state.valid.dtype
    state = _on_mesh(_with_length(state, padding.stored_length(rows, traced=True)))
    has_kernels, estimate = state.warp is None or state.warp.flat is not None, state.estimate
    tabled = has_kernels and state.description.method == "fast" and table.holds(estimate.kernels)
    if not tabled or estimate.resolved is not None:
        return state
    put = partial(estimate.kernels.row_mesh.beside, state.valid)
    values = estimate.table or put(table.blank(rows, dimension, dtype))
    resolved = put(np.full(state.valid.shape, estimate.table is not None, dtype))
    return state._replace(estimate=estimate._replace(table=values, resolved=resolved))


def settled(state: State) -> State:
    """Return the state with the table or the exact sums alone, if it is known which answers."""
    estimate = state.estimate
    if (resolved := concrete(estimate.resolved)) is None or resolved.ndim:
        return state
    values = estimate.table if resolved > 0 else None
    return state._replace(estimate=estimate._replace(table=values, resolved=None))


def padded(state: State) -> State:
    """Return the state with its rows padded to a shared length, and without a table that failed."""
    length = padding.stored_length(state.description.layout.rows, traced=False)
    with jax.enable_x64(state.description.double):
        return _with_length(settled(state), length)
