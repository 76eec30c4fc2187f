"""Saving a fitted estimate to one `.npz` file, and reading it back."""

import os
import secrets
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxkde._front import record
from jaxkde._front.kde import KDE, restore, to_record


def save(path: str | os.PathLike[str], kde: KDE) -> None:
    """Write `kde` to exactly `path`. If that fails, a file already there is left as it was."""
    if not isinstance(kde, KDE):
        raise ValueError(f"save(path, kde) needs a KDE; got {type(kde).__name__}.")
    arrays: dict[str, Any] = dict(to_record(kde))
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: the folder {target.parent} does not exist.")
    draft = target.with_name(f".jaxkde-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> KDE:
    """Read what `save` wrote. No code in the file is run.

    Raises:
        ValueError: If the file is damaged, is of another kind, or needs a newer release.
    """
    with open(path, "rb") as file:
        try:
            if damaged := zipfile.ZipFile(file).testzip():
                raise ValueError(f"the checksum of {damaged!r} is wrong")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                return restore(archive)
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
