"""The fit of `warp="joint"`: a mixture, and perhaps kernels behind its Rosenblatt transform.

The mixture's marginals and conditionals are exact. Kernels stand on a cube that depends on the
order of the axes, so for any but the first axes they are placed anew, by the fit's own rule.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._backend.blocks import shortcut_if
from jaxkde._backend.compiling import compiled
from jaxkde._backend.loops import map_axes
from jaxkde._backend.tracing import is_traced
from jaxkde._data.frame import Frame
from jaxkde._data.geometry import Kind
from jaxkde._data.supports import label_counts
from jaxkde._data.ties.ties import Recorded
from jaxkde._models.interface.fitted import Fitted, FittedModel, Refit, replace_each
from jaxkde._models.interface.model import Index, Model
from jaxkde._models.interface.settings import Choice, Settings
from jaxkde._models.kernel_sum.estimate import Estimate
from jaxkde._models.kernel_sum.model import KernelSum
from jaxkde._models.maps.axes import gap_part
from jaxkde._models.maps.fitting import Rows, of_axes, through_margins
from jaxkde._models.maps.margins import Margins
from jaxkde._models.mixture import components, left_out, rosenblatt
from jaxkde._models.mixture import fitting as mixture_fitting
from jaxkde._models.mixture.gaussians import Gaussians
from jaxkde._models.mixture.map import RosenblattMap
from jaxkde._models.mixture.model import Mixture
from jaxkde._models.transformed import on_margins, placing
from jaxkde._models.transformed.cube import Cube
from jaxkde._models.transformed.model import Transformed, in_frame, on_cube
from jaxkde._models.transformed.on_margins import MarginsFit
from jaxkde._numerics import normal
from jaxkde._numerics.gaps import Place, on_point_mass
from jaxkde._numerics.quadrature import lattice, log_cell_mean
from jaxkde._numerics.tensor import take_axes, where
from jaxkde._numerics.unit import Unit

# The kernels' factor is bounded and smooth, so these nodes give its mean to about 1%.
_FACTOR_NODES = 32


class KeptRows(NamedTuple):
    """The rows that a joint fit keeps, to place kernels or to fit some of its axes anew."""

    rows: Rows
    """They are on the warp's box, with any axes that a condition has fixed first."""
    bandwidth: Float[Array, "d #n"] | None = None
    """The bandwidths to use again. It is None if a rule chose them."""

    @property
    def given(self) -> Choice | None:
        return None if self.bandwidth is None else Choice(self.bandwidth)

    def take(self, axes: Index) -> "KeptRows":
        return KeptRows(of_axes(self.rows, axes), take_axes(self.bandwidth, axes))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class JointFit(Transformed[RosenblattMap]):
    """With the uniform density on its cube it is the mixture itself, which then answers queries."""

    rows: KeptRows | None

    @property
    def mixture(self) -> Mixture:
        return self.warp.mixture

    @property
    def margins(self) -> Margins:
        return self.mixture.margins

    @property
    def name(self) -> str:
        return f"kernel sum behind {self.mixture.name}" if self.cube.kernels else self.mixture.name

    def box_to_margins(self, box: Unit) -> Unit:
        return self.mixture.box_to_margins(box)

    def log_pdf_with_bounds(self, frame: Frame, at: Unit) -> Float[Array, " m"]:
        return self.mixture.in_strips(frame, at, partial(self.log_pdf_in, frame))

    def log_mean_pdf(self, at: Unit, whole: np.ndarray, width: Array) -> Float[Array, " m"]:
        # The kernels' factor is bounded, so the rule errs here as it does on the mixture alone.
        by_rule = log_cell_mean(self.mixture.log_pdf, at, whole, width)
        error = by_rule - self.mixture.log_mean_pdf(at, whole, width)
        return super().log_mean_pdf(at, whole, width) - error

    def log_pdf_in(self, frame: Frame, at: Unit) -> Float[Array, " m"]:
        gaps = self.mixture.axes.gaps
        if gaps is None:
            return super().log_pdf_in(frame, at)

        def over_gaps() -> Array:
            logs = self.mixture.log_pdf_in(frame, at)
            return self.cube.either(lambda: logs, lambda _: logs + self._log_mean_factor(frame, at))

        usual = partial(Transformed.log_pdf_in, self, frame, at)
        return shortcut_if(~gaps.used.any(), usual, over_gaps)

    def _log_mean_factor(self, frame: Frame, at: Unit) -> Float[Array, " m"]:
        """Return the log of the kernels' factor, averaged over each point's cells and gaps."""
        at, axes = frame.snapped(at), self.mixture.axes
        nodes = lattice(self.dimension, _FACTOR_NODES).T[..., None].astype(at.u.dtype)
        cell = jnp.where(frame.kinds.among(Kind.INTEGER), 1 / frame.width, 0)

        def at_node(offsets: Array) -> tuple[Array, Array]:
            parts = gap_part(0.5 + offsets)
            place = Place(at.shift(cell * offsets), jnp.broadcast_to(parts, at.u.shape))
            on_cube, logs = self.mixture.in_blocks(rosenblatt.forward, place)
            return logs, self.cube.log_pdf(on_cube)

        logs, factors = map_axes(at_node, nodes)
        logs -= jnp.where(
            on_point_mass(axes.gaps, at), _log_node_density(jnp.asarray(nodes)), 0
        ).sum(axis=1)
        return jax.nn.logsumexp(jax.nn.log_softmax(logs, axis=0) + factors, axis=0)

    def quantiles(self, q: Float[Array, "d m"]) -> Unit:
        """Return the mixture's own on several axes, since counted points know them no better."""
        return self.mixture.quantiles(q) if self.mixes_axes else super().quantiles(q)

    def simplified(self) -> Model:
        mixture = self.mixture.simplified()
        return (
            mixture if self.cube.is_uniform else JointFit(RosenblattMap(mixture), self.cube, None)
        )

    def marginal(self, kept: Index, settings: Settings) -> FittedModel:
        if self.rows is None and self.cube.kernels and np.array_equal(kept, np.arange(len(kept))):
            return super().marginal(kept, settings)
        return self._reordered(kept, None, settings)

    def conditional(self, kept: Index, fixed: Index, at: Unit, settings: Settings) -> FittedModel:
        if fixed[-1] < kept[0]:
            return super().conditional(kept, fixed, at, settings)
        return self._reordered(np.append(fixed, kept), at, settings)

    def _reordered(self, order: Index, at: Unit | None, settings: Settings) -> FittedModel:
        """Return the fit with its axes in this `order`, and the first ones fixed `at` a point."""
        if self.rows is None and not self.cube.is_uniform:
            return self._reordered_centroids(order, at, settings)
        free = order[0 if at is None else len(at.u) :]
        whole, order, at = self.mixture.reordered(order, at)
        rows = self.rows and self.rows.take(order)
        if rows is None or self.cube.is_uniform:
            warp = RosenblattMap(whole.given_first(at))
            return JointFit(warp, self.cube.marginal(free, settings), rows)
        new = with_new_kernels(whole, rows, settings)
        if is_traced(self.cube.uniform_weight):
            new = self._exact_if_uniform(whole, rows, new)
        return given_first(new, at, settings)

    def _exact_if_uniform(self, exact: Mixture, rows: KeptRows, new: Transformed) -> "JointFit":
        """Return the `new` fit; or, as an eager call would, the `exact` one if this is uniform."""
        is_uniform = self.cube.uniform_weight == 1
        # Both must have one type. On one axis, the product of the margins stands for the margin.
        alone = exact.dimension == 1
        under = components.independent(exact.gaussians) if alone else new.warp.mixture.gaussians
        mixture = replace(exact, gaussians=where(is_uniform, exact.gaussians, under))
        cube = new.cube if new.cube.kernels is None else new.cube.flat_where(is_uniform)
        return JointFit(RosenblattMap(mixture), cube, rows)

    def _reordered_centroids(
        self, order: Index, at: Unit | None, settings: Settings
    ) -> FittedModel:
        """Return `_reordered` for a compact fit, whose centroids and bandwidths stand in."""
        estimate = cast(KernelSum, self.cube.kernels).estimate
        mixture = replace(self.mixture, parent=None)
        bandwidth = settings.unadjusted(estimate.kernels.bandwidth)
        rows = KeptRows(_off_cube(mixture.simplified(), estimate), bandwidth)
        new = JointFit(RosenblattMap(mixture), self.cube, rows)._reordered(order, at, settings)
        new = replace_each(KeptRows, lambda _: None, new)
        return replace_each(Estimate, lambda x: x._replace(multiplicity=estimate.multiplicity), new)

    def fitted_rows(self) -> tuple[Unit, Float[Array, " n"]]:
        """Return the kept rows. For a conditional, Rosenblatt's maps carry them to its values."""
        sample, parent = cast(KeptRows, self.rows).rows.sample, self.mixture.parent
        weights = self.cube.kernels.fitted_rows()[1] if self.cube.kernels else sample.weights
        warp, at = RosenblattMap(self.mixture.simplified()), sample.at
        if parent is not None:
            whole = RosenblattMap(self.mixture.unconditional.simplified())
            at = on_cube(whole, sample).at.take(slice(len(parent.fixed.u), None))
        return in_frame(warp, at, parent is not None), weights

    def left_out_log_pdf(self, frame: Frame) -> Float[Array, " n"]:
        """Return the kernels' part without each row's own, and the mixture's without its fold."""
        require_own_rows(self.mixture.parent is None)
        rows = cast(KeptRows, self.rows).rows
        return self.cube.left_out_log_pdf(left_out.log_pdf(self.mixture.simplified(), frame, rows))

    def refit(self, kept: Index, request: Refit) -> Fitted:
        """Return a new mixture on the same margins, or on one axis that margin.

        A conditional has no rows of its own, and labels alone have no mixture to fit. Both give
        their exact marginal.
        """
        settings = request.settings
        if self.mixture.parent or all(label_counts(settings.description.layout.supports)):
            return Fitted(self.marginal(kept, settings))
        rows = cast(KeptRows, self.rows).take(kept)
        if len(kept) > 1:
            return fit(self.margins.marginal(kept), rows.rows, settings, rows.given)
        # As a mixture, the margin shares the marginals' programs.
        gaussians = self.mixture.gaussians
        alone = components.independent(gaussians)._replace(sizes=gaussians.sizes)
        return Fitted(
            _without_kernels(replace(self.mixture, gaussians=alone).take(kept), rows.rows)
        )

    def compact(self, min_rows: int) -> "JointFit":
        small = replace(super().compact(min_rows), rows=None)
        if min_rows == 1:
            return small
        return replace_each(Gaussians, lambda x: components.without_few(x, min_rows), small)


def _log_node_density(offsets: Array) -> Array:
    """Return the log density, up to a constant, of `_log_mean_factor`'s nodes in a gap."""
    return -(normal.score(Unit(0.5 + offsets, 0.5 - offsets)) ** 2) / 2


def require_own_rows(has_rows: bool) -> None:
    """Raise the error of `loo_logpdf` on a joint fit's conditional."""
    if not has_rows:
        raise ValueError(
            "loo_logpdf scores the fitted rows, and a joint fit's conditional has none of its own. "
            "Subtract the loo_logpdf of the fixed axes' marginal from that of the whole fit."
        )


@compiled
def _off_cube(mixture: Mixture, estimate: Estimate) -> Rows:
    """Return the centroids of a compact fit as rows of the mixture's box."""
    sample, ones = estimate.kernels.sample, jnp.ones_like(mixture.axes.size)
    at = mixture.rosenblatt(sample.at, True)
    rows = 1 if estimate.multiplicity is None else estimate.multiplicity
    size = 1 / (sample.weights**2 / rows).sum()
    return Rows(sample._replace(at=at), Recorded(at, ones, ones), size)


def on_one_margin(margin: Margins, rows: KeptRows, settings: Settings) -> MarginsFit:
    """Return kernels behind one axis' margin, which is its best warp, as it saw all the rows."""
    placed = through_margins(margin.axes, rows.rows)
    return cast(MarginsFit, on_margins.fit(margin, placed, settings, rows.given).model)


def with_new_kernels(mixture: Mixture, rows: KeptRows, settings: Settings) -> Transformed:
    """Return a fit whose kernels are placed anew for the axes of this mixture."""
    if mixture.dimension == 1:
        return on_one_margin(mixture.margins, rows, settings)
    return cast(JointFit, _with_kernels(mixture, rows.rows, settings, rows.given).model)


def given_first(whole: FittedModel, at: Unit | None, settings: Settings) -> FittedModel:
    """Return the conditional with the first axes `at` a point; or the whole, if there is none."""
    if at is None:
        return whole
    fixed, free = np.split(np.arange(whole.dimension), [len(at.u)])
    return whole.conditional(free, fixed, at, settings)


def _without_kernels(mixture: Mixture, rows: Rows) -> JointFit:
    return JointFit(RosenblattMap(mixture), Cube.uniform(rows.size.dtype), KeptRows(rows))


def _with_kernels(
    mixture: Mixture,
    rows: Rows,
    settings: Settings,
    given: Choice | None,
    seen: components.Seen | None = None,
) -> Fitted:
    """Return the fit with kernels behind the mixture, unless the default is to try none."""
    is_default = given is None and settings.description.selector == "auto"
    if is_default and not placing.may_add_to(mixture, settings):
        return Fitted(_without_kernels(mixture, rows))
    mixture, cube, choice, error = placing.on_mixture(mixture, rows, settings, given, seen)
    bandwidth = cast(KernelSum, cube.kernels).estimate.kernels.bandwidth
    kept = KeptRows(rows, None if given is None else settings.unadjusted(bandwidth))
    return Fitted(JointFit(RosenblattMap(mixture), cube, kept), choice, (error,))


def fit(margins: Margins, rows: Rows, settings: Settings, given: Choice | None) -> Fitted:
    """Return the joint fit of `rows` that have been through the links of these `margins`."""
    mixture, finding, seen = mixture_fitting.fit(margins, rows, settings)
    fitted = _with_kernels(mixture, rows, settings, given, seen)
    return fitted._replace(findings=(finding, *fitted.findings))
