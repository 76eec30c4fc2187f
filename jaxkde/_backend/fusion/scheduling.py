"""Order a flat program as passes over the pairs, with the work on single rows between them."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun
from jaxtyping import Array

from jaxkde._backend.fusion import formulas, inlining, passes
from jaxkde._backend.fusion.formulas import Load, Step, Term
from jaxkde._backend.fusion.inlining import REDUCTIONS, CannotFuse, Values, touches_pairs

# The operations that a pass can evaluate with the axes of the pairs in any order.
_ELEMENTWISE = {
    *("add", "add_any", "sub", "neg", "mul", "div", "abs", "sign", "max", "min", "clamp"),
    *("square", "integer_pow", "pow", "sqrt", "rsqrt", "exp", "expm1", "log", "log1p"),
    *("sin", "cos", "erf", "erfc", "logistic", "bessel_i0e", "bessel_i1e", "lgamma"),
    *("floor", "round", "is_finite", "convert_element_type", "select_n"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not"),
}
# These change only what JAX knows of an array.
_UNCHANGED = {"stop_gradient", "copy", "pvary"}


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [x for x in atoms if not isinstance(x, Literal)]


def _is_pass(equation: JaxprEqn, pairs: int) -> bool:
    return equation.primitive.name in REDUCTIONS and touches_pairs(equation, pairs)


def _rounds(jaxpr: Jaxpr, pairs: int) -> list[list[JaxprEqn]]:
    """Return the equations that the results need, grouped by how many passes precede them."""
    wanted, needed = set(_variables(jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if wanted.intersection(equation.outvars):
            needed.append(equation)
            wanted.update(_variables(equation.invars))
    depths: dict[Any, int] = {}
    rounds = defaultdict(list)
    for equation in reversed(needed):
        depth = max((depths.get(x, 0) for x in _variables(equation.invars)), default=0)
        depth += _is_pass(equation, pairs)
        depths.update(dict.fromkeys(equation.outvars, depth))
        rounds[depth].append(equation)
    return [rounds[depth] for depth in sorted(rounds)]


def _term(variable: Any, terms: Values, axes: Sequence[int]) -> Term:
    """Return what an operand is for each pair, if its axes become these axes of the pairs."""
    if isinstance(variable, Literal):
        return np.asarray(variable.val, variable.aval.dtype)  # type: ignore[attr-defined]
    if variable not in terms:
        lengths = zip(axes, variable.aval.shape, strict=False)
        return Load(variable, tuple(axis for axis, length in lengths if length > 1))
    stays = list(axes) == list(range(len(axes)))
    return terms[variable] if stays else formulas.moved(terms[variable], axes)


def _deferred(equation: Any, terms: Values, pairs: int) -> Term:
    """Return the formula, for one pair, of an operation on pairs."""
    name, params = equation.primitive.name, equation.params
    if any(x.aval.size >= pairs and x not in terms for x in _variables(equation.invars)):
        raise CannotFuse("An array as large as the pairs is an argument.")
    if name == "broadcast_in_dim":
        return _term(equation.invars[0], terms, params["broadcast_dimensions"])
    if name == "transpose":
        return _term(equation.invars[0], terms, np.argsort(params["permutation"]).tolist())
    if name not in _ELEMENTWISE | _UNCHANGED:
        raise CannotFuse(f"The pairs go through {name}, which is not elementwise.")
    operands = tuple(_term(x, terms, range(equation.outvars[0].aval.ndim)) for x in equation.invars)
    return operands[0] if name in _UNCHANGED else Step(equation.primitive, params, operands)


def _run_passes(reductions: Sequence[Any], terms: Values, stored: Values, pairs: int) -> None:
    """Store the reductions' results. Sums along the same axis share their passes."""
    sums = defaultdict(list)
    for equation in reductions:
        (operand,), (result,), axes = equation.invars, equation.outvars, equation.params["axes"]
        if operand not in terms or len(axes) != 1 or operand.aval.ndim < 2:
            raise CannotFuse("A large array is reduced that is no array of pairs.")
        if result.aval.size >= pairs:
            raise CannotFuse("A reduction leaves pairs.")
        if equation.primitive.name == "reduce_sum":
            sums[operand.aval, axes].append(equation)
        else:
            stored[result] = passes.reduce_one(equation, terms[operand], stored)
    for group in sums.values():
        results = passes.add_up(group, [terms[each.invars[0]] for each in group], stored)
        stored.update(zip([each.outvars[0] for each in group], results, strict=True))


def _run_loop(equation: Any, terms: Values, stored: Values, pairs: int) -> Sequence[Array]:
    """Return the results of the loop over blocks, with its body fused.

    Reverse mode moves what all blocks share out of the loop, even a broadcast over the pairs.
    Such an array is passed at its own size, and broadcast again within.
    """
    body, operands = equation.params["jaxpr"], inlining.read(stored | terms, equation.invars)
    avals, broadcasts = list(body.in_avals), {}
    if any(x.aval.size >= pairs for x in equation.outvars):
        raise CannotFuse("A loop carries pairs.")
    for k, (variable, term) in enumerate(zip(equation.invars, operands, strict=True)):
        if variable.aval.size < pairs:
            continue
        if variable not in terms or isinstance(term, Step) or variable.aval.shape != avals[k].shape:
            raise CannotFuse("A loop is given pairs.")
        is_load = isinstance(term, Load)
        operands[k] = jnp.squeeze(stored[term.variable]) if is_load else term
        broadcasts[k] = avals[k].shape, term.axes if is_load else ()
        avals[k] = jax.typeof(operands[k])

    def with_broadcasts(*arguments: Array) -> Sequence[Array]:
        wide = {k: jax.lax.broadcast_in_dim(arguments[k], *how) for k, how in broadcasts.items()}
        return jaxpr_as_fun(body)(*(wide.get(k, x) for k, x in enumerate(arguments)))

    fused = fuse(jax.make_jaxpr(with_broadcasts)(*avals), pairs)
    return equation.primitive.bind(*operands, **equation.params | {"jaxpr": fused})


def _run(program: ClosedJaxpr, pairs: int, *arguments: Array) -> list[Array]:
    stored = inlining.start(program, arguments)
    terms: Values = {}
    for equations in _rounds(program.jaxpr, pairs):
        _run_passes([each for each in equations if _is_pass(each, pairs)], terms, stored, pairs)
        for equation in equations:
            if not inlining.involves_pairs(equation, pairs):
                results = inlining.apply(equation, inlining.read(stored, equation.invars))
                stored.update(zip(equation.outvars, results, strict=True))
            elif equation.primitive.name == "scan":
                results = _run_loop(equation, terms, stored, pairs)
                stored.update(zip(equation.outvars, results, strict=True))
            elif not _is_pass(equation, pairs):
                terms[equation.outvars[0]] = _deferred(equation, terms, pairs)
    if terms.keys() & _variables(program.jaxpr.outvars):
        raise CannotFuse("An array of pairs is a result.")
    return inlining.read(stored, program.jaxpr.outvars)


def fuse(program: ClosedJaxpr, pairs: int) -> ClosedJaxpr:
    """Return a program with the same results that stores no array of so many `pairs`.

    Raises `CannotFuse` if there is none, or if the compiler would store them all the same.
    """
    return inlining.retrace(partial(_run, inlining.flatten(program, pairs), pairs), program)
