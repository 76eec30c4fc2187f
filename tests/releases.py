"""What the tests of earlier releases' files share."""

import re


def assert_same_description(kde, released):
    """A release's repr had no model, and gave a mixture the numbers of flat kernels."""
    now = re.sub(r"model='[^']*', ", "", repr(kde))
    if kde.warp is None:
        assert now == released
    for pattern in (r"n=\d+, d=\d+", r"names=\[.*?\]", r"warp='\w+'", r"bounds=\[.*?\)\]"):
        assert re.findall(pattern, now) == re.findall(pattern, released)
    assert ("at_limit=True" in released) == bool(kde.at_limit) or "converged" not in released
    for shown in re.findall(r", h=\[(.*?)\]", released):
        assert shown == ", ".join(f"{h:.3g}" for h in kde.bandwidth.tolist())
