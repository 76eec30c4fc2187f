"""The rows of a sample, each with its kernel."""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax
from jaxtyping import Array, Float, Int

from jaxkde._backend.devices import ONE_DEVICE, RowMesh
from jaxkde._data.sample import Sample
from jaxkde._models.kernel_sum.kernels.kernel import BETA, Kernel
from jaxkde._models.kernel_sum.kernels.mixed import kernel_for
from jaxkde._numerics.gaps import Gaps
from jaxkde._numerics.unit import Unit


class Kernels(NamedTuple):
    """A sample with bandwidths: `(d, 1)` if they are global, `(d, n)` if each row has its own."""

    at: Unit
    weights: Float[Array, " n"]
    bandwidth: Float[Array, "d #n"]
    row_mesh: RowMesh = ONE_DEVICE
    kernel: Kernel = BETA

    @classmethod
    def of(cls, sample: Sample, bandwidth: Float[Array, "d #n"]) -> "Kernels":
        """Return the kernels on a sample's rows, of the kinds that its axes call for."""
        at, weights, row_mesh, geometry, gaps = sample
        return cls(at, weights, bandwidth, row_mesh, kernel_for(geometry, gaps))

    @property
    def sample(self) -> Sample:
        return Sample(self.at, self.weights, self.row_mesh, self.kernel.geometry, self.gaps)

    @property
    def gaps(self) -> Gaps | None:
        return self.kernel.gaps

    @property
    def box_gaps(self) -> Gaps | None:
        """The gaps that the point masses open in the box."""
        return self.gaps and self.gaps.slim

    def with_heights(self, log_heights: Array) -> "Kernels":
        """Return the kernels with these heights for the indicators of their point masses."""
        return self._replace(kernel=replace(cast(Any, self.kernel), log_heights=log_heights))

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
        at = self.at.take((..., index))
        return self._replace(at=at, weights=self.weights[index], bandwidth=bandwidth)
