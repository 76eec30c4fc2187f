"""What a fit was asked for, and how its bandwidths were given or found."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._backend.tracing import concrete
from jaxkde._data.layout import Layout
from jaxkde._numerics.descent import Optimizer


class Prior(NamedTuple):
    """The inverse-gamma prior of each bandwidth: one shape, and a scale per axis."""

    alpha: Float[Array, ""]
    beta: Float[Array, " d"]

    @property
    def mean(self) -> Float[Array, "d 1"]:
        return (self.beta / (self.alpha - 1))[:, None]


class Choice(NamedTuple):
    """Bandwidths as they were given or searched for; and how the search ended, if there was one."""

    bandwidth: Float[Array, "d #n"]
    """With a prior, this is its mean."""
    prior: Prior | None = None
    converged: Any = None
    at_limit: Any = None
    collapsed: Any = None
    """Where the criterion was still falling at the narrowest kernel that can be tried."""

    def with_prior(self, alpha: Any) -> "Choice":
        """Return the choice with a prior of this shape, whose mean is the bandwidth."""
        return self._replace(prior=Prior(alpha, self.bandwidth[:, 0] * (alpha - 1)))


@jax.tree_util.register_static
@dataclass(frozen=True)
class Description:
    """The facts about a fit that are fixed at trace time."""

    layout: Layout
    selector: str
    """One of "auto", "bayes", "ucv", "scott" and "given"."""
    method: str
    tuned: bool
    """Whether the prior is the default's, or was given as such."""
    warp: str | None
    double: bool
    """Whether the fit is in float64, which its leaves forget in a `jit` without x64."""
    adaptive: bool = False
    """Whether each row has a bandwidth of its own."""
    unresolved_axes: tuple[int, ...] = ()
    """Where float32 cannot tell apart the values in data units."""
    count: int | None = None
    """The number of rows that the fit stands for, if it holds fewer."""
    compact: int = 0
    """The `min_rows` with which the fit has given up its rows, or 0 if it has them."""
    point_masses: bool = False
    """Whether the fit has looked for point masses or was given some, and so has slots for them."""


class Tuning(NamedTuple):
    """The arguments `adjust` and `effective_size`, and what the rows stand for."""

    adjust: Float[Array, ""]
    size: Float[Array, ""] | None
    design_effect: Float[Array, ""]
    """The design effect that this size implies. It is below 1 if the rows stand for more."""
    row_effects: Float[Array, " n"] | None = None
    """If they do, each row's own design effect over that."""

    @property
    def gain(self) -> Array | None:
        """Return how many independent rows each stands for, or None if that is known to be 1."""
        if np.all(concrete(self.design_effect, 0) >= 1):
            return None
        return 1 / jnp.minimum(self.design_effect, 1)

    @property
    def stretch(self) -> Array | None:
        """Return `adjust`, or None if that is known to be 1."""
        return None if concrete(self.adjust) == 1 else self.adjust


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Settings:
    """What `fit` was asked for, and what the host knows of the data before any step."""

    description: Description
    adjust: Array | None
    """Of the kernels' width. None is 1."""
    size: Array | None
    """The effective sample size that the caller has stated."""
    optimizer: Optimizer | None = field(default=None, metadata={"static": True})
    maybe_on_bound: bool = field(default=True, metadata={"static": True})
    gain: Array | None = None
    """The number of independent rows that each stands for. None is 1."""

    def adjusted(self, bandwidth: Array) -> Array:
        """Return the bandwidths times `adjust**2`, since a kernel's width goes by their root."""
        return bandwidth if self.adjust is None else bandwidth * self.adjust**2

    def unadjusted(self, bandwidth: Array) -> Array:
        """Return the bandwidths that `adjusted` turns into these."""
        return bandwidth if self.adjust is None else bandwidth / self.adjust**2
