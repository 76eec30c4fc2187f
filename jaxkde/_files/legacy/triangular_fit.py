"""A joint fit of format 2, whose kernels stand behind a triangular map.

That map is no longer fitted. For any other order of the axes, a mixture is fitted in its place.
"""

from dataclasses import dataclass
from typing import cast

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxkde._backend.compiling import compiled
from jaxkde._data.frame import Frame
from jaxkde._files.legacy.triangular import Decorrelation, Regression, Triangular
from jaxkde._files.names import (
    Header,
    name,
    named_axes,
    named_cube,
    named_margin,
    named_rows,
    named_unit,
)
from jaxkde._models.interface.fitted import Fitted, FittedModel, Refit
from jaxkde._models.interface.model import Index, Model
from jaxkde._models.interface.settings import Settings
from jaxkde._models.kernel_sum.compact import refusal
from jaxkde._models.kernel_sum.model import KernelSum
from jaxkde._models.maps.margins import Margins
from jaxkde._models.mixture import components, strips
from jaxkde._models.mixture.model import Mixture, after_fixed
from jaxkde._models.transformed import joint
from jaxkde._models.transformed.joint import KeptRows
from jaxkde._models.transformed.model import Transformed, in_frame
from jaxkde._numerics.unit import Unit

_relinked = compiled(Decorrelation.relinked)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TriangularFit(Transformed[Triangular]):
    """All its axes are continuous, and its kept rows are on the margins' cube."""

    rows: KeptRows | None

    @property
    def margins(self) -> Margins:
        return self.warp.margins

    @property
    def name(self) -> str:
        return f"{self.cube.name} behind a triangular map"

    @property
    def _is_conditional(self) -> bool:
        return len(self.warp.decorrelation.fixed.u) > 0

    def quantiles(self, q: Float[Array, "d m"]) -> Unit:
        """Return the margins' quantiles on several axes, unless a condition has moved the mass."""
        if self.mixes_axes and not self._is_conditional:
            return self.from_box(Unit(q, 1 - q))
        return super().quantiles(q)

    def simplified(self) -> Model:
        return TriangularFit(self.warp, self.cube.simplified(), None)

    def marginal(self, kept: Index, settings: Settings) -> FittedModel:
        if self.rows is None:
            return super().marginal(kept, settings)
        return self._reordered(kept, None, settings)

    def conditional(self, kept: Index, fixed: Index, at: Unit, settings: Settings) -> FittedModel:
        if fixed[-1] < kept[0]:
            return super().conditional(kept, fixed, at, settings)
        return self._reordered(np.append(fixed, kept), at, settings)

    def _reordered(self, order: Index, at: Unit | None, settings: Settings) -> FittedModel:
        kept = cast(KeptRows, self.rows)
        sample = kept.rows.sample
        axes, linked, fixed = _relinked(self.warp.decorrelation, self.margins.axes, sample.at)
        order, at = after_fixed(fixed if self._is_conditional else None, order, at)
        kept = kept._replace(rows=kept.rows._replace(sample=sample._replace(at=linked))).take(order)
        margins = Margins(axes).marginal(order)
        if len(order) == 1:
            return joint.on_one_margin(margins, kept, settings)
        seen = components.transform(
            margins.axes, components.look_at(margins.axes, kept.rows, settings.size), ()
        )
        count, labels = settings.description.layout.rows, (0,) * len(order)
        gaussians, _ = components.fit(seen, count, labels, None, settings.adjust)
        mixture = Mixture(
            Margins(strips.with_strips(margins.axes, seen, (False,) * len(order))), gaussians
        )
        return joint.given_first(joint.with_new_kernels(mixture, kept, settings), at, settings)

    def fitted_rows(self) -> tuple[Unit, Float[Array, " n"]]:
        at, weights = cast(KernelSum, self.cube.kernels).fitted_rows()
        if self._is_conditional:
            return in_frame(self.warp, at, True), weights
        return in_frame(self.warp, cast(KeptRows, self.rows).rows.sample.at, False), weights

    def left_out_log_pdf(self, frame: Frame) -> Float[Array, " n"]:
        joint.require_own_rows(not self._is_conditional)
        return super().left_out_log_pdf(frame)

    def refit(self, kept: Index, request: Refit) -> Fitted:
        """Return the marginal, which is a new fit already."""
        return Fitted(self.marginal(kept, request.settings))

    def compact(self, min_rows: int) -> "TriangularFit":
        raise refusal("it is a joint fit of release 0.2, whose marginals are fitted anew")


def named_triangular_fit(header: Header) -> TriangularFit:
    """Return the model that the header describes, with a name in place of each array."""
    decorrelation = Decorrelation(
        regressions=Regression(
            coefficients=name("joint_coefficients"),
            covariances=name("joint_covariances"),
            typical=name("joint_typical"),
        ),
        residuals=named_margin("residual"),
        edge=name("joint_edge"),
        fixed=named_unit("joint_fixed"),
    )
    warp = Triangular(Margins(named_axes(header)), decorrelation)
    return TriangularFit(warp, named_cube(header), named_rows(header))
