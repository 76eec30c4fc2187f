"""Leaving out of a large record the arrays that repeat another, and weights that are all equal."""

from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np

# A fit of fewer rows takes a few megabytes at most, so each of its arrays is simply stored.
_FEWEST_ROWS = 2**16


def pack(arrays: dict[str, np.ndarray], rows: int) -> dict[str, Any]:
    """Remove the arrays that need not be stored, and return the header's entries that say so."""
    same, even = {}, {}
    long = [key for key, x in arrays.items() if rows > _FEWEST_ROWS and x.size >= rows]
    for place, key in enumerate(long):
        earlier = (other for other in long[:place] if other in arrays)
        x = arrays[key]
        if x.ndim == 1 and (x[:rows] == x[0]).all() and not x[rows:].any():
            even[key] = float(arrays.pop(key)[0])
        elif twin := next((other for other in earlier if np.array_equal(arrays[other], x)), None):
            same[key] = twin
            del arrays[key]
    return {key: entries for key, entries in {"same": same, "even": even}.items() if entries}


def length_of(record: Mapping[str, np.ndarray]) -> int:
    """Return the padded number of rows that a record stores, or 1 if it has none."""
    return next((record[key].shape[-1] for key in ("data_u", "source_u") if key in record), 1)


def unpacked(record: Mapping[str, np.ndarray], header: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the record with the arrays that `pack` removed."""
    arrays = {twin: record[twin] for twin in set(header.get("same", {}).values())}
    arrays |= {key: arrays[twin] for key, twin in header.get("same", {}).items()}
    record = ChainMap(arrays, record)  # type: ignore[arg-type]
    for key, value in header.get("even", {}).items():
        # The length is that of stored rows, so that a damaged header cannot ask for more memory.
        present = np.arange(length_of(record)) < header["rows"]
        arrays[key] = present * record["taint"].dtype.type(value)
    return record
