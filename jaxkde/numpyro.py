"""A fitted density as a NumPyro distribution. Needs the extra `numpyro`."""

import copy
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkde import _extras
from jaxkde._api.kde import KDE
from jaxkde._backend.promotion import usual_promotion
from jaxkde._backend.tracing import is_traced
from jaxkde._data import checks
from jaxkde._numerics.derivatives import result_of

with _extras.needs("numpyro", "NumPyro", "numpyro"):
    from numpyro.distributions import Distribution, constraints
    from numpyro.distributions.batch_util import promote_batch_shape
    from numpyro.distributions.util import validate_sample

    from jaxkde import _numpyro_support

__all__ = ["KDEDistribution"]

Query = Callable[[KDE, Any], Array]

# NumPyro's censored distributions broadcast each leaf of their base against their own batch, as if
# it were a scalar parameter. So our leaves end in these axes, which any usual batch fits into.
_SPARE_AXES = (1, 1, 1, 1)


def _over_one_axis(query: Query, size: int, axis: int) -> Query:
    if size > 1:
        return jax.vmap(query, (0, axis), axis)
    return lambda kde, x: jax.vmap(query, (None, axis), axis)(jax.tree.map(itemgetter(0), kde), x)


def _over_batch(query: Query, kde: KDE, values: Any, event_ndim: int = 0) -> Array:
    """Return each fit's answer for its own values, which broadcast against the batch."""
    batch = kde.log_normalizer.shape
    if not batch:
        return query(kde, values)
    values = jnp.array(values)
    ndim = values.ndim - event_ndim
    shape = jnp.broadcast_shapes(values.shape[:ndim], batch)
    for size in reversed(batch):
        query = _over_one_axis(query, size, len(shape) - len(batch))
    return query(kde, jnp.broadcast_to(values, shape + values.shape[ndim:]))


def _moving(kde: KDE, draws: Array) -> Array:
    """Return the draws, with the gradient that they have at fixed uniform numbers."""

    def again(moved: KDE, fixed: KDE, draws: Array) -> Array:
        return moved.from_uniform(fixed.to_uniform(draws))

    return result_of(again, draws, kde, *jax.lax.stop_gradient((kde, draws)))


def _reshaped(kde: Any, change: Callable[[tuple[int, ...]], tuple[int, ...]]) -> Any:
    """Return the fit with each array's shape changed. JAX's stand-ins for arrays are kept."""

    def each(leaf: Any) -> Any:
        return (
            leaf.reshape(change(leaf.shape)) if isinstance(leaf, jax.Array | np.ndarray) else leaf
        )

    with jax.ensure_compile_time_eval():
        return jax.tree.map(each, kde)


def _whole_numbers(draws: Array) -> Array:
    """Return the draws as integers. NaN becomes the least integer, which no support holds."""
    dtype = jax.dtypes.canonicalize_dtype(int)
    return jnp.where(jnp.isnan(draws), np.iinfo(dtype).min, draws.astype(dtype))


class KDEDistribution(Distribution):
    """`kde` as a prior or a likelihood. Its event shape is `kde.point_shape`.

    A batch of fits, as `jax.vmap` returns it, gives a batch of distributions. A fit that has point
    masses is refused as a latent site, since no sampler would visit them: pass `point_masses=None`.
    """

    pytree_data_fields = ("kde",)

    def __init__(self, kde: KDE, *, validate_args: bool | None = None) -> None:
        if not isinstance(kde, KDE):
            raise ValueError(f"kde must be the result of jaxkde.fit; got {type(kde).__name__}.")
        _numpyro_support.is_discrete(kde)
        if not is_traced(kde) and kde.warp is None and kde.estimated_bounds().any():
            checks.warn(
                "This density ends at a bound that was only estimated, and no sampler can pass "
                'it. To leave that side open, fit with warp="margins" or warp="joint".'
            )
        self.kde = kde
        super().__init__(kde.log_normalizer.shape, kde.point_shape, validate_args=validate_args)

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        padded = copy.copy(self)
        padded.kde = _reshaped(self.kde, lambda shape: shape + _SPARE_AXES)
        return Distribution.tree_flatten(padded)

    @classmethod
    def tree_unflatten(cls, aux_data: Any, params: Any) -> "KDEDistribution":
        built, count = super().tree_unflatten(aux_data, params), len(_SPARE_AXES)
        built.kde = _reshaped(built.kde, lambda x: x[:-count] if x[-count:] == _SPARE_AXES else x)
        return built

    @property
    def has_rsample(self) -> bool:
        """Whether draws move with the fit. Those of whole numbers and labels do not."""
        return not _numpyro_support.is_discrete(self.kde)

    @property
    def has_enumerate_support(self) -> bool:
        return _numpyro_support.enumerated_size(self.kde) is not None

    def enumerate_support(self, expand: bool = True) -> Array:
        """Return the whole numbers from 0 to the upper bound, even if the lower bound is above 0.

        NumPyro's samplers take only the number of values from here, and then count from 0.
        """
        if (size := _numpyro_support.enumerated_size(self.kde)) is None:
            raise NotImplementedError(
                "NumPyro enumerates a scalar from 0 to an upper bound. So fit `(n,)` data, or take "
                "kde.marginal(axis), of Categories or of Integers with two bounds, from 0 up."
            )
        values = jnp.arange(size).reshape(-1, *[1] * len(self.batch_shape))
        return jnp.broadcast_to(values, (size, *self.batch_shape)) if expand else values

    @constraints.dependent_property
    def support(self) -> Any:
        sides = _numpyro_support.of(self.kde)
        return constraints.independent(sides, 1) if self.event_shape else sides

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Return draws that move with the fit, as those of `rsample` do; or else integers."""
        if not self.has_rsample:
            draws = self._draw(lambda kde, own: kde.sample(own, sample_shape), key, sample_shape)
            return _whole_numbers(draws)
        return self._draw(
            lambda kde, own: _moving(kde, kde.sample(own, sample_shape)), key, sample_shape
        )

    def rsample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Return draws by `KDE.from_uniform`: slower, but smooth in the fit for a fixed key."""

        def draw(kde: KDE, own: Any) -> Array:
            dtype = kde.log_normalizer.dtype
            shape, least = (*sample_shape, *self.event_shape), jnp.finfo(dtype).eps / 2
            return kde.from_uniform(jax.random.uniform(own, shape, dtype, minval=least))

        draws = self._draw(draw, key, sample_shape)
        return draws if self.has_rsample else _whole_numbers(draws)

    def _draw(self, draw: Query, key: Any, sample_shape: tuple[int, ...]) -> Array:
        batch = self.kde.log_normalizer.shape
        if not batch:
            return draw(self.kde, key)
        keys, axes = jax.random.split(key, batch), np.arange(len(batch))
        draws = _over_batch(draw, self.kde, keys, keys.ndim - len(batch))
        return jnp.moveaxis(draws, axes.tolist(), (axes + len(sample_shape)).tolist())

    @usual_promotion()
    def log_prob(self, value: Any) -> Array:
        if not self.has_enumerate_support:
            return self._validated_log_prob(value)
        # The enumerated values below the lower bound have no mass, and are no cause for a warning.
        value, lower = jnp.array(value), self.support.lower_bound
        below = (value >= 0) & (value < lower)
        inside = jnp.where(below, lower.astype(value.dtype), value)
        return jnp.where(below, -jnp.inf, self._validated_log_prob(inside))

    @validate_sample
    def _validated_log_prob(self, value: Any) -> Array:
        return _over_batch(KDE.logpdf, self.kde, value, len(self.event_shape))

    def cdf(self, value: Any) -> Array:
        return _over_batch(KDE.cdf, self.kde, value, len(self.event_shape))

    def icdf(self, q: Any) -> Array:
        values = _over_batch(KDE.quantile, self.kde, q)
        return values.reshape(*values.shape, *self.event_shape)

    @property
    def mean(self) -> Array:
        return self._of_each(KDE.mean)

    @property
    def variance(self) -> Array:
        return self._of_each(lambda kde: jnp.diag(kde.cov()))

    def _of_each(self, moment: Callable[[KDE], Array]) -> Array:
        return _over_batch(lambda kde, _: moment(kde).reshape(self.event_shape), self.kde, 0)


@promote_batch_shape.register
def _with_stacked_fits(distribution: KDEDistribution) -> KDEDistribution:
    """Return the distribution with the batch shape of the fits that NumPyro's `scan` stacked."""
    promoted = copy.copy(distribution)
    Distribution.__init__(promoted, distribution.kde.log_normalizer.shape, distribution.event_shape)
    return promoted
