"""The parts of a summary, which are joined as a binary counter carries.

So a row is thinned only as often as the count doubles, and time is linear. A part with the fraction
`f` of all the rows keeps `size * f**(1/3)` of them. The small parts then cost little to join, add
little noise, and together hold under five times the size.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkde._data.numbers import Numeric
from jaxkde._data.streams.thinning import Weighted, thin

# However small its fraction, a part may keep this part of the size, for its rare values.
_LEAST_BUDGET = 1 / 16


class Part(NamedTuple):
    """Weighted rows that stand for `count` consecutive rows of a stream."""

    values: Numeric
    """`(d, n)`, on the host or on a device. A label is its place in the summary's list."""
    weights: Numeric
    """They add up to 1."""
    kept: Numeric
    """The probability that each had of being kept."""
    count: int  # type: ignore[assignment]
    log_total: float
    """Of the weights as they were given."""
    log_squares: float
    """Of the sum of their squares."""


def joined(parts: Sequence[Part]) -> Part:
    """Return the parts as one, which is on the host unless they are all on a device."""
    if len(parts) == 1:
        return parts[0]
    arrays: Any = [part[:3] for part in parts]
    on_device = all(isinstance(part.values, jax.Array) for part in parts)
    library, arrays = (jnp, arrays) if on_device else (np, jax.device_get(arrays))
    log_total, log_squares = np.logaddexp.reduce([part[4:] for part in parts]).tolist()
    factors = [math.exp(part.log_total - log_total) for part in parts]
    return Part(
        library.concatenate([values for values, *_ in arrays], axis=1),
        library.concatenate(
            [own * factor for (_, own, _), factor in zip(arrays, factors, strict=True)]
        ),
        library.concatenate([kept for *_, kept in arrays]),
        sum(part.count for part in parts),
        log_total,
        log_squares,
    )


def thinned(part: Part, budget: int, seed: int) -> Part:
    """Return the part with no more rows than the `budget`."""
    if len(part.weights) <= budget:
        return part
    values, weights, kept = thin(Weighted(*part[:3]), budget, seed)
    return part._replace(values=values, weights=weights / weights.sum(), kept=kept)


def carried(parts: Sequence[Part], size: int) -> tuple[Part, ...]:
    """Return the parts, joined until each has at least twice the count of the next, and thinned."""
    count = sum(part.count for part in parts)
    log_total = np.logaddexp.reduce([part.log_total for part in parts])

    def within_budget(part: Part, before: int) -> Part:
        if count <= size:
            return part
        fraction = max(part.count / count, math.exp(part.log_total - log_total))
        # In powers of two, so that a part is seldom thinned again, and a device compiles little.
        budget = max(2.0 ** round(math.log2(fraction) / 3), _LEAST_BUDGET) * size
        return thinned(part, max(int(budget), fewest_rows(part)), before + part.count)

    stack: list[Part] = []
    for part in parts:
        while stack and stack[-1].count < 2 * part.count:
            part = joined([stack.pop(), part])
        stack.append(within_budget(part, sum(earlier.count for earlier in stack)))
    return tuple(stack)


def fewest_rows(part: Part) -> int:
    """Return the least budget that leaves room beside the rows that must be kept."""
    return 16 * len(part.values)
