"""Bayesian adaptive bandwidths: the posterior mean of each observation's own."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxkde._math.unit import Unit, safe_divide
from jaxkde._sum import atoms, posterior, table
from jaxkde._sum.blocks import compiled
from jaxkde._sum.mixture import Mixture, Sample, subsample
from jaxkde._sum.posterior import Prior, Targets
from jaxkde._sum.ruler import Ruler, survey

DEFAULT_BETA = 0.25
# A bandwidth varies far more slowly than the density, so its cells can be coarse.
_CELLS = {1: 1024, 2: 64, 3: 22}
_SOURCES = 1024


def default_alpha(size: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.maximum(size**0.4, 2.5)


def rows_as_targets(sample: Sample, index: Array) -> Targets:
    return Targets(sample.at.take((..., index)), index, jnp.zeros_like(sample.weights[index]))


@compiled
def _of_atoms(merged: atoms.Atoms, prior: Prior, mesh: Mesh | None) -> Float[Array, "d cells"]:
    at, weights, _ = merged.mixture
    rest = weights - safe_divide(merged.squares, weights)
    # For a row alone in its cell the rest is zero, and must not be a rounding error instead.
    rest = jnp.where(rest > 16 * jnp.finfo(rest.dtype).eps * weights, rest, 0)
    labels = jnp.arange(len(weights))
    return posterior.means(Targets(at, labels, rest), Sample(at, weights), labels, prior, mesh)


@jax.jit
def _look_up(values: Array, grid: tuple[Ruler, ...], at: Unit) -> Float[Array, "d n"]:
    return values[:, atoms.cells(grid, at)]


def _binned(sample: Sample, prior: Prior, mesh: Mesh | None) -> Float[Array, "d n"]:
    pilot = Mixture(*sample, jax.lax.stop_gradient(prior.mean))
    typical = atoms.typical_bandwidth(pilot, mesh)
    grid = atoms.cell_rulers(survey(sample, mesh), typical, _CELLS[len(typical)])
    means = _of_atoms(atoms.merge(pilot, grid, typical, mesh), prior, mesh)
    return _look_up(means, grid, sample.at)


@partial(jax.jit, static_argnames=("subsampled", "mesh"))
def _of_rows(sample: Sample, prior: Prior, subsampled: bool, mesh: Mesh | None) -> Array:
    rows = jnp.arange(len(sample.weights))
    sources, labels = subsample(sample, _SOURCES) if subsampled else (sample, rows)
    targets = Targets(sample.at, rows, jnp.zeros_like(sample.weights))
    return posterior.means(targets, sources, labels, prior, mesh)


def bandwidths(sample: Sample, prior: Prior, fast: bool, mesh: Mesh | None) -> Float[Array, "d n"]:
    dimension, rows = sample.at.u.shape
    binnable = dimension <= table.MAX_DIMENSION
    # Below this, the exact sums take no longer than the binned ones.
    if fast and binnable and rows > max(2 * _CELLS[dimension] ** dimension, 4096):
        return _binned(sample, prior, mesh)
    return _of_rows(sample, prior, fast and not binnable, mesh)


@jax.jit
def log_posterior(values: Float[Array, "d m"], index: Array, sample: Sample, prior: Prior) -> Array:
    target = rows_as_targets(sample, index[None])
    return posterior.log_density(values, target, sample, jnp.arange(len(sample.weights)), prior)
