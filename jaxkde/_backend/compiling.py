"""The one way to compile.

Under a trace, `compiled` is a plain `jax.jit`. Called eagerly, it looks for its executable in
memory and then on disk, both before any tracing, and compiles it only if neither has it.
"""

import functools
import inspect
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxkde._backend import effort
from jaxkde._backend.cache import disk, keys
from jaxkde._backend.cache.disk import Program
from jaxkde._backend.tracing import is_traced, is_tracing

Result = TypeVar("Result")
Static = str | tuple[str, ...]
Hot = bool | Callable[..., bool]

# A program on a CPU takes some 60 memory maps, or 250 with many cores, and Linux gives a process
# 65,530. A whole visit to a posterior needs 45 programs.
MOST_PROGRAMS = 192
_PROBED = jax.ShapeDtypeStruct((), np.float32)


@jax.tree_util.register_static
class _Held:
    """The programs for one state of JAX's settings, with the least recently used first."""

    def __init__(self) -> None:
        self._programs: OrderedDict[Hashable, Program] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> Program | None:
        with self._lock:
            if (program := self._programs.get(key)) is not None:
                self._programs.move_to_end(key)
            return program

    def add(self, key: Hashable, program: Program) -> None:
        with self._lock:
            self._programs[key] = program
            if len(self._programs) > MOST_PROGRAMS:
                self._programs.popitem(last=False)


@jax.jit
def _probe(x: jax.Array) -> tuple[jax.Array, _Held]:
    """Return a small result, and the programs that are held for JAX's present settings.

    JAX traces this once for each state of its settings, those of context managers included. So its
    own cache tells those states apart for us, and `jax.clear_caches` frees our programs.
    """
    return x + x, _Held()


def _type_of(leaf: Any) -> Hashable:
    """Return all that a program depends on of an array: its type, and any place and layout.

    As for `jax.jit`, an array that is committed to no device is as good as one on the host.
    """
    if not getattr(leaf, "committed", False):
        return jax.typeof(leaf)
    layout = getattr(leaf, "format", None) and leaf.format.layout
    return jax.typeof(leaf), leaf.sharding, layout and (layout.major_to_minor, layout.tiling)


def _platform(leaves: Sequence[Any]) -> str:
    """Return where a program runs: beside any committed argument, or where a new array goes."""
    committed = (x for x in leaves if getattr(x, "committed", False))
    return str(next(iter(next(committed, jax.device_put(0)).devices())).platform)


def _build(call: Callable[..., Any], name: str, leaves: Sequence[Any], hot: bool) -> Program:
    """Return the program of `call(*leaves)`, which takes and gives flat lists of arrays."""
    structures = []

    def flat(*arrays: Any) -> list[Any]:
        results, structure = jax.tree.flatten(call(*arrays))
        structures.append(structure)
        return results

    flat.__name__ = name
    traced = jax.jit(flat).trace(*leaves)
    lowered, options = traced.lower(), {}
    # The level of optimisation would reach an accelerator's code too.
    if _platform(leaves) == "cpu":
        options = effort.options_for(traced.jaxpr.jaxpr, hot)
        effort.strip_locations(lowered)
    return Program(effort.compile_with(lowered, options), structures[0])


def _is_debugging() -> bool:
    config: Any = jax.config
    return config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs


def compiled(
    function: Callable[..., Result], static: Static = (), hot: Hot = False
) -> Callable[..., Result]:
    """Return the function as a program. Its arguments go by position.

    Args:
        function: It is kept on disk only if it stands at the top level of one of our modules.
        static: The names of the arguments that are no arrays.
        hot: Whether most of its time goes into long chains of arithmetic, such as sums over pairs,
            on which the best code is several times as fast. It may be a function of the arguments.
    """
    nested = jax.jit(function, static_argnames=static)
    parameters = list(inspect.signature(function).parameters)
    fixed = {parameters.index(name) for name in ([static] if isinstance(static, str) else static)}

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        if is_tracing() or _is_debugging():
            return nested(*arguments)
        tree: Any
        leaves, tree = jax.tree.flatten([x for k, x in enumerate(arguments) if k not in fixed])
        constants = tuple(x for k, x in enumerate(arguments) if k in fixed)
        key = function, constants, tree, tuple(map(_type_of, leaves))
        probe = _probe.trace(_PROBED)
        held = probe.out_info[1]

        def call(*arrays: Any) -> Any:
            sources = iter(tree.unflatten(arrays)), iter(constants)
            return function(*(next(sources[k in fixed]) for k in range(len(arguments))))

        def build(name: str) -> Program:
            return _build(call, name, leaves, hot(*arguments) if callable(hot) else hot)

        if (program := held.get(key)) is None:
            program = disk.load_or_build(
                lambda: keys.digest(key, probe.lower().as_text()), build, function.__name__
            )
            held.add(key, program)
        return program.results.unflatten(program.executable(*leaves))

    return run


def hot(function: Callable[..., Result]) -> Callable[..., Result]:
    """Return `compiled(function, hot=True)`."""
    return compiled(function, hot=True)


def in_steps(function: Callable[..., Result], static: Static = ()) -> Callable[..., Result]:
    """Return a sequence of `compiled` steps, between which the host may look at their results.

    With traced arguments it cannot, and they are one program. An eager `vmap` or `grad` would
    otherwise compile each loop and conditional between them anew, on every call.
    """
    whole = jax.jit(function, static_argnames=static)

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        return (whole if is_traced(arguments) else function)(*arguments)

    return run
