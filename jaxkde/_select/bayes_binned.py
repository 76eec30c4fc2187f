"""The Bayes bandwidths of many rows, from the sums over their centroids."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkde._engine.binned import centroids, table
from jaxkde._engine.binned.grid import AxisGrid, histogram
from jaxkde._engine.mixture import Mixture, Sample
from jaxkde._math.tensor import scatter
from jaxkde._math.unit import Unit, safe_divide
from jaxkde._select import bayes
from jaxkde._select.bayes import Prior, Targets

# A bandwidth varies far more slowly than the density, so its cells can be coarse.
_CELLS = {1: 1024, 2: 48, 3: 22}
# Up to these many rows, the exact sums take hardly longer than the binned ones.
_FEWEST_BINNED = {1: 4096, 2: 8192, 3: 20_480}


def _of_centroids(sample: Sample, squares: Array, prior: Prior) -> Array:
    rest = sample.weights - safe_divide(squares, sample.weights)
    # For a row alone in its cell the rest is zero, and must not be a rounding error instead.
    rest = jnp.where(rest > 16 * jnp.finfo(rest.dtype).eps * sample.weights, rest, 0)
    labels = jnp.arange(len(rest))
    return bayes.means(Targets(sample.at, labels, rest), sample, labels, prior)


@jax.jit
def _adapt(
    fine: centroids.Centroids, grid: tuple[AxisGrid, ...] | None, prior: Prior
) -> tuple[centroids.Centroids, Float[Array, "d cells"]]:
    """Give centroids their posterior means for the prior's, from the coarser `grid` if any."""
    (at, weights, widened, engine), pilot = fine.mixture, jax.lax.stop_gradient(prior.mean)
    if grid is None:
        means = _of_centroids(fine.mixture.sample, fine.squares, prior)
    else:
        coarse = centroids.merge(Mixture(at, weights, pilot, engine), grid, pilot[:, 0]).mixture
        cells = centroids.cells(grid, at)
        (squares,) = scatter(len(coarse.weights), cells, [fine.squares])
        means = _of_centroids(coarse.sample, squares, prior)[:, cells]
    return fine._replace(mixture=Mixture(at, weights, means + (widened - pilot), engine)), means


@jax.jit
def _look_up(values: Array, grid: tuple[AxisGrid, ...], at: Unit) -> Float[Array, "d n"]:
    return values[:, centroids.cells(grid, at)]


def bandwidths(sample: Sample, prior: Prior) -> tuple[Array, table.Binned]:
    """The bandwidths, and the rows binned once, as finely as their table needs."""
    dimension, rows = sample.at.u.shape
    pilot, size = (
        sample.with_bandwidth(jax.lax.stop_gradient(prior.mean)),
        table.sizes(rows, dimension)[0],
    )
    occupancy, typical = histogram(sample), centroids.typical_bandwidth(pilot)
    grid, cells = centroids.cell_grid(occupancy, typical, size), _CELLS[dimension]
    coarse = centroids.cell_grid(occupancy, typical, cells) if cells < size else None
    merged, means = _adapt(centroids.merge(pilot, grid, typical), coarse, prior)
    return _look_up(means, grid, sample.at), table.from_cells(
        merged, occupancy, typical, size, rows
    )


def suits(sample: Sample) -> bool:
    """Whether there are enough rows, on few enough axes, for binning to pay."""
    dimension, rows = sample.at.u.shape
    return dimension <= table.MAX_DIMENSION and rows > _FEWEST_BINNED[dimension]
