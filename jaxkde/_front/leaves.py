"""A fit as JAX's transforms see it: of one type, whether it was made eagerly or under a trace.

An eager fit pads its rows further, and drops a table that it cannot use. A `scan` that refits its
carry needs both kinds alike, so the eager one is brought to the traced form when it is flattened.
"""

from functools import partial

import jax
import numpy as np

from jaxkde._engine.binned import table
from jaxkde._front.state import Description, State
from jaxkde._input import padding
from jaxkde._input.checks import is_traced


def _as_if_traced(state: State, description: Description) -> State:
    (rows, dimension), estimate = description.layout.shape, state.estimate
    if estimate.mixture.engine.mesh is None:
        length = padding.stored_length(rows, traced=True)
        state = state.map_rows(lambda x: padding.first_columns(x, length))
    has_kernels = state.warp is None or state.warp.flat is not None
    if has_kernels and description.method == "fast" and dimension <= table.MAX_DIMENSION:
        dtype, resolved = state.validity.dtype, estimate.resolved
        put = partial(estimate.mixture.engine.beside, state.validity)
        values = estimate.table or put(table.blank(rows, dimension, dtype))
        if resolved is None:
            resolved = put(np.array(estimate.table is not None, dtype))
        state = state._replace(estimate=state.estimate._replace(table=values, resolved=resolved))
    return state


def as_if_traced(state: State, description: Description) -> State:
    if is_traced(state):
        return _as_if_traced(state, description)
    with jax.ensure_compile_time_eval(), jax.enable_x64(description.double):
        return _as_if_traced(state, description)
