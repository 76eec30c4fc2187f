"""Minimising a smooth objective of about unit curvature, by BFGS or with optax, in one loop."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxkde._backend import loops
from jaxkde._backend.promotion import is_double
from jaxkde._numerics.tensor import where
from jaxkde._numerics.unit import is_positive

# Importing optax takes a twentieth of a first fit, so it waits for a search that uses it.
if TYPE_CHECKING:
    from optax import GradientTransformation as Optimizer
else:
    Optimizer = tuple

Objective = Callable[[Float[Array, " d"]], tuple[Float[Array, ""], Float[Array, " d"]]]
"""A function that returns its value and its gradient."""


class Descent(NamedTuple):
    position: Float[Array, " d"]
    value: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


Method = Callable[[Objective, Float[Array, " d"]], Descent]

_MAX_STEPS = 100
# A first-order optimiser needs many more steps than BFGS.
_MAX_CALLER_STEPS = 1000
_LONGEST_STEP = 1.5


def within(method: Method, objective: Objective, low: Array, high: Array, start: Array) -> Descent:
    """Return the minimum between `low` and `high` that an unconstrained `method` finds.

    The position is a sine of the method's variable, which makes each end a smooth minimum if the
    objective falls towards it. The sine is scaled to a slope of 1 at the start, away from the ends.
    """
    middle, half = (high + low) / 2, (high - low) / 2
    angle = jnp.arcsin(jnp.clip((start - middle) / half, -0.999, 0.999))
    stride = 1 / (half * jnp.maximum(jnp.cos(angle), 0.2))

    def folded(position: Array) -> tuple[Array, Array]:
        value, gradient = objective(middle + half * jnp.sin(angle + stride * position))
        return value, gradient * half * jnp.cos(angle + stride * position) * stride

    end = method(folded, jnp.zeros_like(start))
    return end._replace(position=middle + half * jnp.sin(angle + stride * end.position))


def _tolerance(dtype: Any) -> float:
    return 1e-10 if is_double(dtype) else 2e-3


def _is_stationary(gradient: Array) -> Array:
    return jnp.abs(gradient).max() < (1e-5 if is_double(gradient.dtype) else 0.02)


def _improves(value: Array, gradient: Array, old_value: Array, old_gradient: Array) -> Array:
    """Return whether a trial point is better than the best so far."""
    # Close to the minimum, values differ by rounding alone and only gradients can be trusted.
    level = value <= old_value + 1000 * jnp.finfo(value.dtype).eps * jnp.abs(value)
    return (value <= old_value) | (level & (jnp.abs(gradient).max() < jnp.abs(old_gradient).max()))


def _bfgs_update(inverse: Array, step: Array, change: Array) -> Array:
    """Return the inverse Hessian after a `step` that made this `change` in the gradient."""
    curvature, image = (step * change).sum(), (inverse * change).sum(axis=1)
    scaled_step = step / jnp.where(is_positive(curvature), curvature, 1)
    pull = scaled_step * (curvature + (image * change).sum()) / 2 - image
    update = scaled_step[:, None] * pull + pull[:, None] * scaled_step
    # Where the objective is concave there is no curvature to learn, so stride further.
    return jnp.where(
        is_positive(curvature), inverse + update, jnp.where(curvature < 0, 3, 1) * inverse
    )


def bfgs(objective: Objective, start: Array) -> Descent:
    """Return the minimum by BFGS, with steps that are halved until they gain.

    optax's line search would compile the objective twice more.
    """
    tolerance = _tolerance(start.dtype)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        best, move, count, _ = carry
        position, value, old_gradient, inverse = best
        trial_value, gradient = objective(position + move)
        inverse = _bfgs_update(inverse, move, jnp.where(count > 0, gradient - old_gradient, 0))
        direction = -(inverse * gradient).sum(axis=1)
        direction /= jnp.maximum(jnp.abs(direction).max() / _LONGEST_STEP, 1)
        better = _improves(trial_value, gradient, value, old_gradient)
        accepted = (position + move, trial_value, gradient, inverse), direction
        best, move = where(better, accepted, (best, move / 2))
        length = jnp.abs(move).max()
        steep = (jnp.abs(best[2]).max() > tolerance) | (length > 0.05)
        return best, move, count + 1, steep & (length > tolerance / 4) & (count + 1 < _MAX_STEPS)

    far, eye = jnp.full_like(start, jnp.inf), jnp.eye(len(start), dtype=start.dtype)
    first = (start, far[0], far, eye), jnp.zeros_like(start), jnp.int32(0), jnp.array(True)
    (position, value, gradient, _), _, count, _ = loops.while_loop(lambda c: c[-1], step, first)
    return Descent(position, value, _is_stationary(gradient), count)


@dataclass(frozen=True)
class Callers:
    """The `Method` that runs the caller's optimiser, and ends at the best point that it saw."""

    optimizer: Optimizer

    def __call__(self, objective: Objective, start: Array) -> Descent:
        import optax

        tolerance = max(_tolerance(start.dtype), 1e-6)
        update = optax.with_extra_args_support(self.optimizer).update

        def value_fn(position: Array) -> Array:
            """Return the objective's value, with its own gradient, for a line search."""
            fixed = jax.lax.stop_gradient(position)
            value, gradient = objective(fixed)
            return value + (gradient * (position - fixed)).sum()

        def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            best, position, state, count = carry
            value, gradient = objective(position)
            better = _improves(value, gradient, *best[1:])
            best = where(better, (position, value, gradient), best)
            updated = update(
                gradient, state, position, value=value, grad=gradient, value_fn=value_fn
            )
            # A NumPy float64 among the optimiser's settings would widen what the loop carries.
            move, state = jax.tree.map(
                lambda new, old: jnp.asarray(new, jnp.result_type(old)), updated, (position, state)
            )
            return best, position + move, state, count + 1

        def unfinished(carry: tuple[Any, ...]) -> Array:
            (_, _, gradient), position, _, count = carry
            steep = jnp.abs(gradient).max() > tolerance
            return steep & jnp.isfinite(position).all() & (count < _MAX_CALLER_STEPS)

        far = jnp.full_like(start, jnp.inf)
        first = (start, far[0], far), start, self.optimizer.init(start), jnp.int32(0)
        (position, value, gradient), _, _, count = loops.while_loop(unfinished, step, first)
        return Descent(position, value, _is_stationary(gradient), count)
