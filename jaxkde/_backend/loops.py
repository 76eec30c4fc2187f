"""Loops over the axes, and JAX's control flow, made fit for a caller's `shard_map`.

There a type says over which devices a value varies. A carry that starts as a constant, or a branch
that returns one, must be declared to vary as the data do.
"""

from collections.abc import Callable
from contextvars import ContextVar
from functools import reduce
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree


def _is_manual() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _varying(x: Any) -> frozenset[str]:
    return (getattr(x, "manual_axis_type", None) and x.manual_axis_type.varying) or frozenset()


def varying_as(tree: PyTree, like: PyTree) -> PyTree:
    """Return each array, declared to vary over the devices that its type in `like` does."""

    def cast(x: Array, other: Any) -> Array:
        missing = _varying(other) - _varying(jax.typeof(x))
        return jax.lax.pcast(x, tuple(sorted(missing)), to="varying") if missing else x

    return jax.tree.map(cast, tree, like)


def _types(function: Callable[[], PyTree]) -> PyTree:
    jaxpr, shapes = jax.make_jaxpr(lambda: function(), return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr.out_avals)


def settled(step: Callable[[PyTree], PyTree], carry: PyTree) -> PyTree:
    """Return the carry, declared to vary over the devices that it will after any steps."""
    if not _is_manual():
        return carry
    cast = varying_as(carry, _types(lambda: step(carry)))
    same = all(a is b for a, b in zip(*map(jax.tree.leaves, (cast, carry)), strict=True))
    return carry if same else settled(step, cast)


def scan(step: Callable[..., Any], start: PyTree, xs: PyTree = None, **options: Any) -> Any:
    """Return `lax.scan(step, start, xs)`, with a carry whose type suits a `shard_map`."""
    if not _is_manual():
        return jax.lax.scan(step, start, xs, **options)
    start = settled(lambda carry: step(carry, jax.tree.map(lambda x: x[0], xs))[0], start)
    types = jax.tree.map(jax.typeof, start)

    def steady(carry: PyTree, x: PyTree) -> Any:
        carry, result = step(carry, x)
        return varying_as(carry, types), result

    return jax.lax.scan(steady, start, xs, **options)


def while_loop(going: Callable[[Any], Array], step: Callable[[Any], Any], start: PyTree) -> Any:
    """Return `lax.while_loop(going, step, start)`, with a carry whose type suits a `shard_map`."""
    if not _is_manual():
        return jax.lax.while_loop(going, step, start)

    # Each device stops in its own time, so all that is carried varies as the condition does.
    def cast_step(carry: PyTree) -> PyTree:
        carry, flag = step(carry), jax.typeof(going(carry))
        return varying_as(carry, jax.tree.map(lambda _: flag, carry))

    start = settled(cast_step, start)
    types = jax.tree.map(jax.typeof, start)
    return jax.lax.while_loop(going, lambda carry: varying_as(step(carry), types), start)


def cond(condition: Array, first: Callable[[], PyTree], second: Callable[[], PyTree]) -> PyTree:
    """Return `lax.cond(condition, first, second)`, with branches of one type in a `shard_map`."""
    if not _is_manual():
        return jax.lax.cond(condition, first, second)
    types = _types(first), _types(second)
    flags = jax.tree.map(lambda _: jax.typeof(condition), types[0])

    def widened(branch: Callable[[], PyTree]) -> Callable[[], PyTree]:
        return lambda: varying_as(varying_as(varying_as(branch(), types[0]), types[1]), flags)

    return jax.lax.cond(condition, widened(first), widened(second))


# Up to this many axes, simple terms that are written out are smaller and faster than a loop.
WRITTEN_OUT = 3
# A fit has no more axes than this. A longer loop is over something else, such as labels.
_MOST_AXES = 32
_written_out: ContextVar[int] = ContextVar("written_out", default=0)


def written_out(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Return `function(*arguments)`, with a copy of the body for each step of a loop over axes.

    A GPU needs that for work on pairs, since it stores whatever a loop carries.
    """
    token = _written_out.set(_MOST_AXES)
    try:
        return function(*arguments)
    finally:
        _written_out.reset(token)


def each_axis(by_axis: PyTree, unroll: int = 0) -> list[PyTree]:
    """Return the arguments of each axis if they are to be written out, and otherwise nothing."""
    count, unroll = len(jax.tree.leaves(by_axis)[0]), max(unroll, _written_out.get())
    return [jax.tree.map(itemgetter(k), by_axis) for k in range(count * (count <= unroll))]


def checkpointed(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Return a loop's body under `jax.checkpoint`, so that reverse mode computes it again.

    It would otherwise stack each of the body's arrays, and compile a loop for each.
    """
    return jax.checkpoint(lambda *arguments: function(*arguments), prevent_cse=False)


def fold_axes(
    operations: PyTree, term: Callable[..., PyTree], *by_axis: PyTree, unroll: int = 1
) -> PyTree:
    """Return `term(*one axis of each argument)`, reduced over the axes by the `operations`.

    It is a loop over the axes. One array with the axes in front would do that too, but a CPU runs
    it ten times slower.
    """

    def combine(a: PyTree, b: PyTree) -> PyTree:
        return jax.tree.map(lambda operation, x, y: operation(x, y), operations, a, b)

    if axes := each_axis(by_axis, unroll):
        return reduce(combine, [term(*axis) for axis in axes])
    term = checkpointed(term)
    shapes = jax.eval_shape(term, *jax.tree.map(itemgetter(0), by_axis))
    start = jax.tree.map(lambda op, x: jnp.full(x.shape, op.identity, x.dtype), operations, shapes)
    return scan(lambda a, axis: (combine(a, term(*axis)), None), start, by_axis, unroll=unroll)[0]


def map_axes(function: Callable[..., PyTree], *by_axis: PyTree, unroll: int = 1) -> PyTree:
    """Return `function(*one axis of each argument)` for each axis, stacked, from one loop."""
    if axes := each_axis(by_axis, unroll):
        return jax.tree.map(lambda *x: jnp.stack(x), *[function(*axis) for axis in axes])
    function = checkpointed(function)
    return scan(lambda _, axis: (None, function(*axis)), None, by_axis, unroll=unroll)[1]
