"""Turning a record of formats 1 to 4, or that of an older `Summary`, into one of today's."""

import re
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxkde._files.names import Header

# Each of those formats left out an entry that had this value.
_USUAL: Header = {
    **dict.fromkeys(
        ("compact", "tuned", "turned", "effective_size", "centroids", "point_masses"), False
    ),
    **dict.fromkeys(("cells", "frequencies", "parent", "joint", "source_bandwidth"), False),
    **dict.fromkeys(("taper", "joined", "apart"), False),
    **dict.fromkeys(("supports", "elements", "kernel_kinds", "gaps"), ()),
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


def _row_effects(record: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the effects of rows that stand for more. Those were all taken to have one weight."""
    weights = np.asarray(record["weights"], float)
    squares = weights**2 / record.get("multiplicity", 1)
    wanted = weights * squares.sum(axis=-1, keepdims=True)
    changes = (record["copies"][..., None] < 1) & (squares > 0)
    effects = np.divide(wanted, squares, out=np.ones_like(weights), where=changes)
    return np.minimum(effects, np.finfo(np.float32).max).astype(record["weights"].dtype)


def _component_sizes(header: Header, record: Mapping[str, np.ndarray], prefix: str) -> np.ndarray:
    """Return no more than the rows that each component was fitted to, which were not recorded.

    Its weight is its part of a tree's rows, times its level's weight, over the five trees.
    """
    used, fitted = record[f"{prefix}mixture_used"], "parent_" if header["parent"] else ""
    rows = np.minimum(record[f"{fitted}margin_size"].min(axis=-1), 16384)[..., None, None]
    sizes = 4 * rows * record[f"{fitted}mixture_weights"][..., : used.shape[-1]] - 0.5
    return (used * np.fmax(sizes, 1e-6)).astype(used.dtype)


def with_kept(part: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return a part of a `Summary` of version 1, with each row's probability of being kept.

    That was not recorded, so a thinned row is taken to stand for rows of the mean weight.
    """
    weights = part["weights"]
    mean = np.exp(part["log_squares"] - 2 * part["log_total"])
    kept = mean / np.maximum(weights, mean) if len(weights) < part["count"] else 1 + 0 * weights
    return {**part, "kept": kept.astype(np.float32)}


def upgraded(old: Header, record: Mapping[str, np.ndarray]) -> tuple[Header, Mapping[str, Any]]:
    """Return the header and the arrays that today's release would have saved for the same fit."""
    header, ones = {**_USUAL, **old}, np.ones_like(record["taint"])
    header["model"], shapes = _model(header), dict(header["shapes"])
    is_default = header["warp"] is not None and header["selector"] == "auto"
    if is_default and header["model"] == "joint" and "kernels" not in old:
        # Release 0.3 gave every mixture kernels, even if it had not looked for any.
        header["kernels"] = bool((record["flat_share"] < 1).any())
    header["strips"] = header["rule_on_bounds"] = header["model"] == "joint"
    unused = {"recorded_distinct"}
    of_cells = {key for key in shapes if "_pile_" in key}
    header["mass_cells"] = any(record[key].any() for key in of_cells if key.endswith("share"))
    unused |= set() if header["mass_cells"] else of_cells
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
    if header["warp"] is not None:
        usual["unbounded"] = record.get("open_sides", usual["open_sides"])
    for prefix in ("", "parent_"):
        if f"{prefix}mixture_used" in shapes:
            usual[f"{prefix}mixture_sizes"] = _component_sizes(header, record, prefix)
            usual[f"{prefix}strip_widths"] = np.zeros_like(record[f"{prefix}link_open"])
            unused.add(f"{prefix}mixture_used")
    header["row_effects"] = header["kernels"] and bool((record.get("copies", ones) < 1).any())
    if header["row_effects"]:
        usual["row_effects"] = _row_effects(record)
    missing = {key: array for key, array in usual.items() if key not in shapes}
    shapes |= {key: list(array.shape) for key, array in missing.items()}
    header["shapes"] = {key: shape for key, shape in shapes.items() if key not in unused}
    return header, ChainMap(missing, record)  # type: ignore[arg-type]
