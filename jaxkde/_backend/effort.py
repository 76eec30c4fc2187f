"""The options that XLA compiles a program with on a CPU, where a first call is mostly compiling.

Optimising a little takes three times as long as not at all, and the best code twice as long again.
A program states whether it is hot, and so gains by the best code. No program is optimised unless
its loops are long enough to repay that.
"""

import os
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.extend.mlir.passmanager import PassManager

Options = dict[str, Any]

_LEVEL = "xla_backend_optimization_level"
_BEST: Options = {
    # More pieces than cores gain nothing, and each piece takes memory maps of its own.
    "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),
    # The default is half of it. Vectors so wide, where there are any, save a quarter of the time.
    "xla_cpu_prefer_vector_width": 512,
}
_QUICK: Options = _BEST | {
    _LEVEL: 1,
    # XLA's older emitters take half the time.
    "xla_cpu_use_fusion_emitters": False,
    # The usual order of work holds many arrays of the rows' length at once.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
# If its average operation computes fewer numbers, a program runs some fifty times unoptimised
# before it has lost the time that optimising takes.
_SHORT_LOOP = 23_000
# A caller who sets `jax_disable_most_optimizations` runs a program so many times less often.
_FEWER_RUNS = 8
# A loop of unknown length is a search, which takes about so many steps.
_USUAL_STEPS = 8
_refused: set[str] = set()


def _work(jaxpr: Jaxpr) -> np.ndarray:
    """Return the number of operations to compile, and the count of numbers that they compute."""
    total = np.zeros(2)
    for equation in jaxpr.eqns:
        params, size = equation.params, sum(getattr(x.aval, "size", 0) for x in equation.outvars)
        inner = [_work(each) for each in jaxprs_in_params(params)]
        steps = params.get("length", _USUAL_STEPS if equation.primitive.name == "while" else 1)
        total += np.sum(inner, axis=0) * [1, steps] if inner else [1, size]
    return total


def options_for(jaxpr: Jaxpr, hot: bool) -> Options:
    """Return a program's options. Any but the level of optimisation yields to `XLA_FLAGS`."""
    operations, numbers = _work(jaxpr)
    hasty = jax.config.values.get("jax_disable_most_optimizations", False)
    if numbers <= _SHORT_LOOP * operations * (_FEWER_RUNS if hasty else 1):
        options = _QUICK | {_LEVEL: 0}
    else:
        options = _BEST if hot and not hasty else _QUICK
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: x for name, x in options.items() if name == _LEVEL or f"--{name}" not in flags}


def strip_locations(lowered: jax.stages.Lowered) -> None:
    """Remove each operation's name and place in the source, which are half of a program's size."""
    module: Any = lowered.compiler_ir()
    with module.context:
        PassManager.parse("builtin.module(strip-debuginfo)").run(module.operation)


def _is_refused(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return True
    return False


def compile_with(lowered: jax.stages.Lowered, options: Options) -> jax.stages.Compiled:
    """Return the executable, compiled with those of the options that this release of XLA knows."""
    options = {name: value for name, value in options.items() if name not in _refused}
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:
        # XLA's options come and go between its releases, so the first program is their probe.
        if not (refused := {name for name, x in options.items() if _is_refused(name, x)}):
            raise
        _refused.update(refused)
        return compile_with(lowered, options)
