"""Descending a smooth objective of about unit curvature, inside one compiled loop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from jaxkde._math.kernel import is_double

Objective = Callable[[Float[Array, " d"]], Float[Array, ""]]

_MAX_STEPS = 100
# A first-order optimiser needs many more steps than L-BFGS.
_MAX_CALLER_STEPS = 1000
_LONGEST_STEP = 1.5


def _tolerance(dtype: Any) -> float:
    return 1e-10 if is_double(dtype) else 2e-3


def _improves(value: Array, gradient: Array, old_value: Array, old_gradient: Array) -> Array:
    # Close to the minimum, values differ by rounding alone and only slopes can be trusted.
    level = value <= old_value + 1000 * jnp.finfo(value.dtype).eps * jnp.abs(value)
    return (value <= old_value) | (level & (jnp.abs(gradient).max() < jnp.abs(old_gradient).max()))


def _lbfgs(objective: Objective, start: Array) -> tuple[Array, Array, Array]:
    """L-BFGS with step halving: the end, the gradient there, and the evaluations spent.

    optax's own line searches would compile the objective twice more.
    """
    tolerance = _tolerance(start.dtype)
    preconditioner = optax.scale_by_lbfgs(memory_size=2 + len(start))

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        best, move, count = carry
        position, value, old_gradient, state = best
        trial = position + move
        trial_value, gradient = jax.value_and_grad(objective)(trial)
        direction, state = preconditioner.update(gradient, state, trial)
        # Where the objective is concave the preconditioner points uphill: turn it round.
        direction *= -jnp.sign((direction * gradient).sum())
        direction /= jnp.maximum(jnp.abs(direction).max() / _LONGEST_STEP, 1)
        better = _improves(trial_value, gradient, value, old_gradient)
        accepted = (trial, trial_value, gradient, state), direction
        best, move = optax.tree.where(better, accepted, (best, move / 2))
        return best, move, count + 1

    def unfinished(carry: tuple[Any, ...]) -> Array:
        (_, _, gradient, _), move, count = carry
        steep = (jnp.abs(gradient).max() > tolerance) | (jnp.abs(move).max() > 0.05)
        return (count == 0) | (steep & (jnp.abs(move).max() > tolerance / 4) & (count < _MAX_STEPS))

    far = jnp.full_like(start, jnp.inf)
    first = (start, far[0], far, preconditioner.init(start)), jnp.zeros_like(start), jnp.int32(0)
    (position, _, gradient, _), _, count = jax.lax.while_loop(unfinished, step, first)
    return position, gradient, count


def _with(
    optimizer: optax.GradientTransformation, objective: Objective, start: Array
) -> tuple[Array, Array, Array]:
    """Like `_lbfgs`, with the caller's optimiser. The end is the best point that it saw."""
    tolerance = max(_tolerance(start.dtype), 1e-6)
    update = optax.with_extra_args_support(optimizer).update

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        best, position, state, count = carry
        value, gradient = jax.value_and_grad(objective)(position)
        better = _improves(value, gradient, *best[1:])
        best = optax.tree.where(better, (position, value, gradient), best)
        move, state = update(
            gradient, state, position, value=value, grad=gradient, value_fn=objective
        )
        return best, position + move, state, count + 1

    def unfinished(carry: tuple[Any, ...]) -> Array:
        (_, _, gradient), position, _, count = carry
        steep = jnp.abs(gradient).max() > tolerance
        return steep & jnp.isfinite(position).all() & (count < _MAX_CALLER_STEPS)

    far = jnp.full_like(start, jnp.inf)
    first = (start, far[0], far), start, optimizer.init(start), jnp.int32(0)
    (position, _, gradient), _, _, count = jax.lax.while_loop(unfinished, step, first)
    return position, gradient, count


def descend(
    objective: Objective, start: Float[Array, " d"], optimizer: optax.GradientTransformation | None
) -> tuple[Float[Array, " d"], Bool[Array, ""], Int[Array, ""]]:
    """The minimiser, whether its gradient vanished, and the number of steps."""
    position, gradient, steps = (
        _lbfgs(objective, start) if optimizer is None else _with(optimizer, objective, start)
    )
    return position, jnp.abs(gradient).max() < (1e-5 if is_double(start.dtype) else 0.02), steps
