"""The folder of compiled programs. Whatever goes wrong with it, the caller compiles as usual.

An entry is a checksum and a pickle, and loading it runs code. So only what this user owns, and
nobody else can write to, is read. Each is written whole under another name and then renamed, so
that several processes can fill the folder at once.
"""

import copyreg
import functools
import hashlib
import io
import logging
import os
import pickle
import re
import secrets
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxkde._backend.cache.keys import backend_of

# Some thousand programs, or twenty-five visits to posteriors of different shapes.
MOST_BYTES = 2**29
# The folder may hold other files, which are never touched. A draft has a random ending.
_OURS = re.compile(r"[0-9a-f]{64}\.jaxkde(-\w+)?")
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_log = logging.getLogger("jaxkde")


class Program(NamedTuple):
    executable: jax.stages.Compiled
    """It takes and gives flat lists of arrays."""
    results: Any
    """The structure of the function's results."""


def _folder() -> Path | None:
    named = os.environ.get("JAXKDE_CACHE_DIR", "")
    if named.lower() == "off":
        return None
    # Importing it waits for the first program.
    import platformdirs

    return Path(named).expanduser() if named else platformdirs.user_cache_path("jaxkde", False)


def _is_private(status: os.stat_result) -> bool:
    """Return whether this user owns a file, and no other can write to it.

    Windows has no such owners and modes. There, the user's cache folder is private as it is.
    """
    if not hasattr(os, "geteuid"):
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@functools.cache
def _report_shared(folder: Path) -> None:
    _log.warning(
        f"jaxkde keeps no compiled programs in {folder}, since another user owns it or can write "
        "to it. Make it private with chmod 700, or set JAXKDE_CACHE_DIR to another folder or off."
    )


def _entries(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if _OURS.fullmatch(path.name)]


def _prune(folder: Path) -> None:
    """Delete the entries that were used longest ago, until the rest are within the limit."""
    found = []
    for path in _entries(folder):
        # Another process may be pruning too.
        with suppress(FileNotFoundError):
            status = path.stat()
            found.append((status.st_mtime_ns, status.st_size, path))
    total = 0
    for _, size, path in sorted(found, reverse=True):
        if (total := total + size) > MOST_BYTES:
            path.unlink(missing_ok=True)


class _Pickler(pickle.Pickler):
    """A structure may hold a mesh, whose devices are saved by their backend and number."""

    def persistent_id(self, value: Any) -> tuple[str, int] | None:
        return (backend_of(value), value.id) if isinstance(value, jax.Device) else None


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, place: tuple[str, int]) -> Any:
        return {device.id: device for device in jax.devices(place[0])}[place[1]]


def _path(digest: Callable[[], str | None]) -> Path | None:
    """Return the place of an entry, or None if it has no name or there is no folder to trust."""
    try:
        if (folder := _folder()) is None or (name := digest()) is None:
            return None
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder.stat()):
            return folder / f"{name}.jaxkde"
        _report_shared(folder)
    except Exception:
        _log.debug("There is no cache for a program.", exc_info=True)
    return None


def _checksum(path: Path, content: bytes) -> bytes:
    """Return an entry's checksum. It covers the name too, so that none can pass for another."""
    return hashlib.sha256(path.name.encode() + content).digest()


def _load(path: Path) -> Program | None:
    try:
        with path.open("rb") as file:
            # This is the file that was opened, whatever has since happened to its path.
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
        if checksum != _checksum(path, content):
            return None
        parts, devices, results = _Unpickler(io.BytesIO(content)).load()
        executable = serialize_executable.deserialize_and_load(
            parts[0], parts[1], parts[2], devices[0].client, devices
        )
    except FileNotFoundError:
        return None
    except Exception:
        _log.debug(f"Could not load {path}.", exc_info=True)
        return None
    with suppress(OSError):
        os.utime(path)
    return Program(executable, results)


@functools.cache
def _pickle_layouts_by_name() -> None:
    """Have the marker of an automatic layout saved by its name, as `None` is.

    JAX 0.12 pickles a copy of it, which is not equal to it. A loaded program's results would then
    have a type of their own, and any loop that carried one would raise.
    """
    marker = getattr(jax.typeof(np.float32(0)), "layout", None)
    if pickle.loads(pickle.dumps(marker)) != marker:
        copyreg.pickle(type(marker), repr)


def _save(path: Path, program: Program) -> None:
    draft = None
    try:
        _pickle_layouts_by_name()
        runtime: Any = program.executable.runtime_executable()
        parts, pickled = serialize_executable.serialize(program.executable), io.BytesIO()
        _Pickler(pickled).dump((parts, runtime.local_devices(), program.results))
        # `mkstemp` lets only its owner read it.
        handle, draft = tempfile.mkstemp(prefix=f"{path.name}-", dir=path.parent)
        with open(handle, "wb") as file:
            file.writelines([_checksum(path, pickled.getvalue()), pickled.getvalue()])
        os.replace(draft, path)
        _prune(path.parent)
    except Exception:
        _log.debug(f"Could not save {path}.", exc_info=True)
    finally:
        if draft is not None:
            with suppress(OSError):
                os.unlink(draft)


def load_or_build(
    digest: Callable[[], str | None], build: Callable[[str], Program], name: str
) -> Program:
    """Return the program with this `digest` from the folder, or else `build(name)`, and keep it."""
    path = _path(digest)
    if path is not None and (program := _load(path)) is not None:
        return program
    if path is None or not os.access(path.parent, os.W_OK):
        return build(name)
    # An executable that JAX has read from its own cache serialises without its machine code, and
    # would fail only when it is run. Under a new name, JAX must compile it.
    if jax.config.values.get("jax_compilation_cache_dir"):
        name = f"{name}_{secrets.token_hex(8)}"
    _save(path, program := build(name))
    return program


def clear_cache() -> None:
    """Delete the compiled programs that jaxkde has kept on disk.

    They are in the user's cache folder, or in the one that `JAXKDE_CACHE_DIR` names. Other files
    there are left alone. `jax.clear_caches()` frees the programs that are held in memory.
    """
    if (folder := _folder()) is not None and folder.is_dir():
        for path in _entries(folder):
            path.unlink(missing_ok=True)
