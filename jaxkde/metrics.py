"""How good an estimate is: against a known density, or on data that it has not seen."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._front.entry import entry
from jaxkde._front.kde import KDE
from jaxkde._input import checks, reading
from jaxkde._math.tensor import along_axes

__all__ = ["heldout_log_likelihood", "ise"]

_MOST_NODES = 2**21
# Finding the nodes is an eigenvalue problem, far slower than the sum itself.
_gauss_legendre = cache(np.polynomial.legendre.leggauss)


@entry
def ise(kde: KDE, density: Callable[[Any], Any], size: int | None = None) -> Float[Array, ""]:
    """The integrated squared error against a known density, over the range of `kde.grid`.

    Args:
        kde: The estimate.
        density: Takes points as `kde.pdf` does, and returns the true density.
        size: Gauss-Legendre nodes per axis, which must resolve both densities. By default
            1,024 in one dimension, 256 in two, and fewer above.
    """
    dimension = kde.dimension
    if size is None:
        size = min(1024 if dimension == 1 else 256, int(_MOST_NODES ** (1 / dimension)))
        if size < 8:
            raise ValueError(f"A grid cannot resolve {dimension} dimensions; pass size to insist.")
    nodes, weights = _gauss_legendre(size)
    axes, values = kde.grid_at([(nodes + 1) / 2] * dimension)
    points = jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, *kde.point_shape)
    truth = jnp.asarray(density(points), values.dtype)
    if truth.size != values.size:
        raise ValueError(
            f"density must return one value per point; for {points.shape} it gave {truth.shape}."
        )
    volume = jnp.prod(jnp.diff(jnp.stack(kde.grid(2)[0]) if kde.warp else kde.bounds))
    errors = (values - truth.reshape(values.shape)) ** 2
    return volume * along_axes([jnp.asarray(weights / 2, values.dtype)] * dimension, errors)


@entry
def heldout_log_likelihood(kde: KDE, data: Any, *, weights: Any = None) -> Float[Array, ""]:
    """The mean log density of data that `kde` was not fitted on; -inf if any lie outside it."""
    values = kde.logpdf(data).ravel()
    if not values.size:
        raise ValueError("data is empty.")
    if weights is None:
        return values.mean()
    weights = reading.read_weights(weights, values.size, values.dtype)
    valid = checks.require(lambda total: total > 0, weights.sum(), "weights must sum above 0")
    mean = (weights * jnp.where(weights > 0, values, 0)).sum() / weights.sum()
    return mean * checks.nan_unless(valid & (weights >= 0).all(), values.dtype)
