"""Rows with counts, as a bounded number of repeated rows that have the counts' exact weights.

A fit learns from repeated rows whether its values were rounded, and spreads them if so. That takes
several rows for each value, but never as many as a large count.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkde._backend.tracing import is_traced
from jaxkde._data.checks import require
from jaxkde._data.limits import MOST_COUNTED
from jaxkde._data.numbers import Numeric
from jaxkde._data.sample import StandFor
from jaxkde._data.weights import one_per_row

# The rows that a total is cut to: a hundred or more for each cell of a margin's histogram, ...
_MOST_ROWS = 2**17
# ... or so many for each distinct row, if that is more.
_REPEATS = 4


class Repeated(NamedTuple):
    rows: Numeric
    """The index of the given row that each repeats."""
    weights: Numeric
    stand_for: StandFor
    """All the repeats, however many were kept."""
    total: int | None
    """The sum of the counts, unless they are traced."""
    valid: Any


def repeated(counts: Any, weights: Numeric | None, rows: int, index: Any, dtype: Any) -> Repeated:
    """Return the repeats of so many `rows`, whose `weights` are each repeat's."""
    counts = one_per_row(counts, rows, index, "counts")
    library: Any = jnp if is_traced((counts, weights)) else np
    counts = counts if is_traced(counts) else np.asarray(jax.device_get(counts), float)
    rule = "counts must be whole numbers that are not negative. For importances, use weights"
    valid = require(lambda c: (c >= 0) & (c < np.inf) & (c == c.round()), counts, rule)
    most, total = max(_MOST_ROWS, _REPEATS * rows), counts.sum(dtype=float)
    valid &= require(lambda c: c > 0, counts.sum(), "counts must have a positive sum")
    rule = f"counts must add up to at most {MOST_COUNTED:g}. For importances, use weights"
    valid &= require(lambda c: c <= MOST_COUNTED, total, rule)
    own: Any = jnp if is_traced(counts) else np
    fewer = own.minimum(counts, own.floor(counts * ((most - rows) / total)) + 1)
    times = own.where(total <= most, counts, fewer)
    if is_traced(counts):
        times = jax.lax.stop_gradient(times)
        places: Any = jnp.repeat(
            jnp.arange(rows), times.astype(jnp.int32), total_repeat_length=most
        )
        present = jnp.arange(most) < times.sum()
    else:
        places, present = np.repeat(np.arange(rows), times.astype(int)), np.True_
    each = 1 if weights is None else weights if library is jnp else jax.device_get(weights)
    fractions = counts / total * each
    spread = library.where(present, (fractions / own.maximum(times, 1))[places], 0)
    size = total * fractions.sum() ** 2 / (fractions * each).sum()
    return Repeated(
        places,
        (spread / spread.max()).astype(dtype),
        StandFor(size.astype(dtype), (times / own.maximum(counts, 1))[places].astype(dtype)),
        None if is_traced(counts) else int(total),
        valid,
    )
