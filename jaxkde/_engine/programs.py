"""Compiling so that a first call is quick.

On a CPU, compiling takes some 15 ms for each loop of a program, however little the loop does.
These decorators are `jax.jit` with options that lower that, where later calls do not pay for it.
Only an outermost `jit` takes options, so under a trace they are plain.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

Function = TypeVar("Function", bound=Callable[..., Any])
Static = str | tuple[str, ...]

# More pieces than cores gain nothing, and each piece takes memory maps of its own.
_PIECES = {"xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32)}
# The default is half of it. Where a CPU has vectors so wide, they save a quarter of a loop's time.
PLAIN = {**_PIECES, "xla_cpu_prefer_vector_width": 512}
# XLA's older emitters take half the time. JAX 0.11 no longer has them.
_OLDER = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
# The usual order of work holds many arrays of the rows' length at once.
_FRUGAL = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
QUICK = {**PLAIN, **_OLDER, **_FRUGAL, "xla_backend_optimization_level": 1}
QUICKEST = {**QUICK, "xla_backend_optimization_level": 0}
# Unoptimised code takes a few milliseconds for so many kernels, or for arrays of so many numbers.
_FEW_KERNELS = 2**16
_FEW_NUMBERS = 8192

with jax.ensure_compile_time_eval():
    _UNTRACED = get_opaque_trace_state()


def is_tracing() -> bool:
    return get_opaque_trace_state() != _UNTRACED


def compiled(function: Function, static: Static, choose: Callable[..., dict]) -> Function:
    """`choose` gives the options for a call's arguments."""
    nested = jax.jit(function, static_argnames=static)
    outermost = {
        id(each): jax.jit(function, static_argnames=static, compiler_options=each)
        for each in (PLAIN, QUICK, QUICKEST)
    }

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        # The optimisation level would reach an accelerator's code too.
        if is_tracing() or jax.default_backend() != "cpu":
            return nested(*arguments)
        return outermost[id(choose(*arguments))](*arguments)

    return cast(Function, run)


def for_kernels(count: int) -> dict:
    return QUICKEST if count <= _FEW_KERNELS else PLAIN


def program(
    function: Function, static: Static = (), kernels: Callable[..., int] | None = None
) -> Function:
    """For loops over pairs, which need the best code unless they evaluate few `kernels`."""
    return compiled(function, static, lambda *a: for_kernels(kernels(*a)) if kernels else PLAIN)


def light_program(function: Function, static: Static = ()) -> Function:
    """For many short loops beside simple long ones."""
    return compiled(function, static, lambda *_: QUICK)


def brief_program(function: Function, static: Static = ()) -> Function:
    """For short loops alone, which a fit runs once: they are never worth optimising."""
    return compiled(function, static, lambda *_: QUICKEST)


def bookkeeping(function: Function, static: Static = ()) -> Function:
    """For work in proportion to the arguments, which is not worth optimising if they are tiny."""

    def choose(*arguments: Any) -> dict:
        return QUICKEST if max(map(np.size, jax.tree.leaves(arguments))) <= _FEW_NUMBERS else QUICK

    return compiled(function, static, choose)
