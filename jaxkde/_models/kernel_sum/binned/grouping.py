"""Joining cells that hold few rows into groups that hold enough, on the host.

This is microaggregation: the sparse cells are cut in two again and again, each time where that
leaves the least variance, for as long as both sides can have enough rows.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

LEFT_OUT = -1
# Sparse cells that together have too few rows could only join a full one, whose kernel they would
# widen for all its rows. Leaving them out changes the density less, unless they weigh more.
_MOST_LEFT_OUT = 0.05
# The sums of a cell were rounded to float32.
_ROUNDING = 1e-4


def are_enough(weights: np.ndarray, squares: np.ndarray, min_rows: int) -> Bool[np.ndarray, "..."]:
    """Return whether rows with these sums have that effective sample size."""
    return weights**2 >= (1 - _ROUNDING) * min_rows * squares


def _halves(
    places: np.ndarray, weights: np.ndarray, squares: np.ndarray, group: np.ndarray, min_rows: int
) -> Int[np.ndarray, " cells"]:
    """Return each cell's side of its group's best cut, as 0 or 1; or -1 if there is no cut."""
    totals = np.bincount(group, weights)[group]
    weights, squares = weights / totals, squares / totals**2
    offsets = np.stack([x - np.bincount(group, weights * x)[group] for x in places])
    widest = np.argmax([np.bincount(group, weights * x**2) for x in offsets], axis=0)
    along = offsets[widest[group], np.arange(len(group))]
    order = np.lexsort((along, group))
    group, starts = group[order], np.cumsum(counts := np.bincount(group)) - counts

    def on_each_side(terms: np.ndarray) -> np.ndarray:
        running = np.append(0, np.cumsum(terms[order]))
        return np.stack(
            [running[1:] - running[starts][group], running[starts + counts][group] - running[1:]]
        )

    sides, moment = on_each_side(weights), on_each_side(weights * along)[0]
    # A difference of running sums is this uncertain, and a side must have its rows all the same.
    doubt = 8 * np.finfo(float).eps * squares.sum()
    allowed = are_enough(sides, on_each_side(squares) + doubt, min_rows).all(axis=0)
    gain = np.divide(moment**2, sides.prod(axis=0), out=np.full(len(group), -1.0), where=allowed)
    best, index = np.maximum.reduceat(gain, starts)[group], np.arange(len(group))
    cut = np.maximum.reduceat(np.where(gain == best, index, 0), starts)[group]
    result = np.empty_like(group)
    result[order] = np.where(best < 0, -1, index > cut)
    return result


def groups(
    places: Float[np.ndarray, "d cells"],
    weights: Float[np.ndarray, " cells"],
    squares: Float[np.ndarray, " cells"],
    min_rows: int,
) -> Int[np.ndarray, " cells"]:
    """Return the number of each cell's group, or `LEFT_OUT`. A full cell is a group by itself.

    Args:
        places: In units of the kernels' width.
        weights: The sum of the weights of each cell's rows. All the rows together must be enough.
        squares: The sum of their squares.
        min_rows: The least effective sample size of a group.
    """
    present = squares > 0
    sparse = present & ~are_enough(weights, squares, min_rows)
    if not are_enough(weights[sparse].sum(), squares[sparse].sum(), min_rows):
        is_light = weights[sparse].sum() <= _MOST_LEFT_OUT * weights.sum()
        present, sparse = (present & ~sparse, sparse & False) if is_light else (present, present)
    # A group goes by the index of one of its cells.
    names, waiting = np.arange(len(weights)), np.flatnonzero(sparse)
    branch = np.zeros_like(waiting)
    while len(waiting):
        _, first, group = np.unique(branch, return_index=True, return_inverse=True)
        names[waiting] = waiting[first][group]
        side = _halves(places[:, waiting], weights[waiting], squares[waiting], group, min_rows)
        waiting, branch = waiting[side >= 0], (2 * group + side)[side >= 0]
    numbers = np.full(len(weights), LEFT_OUT)
    numbers[present] = np.unique(names[present], return_inverse=True)[1]
    return numbers


def groups_within(
    kinds: Int[np.ndarray, "d cells"],
    places: np.ndarray,
    weights: np.ndarray,
    squares: np.ndarray,
    min_rows: int,
) -> Int[np.ndarray, " cells"]:
    """Return `groups`, each of whose cells are of one kind: they lie on the same point masses.

    A kind whose rows are too few for one group is left out.
    """
    numbers, kind = (
        np.full(len(weights), LEFT_OUT),
        np.unique(kinds, axis=1, return_inverse=True)[1],
    )
    for own in (kind.ravel() == k for k in range(kind.max() + 1)):
        if squares[own].any() and are_enough(weights[own].sum(), squares[own].sum(), min_rows):
            found = groups(places[:, own], weights[own], squares[own], min_rows)
            numbers[own] = np.where(found == LEFT_OUT, LEFT_OUT, found + numbers.max() + 1)
    return numbers
