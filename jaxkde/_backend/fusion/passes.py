"""One pass over the pairs: several reductions along the same axis, as one fused kernel."""

import zlib
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from jaxkde._backend.fusion import formulas, loading
from jaxkde._backend.fusion.formulas import Term
from jaxkde._backend.fusion.inlining import CannotFuse, Values
from jaxkde._backend.loops import varying_as

# XLA stops fusing at 10,000 instructions, and would then store the pairs.
_MOST_OPERATIONS = 8000
# It also stops at 96 operands and results, of which each sum takes several while a kernel is being
# put together. A pass of 22 sums was fused, and one of 28 was not.
_MOST_SUMS = 12
# A load is a broadcast, a reshape and a slice of an operand.
_OPERATIONS_OF_A_LOAD = 4
# The number of classes that passes are hashed into, to keep the compiler from merging them.
_DISTINCT_PASSES = 4096


def _evaluate(terms: Sequence[Term], stored: Values, reduction: Any) -> list[Array]:
    """Return the terms for all pairs, in `Strips`. The first is 0 where a sum's are padded.

    XLA charges for a value once for each term that needs it, and would then rather store it. So
    each term is computed from its own copy of the loads. All the copies read the same addresses,
    and the code generator, which sees that, computes each value once.
    """
    needs = [(formulas.steps_of([term]), formulas.loads_of([term])) for term in terms]
    operations = sum(len(steps) + _OPERATIONS_OF_A_LOAD * len(loads) for steps, loads in needs)
    if operations > _MOST_OPERATIONS:
        raise CannotFuse("A pair takes too much work for one kernel.")
    pairs, (axis,) = reduction.invars[0].aval, reduction.params["axes"]
    strips = loading.Strips(pairs.shape, axis)
    arrays = {x: strips.of(stored[x.variable], x.axes) for x in formulas.loads_of(terms)}
    # A repeated term changes no maximum, but must be kept out of a sum.
    mask = formulas.Load(None, (axis,))
    if strips.missing and reduction.primitive.name == "reduce_sum":
        arrays[mask] = strips.of(jnp.ones(pairs.shape[axis], pairs.dtype), (axis,), "constant")
    # Two passes must not share a copy either, or XLA would merge what they have in common. Passes
    # of different formulas get different numbers of copies, which cost nothing.
    names = [reduction.primitive.name, *(step.primitive.name for own, _ in needs for step in own)]
    copies = len(terms) + zlib.crc32(" ".join(names).encode()) % _DISTINCT_PASSES
    readers = loading.readers(arrays, strips.shape, copies)

    def evaluate(copy: int) -> Array:
        steps, loads = needs[copy]
        values: Values = {load: varying_as(readers[load](copy), pairs) for load in loads}

        def value(term: Term) -> Array:
            if isinstance(term, np.ndarray):
                return varying_as(jax.lax.broadcast(term, strips.shape), pairs)
            return values[term]

        for step in steps:
            values[step] = step.primitive.bind(*map(value, step.operands), **step.params)
        return value(terms[copy])

    first, *others = map(evaluate, range(len(terms)))
    return [first * varying_as(readers[mask](0), pairs) if mask in arrays else first, *others]


def reduce_one(equation: JaxprEqn, term: Term, stored: Values) -> Array:
    """Return the result of a reduction, whose operand is this term."""
    (array,) = _evaluate([term], stored, equation)
    of_strips = equation.primitive.bind(array, **equation.params | {"axes": (array.ndim - 1,)})
    # The barrier keeps XLA from joining the two reductions again.
    of_strips = jax.lax.optimization_barrier(of_strips)
    return equation.primitive.bind(of_strips, **equation.params | {"axes": (0,)})


def _add_products(a: Sequence[Array], b: Sequence[Array]) -> list[Array]:
    """Add two lists of sums, each of which is held as a factor and what it multiplies."""
    return [jnp.ones_like(a[0]), *(a[0] * x + b[0] * y for x, y in zip(a[1:], b[1:], strict=True))]


def add_up(equations: Sequence[JaxprEqn], terms: Sequence[Term], stored: Values) -> list[Array]:
    """Return the results of sums along the same axis, from one pass for each common factor.

    The factor is multiplied in as the terms are added, so that its formula stands only once.
    """
    pairs: Any = equations[0].invars[0].aval
    sums: dict[int, Array] = {}
    for factor, quotients in formulas.factorise(terms, pairs.dtype, _MOST_SUMS):
        if len(quotients) == 1:
            sums |= {k: reduce_one(equations[k], terms[k], stored) for k in quotients}
            continue
        arrays = _evaluate([factor, *quotients.values()], stored, equations[0])
        zeros = [np.zeros((), pairs.dtype)] * len(arrays)
        scale, *totals = jax.lax.reduce(arrays, zeros, _add_products, (pairs.ndim,))
        sums |= {k: (scale * total).sum(axis=0) for k, total in zip(quotients, totals, strict=True)}
    return [sums[k] for k in range(len(terms))]
