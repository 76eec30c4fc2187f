"""A product kernel whose factors are of a different kind on each axis."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import jax

from jaxkde._data.geometry import Geometry, Kind
from jaxkde._models.kernel_sum.kernels.circular import Circular
from jaxkde._models.kernel_sum.kernels.discrete import CategoricalKernel, IntegerKernel
from jaxkde._models.kernel_sum.kernels.kernel import BETA, Kernel
from jaxkde._models.kernel_sum.kernels.point_masses import WithPointMasses
from jaxkde._numerics.gaps import Gaps


def _ask(name: str, axis: Geometry, kind: Kind, *arguments: Any) -> Any:
    labels = CategoricalKernel(axis.edges[:, 0], axis.even)
    kernels = BETA, Circular(), IntegerKernel(axis.cell[0]), labels
    return getattr(kernels[kind], name)(*arguments)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mixed:
    """It answers as a `Kernel` does: for one axis, or for arguments with the axes in front."""

    geometry: Geometry

    expands, gaps = False, None
    # Each copy would hold the code of every kind.
    written_out = 1

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_") or name == "geometry" or not hasattr(Kernel, name):
            raise AttributeError(name)
        return partial(self.geometry.by_kind, partial(_ask, name))


def kernel_for(geometry: Geometry | None, gaps: Gaps | None = None) -> Kernel:
    """Return the product kernel for axes of this geometry, with these point masses."""
    usual = BETA if geometry is None else cast(Kernel, Mixed(geometry))
    return usual if gaps is None else cast(Kernel, WithPointMasses(usual, gaps))
