"""Custom derivatives: of kernels, from their partial derivatives, and of roots and optima.

The last two come from the implicit function theorem, so no gradient goes through a search's loop.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree

from jaxkde._backend.loops import map_axes
from jaxkde._backend.rules import Function, with_custom_jvp
from jaxkde._numerics import triangular
from jaxkde._numerics.tensor import matmul
from jaxkde._numerics.unit import Unit, safe_divide

Objective = Callable[[Any, Float[Array, " d"]], Array]
"""A function of its parameters and a position."""


def _scalar_tangent(at: Any, tangent: Any) -> Array | None:
    """Return one tangent for an array or a `Unit`, or None if it is a symbolic zero.

    A point's tangent is read from the end that has the digits.
    """
    if all(isinstance(part, SymbolicZero) for part in jax.tree.leaves(tangent)):
        return None
    if not isinstance(at, Unit):
        return tangent
    du, dv = (0 if isinstance(side, SymbolicZero) else side for side in tangent)
    return jnp.where(at.u <= at.v, du, -dv)


def with_partials(partials: Function) -> Callable[[Function], Function]:
    """Return a decorator that gives an elementwise function a JVP from its partial derivatives.

    `partials(*arguments, *their tangents)` yields each derivative times its tangent. A tangent is
    None if its argument is not differentiated.
    """

    def rule(value: Array, primals: Any, tangents: Any) -> Array:
        return sum(
            partials(*primals, *map(_scalar_tangent, primals, tangents)), jnp.zeros_like(value)
        )

    return with_custom_jvp(rule, symbolic_zeros=True)


def _jvp_of_function(function: Function, _: Array, primals: Any, tangents: Any) -> Array:
    return jax.jvp(function, primals[1:], tangents[1:])[1]


@with_custom_jvp(_jvp_of_function, static=1, searches=True)
def result_of(function: Function, found: Array, *arguments: PyTree) -> Array:
    """Return a value that was `found` by other means, with the derivatives of `function`."""
    return found


def _implicit_root_jvp(increasing: Function, x: Array, primals: Any, tangents: Any) -> Array:
    """Return dx = -(∂f/∂θ) dθ / (∂f/∂x), which keeps `f(θ, x)` at zero."""
    _, slope = jax.jvp(partial(increasing, primals[0]), (x,), (jnp.ones_like(x),))
    _, change = jax.jvp(lambda parameters: increasing(parameters, x), primals[:1], tangents[:1])
    return -change * safe_divide(1, slope)


@with_custom_jvp(_implicit_root_jvp, static=1, searches=True)
def root(increasing: Function, parameters: PyTree, found: Array) -> Array:
    """Return the zeros that were `found` of an elementwise function, with implicit derivatives."""
    return found


def _implicit_optimum_jvp(
    value: Objective, gradient: Objective, step: float, position: Array, primals: Any, tangents: Any
) -> Array:
    """Return dx = -H⁻¹ (∂²f/∂x∂θ) dθ, which keeps the gradient of `f(θ, x)` at zero."""
    parameters, _, held = primals
    eye = np.eye(len(position), dtype=position.dtype)
    around = position + np.concatenate([eye, -eye]) * jnp.where(held, 0, step)

    def central_difference(function: Objective, parameters: PyTree) -> Array:
        ahead, behind = jnp.split(map_axes(partial(function, parameters), around), 2)
        return (ahead - behind) * (0.5 / step)

    hessian = central_difference(gradient, parameters)
    _, mixed_partial = jax.jvp(partial(central_difference, value), (parameters,), tangents[:1])
    free = jnp.where(held | held[:, None], eye, (hessian + hessian.T) / 2)
    dragged = jnp.where(held, tangents[1], 0)
    return dragged - triangular.solve(free, mixed_partial + matmul(hessian, dragged))


@with_custom_jvp(_implicit_optimum_jvp, static=3, searches=True)
def optimum(
    value: Objective,
    gradient: Objective,
    step: float,
    parameters: PyTree,
    found: Array,
    held: Array,
) -> Float[Array, " d"]:
    """Return the optimum that was `found`, with its derivative by the implicit function theorem.

    A coordinate that is `held`, as by a bound, keeps the tangent that it came with. The Hessian and
    the mixed derivative are central differences over this `step`, which make a third of the program
    that second derivatives would.
    """
    return found
