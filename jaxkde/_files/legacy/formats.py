"""Turning a record of formats 1 to 4 into one of today's format."""

import re
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxkde._files.names import Header

# Each of those formats left out an entry that had this value.
_USUAL: Header = {
    **dict.fromkeys(("compact", "tuned", "turned", "effective_size", "centroids"), False),
    **dict.fromkeys(("cells", "frequencies", "parent", "joint", "source_bandwidth"), False),
    **dict.fromkeys(("supports", "elements", "kernel_kinds"), ()),
    **dict.fromkeys(("count", "warp"), None),
    **dict.fromkeys(("ordered", "kernels"), True),
}
# A mixture without kernels was saved with flat ones, and with these arrays of theirs.
_OF_KERNELS = re.compile(
    r"data_[uv]|weights|(mean_)?bandwidth|log_normalizer|converged|at_limit|table\w*|ruler\w+"
)


def _model(header: Header) -> str:
    if header.get("mixture"):
        return "joint"
    if header["warp"] is None:
        return "kernel_sum"
    return "triangular" if header["joint"] else "margins"


def upgraded(old: Header, record: Mapping[str, np.ndarray]) -> tuple[Header, Mapping[str, Any]]:
    """Return the header and the arrays that today's release would have saved for the same fit."""
    header, ones = {**_USUAL, **old}, np.ones_like(record["taint"])
    header["model"], shapes = _model(header), dict(header["shapes"])
    is_default = header["warp"] is not None and header["selector"] == "auto"
    if is_default and header["model"] == "joint" and "kernels" not in old:
        # Release 0.3 gave every mixture kernels, even if it had not looked for any.
        header["kernels"] = bool((record["flat_share"] < 1).any())
    unused = {"recorded_distinct"}
    if not header["kernels"]:
        unused |= set(filter(_OF_KERNELS.fullmatch, shapes))
        header |= {"table": False, "table_flag": False, "adaptive": False}
    if is_default or not header["kernels"]:
        # One bandwidth for each axis was saved with a prior that would give it.
        unused |= {"prior_alpha", "prior_beta"}
        header["prior"] = False

    usual = {
        "open_sides": np.zeros_like(record["lower_high"]).repeat(2, axis=-1),
        "adjust": ones,
        "copies": ones,
        **({} if header["kernels"] else {"flat_share": ones}),
    }
    missing = {key: array for key, array in usual.items() if key not in shapes}
    shapes |= {key: list(array.shape) for key, array in missing.items()}
    header["shapes"] = {key: shape for key, shape in shapes.items() if key not in unused}
    return header, ChainMap(missing, record)  # type: ignore[arg-type]
