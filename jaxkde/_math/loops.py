"""JAX's control flow, made fit for a caller's `shard_map`.

There a type says over which devices a value varies. A carry that starts as a constant, or a branch
that returns one, must be declared to vary as the data do.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxkde._math.unit import safe_divide


def _is_manual() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _varying(x: Any) -> frozenset[str]:
    return (getattr(x, "manual_axis_type", None) and x.manual_axis_type.varying) or frozenset()


def _cast(tree: PyTree, like: PyTree) -> PyTree:
    def cast(x: Array, other: Any) -> Array:
        missing = _varying(other) - _varying(jax.typeof(x))
        return jax.lax.pcast(x, tuple(sorted(missing)), to="varying") if missing else x

    return jax.tree.map(cast, tree, like)


def _types(function: Callable[[], PyTree]) -> PyTree:
    jaxpr, shapes = jax.make_jaxpr(lambda: function(), return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr.out_avals)


def _settled(step: Callable[[PyTree], PyTree], carry: PyTree) -> PyTree:
    """The carry, varying as it will after any number of steps."""
    cast = _cast(carry, _types(lambda: step(carry)))
    same = all(a is b for a, b in zip(*map(jax.tree.leaves, (cast, carry)), strict=True))
    return carry if same else _settled(step, cast)


def scan(step: Callable[..., Any], start: PyTree, xs: PyTree = None, **options: Any) -> Any:
    if not _is_manual():
        return jax.lax.scan(step, start, xs, **options)
    start = _settled(lambda carry: step(carry, jax.tree.map(lambda x: x[0], xs))[0], start)
    types = jax.tree.map(jax.typeof, start)

    def steady(carry: PyTree, x: PyTree) -> Any:
        carry, result = step(carry, x)
        return _cast(carry, types), result

    return jax.lax.scan(steady, start, xs, **options)


def while_loop(going: Callable[[Any], Array], step: Callable[[Any], Any], start: PyTree) -> Any:
    if not _is_manual():
        return jax.lax.while_loop(going, step, start)

    # Each device stops in its own time, so all that is carried varies as the condition does.
    def cast_step(carry: PyTree) -> PyTree:
        carry, flag = step(carry), jax.typeof(going(carry))
        return _cast(carry, jax.tree.map(lambda _: flag, carry))

    start = _settled(cast_step, start)
    types = jax.tree.map(jax.typeof, start)
    return jax.lax.while_loop(going, lambda carry: _cast(step(carry), types), start)


def cond(condition: Array, first: Callable[[], PyTree], second: Callable[[], PyTree]) -> PyTree:
    if not _is_manual():
        return jax.lax.cond(condition, first, second)
    types = _types(first), _types(second)
    flags = jax.tree.map(lambda _: jax.typeof(condition), types[0])

    def widened(branch: Callable[[], PyTree]) -> Callable[[], PyTree]:
        return lambda: _cast(_cast(_cast(branch(), types[0]), types[1]), flags)

    return jax.lax.cond(condition, widened(first), widened(second))


def root(rising: Callable[[Array], Array], start: Array, solve: Callable[..., Array]) -> Array:
    """`solve(rising, start)`, with the gradient of an elementwise root of `rising`."""
    start = _settled(rising, start) if _is_manual() else start

    def divide(slope: Callable[[Array], Array], y: Array) -> Array:
        return y * safe_divide(1, slope(jnp.ones_like(y)))

    return jax.lax.custom_root(rising, start, solve, divide)
