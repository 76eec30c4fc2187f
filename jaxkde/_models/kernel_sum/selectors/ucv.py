"""The unbiased cross-validation criterion, `∫ f² - 2 Σ_i w_i f₋ᵢ(u_i)`, summed over pairs."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PyTree

from jaxkde._backend.blocks import Scaled
from jaxkde._backend.compiling import compiled
from jaxkde._backend.devices import ONE_DEVICE, RowMesh
from jaxkde._backend.loops import each_axis, fold_axes, map_axes
from jaxkde._data.sample import Sample
from jaxkde._models.kernel_sum.kernels.beta import unreachable
from jaxkde._models.kernel_sum.kernels.beta_overlap import lowest_variance
from jaxkde._models.kernel_sum.kernels.kernel import Kernel
from jaxkde._models.kernel_sum.kernels.mixed import kernel_for
from jaxkde._numerics.tensor import matmul
from jaxkde._numerics.unit import Unit, moved_inside, safe_divide

# The working memory of a pair, in numbers: a scan holds it for each of its candidates.
_PAIR_COST = 16


class _Rows(NamedTuple):
    at: Unit
    keys: Int[Array, "k n"]
    """Rows that agree in any of these are left out together."""
    smooth: Array
    """The weights, but 0 on a bound, where a kernel has no mass and overlaps with nothing."""
    held_out: Array
    """The weights over the weight of the rows that are not left out with them."""


def _shared(own: Array, keys: Array) -> Array:
    return fold_axes(jnp.logical_or, lambda mine, theirs: mine[:, None] == theirs, own, keys)


def _off_bounds(at: Unit) -> Unit:
    """Return the points with a placeholder for each value on a bound."""
    return moved_inside(at, (0.5, 0.5))


@compiled
def _log_terms(
    kernel: Kernel, t: Unit, u: Unit, lowest: Array, bandwidth: Array
) -> tuple[Array, Array]:
    """Return one axis' log factors, for each pair, of `∫ f²` and of the leave-one-out estimate."""
    t = t.take((..., None))
    kernels = kernel.log_peak(t, bandwidth) - kernel.divergence(t, u) * (1 / bandwidth)
    overlaps = kernel.log_overlap(_off_bounds(t), _off_bounds(u), bandwidth, lowest)
    return overlaps, jnp.where(unreachable(t, u), -jnp.inf, kernels)


class PairRisk(NamedTuple):
    """The exact criterion, as a `search.Criterion`."""

    rows: _Rows
    weights: Float[Array, " n"]
    lowest: Float[Array, " d"]
    row_mesh: RowMesh
    kernel: Kernel

    def _add_up(self, of_block: Callable[..., PyTree], bandwidths: Array) -> PyTree:
        """Add up `of_block(the pairs' weights in both terms, each axis' arguments, bandwidths)`."""

        def block(shared: Any, rows: _Rows, weights: Array, own: _Rows, counted: Array) -> PyTree:
            square = (counted * own.smooth)[:, None] * rows.smooth
            others = (-2 * counted * own.held_out)[:, None] * weights
            others = jnp.where(_shared(own.keys, rows.keys), 0, others)
            return of_block((square, others), (shared[0], own.at, rows.at, shared[1]), shared[2])

        def against(shared: Any, own: _Rows, rows: _Rows, weights: Array) -> Scaled:
            each, cost = Partial(block, shared, rows, weights), _PAIR_COST * len(weights)
            totals = ONE_DEVICE.sum(each, own, jnp.ones_like(weights), cost, rows=len(weights))
            # One for each device, where other sums have one for each row.
            return None, jax.tree.map(lambda x: x[..., None], totals)

        pairs = Partial(against, (self.kernel, self.lowest, bandwidths))
        _, totals = self.row_mesh.pairs(pairs, self.rows, self.rows, self.weights)
        return self.row_mesh.replicate(jax.tree.map(lambda x: x.sum(axis=-1), totals))

    @property
    def sums_kernels(self) -> bool:
        return True

    def value(self, bandwidth: Float[Array, " d"]) -> Array:
        def of_block(weights: tuple[Array, Array], axes: PyTree, bandwidth: Array) -> Array:
            return _weighted(weights, fold_axes((jnp.add,) * 2, _log_terms, *axes, bandwidth))[0]

        return self._add_up(of_block, bandwidth)

    def value_and_gradient(self, bandwidth: Float[Array, " d"]) -> tuple[Array, Array]:
        # Each axis has one bandwidth, so one forward pass gives all their derivatives.
        def with_derivatives(*axis: Any) -> PyTree:
            return jax.jvp(partial(_log_terms, *axis[:-1]), axis[-1:], axis[-1:])

        def unstacked(weights: tuple[Array, Array], axes: list[PyTree]) -> PyTree:
            logs, derivatives = zip(*(with_derivatives(*axis) for axis in axes), strict=True)
            _, (square, others) = _weighted(weights, [sum(x) for x in zip(*logs, strict=True)])
            # Each of the two terms is summed apart, since it is then a factor of all its sums.
            value, *rest = (
                (a * square).sum() + (b * others).sum() for a, b in [(1, 1), *derivatives]
            )
            return value, jnp.stack(rest)

        def of_block(weights: tuple[Array, Array], axes: PyTree, bandwidth: Array) -> PyTree:
            if written_out := each_axis((*axes, bandwidth)):
                # Stacking the axes' pairs would store them.
                return unstacked(weights, written_out)
            logs, derivatives = map_axes(with_derivatives, *axes, bandwidth)
            value, terms = _weighted(
                weights, fold_axes((jnp.add,) * 2, lambda *x: x, *logs, unroll=2)
            )
            pairs = zip(derivatives, terms, strict=True)
            return value, sum(matmul(s.reshape(len(s), -1), t.ravel()) for s, t in pairs)

        return self._add_up(of_block, bandwidth)

    def table(self, candidates: Float[Array, "2 k"]) -> Array:
        # The factors of the two axes meet in a matrix product.
        def of_block(weights: tuple[Array, Array], axes: PyTree, candidates: Array) -> Array:
            def factors(kernel: Kernel, t: Unit, u: Unit, lowest: Array, h: Array) -> PyTree:
                logs = map_axes(Partial(_log_terms, kernel, t, u, lowest), h)
                return [jnp.exp(x).reshape(len(h), -1) for x in logs]

            pairs = zip(weights, map_axes(factors, *axes, candidates), strict=True)
            return jnp.add(*(matmul(x[0] * w.ravel(), x[1].T) for w, x in pairs))

        return self._add_up(of_block, candidates)


def _weighted(weights: PyTree, logs: PyTree) -> tuple[Array, list[Array]]:
    terms = [w * jnp.exp(x) for w, x in zip(weights, logs, strict=True)]
    return (terms[0] + terms[1]).sum(), terms


def left_out_weight(sample: Sample, keys: Int[Array, "k n"]) -> Float[Array, " n"]:
    """Return for each row the weight of the rows that share one of its keys, itself included."""

    def add_up(weights: Array, keys: Array, own: Array) -> Array:
        return jnp.where(_shared(own, keys), weights, 0).sum(axis=-1)

    def against(own: Array, keys: Array, weights: Array) -> Scaled:
        each = Partial(add_up, weights, keys)
        return None, ONE_DEVICE.map(each, own, len(weights), rows=len(weights))

    return sample.row_mesh.pairs(against, keys, keys, sample.weights)[1]


def pair_risk(sample: Sample, keys: Array | None = None, left_out: Array | None = None) -> PairRisk:
    """Return the exact criterion. Rows that share a key are left out together."""
    (at, weights, row_mesh, *_), kernel = sample, kernel_for(sample.geometry)
    # Rows that were padded to fill each device would count in the totals.
    row_mesh = ONE_DEVICE if len(weights) % row_mesh.size else row_mesh
    rest = 1 - (weights if left_out is None else left_out)
    rows = _Rows(
        at=at,
        keys=jnp.arange(len(weights))[None] if keys is None else keys,
        smooth=jnp.where(at.on_bound.any(axis=0), 0, weights),
        held_out=safe_divide(weights, jnp.where(rest > 8 * jnp.finfo(rest.dtype).eps, rest, 0)),
    )
    return PairRisk(rows, weights, lowest_variance(_off_bounds(at)), row_mesh, kernel)
