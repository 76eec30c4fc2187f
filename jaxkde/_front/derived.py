"""The marginals and conditionals of a fit."""

from dataclasses import replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxkde._engine import distribution
from jaxkde._engine.devices import ONE_DEVICE
from jaxkde._engine.estimate import Estimate
from jaxkde._engine.mixture import Mixture
from jaxkde._engine.programs import light_program
from jaxkde._front import warping
from jaxkde._front.smoothing import Rule, Selection
from jaxkde._front.state import Description, Source, State, normalise
from jaxkde._input import checks, points
from jaxkde._input.frame import TwoFloat
from jaxkde._input.observations import Layout
from jaxkde._math.unit import Unit, concatenate, logit_limit
from jaxkde._warp import fitting
from jaxkde._warp.warp import Warp

Index = Int[np.ndarray, " k"]

_marginal = jax.jit(distribution.marginal)
_conditional = jax.jit(distribution.conditional)


@jax.jit
def _take(tree: PyTree, index: Index) -> PyTree:
    return jax.tree.map(lambda x: x[index], tree)


def _of_axes(state: State, kept: Index) -> State:
    """The state with what it holds for each axis cut to the kept ones, but for its estimate."""
    prior, warp = state.prior, state.warp
    parts = state.frame, state.open_sides, prior and prior.beta, warp and warp.axes
    frame, open_sides, beta, axes = _take(parts, kept)
    return state._replace(
        frame=frame,
        open_sides=open_sides,
        prior=prior and prior._replace(beta=beta),
        warp=warp and warp._replace(axes=axes),
    )


def describe(old: Description, kept: Index, ordered: bool) -> Description:
    names = old.layout.names and tuple(old.layout.names[axis] for axis in kept)
    return replace(
        old,
        layout=Layout(old.layout.rows, len(kept), names, len(kept) == 1, ordered or len(kept) == 1),
        unresolved_axes=tuple(k for k, axis in enumerate(kept) if axis in old.unresolved_axes),
    )


@light_program
def _locate(state: State, values: TwoFloat) -> tuple[Unit, Float[Array, ""]]:
    """The values `(1, j)` on the box, and a validity that is NaN if they are not inside."""
    frame, open_sides, model, validity = state.density
    queries = points.locate(frame, values, open_sides)
    return model.to_box(queries.at), validity * checks.nan_unless(queries.inside[0], validity.dtype)


@light_program
def _fix_first(warp: Warp, mixture: Mixture, shares: Unit) -> tuple[Warp, Unit]:
    """A joint warp with its first axes at these shares, and their places on the kernels' cube."""
    count, dimension = len(shares.u), len(mixture.bandwidth)
    filled = shares.map(lambda x: jnp.pad(x, [(0, dimension - count), (0, 0)], constant_values=0.5))
    at = warp.decorrelate(filled, ONE_DEVICE)[0].take(slice(count))
    joint = warp.decorrelation
    return warp._replace(
        decorrelation=joint and joint._replace(fixed=concatenate([joint.fixed, shares]))
    ), at


@jax.jit
def _flat_given(flat: Array, log_total: Array, new: Array, old: Array) -> Array:
    """By Bayes' rule, from the kernels' density at the fixed values and the log normalisers."""
    limit = logit_limit(flat.dtype) / 4
    return flat / (flat + (1 - flat) * jnp.exp(jnp.minimum(log_total + new - old, limit)))


def _still_flat(state: State, kept: Index) -> State:
    estimate = state.estimate
    at, bandwidth = _take((estimate.mixture.at, estimate.mixture.bandwidth), kept)
    mixture = estimate.mixture._replace(at=at, bandwidth=bandwidth)
    return state._replace(estimate=Estimate(mixture, estimate.log_normalizer))


def _given(state: State, method: str, kept: Index, fixed: Index, at: Unit) -> State:
    """With the estimate conditioned on a point of the kernels' cube."""
    if state.is_flat:
        return _still_flat(state, kept)
    mixture, log_total = _conditional(state.estimate.mixture, kept, fixed, at)
    estimate, warp = normalise(mixture, method), state.warp
    if warp is not None:
        logs = log_total, estimate.log_normalizer, state.estimate.log_normalizer
        warp = warp._replace(flat=_flat_given(warp.flat, *logs))
    return state._replace(estimate=estimate, warp=warp)


def _given_first(state: State, method: str, shares: Unit) -> State:
    mixture, count = state.estimate.mixture, len(shares.u)
    warp, at = _fix_first(cast(Warp, state.warp), mixture, shares)
    kept = np.arange(count, len(mixture.bandwidth))
    return _given(state._replace(warp=warp), method, kept, np.arange(count), at)


def _fitted_anew(
    state: State, warp: Warp, source: Source, description: Description, order: Index, shares: Unit
) -> State:
    """A joint fit of the source's axes in this `order`, with the first ones fixed at `shares`.

    A triangular map gives only the conditionals of its last axes, given its first ones.
    """
    given = None if source.bandwidth is None else Selection(_take(source.bandwidth, order))
    rule = Rule.of(None if given else description.selector, description.method)
    rule = rule._replace(adjust=state.tuning.stretch, size=state.tuning.size)
    rows = fitting.of_axes(source.rows, order)
    fitted = warping.complete(warp._replace(decorrelation=None), rows, rule, given, joint=True)
    state = state._replace(estimate=fitted.estimate, warp=fitted.warp, source=fitted.source)
    count, prior = len(shares.u), fitted.selection.prior
    if prior is not None:
        state = state._replace(prior=prior._replace(beta=prior.beta[count:]))
    return _given_first(state, description.method, shares) if count else state


def marginal(state: State, description: Description, kept: Index) -> State:
    if np.array_equal(kept, np.arange(description.layout.dimension)):
        return state
    result = _of_axes(state, kept)
    warp, source = result.warp, state.source
    if warp is None or warp.decorrelation is None or source is None:
        if state.is_flat:
            return _still_flat(result, kept)
        dropped = np.setdiff1d(np.arange(description.layout.dimension), kept)
        mixture = _marginal(state.estimate.mixture, kept, dropped)
        return result._replace(estimate=normalise(mixture, description.method))
    shares = warp.decorrelation.fixed
    order = np.append(np.arange(len(shares.u)), len(shares.u) + kept)
    return _fitted_anew(result, warp, source, description, order, shares)


def locate(state: State, fixed: Index, values: TwoFloat) -> tuple[Unit, Float[Array, ""]]:
    return _locate(_of_axes(state, fixed), values)


def conditional(
    state: State, description: Description, kept: Index, fixed: Index, shares: Unit
) -> State:
    """`fixed` is in rising order, and `shares` are its values as `locate` gives them."""
    result = _of_axes(state, kept)
    warp, source = result.warp, state.source
    if warp is None or warp.decorrelation is None or source is None:
        return _given(result, description.method, kept, fixed, shares)
    if fixed[-1] < kept[0]:
        return _given_first(result, description.method, shares)
    before = warp.decorrelation.fixed
    order = np.concatenate([np.arange(len(before.u)), len(before.u) + np.append(fixed, kept)])
    return _fitted_anew(result, warp, source, description, order, concatenate([before, shares]))
