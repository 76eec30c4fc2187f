"""A product kernel whose factors are of a different kind on each axis."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkde._backend import loops
from jaxkde._models.kernel_sum.kernels.circular import Circular
from jaxkde._models.kernel_sum.kernels.discrete import CategoricalKernel, IntegerKernel
from jaxkde._models.kernel_sum.kernels.kernel import BETA, Kernel
from jaxkde._numerics import cells


class Kind(IntEnum):
    """The kind of an axis. Saved fits hold these numbers."""

    INTERVAL = 0
    CIRCLE = 1
    INTEGER = 2
    CATEGORICAL = 3


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mixed:
    """It answers as a `Kernel` does: for one axis, or for arguments with the axes in front.

    Each array ends in an axis of length 1, so that it goes whole into each block of rows.
    """

    kind: Float[Array, "d 1"]
    cell: Float[Array, "d 1"]
    edges: Float[Array, "d k+1 1"]
    present: tuple[Kind, ...] = field(metadata={"static": True})
    """Nothing is compiled for other kinds."""

    expands = False
    # Each copy would hold the code of every kind.
    written_out = 1

    @property
    def continuous(self) -> bool:
        return max(self.present) <= Kind.CIRCLE

    def _of_kind(self, kind: Kind) -> Kernel:
        return (BETA, Circular(), IntegerKernel(self.cell[0]), CategoricalKernel(self.edges[:, 0]))[
            kind
        ]

    def _ask(self, name: str, *arguments: Any) -> Any:
        if self.kind.ndim > 1:
            return loops.map_axes(lambda own, *x: own._ask(name, *x), self, *arguments)

        def among(first: Kind, *others: Kind) -> Any:
            answer = partial(getattr(self._of_kind(first), name), *arguments)
            if not others:
                return answer()
            return loops.cond(self.kind[0] < first + 0.5, answer, partial(among, *others))

        return among(*self.present)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_") or not hasattr(Kernel, name):
            raise AttributeError(name)
        return partial(self._ask, name)


def of_kinds(kinds: tuple[Kind, ...], arrays: Callable[[], tuple[Any, ...]]) -> Kernel:
    """Return the kernel for axes of these kinds.

    `arrays` gives the arrays of `Mixed`, which is not needed if all axes are intervals.
    """
    if not any(kinds):
        return BETA
    kind, cell, edges = arrays()
    return cast(Kernel, Mixed(kind, cell, edges, tuple(sorted(set(kinds)))))


def on_cube(kernel: Kernel, probabilities: Float[Array, "d k"] | None) -> Kernel:
    """Return the kernel for rows that have been through their margins.

    Whole numbers have been spread by then, and the labels' cells have the widths `probabilities`.
    """
    if not isinstance(kernel, Mixed) or probabilities is None:
        return kernel
    kinds = tuple(Kind.INTERVAL if kind == Kind.INTEGER else kind for kind in kernel.present)
    kind, edges = (
        jnp.where(kernel.kind == Kind.INTEGER, 0, kernel.kind),
        cells.edges_of(probabilities.T).T,
    )
    return of_kinds(kinds, lambda: (kind, kernel.cell, edges[..., None]))


def for_kinds(kernel: Kernel, kinds: tuple[Kind, ...]) -> Kernel:
    """Return a kernel whose arrays have been cut to axes of these kinds, and knows no others."""
    if not isinstance(kernel, Mixed):
        return kernel
    kinds = tuple(kind if kind in kernel.present else Kind.INTERVAL for kind in kinds)
    return of_kinds(kinds, lambda: (kernel.kind, kernel.cell, kernel.edges))
