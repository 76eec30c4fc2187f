"""A density on the unit cube, taken back through a warp: `f(x) = g(T(x)) |det T'(x)|`.

`g` is a kernel sum beside the uniform density, and `T` is the margins' cdfs or a mixture's
Rosenblatt transform.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._backend.compiling import compiled
from jaxkde._backend.devices import RowMesh
from jaxkde._backend.loops import map_axes
from jaxkde._data.frame import Frame
from jaxkde._data.geometry import Kind
from jaxkde._data.ties.ties import Recorded
from jaxkde._models.interface import integrals
from jaxkde._models.interface.climbing import WarpClimber
from jaxkde._models.interface.fitted import Fitted, FittedModel, KeptRows, Settings
from jaxkde._models.interface.model import Climber, Density, log_pdf, pointwise_grid
from jaxkde._models.kernel_sum.boxes import Probability
from jaxkde._models.kernel_sum.estimate import Estimate
from jaxkde._models.kernel_sum.model import KernelSum, quantiles
from jaxkde._models.kernel_sum.selectors.search import Choice
from jaxkde._models.maps.axes import Axes
from jaxkde._models.maps.cells import log_cell_mean
from jaxkde._models.maps.fitting import Rows, off_bounds
from jaxkde._models.maps.transport import Index, Transport
from jaxkde._models.mixture import components
from jaxkde._models.mixture.model import Mixture
from jaxkde._models.transformed import moments, placing
from jaxkde._models.transformed.cube import Cube
from jaxkde._numerics.tensor import matmul, outer
from jaxkde._numerics.unit import Unit, safe_sqrt


class Transformed(NamedTuple):
    """The `Model` of a density on the cube behind a warp, by the change of variables."""

    warp: Transport
    cube: Cube

    @property
    def dimension(self) -> int:
        return self.warp.dimension

    @property
    def name(self) -> str:
        on_cube = "uniform density" if self.cube.kernels is None else "kernel sum"
        return f"{on_cube} behind {self.warp.name}"

    @property
    def row_mesh(self) -> RowMesh:
        return self.warp.row_mesh

    @property
    def estimate(self) -> Estimate | None:
        return self.cube.kernels and self.cube.kernels.estimate

    @property
    def summed_rows(self) -> int:
        return 0 if self.cube.kernels is None or self.warp.joint else self.cube.kernels.summed_rows

    @property
    def is_hot(self) -> bool:
        return self.summed_rows > 0

    def to_box(self, at: Unit) -> Unit:
        return self.warp.to_box(at)

    def from_box(self, on_box: Unit) -> Unit:
        return self.warp.from_box(on_box)

    def _on_cube(self, on_box: Unit) -> Unit:
        return self.warp.rosenblatt(on_box, False)

    def _off_cube(self, at: Unit) -> Unit:
        return self.warp.rosenblatt(at, True)

    def log_pdf(self, at: Unit) -> Float[Array, " m"]:
        at, log_jacobian = self.warp.to_cube(at)
        return self.cube.log_pdf(at) + log_jacobian

    def log_mean_pdf(self, at: Unit, whole: np.ndarray, width: Array) -> Float[Array, " m"]:
        # The kernels' factor is bounded, so the rule errs here as it does on the warp alone.
        error = self.warp.quadrature_error(at, whole, width)
        return log_cell_mean(self.log_pdf, at, whole, width) - error

    def at_bounds(self, at: Unit) -> tuple[Unit, Array | float]:
        return self.warp.at_bounds(at)

    def grid_pdf(self, axes: Sequence[Unit], frame: Frame) -> Array:
        if self.warp.joint or Kind.INTEGER in frame.kinds:
            return pointwise_grid(self, frame, axes)
        through = [self.warp.axes.take(k).forward(at) for k, at in enumerate(axes)]
        probabilities, margins = [at for at, _ in through], outer([jnp.exp(x) for _, x in through])
        return margins * self.cube.grid_pdf(probabilities)

    def nodes(self, count: int) -> tuple[Unit, Float[Array, " count"]]:
        at, weights = self._nodes(count)
        return self.from_box(at), weights

    def _nodes(self, count: int) -> tuple[Unit, Array]:
        """Return weighted points of the box that stand for the density."""
        at, weights = self.cube.nodes(self.dimension, count)
        return self._off_cube(at), weights

    def with_probability(self, use: Callable[[Probability], Array]) -> Array:
        if self.warp.mixes_axes:
            nodes, weights = self._nodes(integrals.POINTS)
            return use(integrals.counted(self.warp, self.warp.on_margins(nodes), weights))
        return self.cube.with_probability(lambda own: use(integrals.through(self._on_cube, own)))

    def mass_above(self, box: Unit) -> Float[Array, " m"]:
        return self.cube.mass_above(self._on_cube(box))

    def rosenblatt(self, given: Unit, inverse: bool) -> Unit:
        """Return the warp's map and the cube's own, composed. Both are triangular."""
        if inverse:
            return self._off_cube(self.cube.rosenblatt(given, True))
        return self.cube.rosenblatt(self._on_cube(given), False)

    def quantiles(self, q: Float[Array, "d m"]) -> Unit:
        if self.warp.mixes_axes and (exact := self.warp.quantiles(q)):
            return exact
        return self.from_box(quantiles(self, q))

    def points(self, uniforms: Float[Array, "d+1 m"]) -> Unit:
        return self.from_box(self._off_cube(self.cube.points(uniforms)))

    def moments(self) -> tuple[Unit, Float[Array, "d d"]]:
        axes = self.warp.axes

        def offsets(on_box: Unit) -> Array:
            return map_axes(Axes.held_offsets, axes, self.from_box(on_box))

        if self.warp.mixes_axes:
            on_box, weights = self._nodes(integrals.POINTS)
            values = offsets(on_box)
            mean = matmul(values, weights)
            covariance = matmul((values - mean[:, None]) * weights, (values - mean[:, None]).T)
        else:
            values = offsets(self._off_cube(moments.even_nodes(axes.size)))
            mean, covariance = moments.product_moments(self.cube, values)
        return axes.link.centre.shift(mean).take((..., None)), covariance

    def relative_error(self, at: Unit, design_effect: Array | float) -> Float[Array, " m"]:
        """Return the relative standard error of the kernels and the warp together."""
        variance, resolved = self.cube.log_variance(self.warp.to_cube(at)[0], design_effect)
        return safe_sqrt(variance + self.warp.log_variance(at, resolved))

    def climber(self, fitted: Density) -> Climber:
        return WarpClimber(fitted)

    def map_estimate(self, change: Callable[[Estimate], Estimate]) -> "Transformed":
        kernels = self.cube.kernels and self.cube.kernels.map_estimate(change)
        return self._replace(cube=self.cube._replace(kernels=kernels))

    def simplified(self) -> FittedModel:
        warp = self.warp.simplified()
        if not self.cube.is_uniform:
            return Transformed(warp, self.cube)
        # The uniform density behind a mixture's Rosenblatt transform is that mixture.
        if isinstance(warp, Mixture):
            return warp
        return Transformed(warp, self.cube._replace(kernels=None))

    def marginal(self, kept: Index, settings: Settings, rows: KeptRows | None) -> Fitted:
        is_first = np.array_equal(kept, np.arange(len(kept)))
        if rows is not None or (self.warp.joint and not is_first):
            return self._reordered(kept, None, settings, rows)
        cube = self.cube.marginal(kept, settings.description)
        return Fitted(Transformed(self.warp.take(kept), cube))

    def conditional(
        self, kept: Index, fixed: Index, at: Unit, settings: Settings, rows: KeptRows | None
    ) -> Fitted:
        if self.warp.joint and fixed[-1] > kept[0]:
            return self._reordered(np.append(fixed, kept), at, settings, rows)
        locate = partial(self.warp.fixed_on_cube, fixed, at)
        cube = self.cube.conditional(kept, fixed, locate, settings.description)
        return Fitted(Transformed(self.warp.given(kept, at), cube), rows)

    def _reordered(
        self, order: Index, at: Unit | None, settings: Settings, rows: KeptRows | None
    ) -> Fitted:
        """Return a joint fit with its axes in this `order`, and the first ones fixed `at` a point.

        The mixture's part is exact. Kernels stand on a cube that depends on the order of the axes,
        and so are placed anew, by the fit's own rule.
        """
        if rows is None:
            return self._reordered_centroids(order, at, settings)
        warp, rows, at = rows.reordered(self.warp, order, at)
        count = 0 if at is None else len(at.u)
        fixed, free = np.split(np.arange(warp.dimension), [count])
        if self.cube.is_uniform and warp.joint:
            cube = self.cube.marginal(order[len(order) - len(free) :], settings.description)
            return Fitted(Transformed(warp if at is None else warp.given(free, at), cube), rows)
        own = rows.rows
        if warp.dimension == 1:
            # The margin has seen all the rows, and is the better warp of one axis.
            warp, own = Transport(warp.axes, warp.row_mesh), _through_margin(warp.axes, own)
        elif not warp.joint:
            warp = _mixture_for(warp, own, settings)
        new = behind(warp, own, settings, rows.given)
        return new if at is None else new.model.conditional(free, fixed, at, settings, new.rows)

    def _reordered_centroids(self, order: Index, at: Unit | None, settings: Settings) -> Fitted:
        """Return `_reordered` for a compact fit, whose centroids and bandwidths stand in."""
        estimate, warp = (
            cast(Estimate, self.estimate),
            replace(cast(Mixture, self.warp), parent=None),
        )
        rows = KeptRows(
            _off_cube(warp.simplified(), estimate), settings.unadjusted(estimate.kernels.bandwidth)
        )
        new = self._replace(warp=warp)._reordered(order, at, settings, rows).model
        return Fitted(new.map_estimate(lambda x: x._replace(multiplicity=estimate.multiplicity)))

    def fitted_rows(self, rows: KeptRows | None) -> tuple[Unit, Float[Array, " n"]]:
        at, weights = cast(KernelSum, self.cube.kernels).fitted_rows(None)
        return self.warp.rows_in_frame(rows and rows.rows, at), weights

    def left_out_log_pdf(self, frame: Frame, at: Unit, rows: KeptRows | None) -> Float[Array, " n"]:
        """Return the kernels' part without each row's own, and a mixture's without its fold.

        The margins stay as they are. They have few parameters, on which one row has little say.
        """
        if isinstance(self.warp, Mixture):
            of_warp = self.warp.left_out_log_pdf(frame, at, rows)
        else:
            of_warp = log_pdf(Transformed(self.warp, self.cube._replace(kernels=None)), frame, at)
        return of_warp + self.cube.left_out_log_pdf(len(of_warp))


@compiled
def _off_cube(warp: Transport, estimate: Estimate) -> Rows:
    """Return the centroids of a compact fit as rows of the warp's box."""
    sample, ones = estimate.kernels.sample, jnp.ones_like(warp.axes.size)
    at = warp.rosenblatt(sample.at, True)
    size = 1 / (sample.weights**2 / cast(Array, estimate.multiplicity)).sum()
    return Rows(sample._replace(at=at), Recorded(at, ones, ones, ones), size)


@compiled
def _through_margin(axes: Axes, rows: Rows) -> Rows:
    at = rows.sample.row_mesh.map_axes(Axes.on_margin, axes, rows.sample.at)
    return rows._replace(sample=rows.sample._replace(at=off_bounds(at)))


def _mixture_for(margins: Transport, rows: Rows, settings: Settings) -> Mixture:
    """Return a mixture in place of the joint warp of format 2, whose axes are all continuous."""
    transformed = components.transformed_rows(margins.axes, rows, (), settings.size)
    count, labels = settings.description.layout.rows, (0,) * margins.dimension
    gaussians = components.fit(transformed, count, labels, None, settings.adjust)
    return Mixture(margins.axes, margins.row_mesh, gaussians)


def behind(warp: Transport, rows: Rows, settings: Settings, given: Choice | None) -> Fitted:
    """Return the fit with kernels behind this warp; or a mixture alone, if it is to have none.

    The `rows` are on the warp's box. A joint fit keeps them.
    """
    default = given is None and settings.description.selector == "auto"
    if isinstance(warp, Mixture) and default and not placing.may_add_to(warp, settings):
        return Fitted(warp, KeptRows(rows, None))
    warp, cube, choice = placing.place_kernels(warp, rows, settings, given)
    if not warp.joint:
        return Fitted(Transformed(warp, cube), None, choice)
    kernels = cast(KernelSum, cube.kernels).estimate.kernels
    bandwidth = None if given is None else settings.unadjusted(kernels.bandwidth)
    return Fitted(Transformed(warp, cube), KeptRows(rows, bandwidth), choice)
