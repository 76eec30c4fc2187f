"""Derivatives for what a search has found. No gradient goes through the search itself.

Only a gradient traces these rules. Each gets its value by calling its own function again, or the
second derivative would miss how that moves.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxkde._jax.loops import map_axes
from jaxkde._jax.promotion import usual_promotion
from jaxkde._jax.staging import whole
from jaxkde._math import triangular
from jaxkde._math.tensor import matmul
from jaxkde._math.unit import safe_divide

Objective = Callable[[Any, Float[Array, " d"]], Array]
"""Of its parameters and a position."""


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def result_of(function: Callable[..., Array], found: Array, *arguments: PyTree) -> Array:
    """What was `found` by other means, with the derivatives of `function(*arguments)`."""
    return found


@result_of.defjvp
@usual_promotion()
def _result_of_jvp(function: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    value = whole(partial(result_of, function), *primals)
    return value, jax.jvp(function, primals[1:], tangents[1:])[1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def root(rising: Callable[[Any, Array], Array], parameters: PyTree, found: Array) -> Array:
    """The zeros that were `found` of an elementwise function, moving with its parameters."""
    return found


@root.defjvp
@usual_promotion()
def _root_jvp(rising: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    parameters, x = primals[0], whole(partial(root, rising), *primals)
    _, slope = jax.jvp(partial(rising, parameters), (x,), (jnp.ones_like(x),))
    _, change = jax.jvp(lambda moved: rising(moved, x), (parameters,), tangents[:1])
    return x, -change * safe_divide(1, slope)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def optimum(
    value: Objective, slopes: Objective, step: float, parameters: PyTree, found: Array, held: Array
) -> Float[Array, " d"]:
    """The position that was `found`, moving with the optimum. Where `held`, it keeps its own way.

    Differences over this `step` make a third of the program that second derivatives would.
    """
    return found


@optimum.defjvp
@usual_promotion()
def _optimum_jvp(value: Any, slopes: Any, step: float, primals: Any, tangents: Any) -> Any:
    parameters, _, held = primals
    position = whole(partial(optimum, value, slopes, step), *primals)
    eye = np.eye(len(position), dtype=position.dtype)
    around = position + np.concatenate([eye, -eye]) * jnp.where(held, 0, step)

    def across(function: Objective, parameters: PyTree) -> Array:
        ahead, behind = jnp.split(map_axes(partial(function, parameters), around), 2)
        return (ahead - behind) * (0.5 / step)

    bend = across(slopes, parameters)
    _, pull = jax.jvp(partial(across, value), (parameters,), tangents[:1])
    free = jnp.where(held | held[:, None], eye, (bend + bend.T) / 2)
    dragged = jnp.where(held, tangents[1], 0)
    return position, dragged - triangular.solve(free, pull + matmul(bend, dragged))
