"""The weighted observations that every sum runs over."""

from typing import NamedTuple

import jax
from jaxtyping import Array, Bool, Float, Int

from jaxkde._backend.devices import ONE_DEVICE, RowMesh
from jaxkde._models.kernel_sum.kernels.kernel import BETA, Kernel
from jaxkde._numerics.unit import Unit

# Rows lighter than this fraction of the heaviest count in every sum, but steer no grid,
# search range or estimated bound.
NEGLIGIBLE = 1e-10


class Sample(NamedTuple):
    """Observations `(d, n)` and weights `(n,)` that sum to 1. A zero weight is an absent row."""

    at: Unit
    weights: Float[Array, " n"]
    row_mesh: RowMesh = ONE_DEVICE
    kernel: Kernel = BETA

    def rows(self, index: Array, weights: Array, row_mesh: RowMesh = ONE_DEVICE) -> "Sample":
        """Return the rows at this index, with new weights."""
        return Sample(self.at.take((..., index)), weights, row_mesh, self.kernel)

    def with_bandwidth(self, bandwidth: Float[Array, "d #n"]) -> "Kernels":
        return Kernels(self.at, self.weights, bandwidth, self.row_mesh, self.kernel)


class Kernels(NamedTuple):
    """A sample with bandwidths: `(d, 1)` if they are global, `(d, n)` if each row has its own."""

    at: Unit
    weights: Float[Array, " n"]
    bandwidth: Float[Array, "d #n"]
    row_mesh: RowMesh = ONE_DEVICE
    kernel: Kernel = BETA

    @property
    def sample(self) -> Sample:
        return Sample(self.at, self.weights, self.row_mesh, self.kernel)

    @property
    def adaptive(self) -> bool:
        return self.bandwidth.shape[-1] > 1

    @property
    def by_axis(self) -> tuple[Kernel, Unit, Array]:
        """Return the parts that have the axes in front, for a loop over the axes."""
        return self.kernel, self.at, self.bandwidth

    def axes(self, index: Int[Array, " k"] | int) -> "Kernels":
        """Return the kernels of these axes, with the same weights."""
        kernel, at, bandwidth = jax.tree.map(lambda x: x[index], self.by_axis)
        return self._replace(at=at, bandwidth=bandwidth, kernel=kernel)

    def rows(self, index: Int[Array, " m"]) -> "Kernels":
        """Return the kernels of these rows, whose weights are not normalised again."""
        bandwidth = self.bandwidth[:, index] if self.adaptive else self.bandwidth
        return self.sample.rows(index, self.weights[index], self.row_mesh).with_bandwidth(bandwidth)


def significant(weights: Float[Array, " n"]) -> Bool[Array, " n"]:
    """Return which rows have a weight that is not negligible."""
    return weights > NEGLIGIBLE * weights.max()


def effective_size(weights: Float[Array, " n"]) -> Float[Array, ""]:
    """Return Kish's effective sample size, `(Σ w)² / Σ w²`."""
    scaled = weights / jax.lax.stop_gradient(weights.max())
    return scaled.sum() ** 2 / (scaled**2).sum()
