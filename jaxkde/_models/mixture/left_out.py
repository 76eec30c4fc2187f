"""Each fitted row's density under the trees that were grown without its fold."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkde._backend.compiling import compiled
from jaxkde._backend.loops import map_axes
from jaxkde._data.frame import Frame
from jaxkde._models.maps.fitting import Rows
from jaxkde._models.mixture import components, folds, strays
from jaxkde._models.mixture.gaussians import Gaussians
from jaxkde._models.mixture.model import Mixture


@compiled
def log_pdf(mixture: Mixture, frame: Frame, rows: Rows) -> Float[Array, " n"]:
    """Return the log density at the linked `rows`.

    A row that no tree has looked at gets that of the whole mixture.
    """
    mixture = replace(mixture, gaussians=strays.without(mixture.gaussians))
    at, seen = mixture.from_box(rows.sample.at), components.look_at(mixture.axes, rows, None)
    points = at.take((..., seen.places))

    def of_fold(gaussians: Gaussians) -> Array:
        return replace(mixture, gaussians=gaussians).log_pdf_with_bounds(frame, points)

    each = map_axes(of_fold, folds.each_fold(mixture.gaussians))
    logs = jnp.take_along_axis(each, seen.fold[None], axis=0)[0]
    if len(logs) == len(rows.sample.weights):
        return logs
    # A heavy row is picked several times. Any of its picks will do, and the first is kept.
    is_first = jnp.append(True, seen.places[1:] != seen.places[:-1])
    places = jnp.where(is_first, seen.places, len(rows.sample.weights))
    return mixture.log_pdf_with_bounds(frame, at).at[places].set(logs, mode="drop")
