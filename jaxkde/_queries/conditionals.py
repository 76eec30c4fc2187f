"""The conditionals of one density, for many values of its first axes.

A log density is the joint's less that of the first axes. Every other question goes to the model's
own conditional, which is formed for a block of rows at a time. Its kernels are summed exactly, at a
cost of rows times kernels. So where the fit has a table, Rosenblatt's map of the joint answers
what it can, and only the rows in the table's far tails are summed.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PyTree

from jaxkde._backend.compiling import compiled
from jaxkde._backend.devices import ONE_DEVICE
from jaxkde._backend.loops import map_axes
from jaxkde._backend.selecting import redo_where
from jaxkde._data import checks, points
from jaxkde._data.frame import Frame, TwoFloat
from jaxkde._models.interface.density import Density
from jaxkde._models.interface.fitted import FittedModel, find, replace_each
from jaxkde._models.interface.settings import Description, Settings
from jaxkde._models.kernel_sum.estimate import Estimate
from jaxkde._numerics.unit import Unit, concatenate
from jaxkde._queries import moments, probability, uniform
from jaxkde._queries.density import density, with_density

# A table is checked where the mass is. A row is summed exactly if its fixed values lie so far into
# a tail, or if they have so little density on the cube, as in a gap between clusters.
_FAR_TAIL, _LEAST_DENSITY = 1e-4, 1e-3
# The working memory of one conditional, in numbers, beside that of its kernels.
_ROW_COST, _PER_COMPONENT = 2048, 4
# A block holds this many times the usual numbers of kernels' weights, since each block integrates
# all the kernels anew.
_LARGER_BLOCKS = 8


class Rows(NamedTuple):
    """The fixed values, and what is known of each row of them."""

    values: TwoFloat
    """`(m, j)`, in data units. A row that is not valid has been replaced by one that is."""
    validity: Float[Array, " m"]
    """1, or NaN if the row is missing or outside the bounds."""
    log_density: Float[Array, " m"]
    """Of the fixed axes' marginal."""
    uniforms: Float[Array, "m j"] | None = None
    """Rosenblatt's map of the values, if the fit has a table."""
    far: Float[Array, " m"] | None = None
    """1 where the table will not do. It is None if no row is known or able to be so."""


class Family(NamedTuple):
    """A joint density whose first axes are fixed at each of the `rows`."""

    joint: Density
    first: Frame
    free: Frame
    description: Description
    """Of one conditional."""
    rows: Rows

    @property
    def fixed(self) -> int:
        """The number of fixed axes."""
        return len(self.first.width)


def _without_table(fitted: Density) -> Density:
    return replace_each(Estimate, lambda x: x._replace(table=None, resolved=None), fitted)


def _is_hot(tree: Any, *_: Any) -> bool:
    return bool((tree.joint if isinstance(tree, Family) else tree).model.summed_terms)


query = partial(compiled, hot=_is_hot)


def _take(tree: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda x: x[index], tree)


def _beside(first: TwoFloat, rest: TwoFloat) -> TwoFloat:
    if first.low is not None or rest.low is not None:
        first, rest = first.filled(), rest.filled()
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b], axis=-1), first, rest)


def _in_middle(fitted: Density, at: Unit) -> Unit:
    """Return points of the first axes, with the middle of the frame on the other ones."""
    middle = jnp.full((fitted.model.dimension - len(at.u), at.u.shape[-1]), 0.5, at.u.dtype)
    return concatenate([at, Unit(middle, middle)])


def _log_marginal(first: Density, at: Unit) -> Float[Array, " m"]:
    return first.log_pdf_with_bounds(at) - first.frame.log_volume_at(at)


@query
def locate(joint: Density, first: Density, values: TwoFloat) -> tuple[Rows, Array, Unit]:
    """Return the rows for a joint and its `first` axes' marginal, any outside, and their places."""
    at, inside, missing = points.locate(first.frame, values, first.open_sides)
    stand_in = first.frame.to_data(at).T
    values = values._replace(
        high=jnp.where(inside[:, None], values.high, jax.lax.stop_gradient(stand_in)),
        low=None if values.low is None else jnp.where(inside[:, None], values.low, 0),
    )
    validity = checks.nan_unless(inside, stand_in.dtype) * joint.validity
    rows = Rows(values, validity, _log_marginal(first, at))
    estimate = find(Estimate, joint.model)
    if estimate is None or estimate.table is None:
        return rows, ~inside & ~missing, at
    count, middles = len(at.u), joint.frame.to_data(_in_middle(joint, at)).T
    uniforms = uniform.to_uniform(joint, _beside(values, TwoFloat(middles[:, count:], None)))
    uniforms, log_jacobian = uniforms[:, :count], cast(FittedModel, first.model).log_jacobian(at)
    on_cube = rows.log_density + first.frame.log_volume_at(at) - log_jacobian
    near = (jnp.abs(uniforms - 0.5) < 0.5 - _FAR_TAIL).all(axis=-1)
    near &= on_cube > np.log(_LEAST_DENSITY)
    if estimate.resolved is not None:
        near &= estimate.resolved > 0
    far = (~near & inside).astype(validity.dtype)
    return rows._replace(uniforms=uniforms, far=far), ~inside & ~missing, at


@compiled
def is_far(fitted: Density, fixed: Int[Array, " j"], at: Unit, logs: Array | None) -> Array:
    """Return `Model.is_far`, with any log density in the data's units."""
    logs = None if logs is None else logs + fitted.frame.log_volume_at(at)
    return fitted.model.is_far(fixed, at, logs)


@compiled
def with_far_rows(joint: Density, first: Density, rows: Rows) -> Rows:
    """Return the rows, with exact sums for the marginal density of the far ones."""
    joint, first = _without_table(joint), _without_table(first)

    def exactly(index: Array) -> Array:
        at = points.locate(first.frame, _take(rows.values, index), first.open_sides).at
        return _log_marginal(first, at)

    return rows._replace(
        log_density=redo_where(cast(Array, rows.far) > 0, exactly, rows.log_density)
    )


def _each_row(ask: Partial, family: Family, values: TwoFloat, items: PyTree, size: int) -> PyTree:
    """Return `ask(conditional, item)` for each row. Each takes `size` points at a time."""

    def of_block(ask: Partial, family: Family, block: tuple[TwoFloat, PyTree]) -> PyTree:
        joint, (fixed, kept) = family.joint, np.split(np.arange(dimension), [family.fixed])
        sides = joint.open_sides
        settings = Settings(replace(family.description, method="exact"), None, None, None, False)

        def of_row(at: Unit, item: PyTree) -> PyTree:
            model = joint.model.conditional(kept, fixed, at.take((..., None)), settings)
            free = Density(family.free, _take(sides, slice(family.fixed, None)), model, joint.valid)
            return ask(free, item)

        own = jax.tree.map(jnp.transpose, block[0])
        at = points.locate(family.first, own, _take(sides, slice(family.fixed))).at
        return jax.vmap(of_row, -1, -1)(at, block[1])

    joint = _without_table(family.joint)
    dimension, estimate = joint.model.dimension, find(Estimate, joint.model)
    kernels = 0 if estimate is None else len(estimate.kernels.weights)
    cost = _ROW_COST + _PER_COMPONENT * joint.model.conditional_size
    cost += kernels // _LARGER_BLOCKS + 4 * size * dimension
    each = Partial(of_block, ask, family._replace(joint=joint, rows=cast(Rows, None)))
    items = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), (values, items))
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), ONE_DEVICE.map(each, items, cost))


def _answer(
    family: Family, ask: Partial, items: PyTree, size: int, tabled: Callable[[], PyTree] | None
) -> PyTree:
    """Return `ask(conditional, item)` for each row; or `tabled()`, for the rows that it serves."""
    rows = family.rows

    def exactly(index: Int[Array, " k"] | slice) -> PyTree:
        return _each_row(ask, family, _take(rows.values, index), _take(items, index), size)

    # A table holds the density within a cell, and a conditional is that of the whole cell.
    if tabled is None or rows.uniforms is None or family.joint.frame.kinds.discrete.any():
        results = exactly(slice(None))
    else:
        results = tabled() if rows.far is None else redo_where(rows.far > 0, exactly, tabled())
    return jax.tree.map(lambda x: (x.T * rows.validity).T, results)


def _log_pdf(family: Family, y: TwoFloat) -> Float[Array, " m"]:
    rows, whole = family.rows, _beside(family.rows.values, y)
    logs = density(family.joint, whole)[0]
    if rows.far is not None:
        exact = _without_table(family.joint)
        logs = redo_where(rows.far > 0, lambda index: density(exact, _take(whole, index))[0], logs)
    return (logs - rows.log_density) * rows.validity


@query
def log_pdf(family: Family, y: TwoFloat) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """Return each row's log density at its own point, and the density."""
    return with_density(_log_pdf(family, y))


@partial(query, static="labels")
def probabilities(family: Family, labels: int) -> Float[Array, "m labels"]:
    """Return the probabilities of the labels of the one free axis."""
    ones = jnp.ones_like(family.rows.validity)[:, None]

    def of_label(label: Array) -> Array:
        return _log_pdf(family, TwoFloat(label * ones, None))

    return jax.nn.softmax(map_axes(of_label, jnp.arange(labels, dtype=ones.dtype)), axis=0).T


def _cdf_at(fitted: Density, y: TwoFloat) -> Float[Array, ""]:
    return probability.probability(fitted, (None, _take(y, None)))[0]


@query
def cdf(family: Family, y: TwoFloat) -> Float[Array, " m"]:
    """Return each row's cdf at its own point."""

    def tabled() -> Array:
        return uniform.last_cdf(family.joint, _beside(family.rows.values, y))

    # A circle's cdf counts whole turns, and Rosenblatt's map does not.
    is_line = family.description.layout.dimension == 1 and not family.free.kinds
    return _answer(family, Partial(_cdf_at), y, 1, tabled if is_line else None)


def _through_joint(family: Family, u: Float[Array, "m q k"]) -> Float[Array, "m q k"]:
    """Return the points of the free axes that have these uniforms, by the joint's inverse map."""
    first = jnp.broadcast_to(
        cast(Array, family.rows.uniforms)[:, None], (*u.shape[:2], family.fixed)
    )
    whole = jnp.concatenate([first, u], axis=-1)
    x = uniform.from_uniform(family.joint, jax.lax.collapse(whole, 0, 2))
    return x[:, family.fixed :].reshape(u.shape)


@query
def quantile(family: Family, q: Float[Array, " q"]) -> Float[Array, "m q"]:
    """Return each row's quantiles on the one free axis."""

    def ask(q: Array, fitted: Density, _: None) -> Array:
        return uniform.from_uniform(fitted, q[:, None])

    every = jnp.broadcast_to(q[:, None], (len(family.rows.validity), len(q), 1))
    tabled = partial(_through_joint, family, every)
    return _answer(family, Partial(ask, q), None, len(q), tabled)[..., 0]


def _draws_at(fitted: Density, u: Float[Array, "q k+1"]) -> Float[Array, "q k"]:
    return fitted.frame.to_data(fitted.model.points(u.T)).T


@partial(query, static="count")
def sample(family: Family, key: Array, count: int) -> Float[Array, "m count k"]:
    """Return so many draws for each row, which do not depend on how the rows are padded."""
    family, validity = jax.lax.stop_gradient((family, family.rows.validity))
    shape = count, family.description.layout.dimension + 1
    keys = jax.vmap(partial(jax.random.fold_in, key))(jnp.arange(len(validity)))
    u = jax.vmap(partial(jax.random.uniform, shape=shape, dtype=validity.dtype))(keys)
    # A uniform of 0 would be the end of an open side.
    inside = jnp.maximum(u[..., 1:], jnp.finfo(u.dtype).eps / 4)
    return _answer(family, Partial(_draws_at), u, count, partial(_through_joint, family, inside))


@partial(query, static="which")
def moment(family: Family, which: int) -> Array:
    """Return each row's mean `(m, k)` if `which` is 0, or else its covariance `(m, k, k)`."""
    is_by_axis = which == 0 or len(family.free.width) == 1
    rule = moments.quick_rule(family.joint, family.free) if is_by_axis else None

    def ask(rule: Partial | None, fitted: Density, _: None) -> Array:
        return (moments.moments(fitted) if rule is None else moments.by_rule(rule, fitted))[which]

    size = moments.NODES if family.free.kinds and rule is None else 1
    return _answer(family, Partial(ask, rule), None, size, None)
