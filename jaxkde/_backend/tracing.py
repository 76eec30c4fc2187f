"""Telling concrete values, which the host can read, from those of a JAX trace."""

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
    """Return whether the caller runs under a transformation such as `jit`, `vmap` or `grad`."""
    return get_opaque_trace_state() != _UNTRACED


def is_traced(tree: PyTree) -> bool:
    """Return whether any leaf of the tree is a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def concrete(tree: PyTree, otherwise: Any = None) -> Any:
    """Return the tree's values on the host, or `otherwise` if any of them is traced."""
    return otherwise if is_traced(tree) else jax.device_get(tree)


def if_concrete(check: Callable[..., None]) -> Callable[..., None]:
    """Return a check, for a warning or an error, that is skipped if any argument is traced."""

    @functools.wraps(check)
    def run(*arguments: Any) -> None:
        if not is_traced(arguments):
            check(*arguments)

    return run
