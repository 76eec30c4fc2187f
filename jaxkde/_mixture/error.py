"""How much a mixture's log density varies between samples."""

import jax
from jaxtyping import Array, Float

from jaxkde._math.unit import Unit, safe_divide
from jaxkde._mixture import transforms
from jaxkde._mixture.gaussians import FOLDS, Gaussians
from jaxkde._warp.axes import Axes


def _by_fold(x: Float[Array, "... 2 k"]) -> Float[Array, "... folds"]:
    return x.reshape(*x.shape[:-2], -1, FOLDS).sum(axis=-2)


def log_variance(
    axes: Axes, gaussians: Gaussians, points: tuple[Unit, Array]
) -> Float[Array, " m"]:
    """Return the log density's variance at points, given what kernels have resolved there.

    Each tree left out one fold, so together they are a jackknife. All saw the same margins, whose
    variance is added in proportion to the normal-score transform's responsibility.
    """
    responsibilities = gaussians.posterior(
        gaussians.log_densities(*transforms.locate(axes, points[0]))
    )
    trees = safe_divide(_by_fold(responsibilities), _by_fold(gaussians.weights))
    margins = jax.vmap(Axes.log_variance)(axes, *points).sum(axis=0)
    return (FOLDS - 1) * trees.var(axis=-1) + responsibilities[:, transforms.NORMAL_SCORES].sum(
        axis=-1
    ) * margins
