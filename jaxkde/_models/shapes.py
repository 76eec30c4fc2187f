"""The one shape that a fit is kept in, and the shape that work on it is compiled for.

What is kept depends on the arguments' shapes alone, so that a `scan` can refit an eager carry.
Eager work pads the rows to share code between fits, and leaves out what it cannot use: a table that
has failed, and the slots of point masses that were not found.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxkde._backend.tracing import concrete
from jaxkde._data import padding
from jaxkde._data.frame import Frame, PointMasses
from jaxkde._data.sample import Sample
from jaxkde._models.interface.fitted import find, replace_each
from jaxkde._models.kernel_sum.binned import table
from jaxkde._models.kernel_sum.estimate import Estimate
from jaxkde._models.kernel_sum.kernels.kernel import Kernel
from jaxkde._models.kernel_sum.kernels.point_masses import WithPointMasses
from jaxkde._models.kernel_sum.kernels.rows import Kernels
from jaxkde._models.maps.axes import Axes
from jaxkde._models.maps.fitting import Rows
from jaxkde._models.mixture.gaussians import Gaussians
from jaxkde._models.state import State
from jaxkde._models.transformed.joint import KeptRows
from jaxkde._numerics.gaps import Gaps


def _map_rows(function: Callable[[Array, bool], Array], state: State) -> State:
    """Return the state with `function(array, is_weights)` of each array that has the rows last."""

    def each(tree: Any) -> Any:
        return jax.tree.map(lambda x: function(x, False), tree)

    def shared_or_each(bandwidth: Any) -> Any:
        return bandwidth if bandwidth is None or bandwidth.shape[-1] == 1 else each(bandwidth)

    def of_sample(sample: Sample) -> Sample:
        return sample._replace(at=each(sample.at), weights=function(sample.weights, True))

    def of_estimate(estimate: Estimate) -> Estimate:
        at, weights, *_ = of_sample(estimate.kernels.sample)
        bandwidth = shared_or_each(estimate.kernels.bandwidth)
        kernels = estimate.kernels._replace(at=at, weights=weights, bandwidth=bandwidth)
        return estimate._replace(kernels=kernels, multiplicity=each(estimate.multiplicity))

    def of_kept(kept: KeptRows) -> KeptRows:
        sample, recorded, size = kept.rows
        rows = Rows(of_sample(sample), recorded._replace(at=each(recorded.at)), size)
        return KeptRows(rows, shared_or_each(kept.bandwidth))

    model = replace_each(KeptRows, of_kept, replace_each(Estimate, of_estimate, state.model))
    tuning = state.tuning._replace(row_effects=each(state.tuning.row_effects))
    return state._replace(model=model, tuning=tuning)


def _with_length(state: State, length: int) -> State:
    """Return the state with its rows cut or padded to this length, unless a mesh has set that."""
    if state.model.row_mesh.mesh is not None:
        return state
    return _map_rows(lambda x, absent: padding.resized(x, length, absent), state)


def _on_mesh(state: State) -> State:
    """Return the state with its rows split over the mesh, and the rest on every device."""
    row_mesh, mark = state.model.row_mesh, cast(Array, object())
    if row_mesh.mesh is None:
        return state
    return jax.tree.map(
        lambda x, marked: row_mesh.split(x) if marked is mark else row_mesh.replicate(x),
        state,
        _map_rows(lambda *_: mark, state),
    )


def _with_slots(state: State) -> State:
    """Return the state with empty slots for point masses, if it has looked and found none."""
    if not state.description.point_masses:
        return state

    @cache
    def unused(shape: tuple[int, ...]) -> Gaps:
        return state.model.row_mesh.beside(state.valid, Gaps.unused(shape, state.valid.dtype))

    def of_axes(axes: Axes) -> Axes:
        gaps = axes.gaps or unused(axes.size.shape)
        return axes._replace(gaps=gaps, gaps_on_margin=axes.gaps_on_margin or gaps.at)

    def of_kernels(kernels: Kernels) -> Kernels:
        if kernels.gaps is not None:
            return kernels
        gaps = unused(kernels.bandwidth.shape[:-1])
        return kernels._replace(
            kernel=cast(Kernel, WithPointMasses(kernels.kernel, gaps, gaps.width))
        )

    model, frame = replace_each(Axes, of_axes, state.model), state.frame
    # A mixture's cube has no gaps.
    model = model if find(Gaussians, model) else replace_each(Kernels, of_kernels, model)
    masses = frame.point_masses or PointMasses.unused(unused(frame.lower.high.shape[:-1]))
    return state._replace(model=model, frame=frame._replace(point_masses=masses))


def slot_widths(fitted: PyTree) -> list[Array]:
    """Return the widths of all the gaps in a fit. A conditional's parent has its own."""
    parts = jax.tree.leaves(fitted, lambda x: isinstance(x, Gaps))
    return [x.width for x in parts if isinstance(x, Gaps)]


def without_slots(fitted: PyTree) -> PyTree:
    """Return a state or a density without its slots for point masses, which must be unused."""
    fitted = replace_each(WithPointMasses, lambda x: cast(Any, x.usual), fitted)
    fitted = replace_each(Axes, lambda x: x._replace(gaps=None, gaps_on_margin=None), fitted)
    return replace_each(Frame, lambda x: x._replace(point_masses=None), fitted)


def _without_empty_slots(state: State) -> State:
    """Return the state without its slots for point masses, if they are known to be unused."""
    widths = slot_widths(state)
    if not widths or any(np.any(x) for x in concrete(widths, [1])):
        return state
    return without_slots(state)


def kept(state: State) -> State:
    """Return the state with a trace's rows, and any table or slots that a trace could have."""
    (rows, dimension), dtype = state.description.layout.shape, state.valid.dtype
    state = _with_slots(_on_mesh(_with_length(state, padding.stored_length(rows, traced=True))))

    def with_table(estimate: Estimate) -> Estimate:
        tabled = state.description.method == "fast" and table.holds(estimate.kernels.sample)
        if not tabled or (estimate.table and estimate.resolved is not None):
            return estimate
        put = partial(state.model.row_mesh.beside, state.valid)
        values = estimate.table or put(table.blank(rows, dimension, dtype))
        resolved = put(np.full(state.valid.shape, estimate.table is not None, dtype))
        return estimate._replace(table=values, resolved=resolved)

    return state._replace(model=replace_each(Estimate, with_table, state.model))


def _settled(estimate: Estimate) -> Estimate:
    if (resolved := concrete(estimate.resolved)) is None or resolved.ndim:
        return estimate
    return estimate._replace(table=estimate.table if resolved > 0 else None, resolved=None)


def settle_tables(model: PyTree) -> PyTree:
    """Return the model with the table or the exact sums alone, if it is known which answers."""
    return replace_each(Estimate, _settled, model)


def settled(state: State) -> State:
    """Return the state after `settle_tables`, and without slots that no point mass uses."""
    return _without_empty_slots(state._replace(model=settle_tables(state.model)))


def padded(state: State) -> State:
    """Return the state with its rows padded to a shared length, and without a table that failed."""
    length = padding.stored_length(state.description.layout.rows, traced=False)
    with jax.enable_x64(state.description.double):
        return _with_length(settled(state), length)
