"""The weighted observations that every sum runs over."""

from typing import NamedTuple

import jax
from jaxtyping import Array, Bool, Float, Int

from jaxkde._jax.devices import ONE_DEVICE, Engine
from jaxkde._math.unit import Unit

# Rows lighter than this share of the heaviest count in every sum, but steer no grid,
# search range or estimated bound.
NEGLIGIBLE = 1e-10


class Sample(NamedTuple):
    """Observations `(d, n)` and weights `(n,)` that sum to 1. A zero weight is an absent row."""

    at: Unit
    weights: Float[Array, " n"]
    engine: Engine = ONE_DEVICE

    def with_bandwidth(self, bandwidth: Float[Array, "d #n"]) -> "Kernels":
        return Kernels(self.at, self.weights, bandwidth, self.engine)


class Kernels(NamedTuple):
    """A sample with bandwidths: `(d, 1)` if they are global, `(d, n)` if each row has its own."""

    at: Unit
    weights: Float[Array, " n"]
    bandwidth: Float[Array, "d #n"]
    engine: Engine = ONE_DEVICE

    @property
    def sample(self) -> Sample:
        return Sample(self.at, self.weights, self.engine)

    @property
    def adaptive(self) -> bool:
        return self.bandwidth.shape[-1] > 1

    def axes(self, index: Int[Array, " k"] | slice) -> "Kernels":
        return self._replace(at=self.at.take(index), bandwidth=self.bandwidth[index])


def significant(weights: Float[Array, " n"]) -> Bool[Array, " n"]:
    return weights > NEGLIGIBLE * weights.max()


def effective_size(weights: Float[Array, " n"]) -> Float[Array, ""]:
    """Kish's effective sample size."""
    scaled = weights / jax.lax.stop_gradient(weights.max())
    return scaled.sum() ** 2 / (scaled**2).sum()
