"""Whether values are at hand, or stand for those of a trace."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree

# The import itself may happen under a trace.
with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def is_tracing() -> bool:
    return get_opaque_trace_state() != _UNTRACED


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def concrete(tree: PyTree, otherwise: Any = None) -> Any:
    """The values on the host, or `otherwise` if they are traced."""
    return otherwise if is_traced(tree) else jax.device_get(tree)


def if_concrete(check: Callable[..., None]) -> Callable[..., None]:
    """For a warning or an error: it is left out if any argument is traced."""

    @functools.wraps(check)
    def run(*arguments: Any) -> None:
        if not is_traced(arguments):
            check(*arguments)

    return run
