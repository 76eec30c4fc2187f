"""The error for an adapter whose library is not installed."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needs(extra: str, library: str) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f"jaxkde.{extra} needs {library}, which the extra jaxkde[{extra}] brings. "
            f'In a checkout, run: pip install ".[{extra}]"'
        ) from error
