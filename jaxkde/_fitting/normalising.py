"""From kernels to a normalised estimate, by either engine."""

import math
from functools import partial

import jax
from jaxtyping import Array

from jaxkde._engine import estimate
from jaxkde._engine.binned import table
from jaxkde._engine.estimate import Adapt, Estimate
from jaxkde._engine.sample import Kernels
from jaxkde._input.checks import warn
from jaxkde._jax.compiling import in_steps
from jaxkde._jax.tracing import if_known

# Up to here, an exact sum at as many points as there are rows takes well under a second.
EXACT_ROWS = 20_000


@if_known
def _require_mass(log_normalizer: Array) -> None:
    if jax.device_get(log_normalizer) == -math.inf:
        raise ValueError(
            'Every row of data lies on a bound, so with on_bound="keep" the estimate has no mass. '
            'Use on_bound="inside", or widen the bounds.'
        )


@partial(in_steps, static="method")
def normalise(kernels: Kernels, method: str, adapt: Adapt | None) -> Estimate:
    """With a warning where the fast engine falls short."""
    dimension, rows = kernels.at.u.shape
    if method == "exact" or dimension > table.MAX_DIMENSION:
        result = estimate.summed(kernels)
    else:
        result, error = estimate.tabled(kernels, adapt)
        if error > table.DISTANCE[dimension] and (result.table is not None or rows > EXACT_ROWS):
            warn(
                f"The fast engine is at an L1 distance of about {error:.1g} from the exact "
                "estimate, since it bins the rows, and the bandwidths of those that lie far from "
                'the others depend on just where they are. For exact sums, pass method="exact".'
            )
        if result.table is None and rows > EXACT_ROWS:
            warn(
                "No grid resolves this density: its kernels are too narrow or too unequal for "
                'the spread of the data, or on_bound="keep" left values on a bound. It will be '
                "evaluated by exact sums, at a cost of rows times points."
            )
    _require_mass(result.log_normalizer)
    return result
