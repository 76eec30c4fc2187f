"""The name of a program on disk: a digest of everything that decides its machine code.

A program is looked up before it is traced, so nothing but this digest keeps it from the wrong call.
What cannot be described alike in every process gets no name, and is not kept.
"""

import dataclasses
import enum
import functools
import hashlib
import importlib.metadata
import itertools
import os
import platform
import re
import sys
import types
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.extend.backend import backends
from jax.sharding import AbstractMesh, Mesh, NamedSharding, Sharding

_PACKAGE = Path(__file__).parents[2]
_FLAGS = "XLA_FLAGS", "LIBTPU_INIT_ARGS"
# These settings say what JAX reports, and where it keeps its own programs. All others count.
_IDLE_SETTINGS = re.compile(
    r"jax_(log|debug_log|explain_|traceback_|\w*(compilation|persistent)_cache)"
)
_CPU_FACTS = re.compile(
    r"(?m)^(?:vendor_id|cpu family|model|model name|flags|Features|CPU \w+)\s*:.*"
)


class _NoStableDescription(Exception):
    """The value would read otherwise in another process, or its reading leaves something out."""


def _source() -> str | None:
    """Return a digest of the package's files, or None if it runs without them."""
    digest, paths = hashlib.sha256(), sorted(_PACKAGE.rglob("*.py"))
    try:
        for path in paths:
            digest.update(hashlib.sha256(path.read_bytes()).digest() + path.name.encode())
    except OSError:
        return None
    return digest.hexdigest() if paths else None


def _flags() -> list[str | None]:
    return [os.environ.get(name) for name in _FLAGS]


# Both are read on import. Later, the files may no longer be the code that runs; and XLA reads its
# flags once, which is usually between now and our first program.
_SOURCE, _FIRST_FLAGS = _source(), _flags()


def _processor() -> list[Any]:
    """Return the CPU's model and features, or where those cannot be read, the host's name."""
    try:
        with open("/proc/cpuinfo") as file:
            # The first processor's lines end at a blank one.
            facts = _CPU_FACTS.findall("".join(itertools.takewhile(str.strip, file)))
    except (OSError, UnicodeError):
        facts = []
    return [platform.machine(), *(facts or [platform.node()])]


@functools.cache
def _machine() -> list[Any]:
    """Return the versions and the hardware, which do not change while a process runs."""
    plugins = importlib.metadata.entry_points(group="jax_plugins")
    # XLA splits a long loop by the number of cores.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    return [
        [sys.version, jax.__version__, jaxlib.__version__, np.__version__],
        sorted(f"{x.name} {x.dist and x.dist.version}" for x in plugins),
        [*_processor(), os.cpu_count(), cores],
        list(map(_describe, jax.devices())),
    ]


def backend_of(device: Any) -> str:
    """Return the name of a device's backend. Each backend numbers its own devices from 0."""
    return next(name for name, client in backends().items() if client is device.client)


def _name(value: Any) -> str:
    """Return the name of a class or a function that the source or JAX's version stands for."""
    module, name = value.__module__ or "", value.__qualname__
    trusted = module.partition(".")[0] in (_PACKAGE.name, "jax", "builtins", "collections")
    # A local function may close over anything.
    if not trusted or "<" in name:
        raise _NoStableDescription
    return f"{module}.{name}"


def _describe(value: Any) -> Any:
    """Return nested lists of plain values that are equal only for values that compile alike."""
    if isinstance(value, enum.Enum):
        return [_name(type(value)), value.name]
    if value is None or isinstance(value, bool | int | float | str | np.dtype):
        return repr(value)
    if isinstance(value, type | types.FunctionType):
        return _name(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _describe([value.node_data(), value.children()])
    if isinstance(value, jax.core.ShapedArray):
        return [repr(value), value.weak_type, str(value.sharding)]
    if isinstance(value, jax.Device):
        facts = backend_of(value), value.client.platform_version, value.device_kind, value.id
        return [*facts, getattr(value, "compute_capability", None)]
    if isinstance(value, NamedSharding):
        return [_describe(value.mesh), repr(value.spec), value.memory_kind]
    if isinstance(value, Sharding) and len(value.device_set) == 1:
        return [_describe(list(value.device_set)), value.memory_kind]
    if isinstance(value, Mesh):
        return [repr(value.abstract_mesh), _describe(value.devices.ravel().tolist())]
    if isinstance(value, AbstractMesh):
        return repr(value)
    if isinstance(value, tuple | list):
        return [_name(type(value)), *map(_describe, value)]
    if dataclasses.is_dataclass(value):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return _describe([type(value), *parts])
    raise _NoStableDescription


def _settings() -> list[tuple[str, str]]:
    """Return JAX's settings as this thread sees them, and so within any context manager."""
    values = jax.config.values.items()
    return sorted((name, repr(x)) for name, x in values if not _IDLE_SETTINGS.match(name))


def digest(call: Any, context: str) -> str | None:
    """Return the name of a program, or None if it must not be kept.

    Args:
        call: The function, its static arguments, and the others' structure, types and shardings.
        context: The text of any small program, lowered now. It shows what JAX's settings leave out,
            such as the current mesh.
    """
    # The processes of one run compile together, and one that had a program would not take part.
    if _SOURCE is None or jax.process_count() > 1:
        return None
    try:
        parts = [_SOURCE, _machine(), _FIRST_FLAGS, _flags(), _settings(), context, _describe(call)]
    except _NoStableDescription:
        return None
    return hashlib.sha256(repr(parts).encode()).hexdigest()
