"""The bandwidth selectors that take parameters."""

from dataclasses import dataclass, field

import jax
import optax
from jaxtyping import ArrayLike

from jaxkde._select.bayes import DEFAULT_BETA


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bayes:
    """A bandwidth for each observation and axis: its posterior mean under an inverse-gamma prior.

    The prior decides the smoothing: each bandwidth is close to `beta / (alpha - 1)`.

    Attributes:
        alpha: The prior's shape, above 3/2. `None` is `max(n**0.4, 2.5)`, for the effective n.
        beta: The prior's scale, positive: one for all axes, or one per axis.
    """

    alpha: ArrayLike | None = None
    beta: ArrayLike | list[float] | tuple[float, ...] = DEFAULT_BETA


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UCV:
    """One bandwidth per axis, by unbiased cross-validation.

    Attributes:
        optimizer: Polishes the best point of a scan over log bandwidths. `None` is L-BFGS.
    """

    optimizer: optax.GradientTransformation | None = field(default=None, metadata={"static": True})
