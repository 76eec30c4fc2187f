"""The sizes beyond which a call is refused, before anything large is allocated."""

import math
from collections.abc import Sequence

# The values of a grid or a histogram: 1 GB in float32, or 645 along each of three axes.
MOST_NODES = 2**28
# More than a country has postcodes. A column with more labels is likelier an identifier.
MOST_LABELS = 2**16
# More than any instrument has counted, and little enough for its square to fit in float32.
MOST_COUNTED = 1e18


def require_few_nodes(shape: Sequence[int], what: str) -> None:
    """Raise an error if a result of this shape is beyond the limit. `what` names its entries."""
    if (count := math.prod(map(int, shape))) > MOST_NODES:
        raise ValueError(
            f"The shape {tuple(shape)} is too large: it has {count:,} {what}, and the limit is "
            f"{MOST_NODES:,}. Take fewer on each axis, or fewer axes."
        )
