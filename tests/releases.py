"""What the tests of earlier releases' files share."""

import re
from pathlib import Path

import numpy as np

import jaxkde

SAVED = Path(__file__).parent / "data"


def saved(version, name):
    """Return a fit that was saved in this format, and the values that its release computed."""
    with np.load(SAVED / f"v{version}_values.npz") as archive:
        values = {key.removeprefix(f"{name}_"): archive[key] for key in archive}
    return jaxkde.load(SAVED / f"v{version}_{name}.npz"), values


def assert_same_description(kde, released):
    """Up to 0.3, a repr had no model, and gave a mixture the numbers of flat kernels."""
    now = re.sub(r"model='[^']*', ", "", repr(kde))
    if kde.warp is None:
        assert now == released
    for pattern in (r"n=\d+, d=\d+", r"names=\[.*?\]", r"warp='\w+'", r"bounds=\[.*?\)\]"):
        assert re.findall(pattern, now) == re.findall(pattern, released)
    shown = re.findall(r", h=\[(.*?)\]", released)
    if kde.bandwidth is None:
        assert shown == [", ".join(["100"] * kde.dimension)] and not kde.at_limit
        return
    assert ("at_limit=True" in released) == bool(kde.at_limit) or "converged" not in released
    assert shown in ([], [", ".join(f"{h:.3g}" for h in np.ravel(kde.bandwidth).tolist())])
