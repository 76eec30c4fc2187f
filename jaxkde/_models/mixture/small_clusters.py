"""Small clusters among many rows, of which the trees' even subsample holds too few to find them.

A cluster matters if it is far denser than the mixture there, so most lie where rows are sparse. A
second subsample has those rows in plenty. Its rows are tried as centres, and the best start EM for
one more Gaussian on the probit, beside the mixture as it is. Each is kept if it is no chance.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxkde._backend import loops
from jaxkde._backend.blocks import shortcut_if
from jaxkde._backend.compiling import compiled
from jaxkde._backend.devices import ONE_DEVICE
from jaxkde._backend.staging import bounded
from jaxkde._backend.tracing import concrete
from jaxkde._data.picking import spread_rows
from jaxkde._models.maps.axes import Axes
from jaxkde._models.maps.fitting import Rows, with_point_masses
from jaxkde._models.maps.margin import LOG_WIDTHS, NODES, Margin
from jaxkde._models.mixture import transforms
from jaxkde._models.mixture.gaussians import FOLDS, Gaussians
from jaxkde._models.mixture.sparse_rows import ROWS, Picked, pick
from jaxkde._models.mixture.transforms import PROBIT, GappedProbit, TransformedPoints
from jaxkde._numerics import normal, triangular
from jaxkde._numerics.gaps import Place
from jaxkde._numerics.tensor import inner, matmul, where
from jaxkde._numerics.unit import Unit, safe_divide

MOST = 16
"""The clusters that a fit has room for."""
# A cluster that has 16 of its rows picked most likely has one of so many centres too.
_CENTRES = 1024
# A centre is tried with these multiples of the deviations of the pilot's nearest component.
_SCALES = np.array([1, 0.3, 0.08, 0.02])
# It is given the weight of so many rows. One step of EM must then multiply that by this much.
_TRIAL_ROWS, _LEAST_GROWTH = 4, 2.5
# A cluster that stands out needs half as many.
_STEPS = 10
# In nats. A cluster must gain this on each of its rows, and over them all, this beyond one for each
# of its parameters. Chance gives half of one for each, and the log of the number of trials.
_LEAST_GAIN, _CHANCE_GAIN = 0.25, 12
# A heavier cluster has hundreds of rows in the trees, which are better at it.
_HEAVIEST = 1 / 64
# A margin's peak may be some cells wider than its cluster's. It keeps this part of its height.
_WINDOW, _LEAST_LEFT = np.bartlett(9), 0.02
# In nats a row. A smaller loss is that of rounding.
_ROUNDING = 1e-5


def _numeric(like: Gaussians) -> Float[Array, " d"]:
    """Return 1 for each axis that has a normal, and 0 for one with labels."""
    ones = jnp.ones_like(like.means[:, 0, 0])
    return ones if like.frequencies is None else ones * (like.frequencies[:, 0, 0, 0] == 0)


def _trials(pilot: Gaussians, picked: Picked) -> Gaussians:
    """Return a Gaussian on each centre, which is shaped as the pilot's nearest component."""
    index = spread_rows((picked.weights > 0).astype(picked.weights.dtype), _CENTRES)
    centres = jax.tree.map(lambda x: x[..., index], picked.points)
    nearest = jnp.argmax(pilot.posterior(pilot.log_densities(*centres))[:, 0], axis=-1)
    trials = jax.tree.map(lambda x: x[..., nearest], pilot)
    if trials.frequencies is not None and centres.labels is not None:
        is_own = centres.labels[:, None] == np.arange(trials.frequencies.shape[1])[:, None]
        own = jnp.where(is_own[:, :, None], trials.frequencies.sum(axis=1, keepdims=True), 0)
        trials = trials._replace(frequencies=(trials.frequencies + own) / 2)
    weights = _TRIAL_ROWS * picked.weights[None, index]
    return trials._replace(weights=weights, means=trials.without_labels(centres.z))


def _growths(picked: Picked, background: Array, trials: Gaussians) -> Float[Array, "scales k"]:
    """Return the factor by which a step of EM would raise each trial's weight, at each scale."""
    z, log_jacobians, labels = picked.points
    flat = trials._replace(means=0 * trials.means)
    peaks = flat.log_densities(0 * z[..., :1], 0 * z[..., :1], labels)[:, 0]
    peaks += jnp.log(trials.weights) + (log_jacobians.sum(axis=(0, 1)) - background)[:, None]
    squares = trials.squared_distances(trials.without_labels(z))[:, 0]
    # A few rows that stand for many must not pass for a cluster.
    parts = jnp.minimum(picked.weights[:, None] / trials.weights, 2 / _TRIAL_ROWS)
    parts /= picked.copies[:, None]

    def at_scale(scale: Array) -> Array:
        odds = peaks - _numeric(trials).sum() * jnp.log(scale) - squares * (0.5 / scale**2)
        return matmul(jnp.ones_like(background), parts / (1 + jnp.exp(-odds.clip(min=-60))))

    return loops.map_axes(at_scale, jnp.asarray(_SCALES, background.dtype))


def _log_odds(cluster: Gaussians, points: TransformedPoints, background: Array) -> Array:
    return (cluster.log_densities(*points) + jnp.log(cluster.weights))[:, 0, 0] - background


def _improved(picked: Picked, background: Array, start: Gaussians, last: Gaussians) -> Gaussians:
    """Return one cluster after a step of EM, shrunk to the `start`'s shape at its own size."""
    parts = picked.weights * jax.nn.sigmoid(_log_odds(last, picked.points, background))
    weight = parts.sum() + 1e-30
    parts /= weight
    count = 1 / (inner(parts**2, picked.copies) + 1e-6)
    z, numeric = last.without_labels(picked.points.z)[:, 0], _numeric(start)
    mean = matmul(z, parts)
    offsets, prior = z - mean[:, None], numeric.sum() / 2 + 1
    spread = inner((matmul(start.whiteners[..., 0, 0], offsets) ** 2).sum(axis=0), parts)
    size = (count * spread / numeric.sum() + 2) / (count + 2) * prior / (count + prior)
    roots = [
        offsets * jnp.sqrt(parts * count / (count + prior) + 1e-30),
        start.roots[..., 0, 0] * jnp.where(numeric > 0, jnp.sqrt(size), 1),
    ]
    frequencies = start.frequencies
    if frequencies is not None and picked.points.labels is not None:
        axes = np.arange(len(z))[:, None]
        seen = jnp.zeros_like(frequencies[..., 0, 0]).at[axes, picked.points.labels].add(parts)
        seen = (seen * (1 - numeric[:, None]))[..., None, None]
        frequencies = (count * seen + frequencies / 2) / (count + 0.5)
    whitener = triangular.whitener_of_rows(jnp.hstack(roots))
    fitted = jax.tree.map(lambda x: x[..., None, None], Gaussians(weight, mean, whitener, count))
    return fitted._replace(frequencies=frequencies)


def _unused(cluster: Gaussians) -> Gaussians:
    return cluster._replace(weights=0 * cluster.weights, sizes=0 * cluster.sizes)


def _fitted(picked: Picked, background: Array, start: Gaussians) -> Gaussians:
    """Return the cluster that EM makes of a trial, with no weight or size unless it is kept."""
    step = loops.checkpointed(lambda last, _: (_improved(picked, background, start, last), None))
    cluster = loops.scan(step, start, length=_STEPS)[0]
    gains = jax.nn.softplus(_log_odds(cluster, picked.points, background))
    gain, dimension = inner(picked.weights, gains) / cluster.weights - 1, _numeric(start).sum()
    parameters = (dimension + 1) * (dimension + 2) / 2
    if cluster.frequencies is not None:
        parameters += (cluster.frequencies * cluster.sizes > 0.5).sum(dtype=gain.dtype)
    is_kept = (gain > _LEAST_GAIN) & (cluster.weights < _HEAVIEST)
    is_kept &= gain * cluster.sizes * picked.trust > parameters + _CHANCE_GAIN
    return where(is_kept, cluster, _unused(start))


def _found(picked: Picked, background: Array, pilot: Gaussians) -> tuple[Gaussians, Array]:
    """Return `MOST` clusters beside a log density `background`, and the log of the whole sum."""
    trials = _trials(pilot, picked)
    growths_of = Partial(_growths, *jax.lax.stop_gradient((picked, background)))
    growths = ONE_DEVICE.map(growths_of, jax.lax.stop_gradient(trials), ROWS)

    def find_next(last: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Gaussians]:
        background, growths = last
        scale, best = jnp.unravel_index(jnp.argmax(growths), growths.shape)
        start = jax.tree.map(lambda x: x[..., best, None], trials)
        factors = jnp.where(_numeric(start) > 0, jnp.asarray(_SCALES, growths.dtype)[scale], 1)
        start = start._replace(whiteners=start.whiteners / factors[:, None, None, None])

        def fit() -> tuple[tuple[Array, Array], Gaussians]:
            cluster = _fitted(picked, background, start)
            kept = cluster.weights[0, 0] > 0
            own = cluster._replace(weights=jnp.where(kept, cluster.weights, 1))
            more = jax.nn.softplus(_log_odds(own, picked.points, background))
            # The centres within a cluster, or near a trial that failed, would only find it again.
            is_near = own.squared_distances(trials.means)[:, 0, 0] < 2 * _numeric(own).sum() + 6
            narrower = np.arange(len(_SCALES))[:, None] > scale
            left = jnp.where(is_near & (kept | ~narrower), 0, growths)
            return (background + jnp.where(kept, more, 0), left), cluster

        return shortcut_if(growths.max() < _LEAST_GROWTH, lambda: (last, _unused(start)), fit)

    (logs, _), clusters = loops.scan(find_next, (background, growths), length=MOST)
    return jax.tree.map(lambda x: jnp.moveaxis(x[..., 0], 0, -1), clusters), logs


def _log_pdf(gaussians: Gaussians, points: TransformedPoints) -> Float[Array, " m"]:
    return gaussians.log_total(gaussians.log_densities(*points))


def _log_likelihoods(axes: Axes, gaussians: Gaussians, places: Place) -> Float[Array, " n"]:
    points = transforms.locate(axes, *places)
    return ONE_DEVICE.map(Partial(_log_pdf, gaussians), points, 2 * gaussians.weights.size)


def _margin_without(axis: Axes, weights: Array, means: Array, deviations: Array) -> Margin:
    """Return one axis' margin less the clusters that have these moments on its probit."""
    nodes = axis.link.inverse(Unit(*(jnp.asarray(x, weights.dtype) for x in NODES)))
    z, _ = GappedProbit.of(axis).forward(Place(nodes))
    below = matmul(normal.below((z[:, None] - means) / deviations), weights)
    heights, window = axis.margin.heights, jnp.asarray(_WINDOW, z.dtype)
    own, whole = (
        jnp.convolve(x, window, "same", precision="highest")
        for x in (jnp.asarray(jnp.gradient(below)) * axis.rows / axis.size.clip(min=1), heights)
    )
    left = jnp.clip(1 - safe_divide(own, whole), _LEAST_LEFT, 1)
    logs = jnp.log(heights * left) - LOG_WIDTHS.astype(z.dtype)
    return Margin.of(logs, axis.margin.variance)


def _axes_without(axes: Axes, clusters: Gaussians) -> Axes:
    own = clusters.weights[0], clusters.means[:, 0], clusters.deviations[:, 0]
    axes = axes._replace(margin=jax.vmap(_margin_without, (0, None, 0, 0))(axes, *own))
    return axes if axes.gaps is None else with_point_masses(axes, axes.gaps)


def _beside(gaussians: Gaussians, clusters: Gaussians) -> Gaussians:
    """Return the mixture with the clusters in each fold's tree."""
    weights, zeros = gaussians.weights * (1 - clusters.weights.sum()), 0 * gaussians.weights
    clusters = jax.tree.map(lambda x: x.repeat(2, axis=-2).repeat(FOLDS, axis=-1), clusters)
    own = (np.arange(2)[:, None] == PROBIT).astype(weights.dtype) * (clusters.weights > 0).astype(
        weights.dtype
    )
    parts = (
        gaussians._replace(weights=weights, apart=zeros),
        clusters._replace(
            weights=clusters.weights * own / FOLDS, sizes=clusters.sizes * own, apart=own
        ),
    )
    return jax.tree.map(lambda *x: jnp.concatenate(x, axis=-1), *parts).unused_last()


@compiled
def _search(axes: Axes, gaussians: Gaussians, pilot: Gaussians, picked: Picked) -> tuple:
    """Return the mixture with the clusters, those alone, and the picked rows' log likelihood."""
    before = _log_likelihoods(axes, gaussians, picked.places)
    clusters, after = _found(picked, before, pilot)
    score = inner(picked.weights, after) + jnp.log1p(-clusters.weights.sum())
    return _beside(gaussians, clusters), clusters, score


@compiled
def _taken_out(
    axes: Axes, gaussians: Gaussians, clusters: Gaussians, picked: Picked, score: Array
) -> tuple[Axes, Gaussians]:
    """Return the margins without the clusters, unless the rows then have less than this `score`.

    The margins have seen the clusters' rows, so the normal scores would count them a second time.
    But any narrow component there moves with its margin.
    """
    without = _axes_without(axes, clusters)
    is_better = (
        inner(picked.weights, _log_likelihoods(without, gaussians, picked.places))
        >= score - _ROUNDING
    )
    is_better &= clusters.weights.any()
    return where(is_better, without, axes), gaussians._replace(
        apart=where(is_better, gaussians.apart, 0)
    )


def added(
    axes: Axes, gaussians: Gaussians, pilot: Gaussians, rows: Rows, size: Array
) -> tuple[Axes, Gaussians]:
    """Return the mixture with `MOST` more slots, for any small clusters among the linked `rows`.

    The `pilot` is a rough mixture on the probit. The rows have the effective sample `size`.
    """
    picked, numbers = (
        pick(axes, pilot, rows, size),
        4 * ROWS * len(pilot.means),
    )
    gaussians, clusters, score = bounded(_search, (axes, gaussians, pilot, picked), numbers)
    taken_out = partial(_taken_out, axes, gaussians, clusters, picked, score)
    has_none = ~concrete(clusters.weights, clusters.weights).any()
    return shortcut_if(has_none, lambda: (axes, gaussians), taken_out)
