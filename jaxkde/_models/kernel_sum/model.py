"""The paper's estimator, `f(t) = Σ_i w_i Π_j K(t_j, u_ij; h_ij) / C`, as a `Model`.

Its kernels are products over the axes, so its marginals, conditionals, moments and draws all follow
from integrals on one axis.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from jaxkde._backend.compiling import hot
from jaxkde._backend.devices import RowMesh
from jaxkde._backend.loops import map_axes
from jaxkde._data import geometry
from jaxkde._data.column_record import ColumnRecord
from jaxkde._data.frame import Frame
from jaxkde._data.picking import pick_rows, steady_picks
from jaxkde._data.supports import kinds_of
from jaxkde._models.interface.fitted import Fitted, FittedModel, Refit, replace_each
from jaxkde._models.interface.integrals import Probability
from jaxkde._models.interface.model import Allowance, Index
from jaxkde._models.interface.settings import Choice, Description, Settings
from jaxkde._models.kernel_sum import boxes, estimate, fitting, left_out, rosenblatt
from jaxkde._models.kernel_sum.binned import table, table_cdf
from jaxkde._models.kernel_sum.compact import on_centroids
from jaxkde._models.kernel_sum.estimate import Estimate
from jaxkde._models.kernel_sum.exact import sums
from jaxkde._models.kernel_sum.kernels.mixed import Mixed, kernel_for
from jaxkde._models.kernel_sum.kernels.rows import Kernels
from jaxkde._models.kernel_sum.normalising import normalise
from jaxkde._numerics.gaps import Gaps, closed, opened
from jaxkde._numerics.sequence import low_discrepancy
from jaxkde._numerics.tensor import log_weighted_sum, pooled_moments, relative_to, take_axes
from jaxkde._numerics.unit import Unit, difference, safe_sqrt

# In nats below one row's peak, with one more for each axis: four kernel widths from every row.
_FAR = 7.0
# The log of the bias over the density. Far from the rows it has no limit.
_LARGEST_BIAS = 10.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class KernelSum(FittedModel):
    """The model of the paper: the kernels on the frame itself."""

    estimate: Estimate

    @property
    def name(self) -> str:
        return "kernel sum"

    @property
    def row_mesh(self) -> RowMesh:
        return self.estimate.kernels.row_mesh

    @property
    def summed_terms(self) -> int:
        """The number of rows, or that of the nodes which cubic interpolation reads of a table."""
        tabled = self.estimate.table is not None
        return 4**self.dimension if tabled else len(self.estimate.kernels.weights)

    @property
    def dimension(self) -> int:
        return len(self.estimate.kernels.bandwidth)

    def log_pdf(self, at: Unit) -> Float[Array, " m"]:
        kernels, cost = self.estimate.kernels, table.LOOKUP_COST * self.dimension
        logs = self.estimate.either(
            lambda values: kernels.row_mesh.map(Partial(table.interpolate, values), at, cost),
            # Kernels that defeat a table mostly defeat the matrix product too.
            lambda: sums.log_density(at, kernels, expand=self.estimate.table is None),
        )
        return logs - self.estimate.log_normalizer

    def to_box(self, at: Unit) -> Unit:
        return opened(self.estimate.kernels.box_gaps, at)

    def from_box(self, on_box: Unit) -> Unit:
        return closed(self.estimate.kernels.box_gaps, on_box).at

    def log_mean_pdf(self, at: Unit, whole: np.ndarray, width: Array) -> Float[Array, " m"]:
        """Return `log_pdf`, since an integer kernel is constant in each cell."""
        return self.log_pdf(at)

    def grid_pdf(self, axes: Sequence[Unit], frame: Frame | None = None) -> Array:
        density = self.estimate.either(
            lambda values: jnp.exp(table.grid_log_density(values, axes)),
            lambda: sums.grid_density(axes, self.estimate.kernels),
        )
        return density * jnp.exp(-self.estimate.log_normalizer)

    def relative_error(self, at: Unit) -> Float[Array, " m"]:
        """Return the standard error over the density, from each row's influence.

        A row moves the estimate by its fraction of the sum, less its fraction of the normaliser.
        """
        design_effect = _or_one(self.estimate.design_effect)

        def over(kernels: Kernels, squares: Array) -> Array:
            masses = sums.row_masses(kernels._replace(weights=jnp.ones_like(squares)))
            masses *= jnp.exp(-self.estimate.log_normalizer)
            return safe_sqrt(sums.relative_variance(at, kernels, masses, squares) * design_effect)

        return estimate.over_rows(self.estimate, over)

    def allowance(self, at: Unit) -> Allowance:
        """Return the bias as `f(2h) - f(h)`, since it is in proportion to `h`."""

        def bias(kernels: Kernels, _: Array) -> Array:
            doubled = kernels.kernel.scaled(kernels.bandwidth, jnp.full_like(kernels.bandwidth, 2))
            both = jnp.stack([kernels.bandwidth, doubled])
            own, wider = map_axes(partial(_log_pdf, kernels, at), both)
            return jnp.expm1(jnp.minimum(wider - own, _LARGEST_BIAS))

        # For normal kernels, this is the variance of `2 K(h) - K(2h)` over that of `K(h)`.
        half = self.dimension / 2
        widening = (4 + 2**-half - 4 * (2 / 3) ** half) ** 0.5
        kernels = self.estimate.kernels
        squares = kernels.weights**2 / _or_one(self.estimate.multiplicity)
        squares = squares.sum() * _or_one(self.estimate.design_effect)
        # Even a flat estimate, which hardly varies, cannot rule out a tilt that chance would hide.
        error = jnp.sqrt((widening * self.relative_error(at)) ** 2 + squares)
        one_row = jnp.log(squares) - half * math.log(2) + _log_peak(kernels, at)
        return Allowance(estimate.over_rows(self.estimate, bias), error, one_row)

    def is_far(self, fixed: Any, at: Unit, log_density: Array | None) -> Bool[Array, "j m"]:
        """Return where the density is far less than one row's kernel has at its peak."""
        kernels = self.estimate.kernels.axes(fixed)
        logs = sums.log_density(at, kernels) if log_density is None else log_density
        one_row = _log_peak(kernels, at) + jnp.log((kernels.weights**2).sum())
        return jnp.broadcast_to(logs < one_row - _FAR - len(fixed), at.u.shape)

    def moments(self, dtype: np.dtype) -> tuple[Unit, Float[Array, "d d"]]:
        kernels = self.estimate.kernels
        masses, shifts, variances = sums.per_kernel("moments", kernels)
        probabilities = kernels.weights * masses.prod(axis=0)
        probabilities /= probabilities.sum()
        mean = kernels.at.shift(shifts).map(
            lambda x: (x * probabilities).sum(axis=-1, keepdims=True)
        )
        offsets = difference(kernels.at, mean) + shifts
        within = jnp.diag((variances * probabilities).sum(axis=-1))
        return mean, pooled_moments(offsets, probabilities, within)[1]

    def points(self, uniforms: Float[Array, "d+1 m"]) -> Unit:
        kernels = self.estimate.kernels

        def of_rows() -> Unit:
            index = pick_rows(sums.row_masses(kernels), uniforms[0], kernels.row_mesh)
            return from_rows(kernels, index, uniforms[1:])

        return self.estimate.either(
            lambda x: self.from_box(table_cdf.draw(x, uniforms[1:], kernels.row_mesh)), of_rows
        )

    def nodes(self, count: int, dtype: np.dtype) -> tuple[Unit, Float[Array, " count"]]:
        kernels = self.estimate.kernels
        index, weights = steady_picks(sums.row_masses(kernels), count, kernels.row_mesh)
        uniforms = low_discrepancy(jnp.arange(count), self.dimension, dtype)
        return from_rows(kernels, index, uniforms), weights

    def with_probability(self, use: Callable[[Probability], Array], dtype: np.dtype) -> Array:
        kernels = self.estimate.kernels
        return self.estimate.either(
            lambda x: use(boxes.tabled(x, kernels.row_mesh)), lambda: use(boxes.summed(kernels))
        )

    def mass_above(self, box: Unit) -> Float[Array, " m"]:
        # The kernel is symmetric, so this is the cdf of the mirrored estimate.
        kernels, _, values, *_ = self.estimate
        values = values and table.mirrored(values._replace(gaps=kernels.gaps))
        kernel = replace_each(Gaps, lambda gaps: gaps.mirrored, kernels.kernel)
        kernels = kernels._replace(at=kernels.at.mirrored, kernel=kernel)
        mirrored = KernelSum(self.estimate._replace(kernels=kernels, table=values))
        return mirrored.with_probability(lambda below: below(None, box.mirrored), box.u.dtype)

    def rosenblatt(self, given: Unit, inverse: bool) -> Unit:
        return rosenblatt.transform(self.estimate, jnp.zeros((), given.u.dtype), given, inverse)

    def marginal(self, kept: Index, settings: Settings) -> "KernelSum":
        dropped = np.setdiff1d(np.arange(self.dimension), kept)
        return self._normalised(
            marginal(self.estimate.kernels, kept, dropped), settings.description
        )

    def conditional(self, kept: Index, fixed: Index, at: Unit, settings: Settings) -> "KernelSum":
        return self.given(kept, fixed, at, None, settings.description)[0]

    def fitted_rows(self) -> tuple[Unit, Float[Array, " n"]]:
        return self.estimate.kernels.at, self.estimate.kernels.weights

    def left_out_log_pdf(self, frame: Frame) -> Float[Array, " n"]:
        return left_out.log_pdf(self.estimate)

    def refit(self, kept: Index, request: Refit) -> Fitted:
        kernels = self.kernels_of(kept, request.settings.description)
        given = request.given(kernels.bandwidth)
        columns = fitting.describe(
            kernels.sample, request.width[:, 0], request.settings, True, False
        )
        return fit(columns, given, request.settings, True)

    def compact(self, min_rows: int) -> "KernelSum":
        return KernelSum(on_centroids(self.estimate, min_rows))

    def given(
        self, kept: Index, fixed: Index, at: Unit, weights: Array | None, result: Description
    ) -> tuple["KernelSum", Float[Array, ""]]:
        """Return the sum given weighted points of the `fixed` axes, and `conditional`'s log sum."""
        each = np.ones(1, at.u.dtype) if weights is None else weights
        kernels, log_total = conditional(self.estimate.kernels, kept, fixed, at, each)
        return self._normalised(kernels, result), log_total

    def _normalised(self, kernels: Kernels, result: Description) -> "KernelSum":
        """Return the sum of these kernels, which are this one's rows on other axes."""
        new = normalise(_of_own_kinds(kernels, result), result.method)
        return KernelSum(new._replace(multiplicity=self.estimate.multiplicity))

    def kernels_of(self, axes: Index, result: Description) -> Kernels:
        """Return the kernels of these axes alone, with the weights as they are."""
        kernel, at, bandwidth = take_axes(self.estimate.kernels.by_axis, axes)
        kernels = self.estimate.kernels._replace(at=at, bandwidth=bandwidth, kernel=kernel)
        return _of_own_kinds(kernels, result)


def _or_one(factor: Array | None) -> Array | float:
    return 1.0 if factor is None else factor


def _log_pdf(kernels: Kernels, at: Unit, bandwidth: Array) -> Float[Array, " m"]:
    kernels = kernels._replace(bandwidth=bandwidth)
    return sums.log_density(at, kernels) - sums.log_normalizer(kernels)


def _log_peak(kernels: Kernels, at: Unit) -> Float[Array, " m"]:
    """Return the log height of a typical row's kernel, if that row lay at each of the points."""
    typical = jnp.exp((jnp.log(kernels.bandwidth) * kernels.weights).sum(axis=-1, keepdims=True))
    return kernels.kernel.log_peak(at, typical).sum(axis=0)


def fit(columns: ColumnRecord, given: Choice | None, settings: Settings, inside: bool) -> Fitted:
    """Return the paper's fit. With `inside`, values on a bound are moved off it."""
    result, choice, findings = fitting.estimate(columns, given, settings, inside)
    return Fitted(KernelSum(result), choice, findings)


def _of_own_kinds(kernels: Kernels, result: Description) -> Kernels:
    """Return the kernels without the code for any kind of axis that is no longer among them."""
    kinds = kinds_of(result.layout.supports)
    return replace_each(Mixed, lambda x: kernel_for(geometry.for_kinds(x.geometry, kinds)), kernels)


@hot
def marginal(kernels: Kernels, kept: Int[Array, " k"], dropped: Int[Array, " j"]) -> Kernels:
    """Return the kernels of the kept axes, each weighted by its mass on the dropped ones."""
    weights = sums.row_masses(kernels.axes(dropped)) if len(dropped) else kernels.weights
    return kernels.axes(kept)._replace(weights=weights / weights.sum())


@hot
def conditional(
    kernels: Kernels,
    kept: Int[Array, " k"],
    fixed: Int[Array, " j"],
    values: Unit,
    value_weights: Float[Array, " q"],
) -> tuple[Kernels, Float[Array, ""]]:
    """Return the kernels of the kept axes, given the values `(j, q)` of the fixed ones.

    The q points are averaged with the `value_weights`. The second result is the log of the sum that
    the kernels' new weights had before they were normalised.
    """
    logs = log_weighted_sum(sums.direct_log_kernels(kernels.axes(fixed), values).T, value_weights)
    log_total = log_weighted_sum(logs, kernels.weights)
    weights = kernels.weights * relative_to(logs, log_total)
    return kernels.axes(kept)._replace(weights=weights / weights.sum()), log_total


def from_rows(kernels: Kernels, index: Int[Array, " m"], uniforms: Float[Array, "d m"]) -> Unit:
    """Return the points at which the kernels of these rows have these cdfs."""
    return sums.per_kernel("draw", kernels.rows(index), uniforms)
