"""A normalised estimate, evaluated from its table if it has a good one and exactly otherwise."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

from jaxtyping import Array, Float, PyTree

from jaxkde._backend.blocks import shortcut_if
from jaxkde._backend.compiling import hot
from jaxkde._models.kernel_sum.binned import cells, centroids, grid
from jaxkde._models.kernel_sum.binned.table import Table
from jaxkde._models.kernel_sum.exact import sums
from jaxkde._models.kernel_sum.kernels.point_masses import WithPointMasses
from jaxkde._models.kernel_sum.kernels.rows import Kernels
from jaxkde._numerics.tensor import log_or_minus_inf


class Estimate(NamedTuple):
    """The kernels, the log of the integral of their sum, and for the fast engine a table."""

    kernels: Kernels
    log_normalizer: Float[Array, ""]
    table: Table | None = None
    resolved: Float[Array, ""] | None = None
    """1 if the table is good, and 0 if not. It is None once a good one or none is settled on."""
    multiplicity: Float[Array, " n"] | None = None
    """The effective number of rows that each kernel stands for, if the kernels are centroids."""
    design_effect: Float[Array, ""] | None = None
    row_effects: Float[Array, " n"] | None = None
    """These two are those of the fit's `Tuning`. They are set for queries alone."""

    @property
    def defeats_tables(self) -> bool:
        """Whether every table has just been tried on these kernels, and has failed."""
        return self.table is None and self.resolved is not None

    def either(self, tabled: Callable[[Table], PyTree], summed: Callable[[], PyTree]) -> PyTree:
        """Return `tabled(table)` if there is a good table, and otherwise `summed()`."""
        if self.table is None:
            return summed()
        use = partial(tabled, self.table._replace(gaps=self.kernels.gaps))
        return use() if self.resolved is None else shortcut_if(self.resolved > 0, use, summed)


@hot
def _balanced(kernels: Kernels) -> tuple[Array, Float[Array, ""]]:
    """Return the log heights of the point masses' indicators, and the log normaliser with those."""
    kernel = cast(WithPointMasses, kernels.kernel)
    kernel, masses = kernel.balanced(kernels.at, kernels.weights, sums.row_masses(kernels))
    return kernels.row_mesh.replicate(kernel.log_heights), log_or_minus_inf(masses.sum())


def summed(kernels: Kernels) -> Estimate:
    """Return the estimate of these kernels, normalised by an exact sum and without a table.

    If they are new, their point masses get the probabilities that their rows have.
    """
    if isinstance(kernels.kernel, WithPointMasses) and kernels.kernel.log_heights is None:
        log_heights, total = _balanced(kernels)
        return Estimate(kernels.with_heights(log_heights), total)
    return Estimate(kernels, sums.log_normalizer(kernels))


def binned_for(kernels: Kernels, values: Table) -> tuple[cells.Cells, grid.Grid, Array]:
    """Return the cells that the rows fell in for this table, their grid, and usual bandwidths."""
    spread = grid.histogram(kernels)
    lines, _ = grid.lay_grids(spread, values.grid[0].size)
    located, _ = cells.locate(kernels.sample, lines)
    return cells.number(located, located.most), lines, spread.typical


def over_rows(estimate: Estimate, use: Callable[[Kernels, Array], Array]) -> Array:
    """Call `use` with the rows, merged as for the table if there is one, and squared weights.

    Each square is multiplied by its row's own design effect.
    """
    kernels, effects = estimate.kernels, estimate.row_effects
    squares = kernels.weights**2 if effects is None else kernels.weights**2 * effects
    if estimate.multiplicity is not None:
        return use(kernels, squares / estimate.multiplicity)

    def over_centroids(values: Table) -> Array:
        merged = centroids.merge(kernels, *binned_for(kernels, values), effects)
        return use(merged.kernels, merged.squares)

    return estimate.either(over_centroids, lambda: use(kernels, squares))
