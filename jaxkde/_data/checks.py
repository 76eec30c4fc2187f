"""Checking values: an error where they are concrete, and a NaN factor under a trace."""

import os
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxkde._backend.tracing import is_traced

Name = str | int
Names = tuple[Name, ...] | None

ENABLE_X64 = 'use float64 with jax.config.update("jax_enable_x64", True)'
_PACKAGE = str(Path(__file__).parents[1]) + os.sep


class KDEWarning(UserWarning):
    """The result is valid, but may not be what was wanted."""


def warn(message: str) -> None:
    """Warn from the line that called into the package."""
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, KDEWarning, stacklevel=level)


def require_at_hand(tree: PyTree, purpose: str) -> None:
    arrays = [x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array) and not is_traced(x)]
    if not all(x.is_fully_addressable or x.is_fully_replicated for x in arrays):
        raise ValueError(
            f"This process holds only a part of the fit's rows. {purpose}, first call "
            "whole = jax.experimental.multihost_utils.process_allgather(kde, tiled=True) "
            "in every process, and then use that in one of them."
        )


def column(names: Names, axis: int) -> str:
    return f"column {axis if names is None else names[axis]!r}"


def require(holds: Callable[[Any], Any], value: Any, rule: str) -> Any:
    """Return whether `holds(value)` everywhere. If it is known not to, raise the `rule`."""
    # Concrete values are checked even when some caller is being traced.
    with jax.ensure_compile_time_eval():
        good = holds(value)
        throughout = good.all()
    if is_traced(throughout):
        return throughout
    if not jax.device_get(throughout):
        # Counted on the host, whose integers cannot overflow.
        count, one = np.size(good) - np.count_nonzero(jax.device_get(good)), np.size(value) == 1
        detail = f"got {np.ravel(value)[0]:g}" if one else f"{count} of {np.size(value)} are not"
        raise ValueError(f"{rule}; {detail}.")
    return True


def require_above(value: Any, floor: float, argument: str) -> Any:
    return require(
        lambda x: (x > floor) & (x < np.inf),
        value,
        f"{argument} must be finite and above {floor:g}",
    )


def require_option(value: object, options: Sequence[str], argument: str) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(
            f"{argument} must be one of {', '.join(map(repr, options))}; got {value!r}."
        )


def nan_unless(valid: Any, dtype: Any) -> Float[Array, "..."]:
    """Return 1 where valid and NaN elsewhere. As a factor, that reaches gradients too."""
    if valid is True:
        return jax.device_put(np.ones((), dtype))
    return jnp.where(valid, jnp.ones((), dtype), jnp.nan)


def nan_unless_mass(mass: Array) -> Float[Array, ""]:
    return nan_unless((mass > 0) & (mass <= 1), mass.dtype)
