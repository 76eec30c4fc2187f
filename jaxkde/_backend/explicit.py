"""Calls on a mesh with explicit axes.

Explicit axes want a sharding spelt out for each gather and reshape. So a call turns them into
automatic ones on the way in, and gives its results the caller's kind again on the way out.
"""

from collections.abc import Callable, Iterator, MappingView, Set
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec, get_abstract_mesh

from jaxkde._backend.devices import automatic
from jaxkde._backend.tracing import is_traced, is_tracing

# A longer list holds numbers, and would be slow to go through.
_LONGEST_LIST = 64


def _is_whole(value: Any) -> bool:
    """Return whether `jax.tree` must not look inside a value.

    It would sort a dict's keys, and warn of an iterator, a set or a dict's view.
    """
    long = isinstance(value, tuple | list) and len(value) > _LONGEST_LIST
    return long or isinstance(value, dict | Iterator | Set | MappingView)


def _arrays(value: Any) -> list[jax.Array]:
    leaves = jax.tree.leaves(value, _is_whole)
    inner = [array for x in leaves if isinstance(x, dict) for array in _arrays([*x.values()])]
    return [x for x in leaves if isinstance(x, jax.Array)] + inner


def _map_arrays(function: Callable[[jax.Array], Any], value: Any) -> Any:
    def each(x: Any) -> Any:
        if isinstance(x, dict):
            return x | {key: _map_arrays(function, part) for key, part in x.items()}
        return function(x) if isinstance(x, jax.Array) else x

    return jax.tree.map(each, value, is_leaf=_is_whole)


def _sharding(array: jax.Array) -> Any:
    return jax.typeof(array).sharding if is_traced(array) else array.sharding


def _is_explicit(array: jax.Array) -> bool:
    sharding = _sharding(array)
    return isinstance(sharding, NamedSharding) and bool(sharding.mesh.explicit_axes)


def _eagerly(function: Callable[..., Any], arguments: Any, mesh: Any) -> Any:
    def move(array: jax.Array, mesh: Any) -> jax.Array:
        return jax.device_put(array, NamedSharding(mesh, _sharding(array).spec))

    def enter(array: jax.Array) -> jax.Array:
        return move(array, automatic(_sharding(array).mesh)) if _is_explicit(array) else array

    def leave(array: jax.Array) -> jax.Array:
        on_mesh = getattr(array.sharding, "mesh", None) == automatic(mesh)
        return move(array, mesh) if on_mesh else array

    with jax.set_mesh(None):
        return _map_arrays(leave, function(_map_arrays(enter, arguments)))


def _traced(function: Callable[..., Any], arguments: Any, types: list[Any]) -> Any:
    mesh = types[0].sharding.mesh if types else get_abstract_mesh()
    # A result's axis is split as an argument's axis of the same length is.
    splits = {x.shape[k]: names for x in types for k, names in enumerate(x.sharding.spec) if names}

    def enter(array: jax.Array) -> jax.Array:
        if not _is_explicit(array):
            return array
        return jax.sharding.reshard(array, NamedSharding(automatic(mesh), PartitionSpec()))

    def leave(array: jax.Array) -> jax.Array:
        if not is_traced(array):
            return array
        axis = max((k for k, size in enumerate(array.shape) if size in splits), default=None)
        spec = [] if axis is None else [*[None] * axis, splits[array.shape[axis]]]
        return jax.sharding.reshard(array, NamedSharding(mesh, PartitionSpec(*spec)))

    with jax.sharding.use_abstract_mesh(automatic(mesh)):
        result = function(_map_arrays(enter, arguments))
    return _map_arrays(leave, result)


def with_automatic_axes(function: Callable[[Any], Any], arguments: Any) -> Any:
    """Return `function(arguments)`, called with any explicit mesh axes made automatic."""
    explicit = [array for array in _arrays(arguments) if _is_explicit(array)]
    if not explicit and not get_abstract_mesh().explicit_axes:
        return function(arguments)
    if is_tracing():
        return _traced(function, arguments, list(map(jax.typeof, explicit)))
    mesh = _sharding(explicit[0]).mesh if explicit else jax.sharding.get_mesh()
    return _eagerly(function, arguments, mesh)
