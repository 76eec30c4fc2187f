"""Matching the rows of two arguments by their pandas indexes, which xarray uses too."""

from typing import Any

import numpy as np


def is_default(index: Any) -> bool:
    """Return whether the index is 0, 1, 2, and so on, which says no more than the order does."""
    return index.dtype.kind == "i" and np.array_equal(index, np.arange(len(index)))


def _on_levels(index: Any, names: list[Any]) -> Any:
    """Return the index with these levels alone, in this order."""
    if index.nlevels == 1:
        return index
    index = index.droplevel([name for name in index.names if name not in names])
    return index.reorder_levels(names) if len(names) > 1 else index


def _by_level_names(own: Any, rows: Any, what: str) -> tuple[Any, Any]:
    """Return both indexes with their levels paired by name, where they have names in common.

    pandas compares two indexes level by level, whatever the levels are called.
    """
    shared = [name for name in rows.names if name is not None and name in own.names]
    if max(own.nlevels, rows.nlevels) == 1 or not shared or list(own.names) == list(rows.names):
        return own, rows
    named = all(None not in x.names and len(set(x.names)) == x.nlevels for x in (own, rows))
    if named and len(shared) == min(own.nlevels, rows.nlevels):
        return _on_levels(own, shared), _on_levels(rows, shared)
    if own.nlevels == rows.nlevels and all(
        own.names.index(x) == rows.names.index(x) for x in shared
    ):
        return own, rows
    raise ValueError(
        f"{what} cannot be matched to the other rows: its index has the levels {list(own.names)}, "
        f"and theirs {list(rows.names)}. Give them one index, or pass plain arrays to match them "
        "by position."
    )


def order(own: Any, rows: Any, what: str, lenient: bool = True) -> np.ndarray | None:
    """Return the place in the index `own` of each label of `rows`, or None to go by position.

    If `lenient`, a default index need not have the labels of `rows`.
    """
    if own is None or rows is None or own is rows or len(own) != len(rows):
        return None
    own, rows = _by_level_names(own, rows, what)
    if own.nlevels != rows.nlevels or own.equals(rows):
        return None
    if own.is_unique and rows.is_unique and ((places := own.get_indexer(rows)) >= 0).all():
        return places
    if lenient and is_default(own):
        return None
    strangers = rows.difference(own, sort=False).tolist()
    fault = f"lacks the label {strangers[0]!r}" if strangers else "has labels that repeat"
    raise ValueError(
        f"{what} cannot be matched to the other rows by its index, which {fault}. Give them "
        "one index, or pass plain arrays to match them by position."
    )


def may_be_split_default(own: Any, rows: Any) -> bool:
    """Return whether `own` may be part of a default index, split by position along with `rows`.

    A cross-validation leaves such parts. They rise, or else are shuffled just as `rows` are.
    """
    if own is None or rows is None or own.dtype.kind != "i" or len(own) != len(rows):
        return False
    if rows.dtype.kind != "i":
        return True
    if not own.is_unique or own.isin(rows).all():
        return False
    return bool(own.is_monotonic_increasing or np.array_equal(own.argsort(), rows.argsort()))
