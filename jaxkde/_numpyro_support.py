"""The support of a fit as a NumPyro constraint, whichever of its sides are open."""

from contextlib import nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import biject_to, constraints, transforms

from jaxkde._api.kde import KDE
from jaxkde._backend.promotion import usual_promotion
from jaxkde._backend.tracing import concrete, is_traced
from jaxkde._data import checks
from jaxkde._data.supports import Categories, Integers, Periodic


class Sides(constraints.Constraint):
    """The support where some bounds are infinite, the fit has point masses, or a trace hides both.

    NumPyro asks for a map from the line only for a latent site, so that is where a fit with point
    masses is refused.
    """

    def __init__(self, lower_bound: Array, upper_bound: Array, on_masses: Any = 0.0) -> None:
        self.lower_bound, self.upper_bound, self.on_masses = lower_bound, upper_bound, on_masses

    @usual_promotion()
    def __call__(self, x: Any) -> Array:
        return (x >= self.lower_bound) & (x <= self.upper_bound) & jnp.isfinite(x)

    def __repr__(self) -> str:
        return f"Sides({self.lower_bound}, {self.upper_bound})"

    def feasible_like(self, prototype: Any) -> Array:
        return _ToSides(Sides(self.lower_bound, self.upper_bound))(jnp.zeros_like(prototype))

    def tree_flatten(self) -> Any:
        names = "lower_bound", "upper_bound", "on_masses"
        return tuple(getattr(self, name) for name in names), (names, {})


class _ToSides(transforms.Transform):
    """On each axis, NumPyro's own map to an interval, a half-line or the line."""

    def __init__(self, sides: Sides) -> None:
        self.sides = sides

    @property
    def codomain(self) -> Sides:
        return self.sides

    def _ends(self) -> tuple[Array, Array, Array, Array, Array]:
        """Return where both sides are closed, and just one; a bound; the way in; and the width."""
        lower, upper = self.sides.lower_bound, self.sides.upper_bound
        has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
        both, one = has_lower & has_upper, has_lower ^ has_upper
        # Under a trace, point masses make this NaN.
        start = jnp.where(has_lower, lower, jnp.where(has_upper, upper, 0)) + self.sides.on_masses
        way = jnp.where(has_upper & one, -1, 1).astype(start.dtype)
        return both, one, start, way, jnp.where(both, upper, start + 1) - start

    @usual_promotion()
    def __call__(self, x: Any) -> Array:
        both, one, start, way, width = self._ends()
        unbounded = jnp.where(one, way * jnp.exp(jnp.where(one, x, 0)), x)
        return start + jnp.where(both, width * transforms.SigmoidTransform()(x), unbounded)

    @usual_promotion()
    def _inverse(self, y: Any) -> Array:
        both, one, start, way, width = self._ends()
        logit = jax.scipy.special.logit(jnp.where(both, (y - start) / width, 0.5))
        unbounded = jnp.where(one, jnp.log(jnp.where(one, way * (y - start), 1)), y)
        return jnp.where(both, logit, unbounded)

    @usual_promotion()
    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        both, one, _, _, width = self._ends()
        bounded = jnp.log(width) - jax.nn.softplus(x) - jax.nn.softplus(-x)
        return jnp.where(both, bounded, jnp.where(one, x, 0))

    def tree_flatten(self) -> Any:
        return (self.sides,), (("sides",), {})


@biject_to.register(Sides)
def _for_a_latent_site(sides: Sides) -> transforms.Transform:
    if concrete(sides.on_masses, 0) > 0:
        raise ValueError(
            "This fit has point masses, which no sampler would visit, so it cannot be a latent "
            "site. Fit it with point_masses=None, or use it for observed values alone."
        )
    with usual_promotion():
        valid = checks.nan_unless(
            jnp.asarray(sides.on_masses) == 0, jnp.result_type(sides.lower_bound)
        )
        return _ToSides(Sides(sides.lower_bound, sides.upper_bound, valid - 1))


def is_discrete(kde: KDE) -> bool:
    discrete = [isinstance(own, Integers | Categories) for own in kde.supports]
    if any(discrete) != all(discrete):
        raise ValueError(
            f"{checks.column(kde.names, discrete.index(True))} is discrete and "
            f"{checks.column(kde.names, discrete.index(False))} is not, but a NumPyro site is "
            "one or the other. Make one site of kde.marginal, and another of kde.condition."
        )
    return discrete[0]


def enumerated_size(kde: KDE) -> int | None:
    """Return the number of whole numbers from 0 that hold a scalar's support, if there is one."""
    if kde.point_shape or not is_discrete(kde):
        return None
    (support,) = kde.supports
    lower, upper = np.array(support.ends("")) + np.array([0.5, -0.5])
    if np.isinf([lower, upper]).any() and not is_traced(kde):
        bounds = kde.precise_bounds()
        lower, upper = bounds[..., 0].min(), bounds[..., 1].max()
    return round(upper) + 1 if lower >= 0 and upper < np.inf else None


def of(kde: KDE) -> constraints.Constraint:
    """Return the constraint of each coordinate, which is one of NumPyro's own where that fits."""
    bounds = kde.bounds if kde.point_shape else kde.bounds[..., 0, :]
    lower, upper = bounds[..., 0], bounds[..., 1]
    if is_discrete(kde):
        return constraints.integer_interval(lower, upper)
    with nullcontext() if is_traced(kde) else jax.ensure_compile_time_eval():
        on_masses = kde.point_masses[1]
    on_masses = concrete(on_masses, on_masses).max()
    if not is_traced(on_masses) and on_masses > 0:
        return Sides(lower, upper, on_masses)
    if all(own == Periodic(-np.pi, np.pi) for own in kde.supports):
        return constraints.circular
    if is_traced(on_masses):
        return Sides(lower, upper, on_masses)
    if kde.warp is None:
        return constraints.interval(lower, upper)
    kinds = {
        (True, True): constraints.interval(lower, upper),
        (True, False): constraints.greater_than_eq(lower),
        (False, True): constraints.less_than_eq(upper),
        (False, False): constraints.real,
    }
    closed = np.isfinite(kde.precise_bounds()).reshape(-1, 2)
    found = set(map(tuple, closed))
    return kinds[found.pop()] if len(found) == 1 else Sides(lower, upper)
