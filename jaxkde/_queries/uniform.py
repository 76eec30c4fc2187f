"""Rosenblatt's map to the unit cube, and back."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._backend import loops
from jaxkde._data import checks
from jaxkde._data.frame import Located, TwoFloat
from jaxkde._models.interface.density import Density
from jaxkde._numerics.gaps import beside
from jaxkde._numerics.unit import Unit, select
from jaxkde._queries.effort import pointwise
from jaxkde._queries.probability import on_box


def _at_seams(fitted: Density, box: Unit) -> Float[Array, "d m"]:
    """Return the uniforms of the circles' lower bounds. A warp's start where it has cut them."""
    seams, circles = fitted.model.to_box(fitted.frame.seams), fitted.frame.kinds.circles

    def of_circle(own: Array) -> Array:
        return jnp.where(own, fitted.model.rosenblatt(select(own, seams, box), False).u, 0)

    masks = np.eye(len(circles), dtype=bool)[circles[:, 0], :, None]
    return loops.fold_axes(jnp.add, of_circle, masks)


def _open(uniforms: Array) -> Unit:
    eps = jnp.finfo(uniforms.dtype).eps
    between = jnp.where(uniforms > 0, jnp.where(uniforms < 1, uniforms, 1 - eps), eps)
    return Unit(between, 1 - between)


@pointwise
def to_uniform(fitted: Density, x: TwoFloat) -> Float[Array, "m d"]:
    """Return Rosenblatt's map. A point mass goes to the middle of its jump."""
    return _of_located(
        fitted, fitted.frame.locate(jax.tree.map(jnp.transpose, x), fitted.open_sides)
    )


def last_cdf(fitted: Density, x: TwoFloat) -> Float[Array, " m"]:
    """Return the cdf of the last axis given the others, with the whole of a point mass."""
    located = fitted.frame.locate(jax.tree.map(jnp.transpose, x), fitted.open_sides)
    is_last = np.arange(len(located.at.u))[:, None] == len(located.at.u) - 1
    above = beside(fitted.frame.gaps, located.at, is_last.astype(located.at.u.dtype))
    return _of_located(fitted, located._replace(at=above))[:, -1]


def _of_located(fitted: Density, located: Located) -> Float[Array, "m d"]:
    box = on_box(fitted, located)
    uniforms = fitted.model.rosenblatt(box, False).u
    exact = jnp.where(box.on_bound, box.u, jnp.clip(uniforms, 0, 1))
    uniforms = jax.lax.stop_gradient(exact - uniforms) + uniforms
    if fitted.frame.turn is not None:
        before_seam = fitted.frame.kinds.circles & (located.at.u < fitted.frame.seams.u)
        uniforms += before_seam.astype(uniforms.dtype) - _at_seams(fitted, box)
        uniforms += jax.lax.stop_gradient(jnp.clip(uniforms, 0, 1) - uniforms)
    return jnp.where(located.missing.any(axis=0), jnp.nan, uniforms).T * fitted.validity


@pointwise
def from_uniform(fitted: Density, u: Float[Array, "m d"]) -> Float[Array, "m d"]:
    model, frame, uniforms = fitted.model, fitted.frame, u.T

    def turned(seams: Array, _: None) -> tuple[Array, Array]:
        before_seam = uniforms + seams > 1
        box = model.rosenblatt(_open(uniforms + seams - before_seam), True)
        return _at_seams(fitted, box), frame.unturned(model.from_box(box), before_seam)

    if frame.turn is None:
        x = frame.to_data(model.from_box(model.rosenblatt(_open(uniforms), True)))
    else:
        # A seam's probability depends on the earlier axes, so each pass settles one more circle.
        x = loops.scan(turned, 0 * uniforms, length=frame.kinds.circles.sum() + 1)[1][-1]
    x, (lower, upper) = x.T, fitted.bounds.T
    valid = checks.nan_unless(((u >= 0) & (u <= 1)).all(axis=-1, keepdims=True), u.dtype)
    return jnp.where(u > 0, jnp.where(u < 1, x, upper), lower) * valid * fitted.validity
