"""Saving a fitted estimate to one `.npz` file, and reading it back."""

import io
import math
import os
import secrets
import stat
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxkde._api.kde import KDE, from_host, to_record
from jaxkde._files import consistency, record

# A file is checked in pieces of this size, so that the check needs no memory to speak of.
_BLOCK_BYTES = 2**20


def save(path: str | os.PathLike[str], kde: KDE) -> None:
    """Write `kde` to exactly `path`. If that fails, a file already there is left as it was."""
    if not isinstance(kde, KDE):
        raise ValueError(f"save(path, kde) needs a KDE; got {type(kde).__name__}.")
    arrays: dict[str, Any] = dict(to_record(kde))
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: the folder {target.parent} does not exist.")
    mode = os.stat(path).st_mode if os.path.exists(path) else None
    if mode is not None and not stat.S_ISREG(mode):
        # A pipe or a device is written to, and never replaced. A zip file's writer must seek.
        np.savez(content := io.BytesIO(), **arrays)
        Path(path).write_bytes(content.getbuffer())
        return
    draft = target.with_name(f".jaxkde-{secrets.token_hex(8)}.tmp")
    # The draft of a file that exists is private until it is given that file's own permissions.
    create = partial(os.open, mode=0o666 if mode is None else 0o600)
    try:
        with open(draft, "xb", opener=create) as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        if mode is not None:
            draft.chmod(mode)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _require_whole(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> None:
    """Check that an array has the bytes that its header claims, before NumPy allocates as many.

    They are counted, since the archive's own sizes could be wrong too. That tests its checksum.
    """
    with archive.open(member) as file:
        major, _ = np.lib.format.read_magic(file)
        old = major == 1
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(file)
        size = sum(map(len, iter(lambda: file.read(_BLOCK_BYTES), b"")))
    if size != math.prod(shape) * dtype.itemsize or not dtype.itemsize:
        raise ValueError(f"{member.filename!r} claims the shape {shape}, but has {size} bytes")


def load(path: str | os.PathLike[str]) -> KDE:
    """Read what `save` wrote. No code in the file is run.

    Raises:
        ValueError: If the file is damaged, is of another kind, or needs a newer release.
    """
    with open(path, "rb") as file:
        try:
            zipped = zipfile.ZipFile(file)
            for member in zipped.infolist():
                if member.filename.endswith(".npy"):
                    _require_whole(zipped, member)
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                state = record.from_record(archive)
            consistency.check_values(state)
            return from_host(state)
        except record.UnreadableRecordError as error:
            raise ValueError(f"Cannot load {path}: {error}") from None
        except MemoryError:
            raise
        # A damaged archive can fail in the zip, the array or the JSON reader, in many ways.
        except Exception as error:
            raise ValueError(
                f"Cannot load {path}: it is damaged, or was not written by jaxkde.save "
                f"({type(error).__name__}: {error})."
            ) from error
