"""The weighted observations that every sum runs over."""

from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Bool, Float, Int

from jaxkde._jax.devices import ONE_DEVICE, Engine
from jaxkde._math.unit import Unit

# Rows lighter than this share of the heaviest count in every sum, but steer no grid,
# search range or estimated bound.
NEGLIGIBLE = 1e-10

Rows = tuple[Unit, Float[Array, "d n"] | None]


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
    def rows(self) -> Rows:
        """What differs between rows, to be cut into blocks."""
        return self.at, self.bandwidth if self.adaptive else None

    @property
    def adaptive(self) -> bool:
        return self.bandwidth.shape[-1] > 1

    @property
    def shared(self) -> Array | None:
        """What all rows have in common, for each block to have whole."""
        return None if self.adaptive else self.bandwidth

    @classmethod
    def of(cls, shared: Any, rows: Rows, weights: Any = None) -> "Kernels":
        """A block of `rows` as `Kernels` again."""
        return cls(rows[0], weights, shared if rows[1] is None else rows[1])

    def axes(self, index: Int[Array, " k"] | slice) -> "Kernels":
        return self._replace(at=self.at.take(index), bandwidth=self.bandwidth[index])


def significant(weights: Float[Array, " n"]) -> Bool[Array, " n"]:
    return weights > NEGLIGIBLE * weights.max()


def effective_size(weights: Float[Array, " n"]) -> Float[Array, ""]:
    """Kish's effective sample size."""
    scaled = weights / jax.lax.stop_gradient(weights.max())
    return scaled.sum() ** 2 / (scaled**2).sum()
