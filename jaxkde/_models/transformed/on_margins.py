"""The fit of `warp="margins"`: kernels behind a map that treats each axis alone.

Both are products over the axes, so all its marginals and conditionals are exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkde._backend.compiling import compiled
from jaxkde._data.frame import Frame
from jaxkde._data.geometry import Kind
from jaxkde._data.sample import Sample
from jaxkde._data.ties.ties import Recorded, Ties
from jaxkde._models.interface.fitted import Fitted, Refit
from jaxkde._models.interface.model import Index
from jaxkde._models.interface.settings import Choice, Settings
from jaxkde._models.kernel_sum.agreement import KernelMargins
from jaxkde._models.kernel_sum.model import KernelSum
from jaxkde._models.maps.fitting import Rows
from jaxkde._models.maps.margins import Margins
from jaxkde._models.transformed import placing, residual
from jaxkde._models.transformed.model import Transformed
from jaxkde._numerics.gaps import Gaps, opened
from jaxkde._numerics.tensor import outer
from jaxkde._numerics.unit import Unit


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MarginsFit(Transformed[Margins]):
    """A kernel sum or the uniform density behind the margins' cdfs."""

    @property
    def margins(self) -> Margins:
        return self.warp

    @property
    def mixes_axes(self) -> bool:
        return False

    @property
    def name(self) -> str:
        return f"{self.cube.name} behind margins"

    @property
    def summed_terms(self) -> int:
        """The number of rows, if they are summed. Beside a table, the margins are the work."""
        kernels = self.cube.kernels
        return 0 if kernels is None or kernels.estimate.table else kernels.summed_terms

    def grid_pdf(self, axes: Sequence[Unit], frame: Frame) -> Array:
        if Kind.INTEGER in frame.kinds:
            return super().grid_pdf(axes, frame)
        through = [self.warp.axes.take(k).forward(at) for k, at in enumerate(axes)]
        probabilities, margins = [at for at, _ in through], outer([jnp.exp(x) for _, x in through])
        return margins * self.cube.grid_pdf(probabilities)

    def fitted_rows(self) -> tuple[Unit, Float[Array, " n"]]:
        kernels = cast(KernelSum, self.cube.kernels).estimate.kernels
        return _in_frame(self.warp, kernels.gaps, kernels.at), kernels.weights

    def refit(self, kept: Index, request: Refit) -> Fitted:
        """Return new kernels behind the same margins, which were fitted one axis at a time."""
        kernels = cast(KernelSum, self.cube.kernels).kernels_of(kept, request.settings.description)
        ties = residual.find_ties(kernels.sample)
        rows = _rows_on_cube(kernels.sample, ties, request.design_effect)
        return fit(
            self.warp.marginal(kept), rows, request.settings, request.given(kernels.bandwidth)
        )


@compiled
def _in_frame(margins: Margins, gaps: Gaps | None, at: Unit) -> Unit:
    return margins.inverse(opened(gaps, at))


@compiled
def _rows_on_cube(sample: Sample, ties: Ties, stated: Array) -> Rows:
    found = ties.design_effect(sample.weights)
    design_effect = jnp.where(stated < 1, found - 1 + stated, jnp.maximum(found, stated))
    return Rows.of(sample, Recorded.of(sample.at, ties, design_effect))


def fit(
    margins: Margins,
    rows: Rows,
    settings: Settings,
    given: Choice | None,
    repeats: Array | float = 1.0,
) -> Fitted:
    """Return the fit to `rows` on the margins' cube, which typically have so many `repeats`."""
    cube, choice, error = placing.on_margins(margins.axes, rows, settings, given)
    return Fitted(
        MarginsFit(margins, cube), choice, (error, KernelMargins(repeats, cube.uniform_weight))
    )
