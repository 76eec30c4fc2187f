"""The error for an adapter whose library is missing or broken."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needs(extra: str, library: str, module: str) -> Iterator[None]:
    try:
        yield
    # Any kind: an AttributeError that left the package's __getattr__ would read as "no such name".
    except Exception as error:
        absent = isinstance(error, ModuleNotFoundError) and (error.name or "").split(".")[0]
        if absent == module:
            raise ImportError(
                f"jaxkde.{extra} needs {library}, which the extra jaxkde[{extra}] brings. "
                f'In a checkout, run: pip install ".[{extra}]"'
            ) from error
        raise ImportError(
            f"jaxkde.{extra} needs {library}, which is installed but cannot be imported. "
            f"{type(error).__name__}: {error}"
        ) from error
