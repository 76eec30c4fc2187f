"""The one way to compile: `jax.jit`, with as much effort as a program's work repays.

On a CPU, the best code takes twice as long to compile, and only `hot` loops gain by it. Only an
outermost `jit` takes options, so under a trace `compiled` is plain.
"""

import functools
import inspect
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxkde._jax.tracing import is_traced, is_tracing

Result = TypeVar("Result")
Static = str | tuple[str, ...]
Options = dict[str, Any]

_BEST: Options = {
    # More pieces than cores gain nothing, and each piece takes memory maps of its own.
    "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),
    # The default is half of it. Vectors so wide, where there are any, save a quarter of the time.
    "xla_cpu_prefer_vector_width": 512,
}
_QUICK: Options = _BEST | {
    "xla_backend_optimization_level": 1,
    # XLA's older emitters take half the time.
    "xla_cpu_use_fusion_emitters": False,
    # The usual order of work holds many arrays of the rows' length at once.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
_QUICKEST: Options = _QUICK | {"xla_backend_optimization_level": 0}
# If its average operation computes fewer numbers, a program runs some fifty times unoptimised
# before it has lost the time that optimising takes.
_SHORT_LOOP = 23_000
# The share of a program's numbers that its `hot` parts must compute, to repay the best code.
_HOT_SHARE = 0.6
# With so many hot numbers for each operation, one or two runs repay it.
_LONG_LOOP = 1e7
# A loop of unknown length is a search, which takes about so many steps.
_USUAL_STEPS = 8
_HOT_NAMES: set[str] = set()
_REFUSED: set[str] = set()


def _work(jaxpr: Jaxpr, is_hot: bool) -> np.ndarray:
    """The operations to compile, the numbers that they compute, and those of them that are hot."""
    total = np.zeros(3)
    for equation in jaxpr.eqns:
        params, size = equation.params, sum(getattr(x.aval, "size", 0) for x in equation.outvars)
        within = is_hot or params.get("name") in _HOT_NAMES
        inner = [_work(each, within) for each in jaxprs_in_params(params)]
        steps = params.get("length", _USUAL_STEPS if equation.primitive.name == "while" else 1)
        total += np.sum(inner, axis=0) * [1, steps, steps] if inner else [1, size, size * is_hot]
    return total


def _options_for(name: str, jaxpr: Jaxpr, once: bool) -> Options:
    operations, numbers, hot_numbers = _work(jaxpr, name in _HOT_NAMES)
    repaid = hot_numbers > max(_HOT_SHARE * numbers, once * _LONG_LOOP * operations)
    optimised = _BEST if repaid else _QUICK
    options = optimised if numbers > _SHORT_LOOP * operations else _QUICKEST
    return {option: value for option, value in options.items() if option not in _REFUSED}


def _is_refused(option: str) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({option: _QUICKEST[option]})
    except jax.errors.JaxRuntimeError:
        return True
    return False


def compiled(
    function: Callable[..., Result], static: Static = (), once: bool = False
) -> Callable[..., Result]:
    """Arguments go by position. `static` names those that are no arrays.

    What is asked `once` of a fit repays the best code only if it runs for long.
    """
    nested = jax.jit(function, static_argnames=static)
    programs: dict[Any, Callable[..., Result]] = {}
    parameters = list(inspect.signature(function).parameters)
    fixed = {parameters.index(name) for name in ([static] if isinstance(static, str) else static)}

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        # The optimisation level would reach an accelerator's code too.
        if is_tracing() or jax.default_backend() != "cpu":
            return nested(*arguments)
        leaves, tree = jax.tree.flatten([x for k, x in enumerate(arguments) if k not in fixed])
        constants = [x for k, x in enumerate(arguments) if k in fixed]
        key = tree, *constants, *(getattr(x, "shape", ()) for x in leaves)
        if key in programs:
            return programs[key](*arguments)
        options = _options_for(function.__name__, nested.trace(*arguments).jaxpr.jaxpr, once)
        program = jax.jit(function, static_argnames=static, compiler_options=options)
        try:
            result = program(*arguments)
        except jax.errors.JaxRuntimeError:
            # XLA's options come and go between its releases, so the first program is their probe.
            if not (refused := set(filter(_is_refused, options))):
                raise
            _REFUSED.update(refused)
            return run(*arguments)
        programs[key] = program
        return result

    return run


def hot(function: Callable[..., Result]) -> Callable[..., Result]:
    """`compiled`, for a long chain of arithmetic: the best code is several times as fast on it."""
    _HOT_NAMES.add(function.__name__)
    return compiled(function)


def in_steps(function: Callable[..., Result], static: Static = ()) -> Callable[..., Result]:
    """For a sequence of `compiled` steps, between which the host may look at their results.

    With traced arguments it cannot, and they are one program. An eager `vmap` or `grad` would
    otherwise compile each loop and conditional between them anew, on every call.
    """
    whole = jax.jit(function, static_argnames=static)

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        return (whole if is_traced(arguments) else function)(*arguments)

    return run
