"""How good an estimate is: against a known density, another fit, or data that it has not seen.

And how much its axes say of each other. With point masses, a density is one against length plus
counting measure, and `ise` compares the continuous part alone.
"""

import math
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._api.entry import entry
from jaxkde._api.kde import KDE
from jaxkde._backend.compiling import compiled
from jaxkde._data import checks, reading
from jaxkde._data.checks import KDEWarning
from jaxkde._data.supports import Categories, Integers
from jaxkde._data.weights import over_largest, read_weights
from jaxkde._numerics.quadrature import even_in_angle
from jaxkde._numerics.sequence import low_discrepancy
from jaxkde._numerics.tensor import along_axes

__all__ = [
    "heldout_log_likelihood",
    "ise",
    "jensen_shannon",
    "kl_divergence",
    "mutual_information",
    "overlap",
]

_MOST_NODES = 2**21
# Of a divergence: on one axis, and on more, where they leave an error of about 0.005 nats.
_LINE_NODES, _SPACE_NODES = 512, 4096
# Finding the nodes is an eigenvalue problem, far slower than the sum itself.
_gauss_legendre = cache(np.polynomial.legendre.leggauss)


@entry
def ise(kde: KDE, density: Callable[[Any], Any], size: int | None = None) -> Float[Array, ""]:
    """Return the integrated squared error against a known density, over the range of `kde.grid`.

    Args:
        kde: The estimate.
        density: Takes points as `kde.pdf` does, and returns the true density.
        size: Gauss-Legendre nodes per axis, which must resolve both densities. By default
            1,024 in one dimension, 256 in two, and fewer above.
    """
    dimension = kde.dimension
    if any(isinstance(own, Integers | Categories) for own in kde.supports):
        raise ValueError(
            "ise integrates over continuous axes. On discrete ones, sum over kde.grid."
        )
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
    """Return the mean log density of data that `kde` has not seen; -inf if any lie outside it."""
    values = kde.logpdf(data).ravel()
    if not values.size:
        raise ValueError("data is empty.")
    if weights is None:
        return values.mean()
    index = reading.open_points(data, kde.names, not kde.point_shape, "data").source.rows
    weights = over_largest(read_weights(weights, values.size, index), values.dtype)
    valid = checks.require(lambda total: total > 0, weights.sum(), "weights must sum above 0")
    mean = (weights * jnp.where(weights > 0, values, 0)).sum() / weights.sum()
    return mean * checks.nan_unless(valid & (weights >= 0).all(), values.dtype)


def _require_comparable(p: KDE, q: KDE) -> None:
    if not isinstance(p, KDE) or not isinstance(q, KDE):
        raise ValueError("A divergence is between two results of jaxkde.fit.")
    if p.dimension != q.dimension or (p.names and q.names and set(p.names) != set(q.names)):
        raise ValueError(
            "A divergence needs two fits of the same columns; these have "
            f"{p.names or p.dimension} and {q.names or q.dimension}. Take a marginal first."
        )
    for axis, (k, other) in enumerate(zip(_order(p, q), q.supports, strict=True)):
        own = p.supports[k]
        kinds = {type(x) if isinstance(x, Integers | tuple) else x for x in (own, other)}
        if len(kinds) > 1:
            raise ValueError(
                "A divergence needs the same kind of axis in both fits; "
                f"{checks.column(q.names, axis)} has {own} and {other}. Fit both with one."
            )


def _order(p: KDE, q: KDE) -> list[int]:
    """Return the place in `p` of each axis of `q`."""
    if p.names and q.names:
        return [p.names.index(name) for name in q.names]
    return list(range(p.dimension))


@partial(compiled, static=("shape", "dtype"))
def _nodes(shape: tuple[int, ...], dtype: str) -> tuple[Array, Array]:
    """Return uniform points of this shape that stand for the unit cube, and their weights."""
    if math.prod(shape) == 1:
        edges = even_in_angle(_LINE_NODES)
        points, weights = jnp.asarray((edges[1:] + edges[:-1]) / 2, dtype), np.diff(edges)
    else:
        points = low_discrepancy(jnp.arange(_SPACE_NODES), shape[0], np.dtype(dtype)).T
        weights = np.full(_SPACE_NODES, 1 / _SPACE_NODES)
    return points.reshape(-1, *shape), jnp.asarray(weights, dtype)


@partial(compiled, static=("order", "shape"))
def _in_order(x: Array, order: tuple[int, ...], shape: tuple[int, ...]) -> Array:
    return x.reshape(len(x), -1)[:, np.array(order)].reshape(-1, *shape)


Masses = tuple[Float[Array, "d k"], Float[Array, "d k"]]


@partial(compiled, static="discrete")
def _standing(x: Array, masses: Masses, discrete: bool) -> tuple[Array, Array]:
    """Return the nodes, and whether they stand still and leave it to their weights to move.

    No draw moves from one whole number or label to another, or onto a point mass.
    """
    still = discrete | (masses[1] > 0).any()
    return jnp.where(still, jax.lax.stop_gradient(x), x), still


def _on_masses(x: Array, masses: Masses) -> Array:
    values, probabilities = masses
    return ((x.reshape(len(x), -1, 1) == values) & (probabilities > 0)).any(axis=-1)


@partial(compiled, static="order")
def _weighted(
    logs: tuple[Array, Array],
    weights: Array,
    still: Array,
    x: Array,
    masses: tuple[Masses, Masses],
    order: tuple[int, ...],
) -> tuple[Array, Array]:
    (own, other), x = logs, x.reshape(len(x), -1)
    # A density gives a point mass nothing.
    missed = _on_masses(x, masses[0])[:, np.array(order)] & ~_on_masses(
        x[:, np.array(order)], masses[1]
    )
    moved = weights * jnp.exp(jnp.where(still, own - jax.lax.stop_gradient(own), 0))
    return jnp.where(missed.any(axis=-1), -jnp.inf, other) - own, moved / moved.sum()


def _log_ratios(p: KDE, q: KDE) -> tuple[Array, Array]:
    """Return `log(q/p)` at nodes that stand for `p` and move smoothly with it, and weights."""
    uniforms, weights = _nodes(p.point_shape, p.adjust.dtype.name)
    discrete, order = (
        any(isinstance(own, Integers | Categories) for own in p.supports),
        tuple(_order(p, q)),
    )
    masses = p.point_masses, q.point_masses
    x, still = _standing(p.from_uniform(uniforms), masses[0], discrete)
    # It is part of the answer, and no mistake of the caller's, that `q` may end before `p` does.
    with warnings.catch_warnings(action="ignore", category=KDEWarning):
        logs = p.logpdf(x), q.logpdf(_in_order(x, order, q.point_shape))
    return _weighted(logs, weights, still, x, masses, order)


@entry
def kl_divergence(p: KDE, q: KDE) -> Float[Array, ""]:
    """Return the Kullback-Leibler divergence in nats: the mean under `p` of `log(p/q)`.

    It is infinite if `p` has mass beyond the bounds of `q`, or a point mass that `q` lacks. Named
    columns are matched by name.
    """
    _require_comparable(p, q)
    ratios, weights = _log_ratios(p, q)
    return jnp.maximum(-(weights * ratios).sum(), 0)


@entry
def jensen_shannon(p: KDE, q: KDE) -> Float[Array, ""]:
    """Return the Jensen-Shannon divergence in nats, which is the square of SciPy's distance."""
    _require_comparable(p, q)
    halves = [(w * jax.nn.softplus(r)).sum() / 2 for r, w in (_log_ratios(p, q), _log_ratios(q, p))]
    return jnp.maximum(math.log(2) - halves[0] - halves[1], 0)


@entry
def overlap(p: KDE, q: KDE) -> Float[Array, ""]:
    """Return `∫ min(p, q)`: 1 for equal densities, and 0 for those that share no mass."""
    _require_comparable(p, q)
    # Each place is shared out between the two sets of nodes, by how densely each covers it.
    halves = [
        (w * jnp.exp(jnp.minimum(r, 0)) * jax.nn.sigmoid(-r)).sum()
        for r, w in (_log_ratios(p, q), _log_ratios(q, p))
    ]
    return jnp.minimum(halves[0] + halves[1], 1)


@entry
def mutual_information(kde: KDE, a: Any, b: Any) -> Float[Array, ""]:
    """Return the mutual information of two axes or lists of axes, to within about 0.01 nats."""
    if not isinstance(kde, KDE):
        raise ValueError(f"kde must be the result of jaxkde.fit; got {type(kde).__name__}.")
    both = kde.marginal(reading.each_axis(a, kde.names) + reading.each_axis(b, kde.names))
    apart = kde.marginal(a).entropy() + kde.marginal(b).entropy()
    return jnp.maximum(apart - both.entropy(), 0)
