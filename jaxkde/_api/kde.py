"""`KDE`, the fitted density. Each method reads its arguments, and calls a query in `_queries`."""

import functools
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxkde._api import conditionals, describing
from jaxkde._api.arguments import ArgumentReader, read_shape, read_size
from jaxkde._api.checks import estimated_sides, warn_of_grid, warn_of_rounding
from jaxkde._api.conditionals import Conditionals
from jaxkde._api.diagnostics import report
from jaxkde._api.entry import Function, entry
from jaxkde._api.selectors import Bayes
from jaxkde._backend.compiling import compiled
from jaxkde._backend.tracing import concrete, is_traced, is_tracing
from jaxkde._data import checks, limits, padding, reading, tables, writing
from jaxkde._data.checks import ENABLE_X64, Name, Names
from jaxkde._data.numbers import numeric
from jaxkde._files import record
from jaxkde._models import derived, shapes
from jaxkde._models.interface.density import Density, validity
from jaxkde._models.interface.settings import Description
from jaxkde._models.state import State
from jaxkde._numerics.gaps import SLOTS
from jaxkde._numerics.unit import Unit
from jaxkde._queries import probability, regions
from jaxkde._queries.climbing import mode as highest_point
from jaxkde._queries.density import (
    allowance,
    density,
    density_level,
    draws_for,
    interval,
    relative_error,
)
from jaxkde._queries.draws import draws
from jaxkde._queries.grid import count_values, grid, grid_span
from jaxkde._queries.moments import entropy, moments
from jaxkde._queries.peaks import MOST_PEAKS, peaks
from jaxkde._queries.point_masses import point_masses
from jaxkde._queries.quantile import quantile
from jaxkde._queries.uniform import from_uniform, to_uniform


@compiled
def _if_valid(valid: Array, values: PyTree) -> PyTree:
    """Return the values, or NaN where the fit is invalid, for one fit or a batch of them."""
    return jax.tree.map(lambda x: (x.T * validity(valid).T).T, values)


def _of_one_fit(method: Function, or_batch: bool = False) -> Function:
    """Return a method that first checks for a single fit, in the precision that it was made in."""

    @functools.wraps(method)
    def checked(kde: "KDE", *arguments: Any, **options: Any) -> Any:
        if kde._description.double and not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            raise ValueError(f"This KDE was fitted in float64. To keep it whole, {ENABLE_X64}.")
        if not or_batch and kde._state.valid.ndim:
            raise ValueError("This KDE is a batch of fits; call its methods under jax.vmap.")
        return method(kde, *arguments, **options)

    return entry(cast(Function, checked))


def _of_any_fit(method: Function) -> Function:
    return _of_one_fit(method, or_batch=True)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class KDE:
    """A normalised density on a box, as `jaxkde.fit` returns it. An immutable pytree.

    Fitted on `(n,)` data it takes points of any shape; fitted on `(n, d)` it takes `(..., d)`,
    or a table whose columns are matched by name. With one column, it also takes a number or a
    vector of them. A NaN point gives NaN for that point alone.
    """

    _state: State

    @property
    def dimension(self) -> int:
        """The number of axes."""
        return self._description.layout.dimension

    @property
    def point_shape(self) -> tuple[int, ...]:
        """The shape of one point: `()` if the data were `(n,)`, and `(d,)` otherwise."""
        return () if self._description.layout.flat else (self.dimension,)

    @property
    def names(self) -> Names:
        """The names of the data's columns, or None."""
        return self._description.layout.names

    @property
    def method(self) -> str:
        """The engine that was used: "exact" or "fast"."""
        return self._description.method

    @property
    def warp(self) -> str | None:
        """As it was given to `fit`: None, "margins" or "joint"."""
        return self._description.warp

    @property
    @_of_any_fit
    def bounds(self) -> Float[Array, "d 2"]:
        """The support, `(d, 2)`. It is infinite on the open sides of a warped fit."""
        self._ask.require_order("bounds")
        if self._description.unresolved_axes:
            message = self._ask.too_coarse("the bounds, which are returned rounded")
            warn_of_rounding(self._state.frame, message)
        return self._state.bounds

    @property
    @_of_any_fit
    def supports(self) -> tuple[Any, ...]:
        """For each axis, its `Periodic`, `Integers` or `Categories`, or else its pair of bounds.

        Like `names`, they are in the fit's own order.
        """
        state, declared = self._state, self._description.layout.supports
        if state.valid.ndim or is_traced(state):
            pairs = jnp.moveaxis(state.bounds, (-2, -1), (0, 1))
        else:
            pairs = state.precise_bounds().tolist()
        return tuple(own or tuple(pair) for own, pair in zip(declared, pairs, strict=True))

    @property
    @_of_any_fit
    def bandwidth(self) -> Float[Array, " d"] | Float[Array, "n d"] | None:
        """The unitless bandwidths: `(d,)` if each axis has one, or `(n, d)` if each row has.

        It is None for a fit without kernels.
        """
        if self._state.bandwidth is None:
            return None
        self._ask.require_order("bandwidth")
        values = _if_valid(self._state.valid, self._working.bandwidth)
        if self._description.adaptive:
            self._ask.require_rows("A bandwidth for each row")
            return values[..., : self._description.layout.rows].swapaxes(-1, -2)
        return values[..., 0]

    @property
    @_of_any_fit
    def log_normalizer(self) -> Float[Array, ""]:
        """The log of the integral of the paper's estimator, which `pdf` is divided by."""
        return _if_valid(self._state.valid, self._state.log_normalizer)

    @property
    @_of_any_fit
    def prior(self) -> Bayes | None:
        """The prior of adaptive bandwidths, as given or as tuned; otherwise None."""
        if (prior := self._state.prior) is None:
            return None
        self._ask.require_order("prior")
        alpha, beta = _if_valid(self._state.valid, prior)
        return Bayes(alpha, beta, self._description.tuned)

    @property
    @_of_any_fit
    def converged(self) -> Bool[Array, ""]:
        """Whether the search for a bandwidth converged. True if there was none."""
        return self._state.converged > 0

    @property
    @_of_any_fit
    def at_limit(self) -> Bool[Array, ""]:
        """Whether that search ended on a limit, as it does on flat or coarsely rounded data."""
        return jnp.asarray(self._state.at_limit > 0)

    @property
    @_of_any_fit
    def point_masses(self) -> tuple[Float[Array, "d 8"], Float[Array, "d 8"]]:
        """Each axis' point masses, as `(values, probabilities)`, with the heaviest first.

        Both are `(d, 8)`. An unused place has the probability 0.
        """
        self._ask.require_order("point_masses")
        if self._state.valid.ndim:
            return jax.vmap(lambda kde: kde.point_masses)(self)
        if self._density.frame.gaps is not None:
            return self._ask.gathered(point_masses(self._density))
        zeros = np.zeros((self.dimension, SLOTS), self._ask.dtype)
        return _if_valid(self._state.valid, (zeros, zeros))

    @property
    def adjust(self) -> Float[Array, ""]:
        """The factor of the kernels' width, as it was given to `fit`."""
        return self._state.tuning.adjust

    @property
    def effective_size(self) -> Float[Array, ""] | None:
        """The effective sample size that was given to `fit`, or None."""
        return self._state.tuning.size

    @property
    def is_compact(self) -> bool:
        """Whether the fit has been through `compact`, and so has no rows."""
        return bool(self._description.compact)

    def precise_bounds(self) -> np.ndarray:
        """Return `bounds` in float64 NumPy, with all their digits. Not under a trace."""
        self._ask.require_order("bounds")
        return self._state.precise_bounds()

    def estimated_bounds(self) -> np.ndarray:
        """Return NumPy booleans for the `bounds` that were estimated. Not under a trace."""
        self._ask.require_order("bounds")
        return estimated_sides(self._state.open_sides, self._state.unbounded)

    @_of_one_fit
    def fitted_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows `(n, d)` that the kernels stand on, and their weights, in float64 NumPy.

        Values that lay on a bound have been moved inside, unless they are a point mass. Rounded
        ones have been spread about their place in a warped fit, and near a bound in a default one.
        A joint fit's conditional has its parent's rows, carried to the fixed values. Not under a
        trace.
        """
        self._ask.require_rows("fitted_rows")
        self._ask.require_order("fitted_rows")
        checks.require_at_hand(self._state, "To see them all")
        at, on_device = self._working.model.fitted_rows()
        rows, weights = (
            self._description.layout.rows,
            np.asarray(jax.device_get(on_device), np.float64),
        )
        return self._state.frame.precise_values(at).T[:rows], weights[:rows]

    @_of_one_fit
    def logpdf(self, x: Any) -> Array:
        """Return the log density: -inf outside the bounds, and finite everywhere inside.

        At a point mass it is a log probability along that axis, as it is on `Integers`.
        """
        batch = self._ask.read(x, "x")
        return batch.restore(density(self._density, batch.points)[0])

    @_of_one_fit
    def pdf(self, x: Any) -> Array:
        """Return the density: 0 outside the bounds, and at a point mass a probability."""
        batch = self._ask.read(x, "x")
        return batch.restore(density(self._density, batch.points)[1])

    @_of_one_fit
    def loo_logpdf(self) -> Float[Array, " n"]:
        """Return each fitted row's log density under the other rows, to compare with new rows'.

        A row's own kernel is left out, and the bandwidths and margins stay as they are. A mixture
        scores each row by the components that were fitted without its fold.
        """
        self._ask.require_rows("loo_logpdf")
        if self._description.layout.rows < 2:
            raise ValueError("loo_logpdf leaves a row out, and so needs a fit of at least 2 rows.")
        logs = derived.left_out_log_pdf(self._working)
        return padding.trim(logs, (self._description.layout.rows,))

    @_of_one_fit
    def grid(
        self, size: int | Sequence[int], *, mass: ArrayLike | None = None
    ) -> tuple[tuple[Array, ...], Array]:
        """Return `size` even steps across each axis' bounds, and the density on their grid.

        `values[i, j]` is the density at `(axes[0][i], axes[1][j])`. On an open side, an axis
        ends where 1e-4 of the mass is left. With `mass`, each axis spans only so much of its
        margin, between equal tails. Without, a grid of 16 or more nodes warns if it misses most of
        the mass. A discrete axis has a node for each of its values, up to `size`. The values are
        those of the continuous part, which integrates to what the `point_masses` leave.
        """
        sizes = tuple(size) if isinstance(size, Sequence) else (size,) * self.dimension
        whole = all(isinstance(s, numbers.Integral) and s >= 2 for s in sizes)
        if len(sizes) != self.dimension or not whole:
            raise ValueError(
                f"size must be an integer of at least 2, or {self.dimension} of them; got {size!r}."
            )
        limits.require_few_nodes(sizes, "nodes")
        held = None if mass is None else self._ask.read_mass(mass)
        span = self._span(held)
        if (discrete := self._state.frame.kinds.discrete[:, 0]).any():
            counts = concrete(count_values(self._density, span), np.diff(self._declared_ends)[:, 0])
            sizes = tuple(np.where(discrete, np.fmin(sizes, counts), sizes).astype(int).tolist())
        axes, values, seen = self._grid([np.linspace(0, 1, s) for s in sizes], span, held)
        if mass is None and not is_traced(seen):
            has_masses = self._density.frame.gaps is not None
            warn_of_grid(seen, self.point_masses[1] if has_masses else np.zeros(()), sizes)
        return axes, values

    @_of_one_fit
    def grid_at(self, shares: Sequence[Any]) -> tuple[tuple[Array, ...], Array]:
        """Return what `grid` does, at these fractions, from 0 to 1, of each axis' span."""
        return self._grid(shares, self._span(None), None)[:2]

    @_of_one_fit
    def cdf(self, x: Any) -> Array:
        """Return the probability that every coordinate is at most that of `x`."""
        self._ask.require_few_circles()
        batch = self._ask.read(x, "x")
        return batch.restore(probability.probability(self._density, (None, batch.points)))

    @_of_one_fit
    def sf(self, x: Any) -> Array:
        """Return the probability above `x`, on one axis. It keeps digits that `1 - cdf` loses.

        A margin or a mixture has those digits far into the tail, and kernels down to about 1e-6.
        """
        self._ask.require_one_axis("sf")
        batch = self._ask.read(x, "x")
        return batch.restore(probability.survival(self._density, batch.points))

    @_of_one_fit
    def integrate_box(self, lower: Any, upper: Any) -> Array:
        """Return the probability between two corners, which broadcast and may be infinite.

        Both belong to the box, as whole numbers or point masses. On a circle, `lower` above `upper`
        crosses the seam.
        """
        self._ask.require_few_circles()
        corners = [self._ask.read_corner(lower, "lower"), self._ask.read_corner(upper, "upper")]
        zeros = np.zeros(np.broadcast_shapes(*(corner.shape for corner in corners)), bool)
        circles = self._state.frame.kinds.circles[:, 0]
        checks.require(
            lambda a: ~(a > corners[1]) | circles, corners[0], "lower must be at most upper"
        )
        low, high = self._ask.batches(*(corner + zeros for corner in corners))
        return high.restore(probability.probability(self._density, (low.points, high.points)))

    @_of_one_fit
    def quantile(self, q: ArrayLike | Sequence[float]) -> Array:
        """Return the inverse of `cdf`, in one dimension. The result has the shape of `q`."""
        self._ask.require_line("quantile")
        batch = self._ask.read_probabilities(q, "q")
        probabilities = batch.points.high[:, 0]
        return batch.restore(quantile(self._density, probabilities))

    @_of_one_fit
    def mode(self) -> Array:
        """Return the highest point, of `point_shape`. It may lie on a bound.

        It is a peak of the continuous part. But an axis is put on a point mass if that outweighs
        all of the axis' continuous part.
        """
        self._ask.require_resolved("the mode")
        return self._ask.gathered(padding.trim(highest_point(self._density), self.point_shape))

    @_of_one_fit
    def modes(self, *, size: int | None = None) -> Array:
        """Return the continuous part's peaks, highest first: `(k, *point_shape)`, 32 at most.

        A peak is left out as a ripple unless it has about 1% of the mass, and the way to any higher
        one falls by a tenth and by two standard errors. `size` fixes their number, as for `hdr`;
        missing ones repeat the last.
        """
        self._ask.require_resolved("the modes")
        found = peaks(self._density, read_size(size, MOST_PEAKS))
        return self._first(*found, size, self.point_shape, "modes", "peaks")

    @_of_one_fit
    def entropy(self) -> Float[Array, ""]:
        """Return the entropy in nats, to about 0.01: the mean of `-logpdf` over its draws.

        With point masses, that is the entropy against length plus counting measure.
        """
        return self._ask.gathered(entropy(self._density))

    @_of_one_fit
    def hdi(self, mass: ArrayLike = 0.9) -> Float[Array, "2"]:
        """Return the shortest interval that holds `mass`, on one axis. It may end on a bound."""
        self._ask.require_line("hdi")
        return self._ask.gathered(
            regions.shortest_interval(self._density, self._ask.read_mass(mass))
        )

    @_of_one_fit
    def hdr(self, mass: ArrayLike = 0.9, *, size: int | None = None) -> Float[Array, "k 2"]:
        """Return the highest-density region in one dimension: its pieces, from left to right.

        `size` fixes their number, as a trace needs. As in `jnp.unique`, further ones are cut off;
        missing ones are empty, at the end of the last. Point masses come first, and one that lies
        in no other piece is a piece of no length. It has no gradient.
        """
        self._ask.require_line("hdr")
        slots = read_size(size, regions.MOST_PIECES)
        found = regions.highest_region(self._density, self._ask.read_mass(mass), slots)
        return self._first(*found, size, (2,), "hdr", "pieces")

    @_of_one_fit
    def to_uniform(self, x: Any) -> Array:
        """Return Rosenblatt's map: each coordinate's cdf given the earlier ones.

        A whole number, a label or a point mass goes to the middle of its jump in the cdf.
        """
        self._ask.require_order("The result")
        batch = self._ask.read(x, "x")
        return batch.restore(to_uniform(self._density, batch.points), self.point_shape)

    @_of_one_fit
    def from_uniform(self, u: Any) -> Array:
        """Return the inverse of `to_uniform`, which is a nested sampler's prior transform.

        If `u` is uniform, the results are draws that have gradients.
        """
        self._ask.require_resolved("points")
        uniforms = self._ask.read_values(u, "u", labels=False).astype(self._ask.dtype)
        checks.require(lambda p: (p >= 0) & (p <= 1), uniforms, "u must be from 0 to 1")
        (batch,) = self._ask.batches(uniforms)
        values = from_uniform(self._density, batch.points.high)
        return batch.restore(values, self.point_shape)

    @_of_one_fit
    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Return draws of shape `shape + point_shape`. For gradients, see `from_uniform`."""
        shape = read_shape(shape)
        self._ask.require_resolved("draws")
        count = math.prod(shape)
        padding.require_indexable(count, "draws")
        length = max(count, 1) if is_tracing() else padding.bucket(count)
        values = draws(self._density, key, np.int32(count), length)
        return self._ask.gathered(padding.trim(values, shape + self.point_shape))

    @_of_one_fit
    def mean(self) -> Float[Array, " d"]:
        """Return the mean of this density, which smoothing moves a little from that of the data.

        On an open side, values count as no further beyond the data than the data's own range.
        On a circle it is the circular mean, and `cov` is of the offsets from that.
        """
        self._ask.require_numbers("mean")
        self._ask.require_resolved("the mean")
        return moments(self._density)[0]

    @_of_one_fit
    def cov(self) -> Float[Array, "d d"]:
        """Return the covariance of this density, kernels included. Open sides are as for `mean`."""
        self._ask.require_numbers("cov")
        self._ask.require_order("the covariance")
        return moments(self._density)[1]

    @_of_one_fit
    def density_level(self, mass: ArrayLike | Sequence[float]) -> Array:
        """Return the height whose upper level set holds `mass`. It has no gradient.

        That is good to 0.01, and the mass outside it to about a tenth of itself, down to 1e-6.

        Point masses come first. If they hold so much by themselves, the height is infinite.
        """
        batch = self._ask.read_probabilities(mass, "mass")
        probabilities = batch.points.high[:, 0]
        return batch.restore(density_level(self._density, probabilities, draws_for(mass)))

    @_of_one_fit
    def standard_error(self, x: Any) -> Array:
        """Return the standard deviation of `pdf(x)` over samples of independent rows."""
        values, relative = self._with_error(x)
        return values * relative

    @_of_one_fit
    def confidence_interval(self, x: Any, level: ArrayLike = 0.95) -> tuple[Array, Array]:
        """Return pointwise limits `(low, high)` for the true density.

        Under one of the paper's bandwidths and no warp, they leave out the smoothing bias.
        """
        level = numeric(level, "level").astype(self._ask.dtype)
        checks.require(lambda p: (p > 0) & (p < 1), level, "level must be between 0 and 1")
        if self.warp is not None or not self._description.tuned:
            values, relative = self._with_error(x)
            return interval(values, level, relative)
        batch = self._ask.read(x, "x")
        values = batch.restore(density(self._density, batch.points)[1])
        return interval(values, level, *map(batch.restore, allowance(self._density, batch.points)))

    @_of_one_fit
    def marginal(self, axes: Name | Sequence[Name], *, refit: bool = False) -> "KDE":
        """Return the density of the given axes, in the given order.

        By default the other axes are integrated out, so the result is as smooth as the whole fit.
        With `refit`, the axes are fitted anew to their rows, with the same options, which shows
        more detail. On one axis of a joint fit, that is the fitted margin.
        """
        if not isinstance(refit, bool | np.bool_):
            raise ValueError(f"refit must be True or False; got {refit!r}.")
        if refit:
            self._ask.require_rows("A refit")
        kept = self._ask.axes(reading.each_axis(axes, self.names), "axes")
        if refit:
            return KDE(shapes.kept(report(*derived.refit(self._working, kept))))
        return KDE(shapes.kept(report(derived.marginal(self._working, kept))))

    @_of_one_fit
    def condition(self, values: Mapping[Name, ArrayLike]) -> "KDE":
        """Return the density of the other axes, given `{axis: value}`.

        This and `marginal` are exact, unless a joint fit has kernels: those are placed anew. With
        one axis left, either result takes points of any shape. For many rows, use `given`.
        """
        if not isinstance(values, Mapping):
            values = tables.by_axis(tables.read(values, "condition"))
        if not isinstance(values, Mapping):
            raise ValueError(f"condition takes a dict {{axis: value}}; got {values!r}.")
        fixed = self._ask.axes(list(values), "condition")
        kept = np.setdiff1d(np.arange(self.dimension), fixed)
        if not len(kept):
            raise ValueError("condition must leave at least one axis free; use pdf for a point.")
        supports = [self._description.layout.supports[axis] for axis in fixed]
        pairs = zip(values.items(), supports, strict=True)
        read = [reading.read_column(x, own, f"condition on {key!r}") for (key, x), own in pairs]
        given = numeric([read], "condition")
        if given.ndim != 2:
            raise ValueError(
                "condition takes one value per axis. For many rows, use kde.given(rows)."
            )
        order = np.argsort(fixed)
        point = self._ask.batches(given[:, order])[0].points
        at, valid = conditionals.locate(self._state, fixed[order], point)
        if np.isnan(concrete(valid, 1)) and not np.isnan(concrete(self._state.valid)):
            where = conditionals.outside(self._state, fixed, list(values), given)
            raise ValueError(f"condition {dict(values)} lies {where}.")
        conditionals.warn_if_far(self._state, self._density, fixed[order], at, None, 1)
        state = derived.conditional(self._working, kept, fixed[order], at)
        return KDE(shapes.kept(report(state._replace(valid=valid))))

    @_of_one_fit
    def given(self, rows: Any) -> Conditionals:
        """Return the densities of the other axes, given each of m rows of a table or a dict.

        The axes that are fixed are those that `rows` has a column for. A vector goes by its name,
        and a single value stands for all rows.
        """
        return conditionals.given(self._working, rows)

    @_of_one_fit
    def compact(self, min_rows: int = 5) -> "KDE":
        """Return the density without its rows, to save or to send. Not under a trace.

        Kernels on up to three continuous axes move to the centroids of groups of rows. A mixture
        and margins need no rows. The result is not anonymous: see the page on saving.

        Args:
            min_rows: No centroid or component is kept that stands for fewer rows, nor a column's
                exact extremes. 1 changes the density least, and keeps lone rows.

        Raises:
            ValueError: For kernels on more axes or on discrete ones, and for too few rows, in all
                or on a point mass.
        """
        if not isinstance(min_rows, numbers.Integral) or min_rows < 1:
            raise ValueError(f"min_rows must be an integer of at least 1; got {min_rows!r}.")
        if is_traced(self._state) or is_tracing():
            raise ValueError("A compact fit's shapes depend on its rows, so make it outside jit.")
        checks.require_at_hand(self._state, "To make it compact")
        if self._description.compact >= min_rows:
            return self
        # Through the record, which leaves any mesh behind.
        return from_record(record.to_record(derived.compact(self._working, int(min_rows))))

    @_of_one_fit
    def to_table(self, points: Any) -> dict[Name, np.ndarray]:
        """Return draws or modes as a dict of NumPy columns, by name or else by position.

        Labels come as labels, and whole numbers as integers. Not under a trace.
        """
        return writing.to_table(self._description.layout, points)

    @entry
    def __repr__(self) -> str:
        return describing.describe(self._state)

    def __getstate__(self) -> record.Record:
        # The versioned record, so that a pickle does not depend on private classes.
        return to_record(self)

    def __setstate__(self, saved: record.Record) -> None:
        vars(self).update(vars(from_record(saved)))

    @functools.cached_property
    def _padded(self) -> State:
        return shapes.padded(self._state)

    @functools.cached_property
    def _padded_density(self) -> Density:
        return self._padded.density

    @property
    def _density(self) -> Density:
        return self._working.density if is_tracing() else self._padded_density

    @property
    def _description(self) -> Description:
        return self._state.description

    @property
    def _working(self) -> State:
        """Return the state to compute with: padded, except under a trace."""
        return shapes.settled(self._state) if is_tracing() else self._padded

    @property
    def _ask(self) -> ArgumentReader:
        return ArgumentReader(self._state)

    @property
    def _declared_ends(self) -> np.ndarray:
        """Return the ends that the supports fix, or infinite ones. A trace knows them too."""
        supports = self._description.layout.supports
        return np.array([own.ends("") if own else (-np.inf, np.inf) for own in supports])

    def _span(self, mass: Any) -> Unit:
        """Return the ends of a grid. Only an open side or a `mass` needs quantiles."""
        sides = self._density.open_sides
        if mass is not None or (sides is not None and np.any(concrete(sides, True))):
            return grid_span(self._density, mass)
        ends: Any = np.tile(np.array([0, 1], self._ask.dtype), (self.dimension, 1))
        return Unit(ends, 1 - ends)

    def _grid(
        self, shares: Sequence[Any], span: Unit, mass: Any
    ) -> tuple[tuple[Array, ...], Array, Array]:
        steps: list[Any] = [numeric(s, "shares") for s in shares]
        if len(steps) != self.dimension or any(s.ndim != 1 or not s.size for s in steps):
            raise ValueError(f"shares must be {self.dimension} vectors, one for each axis.")
        limits.require_few_nodes([s.size for s in steps], "nodes")
        for s in steps:
            checks.require(lambda p: (p >= 0) & (p <= 1), s, "shares must be from 0 to 1")
        self._ask.require_resolved("a grid's coordinates")
        axes = [Unit(*(x.astype(self._ask.dtype) for x in (s, 1 - s))) for s in steps]
        return self._ask.gathered(grid(self._density, axes, span, mass))

    def _first(
        self, values: Array, found: Array, size: Any, each: tuple[int, ...], *words: str
    ) -> Array:
        """Return as many values as were `found`, or `size`. The `words` are for a message."""
        if size is None and is_traced(found):
            raise ValueError(
                f"Under a trace, {words[0]} needs size=, the number of {words[1]} to return."
            )
        count = int(concrete(found, size))
        if size is not None and count > size:
            checks.warn(f"There are {count} {words[1]}, of which size={size} keeps the first.")
        return self._ask.gathered(padding.trim(values, (int(size or count), *each)))

    def _with_error(self, x: Any) -> tuple[Array, Array]:
        """Return the density, and its relative standard error."""
        batch = self._ask.read(x, "x")
        values = batch.restore(density(self._density, batch.points)[1])
        return values, batch.restore(relative_error(self._density, batch.points))


def to_record(kde: KDE) -> record.Record:
    # Padding could make a few centroids take more room than their rows did.
    return record.to_record((shapes.settled if kde.is_compact else shapes.padded)(kde._state))


def from_host(state: State) -> KDE:
    return KDE(shapes.kept(jax.device_put(state)))


def from_record(saved: record.Record) -> KDE:
    return from_host(record.from_record(saved))
