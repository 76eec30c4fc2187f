"""Flatten work on pairs into elementwise operations and reductions along one axis."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxprs_in_params
from jaxtyping import Array

# Each term of a product that is written out is a load for every pair. On an H100, 10 terms took
# 0.7 times as long as storing the result of a tiled matrix product, and 22 took 1.4 times as long.
_MOST_TERMS = 16
# The primitives that only call a program. A derivative rule is of no more use once this runs.
_CALLS = {"jit", "closed_call", "eval_jaxpr", "custom_jvp_call", "remat2", "checkpoint"}
REDUCTIONS = {"reduce_sum", "reduce_max", "reduce_min"}

Values = dict[Any, Any]
"""The array that each variable of a jaxpr stands for."""


class CannotFuse(Exception):
    """The program needs its pairs in memory, or is quicker with them there."""


def start(program: Any, arguments: Sequence[Any]) -> Values:
    """Return the values that a jaxpr, closed or not, starts from: its constants and arguments."""
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    return dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))


def read(values: Values, variables: Iterable[Any]) -> list[Any]:
    return [x.val if isinstance(x, Literal) else values[x] for x in variables]


def apply(equation: JaxprEqn, operands: Sequence[Any]) -> Sequence[Array]:
    """Return the results of one operation, as a list even if there is only one."""
    results = equation.primitive.bind(*operands, **equation.params)
    return results if equation.primitive.multiple_results else [results]


def touches_pairs(equation: JaxprEqn, pairs: int) -> bool:
    """Return whether an operation reads or writes an array of at least so many numbers."""
    return any(x.aval.size >= pairs for x in [*equation.invars, *equation.outvars])  # type: ignore[attr-defined]


def involves_pairs(equation: JaxprEqn, pairs: int) -> bool:
    """Return whether an operation, or any within it, `touches_pairs`."""
    within = (each for jaxpr in jaxprs_in_params(equation.params) for each in jaxpr.eqns)
    return touches_pairs(equation, pairs) or any(involves_pairs(each, pairs) for each in within)


def _product(a: Array, b: Array, dimension_numbers: Any, pairs: int) -> Array:
    """Return a `dot_general` as products and sums of arrays of pairs.

    Its axes are numbered as in `einsum`. Those that the pairs lack are written out, index by index.
    """
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    common = dict(zip((*summed_b, *batch_b), (*summed_a, *batch_a), strict=True))
    of_a, of_b = list(range(a.ndim)), [common.get(k, a.ndim + k) for k in range(b.ndim)]
    of_result = [*batch_a, *(axis for axis in of_a + of_b if axis not in common.values())]
    lengths = dict(zip(of_a + of_b, a.shape + b.shape, strict=True))

    def shape(axes: Sequence[int]) -> list[int]:
        return [lengths[axis] for axis in axes]

    of_pairs = next(axes for axes in (of_result, of_a, of_b) if math.prod(shape(axes)) >= pairs)
    short = [axis for axis in lengths if axis not in of_pairs]
    if math.prod(shape(short)) > _MOST_TERMS:
        raise CannotFuse("A matrix product has too many terms to write out.")

    def on_pairs(x: Array, axes: list[int], index: dict[int, int]) -> Array:
        places = [of_pairs.index(axis) for axis in axes if axis not in index]
        x = x[tuple(index.get(axis, slice(None)) for axis in axes)].transpose(np.argsort(places))
        return jax.lax.broadcast_in_dim(x, shape(of_pairs), sorted(places))

    indices = [dict(zip(short, index, strict=True)) for index in np.ndindex(*shape(short))]
    terms = [on_pairs(a, of_a, index) * on_pairs(b, of_b, index) for index in indices]
    if of_pairs is of_result:
        return reduce(operator.add, terms)
    along = [place for place, axis in enumerate(of_pairs) if axis in summed_a]
    left = short + [axis for axis in of_pairs if axis not in summed_a]
    sums = jnp.stack([term.sum(along) for term in terms]).reshape(shape(left))
    return sums.transpose([left.index(axis) for axis in of_result])


def _flat_results(equation: JaxprEqn, operands: list[Any], pairs: int) -> Sequence[Array]:
    """Return the results of one operation, by simpler ones if it would have the pairs stored."""
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        return _inline(params.get("jaxpr") or params["call_jaxpr"], pairs, *operands)
    if not involves_pairs(equation, pairs):
        return apply(equation, operands)
    if name == "optimization_barrier":
        return operands
    if name == "cond":
        branches = [_inline(branch, pairs, *operands[1:]) for branch in params["branches"]]
        return [jax.lax.select_n(operands[0], *cases) for cases in zip(*branches, strict=True)]
    if name == "dot_general":
        written_out = partial(_product, dimension_numbers=params["dimension_numbers"], pairs=pairs)
        return _inline(jax.make_jaxpr(written_out)(*operands), pairs, *operands)
    if name in REDUCTIONS and len(params["axes"]) > 1:
        # Along its last axis first, a total shares a pass with the sums for each point.
        *others, last = sorted(params["axes"])
        partly = equation.primitive.bind(*operands, **params | {"axes": (last,)})
        return [equation.primitive.bind(partly, **params | {"axes": tuple(others)})]
    return apply(equation, operands)


def _inline(program: Any, pairs: int, *arguments: Any) -> list[Array]:
    jaxpr, values = getattr(program, "jaxpr", program), start(program, arguments)
    for equation in jaxpr.eqns:
        results = _flat_results(equation, read(values, equation.invars), pairs)
        values.update(zip(equation.outvars, results, strict=True))
    return read(values, jaxpr.outvars)


def retrace(function: Callable[..., Any], program: ClosedJaxpr) -> ClosedJaxpr:
    """Return the jaxpr of a function that takes the same arguments as `program`."""
    return jax.make_jaxpr(function)(*program.in_avals)


def _without_repeats(program: ClosedJaxpr, *arguments: Any) -> list[Array]:
    """Run a flat program, with each distinct operation once. A derivative repeats many.

    The compiler would do that itself, but for the barrier before each pass.
    """
    values, done = start(program, arguments), {}
    for equation in program.jaxpr.eqns:
        operands = read(values, equation.invars)
        sources = [
            (x.aval, repr(x.val)) if isinstance(x, Literal) else id(operand)
            for x, operand in zip(equation.invars, operands, strict=True)
        ]
        key = equation.primitive, *equation.params.items(), *sources
        if key not in done:
            done[key] = apply(equation, operands)
        values.update(zip(equation.outvars, done[key], strict=True))
    return read(values, program.jaxpr.outvars)


def flatten(program: ClosedJaxpr, pairs: int) -> ClosedJaxpr:
    """Return the flat form of a program that works on arrays of so many pairs."""
    flat = retrace(partial(_inline, program, pairs), program)
    return retrace(partial(_without_repeats, flat), program)
