"""The marginals and conditionals of a fit."""

from dataclasses import replace
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxkde._engine.estimate import Estimate
from jaxkde._engine.sample import Kernels
from jaxkde._fitting.state import KeptRows, Older, Parent, State, Warp
from jaxkde._input import checks, points
from jaxkde._input.frame import Frame, TwoFloat
from jaxkde._input.supports import kinds_of
from jaxkde._jax.compiling import compiled, hot
from jaxkde._jax.devices import ONE_DEVICE
from jaxkde._kernel_sum import model as plain
from jaxkde._kernel_sum.bandwidths import Settings
from jaxkde._kernel_sum.normalising import normalise
from jaxkde._kernels import mixed
from jaxkde._math.unit import Unit, concatenate, logit_limit
from jaxkde._mixture import components as mixture
from jaxkde._mixture import integers, on_bounds, transforms
from jaxkde._mixture.gaussians import Gaussians
from jaxkde._mixture.model import Mixture
from jaxkde._select.search import Choice
from jaxkde._transformed import fitting as warped
from jaxkde._warp import fitting
from jaxkde._warp.axes import Axes
from jaxkde._warp.transport import Transport

Index = Int[np.ndarray, " k"]

_marginal = hot(plain.marginal)
_conditional = hot(plain.conditional)


@compiled
def _take(tree: PyTree, index: Index) -> PyTree:
    return jax.tree.map(lambda x: x[index], tree)


def _of_axes(state: State, kept: Index, ordered: bool = True) -> State:
    """Return the state cut to the kept axes, but for its estimate and a joint fit's warp."""
    old, prior, warp = state.description, state.prior, None if state.source else state.warp
    names = old.layout.names and tuple(old.layout.names[axis] for axis in kept)
    supports, flat = tuple(old.layout.supports[axis] for axis in kept), len(kept) == 1
    layout = replace(
        old.layout,
        dimension=len(kept),
        names=names,
        flat=flat,
        ordered=ordered or flat,
        declared=supports,
    )
    unresolved = tuple(k for k, axis in enumerate(kept) if axis in old.unresolved_axes)
    parts = state.frame, state.open_sides, prior and prior.beta, warp and warp.axes
    frame, open_sides, beta, axes = _take(parts, kept)
    return state._replace(
        description=replace(old, layout=layout, unresolved_axes=unresolved),
        frame=frame.of_kinds(kinds_of(supports)),
        open_sides=open_sides,
        prior=prior and prior._replace(beta=beta),
        warp=warp._replace(axes=axes) if warp else state.warp,
    )


@compiled
def _locate(frame: Frame, open_sides: Array | None, validity: Array, values: TwoFloat) -> tuple:
    queries = points.locate(frame, values, open_sides)
    return queries.at, validity * checks.nan_unless(queries.inside[0], validity.dtype)


def locate(state: State, fixed: Index, values: TwoFloat) -> tuple[Unit, Float[Array, ""]]:
    """Return the values `(1, j)` in the frame, and a validity that is NaN if they are outside."""
    frame, open_sides = _take((state.frame, state.warp and state.open_sides), fixed)
    kinds = kinds_of(state.description.layout.supports)
    return _locate(frame.of_kinds(kinds[axis] for axis in fixed), open_sides, state.valid, values)


@compiled
def _on_margins(axes: Axes, index: Index, at: Unit) -> tuple[Unit, Array]:
    """Return the points of the cube that stand for one of the frame, and their weights."""
    own = axes.take(index)
    probabilities, logs = Transport(own, ONE_DEVICE).to_cube(own.around(at))
    return probabilities, jax.nn.softmax(logs)


@compiled
def _flat_given(flat: Array, log_total: Array, new: Array, old: Array) -> Array:
    """Return the uniform density's weight in a conditional, by Bayes' rule.

    The arguments are its weight before, the kernels' log sum at the fixed values, and the new and
    the old log normaliser.
    """
    limit = logit_limit(flat.dtype) / 4
    return flat / (flat + (1 - flat) * jnp.exp(jnp.minimum(log_total + new - old, limit)))


def _still_flat(state: State, kept: Index) -> State:
    estimate = state.estimate
    kernel, at, bandwidth = _take(estimate.kernels.by_axis, kept)
    kernels = _of_own_kinds(
        state, estimate.kernels._replace(at=at, bandwidth=bandwidth, kernel=kernel)
    )
    return state._replace(estimate=Estimate(kernels, estimate.log_normalizer))


def _of_own_kinds(state: State, kernels: Kernels) -> Kernels:
    kinds = kinds_of(state.description.layout.supports)
    return kernels._replace(kernel=mixed.for_kinds(kernels.kernel, kinds))


def _normalised(state: State, kernels: Kernels) -> Estimate:
    return normalise(_of_own_kinds(state, kernels), state.description.method, None)


def _given(state: State, kept: Index, fixed: Index, at: Unit, probabilities: Any = None) -> State:
    """Return the state with its kernels conditioned on weighted points of their cube."""
    if state.is_flat:
        return _still_flat(state, kept)
    probabilities = np.ones(1, at.u.dtype) if probabilities is None else probabilities
    kernels, log_total = _conditional(state.estimate.kernels, kept, fixed, at, probabilities)
    estimate, warp = _normalised(state, kernels), state.warp
    if warp is not None:
        logs = log_total, estimate.log_normalizer, state.estimate.log_normalizer
        warp = warp._replace(flat=_flat_given(warp.flat, *logs))
    return state._replace(estimate=estimate, warp=warp)


@compiled
def _reordered(axes: Axes, gaussians: Gaussians | None, order: Array) -> tuple:
    return axes.take(order), gaussians and gaussians.marginal(order)


@compiled
def _fix_first(axes: Axes, gaussians: Gaussians, at: Unit) -> tuple[Axes, Gaussians]:
    fixed, free = (axes.take(part) for part in (slice(len(at.u)), slice(len(at.u), None)))
    at = on_bounds.levelled(fixed, at)
    if axes.cells is not None:
        return free, integers.given_first(fixed, gaussians, at)
    return free, gaussians.given_first(*transforms.locate(fixed, at)[:2])


@compiled
def _first_on_cube(axes: Axes, gaussians: Gaussians, at: Unit) -> Unit:
    first = jnp.arange(len(at.u))
    at = on_bounds.levelled(axes.take(first), at)
    return Mixture(axes.take(first), ONE_DEVICE, gaussians.marginal(first)).to_cube(at)[0]


@compiled
def _fix_older(axes: Axes, older: Older, at: Unit) -> tuple[Axes, Older, Unit]:
    probabilities, _ = _on_margins(axes, np.arange(len(at.u)), at)
    return axes.take(slice(len(at.u), None)), *older.given_first(probabilities)


def _given_first(state: State, at: Unit) -> State:
    """Return a joint fit's exact conditional, with its first axes fixed."""
    (axes, flat, dependence), source = cast(Warp, state.warp), cast(KeptRows, state.source)
    if isinstance(dependence, Gaussians):
        parent = Parent(axes, dependence, at)
        if source.parent is not None:
            parent = source.parent._replace(fixed=concatenate([source.parent.fixed, at]))
        source = source._replace(parent=parent)
        on_cube = at if state.is_flat else _first_on_cube(axes, dependence, at)
        free, dependence = _fix_first(axes, dependence, at)
    else:
        free, dependence, on_cube = _fix_older(axes, cast(Older, dependence), at)
    fixed, kept = np.split(np.arange(len(axes.size)), [len(at.u)])
    state = state._replace(warp=Warp(free, flat, dependence), source=source)
    return _given(state, kept, fixed, on_cube)


@compiled
def _relinked(older: Older, axes: Axes, probabilities: Unit) -> tuple[Axes, Unit, Unit]:
    return older.relinked(axes, probabilities)


@compiled
def _through_margin(axes: Axes, rows: fitting.Rows) -> fitting.Rows:
    at = rows.sample.row_mesh.map_axes(Axes.on_margin, axes, rows.sample.at)
    return rows._replace(sample=rows.sample._replace(at=fitting.off_bounds(at)))


def _with_kernels(state: State, warp: Warp, source: KeptRows, fixed: int) -> State:
    """Return the state with its kernels placed anew, by its own rule.

    So many of its first axes are yet to be `fixed`.
    """
    (rows, bandwidth, _), count = source, state.description.layout.rows
    settings = Settings(state.description, state.tuning.stretch, state.tuning.size)
    if len(warp.axes.size) == 1:
        # The margin has seen all the rows, and is the better warp of one axis.
        warp, rows = Warp(warp.axes), _through_margin(warp.axes, rows)
    elif warp.dependence is None:
        transformed = mixture.transformed_rows(warp.axes, rows, (), settings.size)
        gaussians = mixture.fit(
            transformed, count, (0,) * len(warp.axes.size), None, settings.adjust
        )
        warp = warp._replace(dependence=gaussians)
    given = None if bandwidth is None else Choice(bandwidth)
    new = warped.place_kernels(warp, rows, settings, given)
    prior = new.choice.prior
    prior = state.prior if prior is None else prior._replace(beta=prior.beta[fixed:])
    return state._replace(estimate=new.estimate, warp=new.warp, source=new.source, prior=prior)


def _joint(state: State, order: Index, at: Unit | None) -> State:
    """Return a joint fit with its axes in this `order`, and the first ones fixed `at` some values.

    The mixture's part is exact. Kernels stand on a cube that depends on the order, and so are
    placed anew. An older fit has no closed forms, and gets a mixture.
    """
    axes, flat, dependence = cast(Warp, state.warp)
    rows, bandwidth, parent = cast(KeptRows, state.source)
    gaussians, fixed = dependence if isinstance(dependence, Gaussians) else None, None
    if parent is not None:
        axes, gaussians, fixed = parent
    elif gaussians is None:
        axes, linked, fixed = _relinked(cast(Older, dependence), axes, rows.sample.at)
        rows = rows._replace(sample=rows.sample._replace(at=linked))
    before = 0 if fixed is None else len(fixed.u)
    if fixed is not None and before:
        at = fixed if at is None else concatenate([fixed, at])
    whole = np.append(np.arange(before), before + order)
    axes, gaussians = _reordered(axes, gaussians, whole)
    warp = Warp(axes, flat, gaussians)
    source = KeptRows(fitting.of_axes(rows, whole), _take(bandwidth, whole))
    if state.is_flat and gaussians is not None:
        state = _still_flat(state, np.maximum(whole - before, 0))._replace(warp=warp, source=source)
    else:
        state = _with_kernels(state, warp, source, 0 if at is None else len(at.u))
    return state if at is None else _given_first(state, at)


def marginal(state: State, kept: Index) -> State:
    """Return the state of the marginal density of the `kept` axes, in that order."""
    result, every = _of_axes(state, kept), np.arange(len(state.open_sides))
    if np.array_equal(kept, every):
        return result
    if state.source is not None:
        return _joint(result, kept, None)
    if state.is_flat:
        return _still_flat(result, kept)
    kernels = _marginal(state.estimate.kernels, kept, np.setdiff1d(every, kept))
    return result._replace(estimate=_normalised(result, kernels))


def conditional(state: State, kept: Index, fixed: Index, at: Unit) -> State:
    """Return the state of the conditional density of the `kept` axes.

    `fixed` is in increasing order, and `at` are its values as `locate` gives them.
    """
    result = _of_axes(state, kept, state.description.layout.ordered)
    if state.source is None:
        on_cube = (at,) if state.warp is None else _on_margins(state.warp.axes, fixed, at)
        return _given(result, kept, fixed, *on_cube)
    if fixed[-1] < kept[0]:
        return _given_first(result, at)
    return _joint(result, np.append(fixed, kept), at)


def _is_conditional(state: State) -> bool:
    rows = state.source and state.source.rows.sample
    return rows is not None and len(rows.at.u) > len(state.open_sides)


def fitted_margin(state: State, kept: Index) -> State:
    """Return one axis' fitted margin, as a mixture, so that it shares the marginals' programs."""
    warp = state.warp
    if warp is None or not isinstance(warp.dependence, Gaussians) or _is_conditional(state):
        return marginal(state, kept)
    alone = mixture.independent(warp.dependence)._replace(used=warp.dependence.used)
    bare = warp._replace(flat=None, dependence=alone)
    return marginal(state._replace(warp=bare), kept)


@partial(compiled, static="from_cube")
def _in_frame(warp: Transport, at: Unit, from_cube: bool) -> Unit:
    return warp.from_box(warp.rosenblatt(at, True) if from_cube else at)


def fitted_rows(state: State) -> Unit:
    """Return the rows that the kernels stand on, in the frame."""
    at, warp, source = state.estimate.kernels.at, state.warp, state.source
    if warp is None:
        return at
    conditional = _is_conditional(state)
    if source is not None and source.parent is not None:
        axes, gaussians, fixed = source.parent
        whole = Warp(axes, None, gaussians).transport(ONE_DEVICE)
        at = warped.on_cube(whole, source.rows.sample).at.take(slice(len(fixed.u), None))
    elif source is not None and not conditional:
        at = source.rows.sample.at
    return _in_frame(warp.transport(ONE_DEVICE), at, conditional)
