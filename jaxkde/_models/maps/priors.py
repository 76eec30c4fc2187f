"""The terms of a margin's log density, and the priors on their coefficients.

Each prior is a guess at the kind of density: a family such as the normal or the gamma, or a curve
of some roughness. The data choose among them by their evidence.
"""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._models.maps.margin import NODES

_COSINES = 32
# Beyond so many of the link's scales, some 20 standard deviations, the link's own tail takes over.
_LAST_SCORE = 4.0
# Of the linked interval: the middle part in which a rough tail's curve is 0, and its peaks' width.
_CALM, _PEAK_WIDTH = 0.2, 0.04
# The columns after the cosines.
_CUBIC = slice(_COSINES, _COSINES + 3)
_Z, _Z_SQUARED, _UNLINK, _LOWER, _LOWER_SQUARED, _UPPER, _UPPER_SQUARED = range(
    _COSINES + 3, _COSINES + 10
)


def terms(
    scores: Float[Array, " nodes"], offsets: Float[Array, "2"], bare: Array | None
) -> Float[Array, "nodes terms"]:
    """Return the terms of the log density at `NODES`, whose link has the `scores`.

    Powers at the ends level off within `offsets`. An end that is `bare` has none.
    """
    u, v = NODES
    waves = np.cos(np.pi * u[:, None] * np.arange(1, _COSINES + 1))
    fixed = np.column_stack([waves, (u - v)[:, None] ** np.arange(1, 4)]).astype(scores.dtype)
    z = jnp.clip(scores, -_LAST_SCORE, _LAST_SCORE)
    logs = jnp.log(np.stack(NODES).astype(scores.dtype) + offsets[:, None])
    lower, upper = logs if bare is None else jnp.where(bare[:, None], 0, logs)
    moving = [z, z * z, 1.5 * jnp.log1p(z * z), lower, lower**2, upper, upper**2]
    return jnp.concatenate([fixed, jnp.stack(moving, axis=-1)], axis=-1)


# Each of these gives the standard deviations of some coefficients, wide enough for any of its kind.
_EXPONENTIAL = {_Z: 3.0}
_NORMAL = {**_EXPONENTIAL, _Z_SQUARED: 10.0}
_STUDENT = {**_EXPONENTIAL, _UNLINK: 4.0}
_POWERS = {_LOWER: 3.0, _UPPER: 3.0}
_LOG_NORMAL = {**_POWERS, _LOWER_SQUARED: 0.2, _UPPER_SQUARED: 0.2}
_BOWL = {_CUBIC.start: 3.0, _CUBIC.start + 1: 8.0}


def _prior(free: dict[int, float], linked: bool, order: int = 2, size: float = 0.0) -> Any:
    """Return the means and deviations for `free` terms, and a curve with `order` derivatives.

    The curve has this `size`. With no terms the density is flat: in the `linked` variable, or else
    in the data's own units.
    """
    mean, deviation = np.zeros((2, _UPPER_SQUARED + 1))
    mean[_UNLINK] = not linked
    deviation[:_COSINES] = size * (np.arange(1, _COSINES + 1).clip(2) / 2) ** -order
    # Cosines are level at both ends, and a polynomial frees the slopes there.
    deviation[_CUBIC] = size * np.array([2, 2, order > 2])
    deviation[list(free)] = np.hypot(deviation[list(free)], list(free.values()))
    return mean, np.diag(deviation)


def _rough_tail(side: int, size: float) -> Any:
    """Return `_prior` for a normal beside a curve that is free in one tail alone.

    A small peak in a tail is a large change of the log density. A curve that allowed it everywhere
    would pay for its freedom in the middle too.
    """
    (mean, root), u = _prior(_NORMAL, False, 3, 0.3), (np.arange(256) + 0.5) / 256
    order = np.arange(1, _COSINES + 1)
    waves = np.cos(np.pi * u[:, None] * order)
    envelope = np.clip((side * (2 * u - 1) - _CALM) / (0.5 - _CALM), 0, 1.5) ** 2
    spectrum = size * np.exp(-((np.pi * order * _PEAK_WIDTH) ** 2) / 4) * np.sqrt(5 * _PEAK_WIDTH)
    curve = waves.T @ (envelope[:, None] * waves * spectrum) * (2 / len(u))
    own = slice(_COSINES), slice(_COSINES)
    root[own] = np.linalg.cholesky(curve @ curve.T + root[own] ** 2)
    return mean, root


@cache
def priors() -> tuple[Float[np.ndarray, "priors terms"], Float[np.ndarray, "priors terms terms"]]:
    """Return the coefficients' means and a square root of their covariance, under each prior.

    Five times as many were no more accurate, and other lists of this length were within 2%.
    """
    edges: list[dict[int, float]] = [{}, {_LOWER: 3.0}, {_UPPER: 3.0}]
    families = [*edges, _POWERS, *({**_EXPONENTIAL, **edge} for edge in edges), _NORMAL, _STUDENT]
    chosen = [
        *(_prior(family, False) for family in families),
        *(_prior(_NORMAL, False, 3, size) for size in (0.3, 1, 3, 10, 30, 100)),
        *(_prior(_NORMAL, False, 2, size) for size in (1, 3)),
        *(_prior({**_BOWL, **_LOG_NORMAL}, True, 3, size) for size in (0, 0.3, 1, 3, 10, 30)),
        *(_prior({**_BOWL, **_POWERS}, True, 2, size) for size in (0.3, 1, 3, 10)),
        *(_rough_tail(side, size) for side in (-1, 1) for size in (1.5,)),
    ]
    means, deviations = map(np.array, zip(*chosen, strict=True))
    return means, deviations
