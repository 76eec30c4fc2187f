"""Bayesian adaptive bandwidths: the posterior mean of each observation's own."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxkde._math.tensor import scatter
from jaxkde._math.unit import Unit, safe_divide
from jaxkde._sum import atoms, posterior, table
from jaxkde._sum.blocks import compiled
from jaxkde._sum.mixture import Mixture, Sample, subsample
from jaxkde._sum.posterior import Prior, Targets
from jaxkde._sum.ruler import Ruler, survey

DEFAULT_BETA = 0.25
# A bandwidth varies far more slowly than the density, so its cells can be coarse.
_CELLS = {1: 1024, 2: 48, 3: 22}
# Up to these many rows, the exact sums take hardly longer than the binned ones.
_FEWEST_BINNED = {1: 4096, 2: 8192, 3: 20_480}
_SOURCES = 1024


def default_alpha(size: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.maximum(size**0.4, 2.5)


def rows_as_targets(sample: Sample, index: Array) -> Targets:
    return Targets(sample.at.take((..., index)), index, jnp.zeros_like(sample.weights[index]))


def _of_atoms(sample: Sample, squares: Array, prior: Prior, mesh: Mesh | None) -> Array:
    rest = sample.weights - safe_divide(squares, sample.weights)
    # For a row alone in its cell the rest is zero, and must not be a rounding error instead.
    rest = jnp.where(rest > 16 * jnp.finfo(rest.dtype).eps * sample.weights, rest, 0)
    labels = jnp.arange(len(rest))
    return posterior.means(Targets(sample.at, labels, rest), sample, labels, prior, mesh)


@compiled
def _adapt(
    fine: atoms.Atoms, grid: tuple[Ruler, ...] | None, prior: Prior, mesh: Mesh | None
) -> tuple[atoms.Atoms, Float[Array, "d cells"]]:
    """Give atoms their posterior means in place of the prior's, from the coarser `grid` if any."""
    (at, weights, widened), pilot = fine.mixture, jax.lax.stop_gradient(prior.mean)
    if grid is None:
        means = _of_atoms(Sample(at, weights), fine.squares, prior, mesh)
    else:
        coarse = atoms.merge(Mixture(at, weights, pilot), grid, pilot[:, 0], mesh).mixture
        cells = atoms.cells(grid, at)
        (squares,) = scatter(len(coarse.weights), cells, [fine.squares])
        means = _of_atoms(Sample(coarse.at, coarse.weights), squares, prior, mesh)[:, cells]
    return fine._replace(mixture=Mixture(at, weights, means + (widened - pilot))), means


@jax.jit
def _look_up(values: Array, grid: tuple[Ruler, ...], at: Unit) -> Float[Array, "d n"]:
    return values[:, atoms.cells(grid, at)]


def _binned(sample: Sample, prior: Prior, mesh: Mesh | None) -> tuple[Array, table.Binned]:
    """The rows are binned once, as finely as their table needs."""
    dimension, rows = sample.at.u.shape
    pilot, size = (
        Mixture(*sample, jax.lax.stop_gradient(prior.mean)),
        table.sizes(rows, dimension)[0],
    )
    found, typical = survey(sample, mesh), atoms.typical_bandwidth(pilot, mesh)
    grid, cells = atoms.cell_rulers(found, typical, size), _CELLS[dimension]
    coarse = atoms.cell_rulers(found, typical, cells) if cells < size else None
    merged, means = _adapt(atoms.merge(pilot, grid, typical, mesh), coarse, prior, mesh)
    return _look_up(means, grid, sample.at), table.from_cells(merged, found, typical, size, rows)


@partial(jax.jit, static_argnames=("subsampled", "mesh"))
def _of_rows(sample: Sample, prior: Prior, subsampled: bool, mesh: Mesh | None) -> Array:
    rows = jnp.arange(len(sample.weights))
    sources, labels = subsample(sample, _SOURCES) if subsampled else (sample, rows)
    targets = Targets(sample.at, rows, jnp.zeros_like(sample.weights))
    return posterior.means(targets, sources, labels, prior, mesh)


def bandwidths(
    sample: Sample, prior: Prior, fast: bool, mesh: Mesh | None
) -> tuple[Float[Array, "d n"], table.Binned | None]:
    """The bandwidths, and the binned rows if there are any, to make a table from."""
    dimension, rows = sample.at.u.shape
    binnable = dimension <= table.MAX_DIMENSION
    if fast and binnable and rows > _FEWEST_BINNED[dimension]:
        return _binned(sample, prior, mesh)
    return _of_rows(sample, prior, fast and not binnable, mesh), None


@jax.jit
def log_posterior(values: Float[Array, "d m"], index: Array, sample: Sample, prior: Prior) -> Array:
    target = rows_as_targets(sample, index[None])
    return posterior.log_density(values, target, sample, jnp.arange(len(sample.weights)), prior)
