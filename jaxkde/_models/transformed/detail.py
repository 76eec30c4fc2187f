"""Kernels for the detail that a mixture has missed, where there are more rows than it looks at."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkde._backend.blocks import shortcut_if
from jaxkde._backend.compiling import compiled
from jaxkde._models.interface.settings import Choice
from jaxkde._models.kernel_sum.selectors.search import WIDEST
from jaxkde._models.maps.axes import Axes
from jaxkde._models.maps.fitting import Rows, off_bounds
from jaxkde._models.mixture import components, folds
from jaxkde._models.mixture.components import SCORED_ROWS, Seen
from jaxkde._models.mixture.gaussians import FOLDS, Gaussians
from jaxkde._models.mixture.map import RosenblattMap
from jaxkde._models.mixture.model import Mixture
from jaxkde._models.transformed import residual
from jaxkde._models.transformed.held_out import HELD_ROWS, NARROWEST, HeldOut
from jaxkde._numerics.tensor import inner, where

# Kernels cost time, and the closed forms. They must gain so many nats a row, which is no noise.
_LEAST_GAIN = 0.03
# Kernels on the margins alone are far quicker, and gain more from the further rows: the mixture
# stays under them only if it adds this much.
_LEAST_ADDED = 0.1
# By dimension, about the narrowest bandwidth that a table of the whole cube resolves.
_TABLED = {2: 6e-5, 3: 3e-3}


class _Trial(NamedTuple):
    """Kernels on the cube of one mixture."""

    criterion: HeldOut
    bandwidth: Float[Array, " d"]
    gain: Float[Array, ""]
    score: Float[Array, ""]
    """The held rows' log density, with the kernels."""


@compiled
def _try(mixture: Mixture, seen: Seen) -> _Trial:
    """Return the trial behind the tree that has not seen the held rows, at a fifth of the cost."""
    tree = jax.tree.map(lambda x: x[0], folds.each_fold(mixture.gaussians))
    index = components.scored_places(len(seen.weights))
    linked, weights, fold = jax.tree.map(lambda x: x[..., index], seen[:3])
    warp, weights = RosenblattMap(replace(mixture, gaussians=tree)), weights / weights.sum()
    on_cube, logs = warp.forward(mixture.from_box(linked))
    criterion = HeldOut.of(off_bounds(on_cube), weights, fold == 0)
    gain, bandwidth = criterion.scan()
    return _Trial(criterion, bandwidth, gain, gain + inner(weights, logs))


@compiled
def _polish(trial: _Trial, size: Array) -> Choice:
    minimum = trial.criterion.polish(trial.bandwidth, residual.WIDEST_USEFUL)
    found, dimension = minimum.bandwidth, len(minimum.bandwidth)
    fraction = jnp.minimum(SCORED_ROWS / size, 1) * (1 - 1 / FOLDS)
    # Past half of what was found, narrower kernels gain under 0.01 nats: not worth the table.
    least = jnp.minimum(found / 2, _TABLED[dimension])
    bandwidth = jnp.maximum(found * fraction ** (2 / (dimension + 4)), least)
    bandwidth = jnp.where(found < 0.99 * residual.WIDEST_USEFUL, bandwidth, WIDEST)
    collapsed = found < 1.1 * NARROWEST
    return Choice(bandwidth[:, None], None, minimum.converged, minimum.at_limit, collapsed)


_where = compiled(where)


def working_memory(axes: Axes) -> int:
    return (len(axes.size) + 4) * HELD_ROWS * SCORED_ROWS


def choose(
    mixture: Mixture, gaussians: Gaussians, rows: Rows, seen: Seen | None
) -> tuple[Gaussians, Choice]:
    """Return the mixture to stand under the kernels, perhaps the margins alone, and their widths.

    `mixture` has those of the `gaussians` that are in use. They were fitted to the rows `seen`, if
    those are still at hand.
    """
    seen = seen or components.look_at(mixture.axes._replace(cells=None), rows, None)
    mixed, without = (
        _try(mixture, seen),
        (gaussians, residual.flat(mixture.dimension, rows.size.dtype)),
    )
    useful = mixed.gain > _LEAST_GAIN
    if mixture.axes.gaps is not None:
        # Kernels would blur the edges of the gaps.
        useful &= ~mixture.axes.gaps.used.any()

    def with_kernels() -> tuple[Gaussians, Choice]:
        alone = _try(replace(mixture, gaussians=components.independent(mixture.gaussians)), seen)
        options = (gaussians, mixed), (components.independent(gaussians), alone)
        under, best = _where(mixed.score > alone.score + _LEAST_ADDED, *options)
        # A batch comes this way if any of its fits does.
        return _where(useful, (under, residual.conclude(_polish(best, rows.size))), without)

    return shortcut_if(~useful, lambda: without, with_kernels)
