"""Descending a smooth objective of about unit curvature, inside one compiled loop."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxkde._jax import loops
from jaxkde._jax.promotion import is_double, usual_promotion

# Importing optax takes a twentieth of a first fit, so it waits for a search that uses it.
if TYPE_CHECKING:
    from optax import GradientTransformation as Optimizer
else:
    Optimizer = tuple

Objective = Callable[[Float[Array, " d"]], tuple[Float[Array, ""], Float[Array, " d"]]]
"""Gives its value and its gradient."""


class Descent(NamedTuple):
    position: Float[Array, " d"]
    value: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


Method = Callable[[Objective, Float[Array, " d"]], Descent]

_MAX_STEPS = 100
# A first-order optimiser needs many more steps than L-BFGS.
_MAX_CALLER_STEPS = 1000
_LONGEST_STEP = 1.5


class Box(NamedTuple):
    """A sine keeps any optimiser between two ends, and makes each a smooth minimum if the
    objective falls towards it. Its slope is 1 at the start, away from the ends."""

    middle: Array
    half: Array
    angle: Array
    stride: Array

    @classmethod
    def of(cls, low: Array, high: Array, start: Array) -> "Box":
        middle, half = (high + low) / 2, (high - low) / 2
        angle = jnp.arcsin(jnp.clip((start - middle) / half, -0.999, 0.999))
        return cls(middle, half, angle, 1 / (half * jnp.maximum(jnp.cos(angle), 0.2)))

    def point(self, position: Array) -> Array:
        return self.middle + self.half * jnp.sin(self.angle + self.stride * position)

    def slope(self, position: Array) -> Array:
        return self.half * jnp.cos(self.angle + self.stride * position) * self.stride


def _tolerance(dtype: Any) -> float:
    return 1e-10 if is_double(dtype) else 2e-3


def _vanished(gradient: Array) -> Array:
    return jnp.abs(gradient).max() < (1e-5 if is_double(gradient.dtype) else 0.02)


def _where(condition: Array, a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def _improves(value: Array, gradient: Array, old_value: Array, old_gradient: Array) -> Array:
    # Close to the minimum, values differ by rounding alone and only slopes can be trusted.
    level = value <= old_value + 1000 * jnp.finfo(value.dtype).eps * jnp.abs(value)
    return (value <= old_value) | (level & (jnp.abs(gradient).max() < jnp.abs(old_gradient).max()))


def _quasi_newton(
    precondition: Callable[..., tuple[Array, PyTree]],
    state: PyTree,
    objective: Objective,
    start: Array,
) -> Descent:
    """Steps along the preconditioned gradient, halved until they gain.

    optax's own line searches would compile the objective twice more.
    """
    tolerance = _tolerance(start.dtype)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        best, move, count, _ = carry
        position, value, old_gradient, state = best
        trial = position + move
        trial_value, gradient = objective(trial)
        direction, state = precondition(gradient, state, trial)
        # Where the objective is concave the preconditioner points uphill: turn it round.
        direction *= -jnp.sign((direction * gradient).sum())
        direction /= jnp.maximum(jnp.abs(direction).max() / _LONGEST_STEP, 1)
        better = _improves(trial_value, gradient, value, old_gradient)
        accepted = (trial, trial_value, gradient, state), direction
        best, move = _where(better, accepted, (best, move / 2))
        length = jnp.abs(move).max()
        steep = (jnp.abs(best[2]).max() > tolerance) | (length > 0.05)
        return best, move, count + 1, steep & (length > tolerance / 4) & (count + 1 < _MAX_STEPS)

    far = jnp.full_like(start, jnp.inf)
    first = (start, far[0], far, state), jnp.zeros_like(start), jnp.int32(0), jnp.array(True)
    (position, value, gradient, _), _, count, _ = loops.while_loop(lambda c: c[-1], step, first)
    return Descent(position, value, _vanished(gradient), count)


def lbfgs(objective: Objective, start: Array) -> Descent:
    import optax

    preconditioner = optax.scale_by_lbfgs(memory_size=2 + len(start))
    return _quasi_newton(preconditioner.update, preconditioner.init(start), objective, start)


def bfgs(objective: Objective, start: Array) -> Descent:
    """With the whole inverse Hessian, which has no inner loops to compile as L-BFGS has."""

    def precondition(gradient: Array, state: PyTree, position: Array) -> tuple[Array, PyTree]:
        inverse, old_position, old_gradient = state
        step, change = position - old_position, gradient - old_gradient
        bend, image = (step * change).sum(), (inverse * change).sum(axis=1)
        step_over_bend = step / jnp.where(bend > 0, bend, 1)
        pull = step_over_bend * (bend + (image * change).sum()) / 2 - image
        update = step_over_bend[:, None] * pull + pull[:, None] * step_over_bend
        # Where the objective is concave there is no curvature to learn, so stride further.
        inverse = jnp.where(bend > 0, inverse + update, jnp.where(bend < 0, 3, 1) * inverse)
        return (inverse * gradient).sum(axis=1), (inverse, position, gradient)

    state = jnp.eye(len(start), dtype=start.dtype), start, jnp.zeros_like(start)
    return _quasi_newton(precondition, state, objective, start)


@dataclass(frozen=True)
class Callers:
    """The `Method` of the caller's optimiser. Its end is the best point that it saw."""

    optimizer: Optimizer

    def __call__(self, objective: Objective, start: Array) -> Descent:
        import optax

        tolerance = max(_tolerance(start.dtype), 1e-6)
        update = optax.with_extra_args_support(self.optimizer).update

        @jax.custom_jvp
        def value_fn(position: Array) -> Array:
            return objective(position)[0]

        @value_fn.defjvp
        @usual_promotion()
        def value_fn_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
            value, gradient = objective(*primals)
            return value, (gradient * tangents[0]).sum()

        def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            best, position, state, count = carry
            value, gradient = objective(position)
            better = _improves(value, gradient, *best[1:])
            best = _where(better, (position, value, gradient), best)
            move, state = update(
                gradient, state, position, value=value, grad=gradient, value_fn=value_fn
            )
            return best, position + move, state, count + 1

        def unfinished(carry: tuple[Any, ...]) -> Array:
            (_, _, gradient), position, _, count = carry
            steep = jnp.abs(gradient).max() > tolerance
            return steep & jnp.isfinite(position).all() & (count < _MAX_CALLER_STEPS)

        far = jnp.full_like(start, jnp.inf)
        first = (start, far[0], far), start, self.optimizer.init(start), jnp.int32(0)
        (position, value, gradient), _, _, count = loops.while_loop(unfinished, step, first)
        return Descent(position, value, _vanished(gradient), count)
