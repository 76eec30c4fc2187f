"""Point masses in the data's units: those that a caller declares, and those that were found."""

from collections.abc import Mapping
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkde._backend.compiling import compiled
from jaxkde._backend.tracing import concrete, is_traced
from jaxkde._data import checks, reading
from jaxkde._data.column_record import weighed
from jaxkde._data.frame import Frame, PointMasses, TwoFloat, split
from jaxkde._data.geometry import Kind
from jaxkde._data.layout import Layout
from jaxkde._data.numbers import Numeric, numeric
from jaxkde._data.sample import Sample, significant
from jaxkde._data.supports import Categories, Integers
from jaxkde._data.ties.point_masses import MOST_WEIGHT
from jaxkde._numerics.gaps import SLOTS, Gaps, on_point_mass
from jaxkde._numerics.tensor import where
from jaxkde._numerics.unit import Unit, difference

# Two programs may round one value's place in the frame apart by so many units in the last place.
_ROUNDINGS = 2


def _of_column(given: Any, what: str) -> Numeric:
    values = numeric([] if given is None else given, what)
    if values.ndim > 1 or values.size > SLOTS:
        raise ValueError(
            f"{what} must be a list of at most {SLOTS} values; got the shape {values.shape}. "
            "Declare a column with more as Integers or Categories."
        )
    checks.require(lambda x: abs(x) < np.inf, values, f"{what} must be finite")
    return values.reshape(-1)


def read(given: Any, layout: Layout) -> list[Numeric]:
    """Return the values that `point_masses` declares on each axis.

    A list is for every axis that has a continuous part.
    """
    if isinstance(given, str):
        raise ValueError(
            'point_masses must be "auto", None, a list of values or a dict of lists; '
            f"got {given!r}."
        )
    discrete = [isinstance(own, Integers | Categories) for own in layout.supports]
    if not isinstance(given, Mapping):
        values = _of_column(given, "point_masses")
        return [values[:0] if own else values for own in discrete]
    if reading.by_position(given, layout.names):
        layout.require_order("point_masses")
    by_axis, columns = reading.for_axes(given, layout.names, layout.dimension, "point_masses"), []
    for axis, own in enumerate(discrete):
        what = f"point_masses of {checks.column(layout.names, axis)}"
        columns.append(_of_column(by_axis.get(axis), what))
        if own and columns[-1].size:
            raise ValueError(f"{what} are needless: each of its values has a probability already.")
    return columns


@compiled
def _as_masses(frame: Frame, values: TwoFloat, rows: Array, gaps: Gaps) -> PointMasses:
    """Return the record of these values `(d, slots)`, with those of a circle on its first turn."""
    values = values.filled()
    if Kind.CIRCLE in frame.kinds:
        turns = jax.lax.stop_gradient(jnp.floor(values.minus(frame.lower) / frame.width))
        shift = jnp.where(frame.kinds.circles, turns, 0) * frame.width
        values = where(shift == 0, values, TwoFloat(values.high - shift + values.low, 0))
    # An unused slot must not hold a row.
    values = jax.tree.map(lambda x: jnp.where(gaps.used, x[..., None], 0), values)
    return PointMasses(values, rows, gaps)


def found(
    frame: Frame, data: Numeric, index: Int[Array, "d slots"], rows: Array, gaps: Gaps
) -> PointMasses:
    """Return the record of point masses on which the rows of the `data` at this `index` lie."""
    index = concrete(index, index)
    if isinstance(data, jax.Array):
        values = split(_on_device(data, index), rows.dtype, "data")
    elif is_traced(index):
        # Data that a traced function closes over may have more digits than JAX would take of them.
        values = jax.tree.map(lambda x: _on_device(x, index), split(data, rows.dtype, "data"))
    else:
        values = split(_at_rows(data, index), rows.dtype, "data")
    return _as_masses(frame, values, rows, gaps)


def _at_rows(data: Any, index: Any) -> Any:
    return data.reshape(len(data), -1)[
        index.clip(max=len(data) - 1), np.arange(len(index))[:, None]
    ]


_on_device = compiled(_at_rows)


@compiled
def _declared(
    frame: Frame,
    open_sides: Array | None,
    sample: Sample,
    values: TwoFloat,
    given: Array,
    doubt: Array,
) -> tuple[tuple[Array, Array], Sample, Bool[Array, "d slots"], Float[Array, " d"]]:
    located = frame.locate(values, open_sides)
    inside = given & ~located.outside
    places = located.at.take((..., None))
    reach = _ROUNDINGS * jnp.finfo(places.u.dtype).eps
    reach *= jnp.where(frame.kinds.circles[..., None], 2, jnp.abs(jnp.minimum(*places)))
    reach += (doubt * jnp.abs(values.high) / frame.width)[..., None]

    def near(at: Unit) -> Array:
        offsets = difference(places, at.take((slice(None), None)))
        offsets -= jnp.where(frame.kinds.circles[..., None], jnp.round(offsets), 0)
        return (jnp.abs(offsets) <= reach) & inside[..., None]

    # A value that was declared twice has one slot.
    is_first = ~(near(located.at) & np.triu(np.ones((SLOTS, SLOTS), bool), 1)).any(axis=1)
    gaps = Gaps(places, (inside & is_first)[..., None].astype(places.u.dtype))
    members = gaps.first(near(sample.at) & gaps.used)
    sample = sample._replace(at=gaps.pick(members, places, sample.at))
    gaps, rows = weighed(sample, gaps)
    order = jnp.argsort(-jax.lax.stop_gradient(gaps.width), axis=1)
    first = jnp.argmax(members & significant(sample.weights), axis=-1, keepdims=True)
    first, rows, gaps = jax.tree.map(
        lambda x: jnp.take_along_axis(x, order, axis=1), (first, rows, gaps)
    )
    left = (significant(sample.weights) & ~on_point_mass(gaps, sample.at)).sum(axis=-1)
    left = jnp.where(gaps.width.sum(axis=(1, 2)) < MOST_WEIGHT, left, 0)
    left = jnp.where(gaps.used.any(axis=(1, 2)), left, 2)
    return sample.gathered((first[..., 0], rows)), sample._replace(gaps=gaps), inside, left


def declare(
    given: Any,
    layout: Layout,
    frame: Frame,
    open_sides: Array | None,
    sample: Sample,
    data: Numeric,
) -> tuple[PointMasses, Sample, Any]:
    """Return the declared point masses, the sample with its rows exactly on them, and its validity.

    A value that no row has gets no probability, and so is no point mass.
    """
    columns = read(given, layout)
    library: Any = jnp if is_traced(columns) else np
    counts = np.array([len(own) for own in columns])
    is_single = all(own.dtype == np.float32 for own in columns if own.size)
    kind = np.float32 if is_single else float
    stacked = library.stack(
        [library.pad(own.astype(kind), (0, SLOTS - len(own))) for own in columns]
    )
    # A value in float32, as `point_masses` returns it, stands for any that would round to it.
    is_coarse = stacked.dtype == np.float32 and data.dtype != np.float32
    doubt = np.asarray(is_coarse * np.finfo(np.float32).eps / 2, sample.weights.dtype)
    # The rows hold a finer one as their own type has rounded it.
    stacked = stacked.astype(data.dtype) if jnp.issubdtype(data.dtype, jnp.floating) else stacked
    values, slots = split(stacked, sample.weights.dtype, "point_masses"), np.arange(SLOTS)
    wanted = slots < counts[:, None]
    on_each, sample, inside, left = _declared(frame, open_sides, sample, values, wanted, doubt)
    masses = found(frame, data, *on_each, cast(Gaps, sample.gaps))
    inside, left = concrete((inside, left), (inside, left))
    # A list is for whichever columns can have each of its values.
    strays = wanted & ~(inside if isinstance(given, Mapping) else inside.any(axis=0))
    if is_traced(left):
        return masses, sample, ~strays.any() & (left > 1).all()
    for axis, slot in np.argwhere(strays)[:1].tolist():
        raise ValueError(
            f"point_masses has {stacked[axis, slot]:.15g}, which lies outside the bounds of "
            f"{checks.column(layout.names, axis)}."
        )
    for axis in np.flatnonzero(left < 2)[:1].tolist():
        raise ValueError(
            f"point_masses leave data {checks.column(layout.names, axis)} under two rows for its "
            "continuous part. Declare it as Integers or Categories."
        )
    return masses, sample, True
