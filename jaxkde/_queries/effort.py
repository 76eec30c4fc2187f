"""Which queries gain by the compiler's best code: those whose time goes into sums of kernels."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxkde._backend import staging
from jaxkde._backend.blocks import shortcut_if
from jaxkde._backend.compiling import compiled, in_steps
from jaxkde._backend.tracing import is_traced
from jaxkde._models.interface.density import Density
from jaxkde._models.shapes import slot_widths, without_slots

# What is asked only once of a fit repays the best code if it sums over so many rows.
_MANY_ROWS = 8192
# On fewer points, unused slots for point masses cost under a millisecond.
_MANY_POINTS = 8192


def _is_hot(fitted: Density, *_: Any) -> bool:
    return fitted.model.summed_terms > 0


def _is_hot_for_one_run(fitted: Density, *_: Any) -> bool:
    return fitted.model.summed_terms >= _MANY_ROWS


Decorator = Callable[..., Callable[..., Any]]

query: Decorator = partial(compiled, hot=_is_hot)
"""Compile a function of a `Density` and further arguments."""
asked_once: Decorator = partial(compiled, hot=_is_hot_for_one_run)
"""Like `query`, for what is seldom asked twice of a fit."""


def at_many_points(ask: Callable[..., PyTree], fitted: Density, count: int, *more: Any) -> PyTree:
    """Return `ask(fitted, count, *more)` for so many points, as fast under a trace as outside it.

    A traced fit has slots for point masses whether it needs them or not, and they cost more than a
    table's lookup. So if there are many points, the query is compiled without them too.
    """
    is_few = jax.export.is_symbolic_dim(count) or count < _MANY_POINTS
    if is_few or not is_traced(slot_widths(fitted)):
        return ask(fitted, count, *more)
    return _with_or_without_slots(ask, fitted, count, more)


@partial(in_steps, static=("ask", "count"))
def _with_or_without_slots(
    ask: Callable[..., PyTree], fitted: Density, count: int, more: tuple
) -> PyTree:
    unused = ~jnp.stack([x.any() for x in slot_widths(fitted)]).any()
    return shortcut_if(
        unused, *(partial(ask, x, count, *more) for x in (without_slots(fitted), fitted))
    )


def pointwise(function: Callable[[Density, Any], PyTree]) -> Callable[[Density, Any], Any]:
    """Compile a function of a `Density` and points, which treats each point alone."""
    program = staging.pointwise(function, hot=_is_hot)

    def ask(fitted: Density, _: int, points: Any) -> PyTree:
        return program(fitted, points)

    @wraps(function)
    def run(fitted: Density, points: Any) -> PyTree:
        return at_many_points(ask, fitted, jax.tree.leaves(points)[0].shape[0], points)

    return run
