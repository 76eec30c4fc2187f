"""A fitted density as a NumPyro distribution. Needs the extra `numpyro`."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxkde import _extras
from jaxkde._front.kde import KDE

with _extras.needs("numpyro", "NumPyro"):
    from numpyro.distributions import Distribution, constraints
    from numpyro.distributions.util import validate_sample

__all__ = ["KDEDistribution"]


class KDEDistribution(Distribution):
    """`kde` as a prior or a likelihood. Its event shape is `kde.point_shape`."""

    pytree_data_fields = ("kde",)

    def __init__(self, kde: KDE, *, validate_args: bool | None = None) -> None:
        if not isinstance(kde, KDE):
            raise ValueError(f"kde must be the result of jaxkde.fit; got {type(kde).__name__}.")
        self.kde = kde
        super().__init__(event_shape=kde.point_shape, validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> Any:
        lower, upper = (side.reshape(self.event_shape) for side in self.kde.bounds.T)
        box = constraints.interval(lower, upper)
        return constraints.independent(box, 1) if self.event_shape else box

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.kde.sample(key, sample_shape)

    @validate_sample
    def log_prob(self, value: Any) -> Array:
        return self.kde.logpdf(value)

    def cdf(self, value: Any) -> Array:
        return self.kde.cdf(value)

    def icdf(self, q: Any) -> Array:
        return self.kde.quantile(q).reshape(*jnp.shape(q), *self.event_shape)

    @property
    def mean(self) -> Array:
        return self.kde.mean().reshape(self.event_shape)

    @property
    def variance(self) -> Array:
        return jnp.diag(self.kde.cov()).reshape(self.event_shape)
