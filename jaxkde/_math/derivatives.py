"""Derivatives of kernels, and of what a search has found. No gradient goes through a search."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree

from jaxkde._jax.loops import map_axes
from jaxkde._jax.rules import Function, with_custom_jvp
from jaxkde._math import triangular
from jaxkde._math.tensor import matmul
from jaxkde._math.unit import Unit, safe_divide

Objective = Callable[[Any, Float[Array, " d"]], Array]
"""Of its parameters and a position."""


def _step(at: Any, tangent: Any) -> Array | None:
    if all(isinstance(part, SymbolicZero) for part in jax.tree.leaves(tangent)):
        return None
    if not isinstance(at, Unit):
        return tangent
    du, dv = (0 if isinstance(side, SymbolicZero) else side for side in tangent)
    return jnp.where(at.u <= at.v, du, -dv)


def with_partials(terms: Function) -> Callable[[Function], Function]:
    """For an elementwise function, whose tangent is the sum of `terms(*arguments, *their steps)`.

    A step is None if its argument stands still. A point's is read from the end that has the digits.
    """

    def rule(value: Array, primals: Any, tangents: Any) -> Array:
        return sum(terms(*primals, *map(_step, primals, tangents)), jnp.zeros_like(value))

    return with_custom_jvp(rule, symbolic_zeros=True)


def _as_function(function: Function, _: Array, primals: Any, tangents: Any) -> Array:
    return jax.jvp(function, primals[1:], tangents[1:])[1]


@with_custom_jvp(_as_function, static=1, searches=True)
def result_of(function: Function, found: Array, *arguments: PyTree) -> Array:
    """What was `found` by other means, with the derivatives of `function(*arguments)`."""
    return found


def _implicit_root_jvp(increasing: Function, x: Array, primals: Any, tangents: Any) -> Array:
    _, slope = jax.jvp(partial(increasing, primals[0]), (x,), (jnp.ones_like(x),))
    _, change = jax.jvp(lambda parameters: increasing(parameters, x), primals[:1], tangents[:1])
    return -change * safe_divide(1, slope)


@with_custom_jvp(_implicit_root_jvp, static=1, searches=True)
def root(increasing: Function, parameters: PyTree, found: Array) -> Array:
    """The zeros that were `found` of an elementwise function, moving with its parameters."""
    return found


def _implicit_optimum_jvp(
    value: Objective, slopes: Objective, step: float, position: Array, primals: Any, tangents: Any
) -> Array:
    parameters, _, held = primals
    eye = np.eye(len(position), dtype=position.dtype)
    around = position + np.concatenate([eye, -eye]) * jnp.where(held, 0, step)

    def across(function: Objective, parameters: PyTree) -> Array:
        ahead, behind = jnp.split(map_axes(partial(function, parameters), around), 2)
        return (ahead - behind) * (0.5 / step)

    bend = across(slopes, parameters)
    _, pull = jax.jvp(partial(across, value), (parameters,), tangents[:1])
    free = jnp.where(held | held[:, None], eye, (bend + bend.T) / 2)
    dragged = jnp.where(held, tangents[1], 0)
    return dragged - triangular.solve(free, pull + matmul(bend, dragged))


@with_custom_jvp(_implicit_optimum_jvp, static=3, searches=True)
def optimum(
    value: Objective, slopes: Objective, step: float, parameters: PyTree, found: Array, held: Array
) -> Float[Array, " d"]:
    """The position that was `found`, moving with the optimum. Where `held`, it keeps its own way.

    Differences over this `step` make a third of the program that second derivatives would.
    """
    return found
