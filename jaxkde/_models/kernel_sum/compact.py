"""A kernel sum without its rows, for which the centroids of groups of rows stand."""

from dataclasses import replace
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import PyTree

from jaxkde._backend.compiling import hot
from jaxkde._backend.devices import ONE_DEVICE
from jaxkde._data import padding
from jaxkde._models.kernel_sum.binned import centroids, grouping, table
from jaxkde._models.kernel_sum.estimate import Estimate, binned_for, summed
from jaxkde._models.kernel_sum.kernels.rows import Kernels
from jaxkde._models.kernel_sum.normalising import normalise

_binned_for = hot(binned_for)


def refusal(reason: str) -> ValueError:
    """Return the error for a fit that cannot be made compact."""
    return ValueError(
        f"This fit cannot be made compact, since nothing but its rows can stand for its kernels: "
        f'{reason}. A fit with warp="joint" can be, and that of a Summary has a bounded size.'
    )


def _with_table(estimate: Estimate) -> Estimate:
    if len(estimate.kernels.bandwidth) > table.MAX_DIMENSION:
        raise refusal(f"a table has at most {table.MAX_DIMENSION} axes")
    if not table.holds(estimate.kernels.sample):
        raise refusal("no table holds whole numbers or labels")
    if estimate.table is None:
        estimate = normalise(estimate.kernels, "fast")
    if estimate.table is None:
        raise refusal("they are too narrow or too unequal for a table to resolve")
    return estimate


def require_rows(enough: object, min_rows: int) -> None:
    """Raise the error for a fit that has not `enough` rows for even one group."""
    if not enough:
        raise ValueError(
            f"This fit cannot be made compact with min_rows={min_rows}, since all its rows "
            "together have a smaller effective sample size. Lower min_rows."
        )


def _numbers(arrays: PyTree) -> int:
    return sum(x.size for x in jax.tree.leaves(arrays))


def _merged(estimate: Estimate, min_rows: int) -> tuple[Kernels, np.ndarray]:
    """Return the centroids of the rows' groups, followed by spare ones; and each row's group."""
    cells, *grid = _binned_for(estimate.kernels, estimate.table)
    at, weights, *_ = jax.device_get(estimate.kernels)
    of_rows, places, typical = jax.device_get((cells.of_rows, cells.places, grid[1]))
    widths = jax.device_get(estimate.kernels.gaps and estimate.kernels.gaps.width)
    weights = np.asarray(weights, float)

    def sums(terms: np.ndarray) -> np.ndarray:
        return np.bincount(of_rows, terms, places.shape[-1])

    totals, squares = sums(weights), sums(_squares(estimate))
    require_rows(grouping.are_enough(totals.sum(), squares.sum(), min_rows), min_rows)
    # In this angle, a beta kernel is equally wide everywhere.
    angles = [
        np.arctan2(sums(weights * u) ** 0.5, sums(weights * v) ** 0.5)
        for u, v in zip(*at, strict=True)
    ]
    counts = 0 if estimate.kernels.gaps is None else (widths > 0).sum(axis=1)
    on_masses = np.maximum(places - (cells.size - 2 - counts), 0) * (places < cells.size - 1)
    in_widths = angles / np.sqrt(typical)[:, None]
    of_cells = grouping.groups_within(on_masses, in_widths, totals, squares, min_rows)
    require_rows((of_cells != grouping.LEFT_OUT).any(), min_rows)
    # A group's sums are offsets from one of its cells.
    numbers, members = np.unique(of_cells, return_index=True)
    members = members[numbers != grouping.LEFT_OUT]
    members = padding.pad_rows(members, padding.stored_length(len(members), traced=False), "edge")
    group = np.where(weights > 0, of_cells[of_rows], grouping.LEFT_OUT)
    weights = np.where(group >= 0, weights, 0)
    rows = np.maximum(group, 0).astype(np.int32), (weights / weights.sum()).astype(at.u.dtype)
    index, weights = estimate.kernels.row_mesh.split(rows)
    cells = replace(cells, of_rows=index, places=places[:, members])
    merged = centroids.merge(estimate.kernels._replace(weights=weights), cells, *grid).kernels
    return jax.device_get(merged)._replace(row_mesh=ONE_DEVICE), group


def _squares(estimate: Estimate) -> np.ndarray:
    """Return the sum of the squared weights of the rows that each kernel stands for."""
    weights, rows = jax.device_get((estimate.kernels.weights, estimate.multiplicity))
    return np.asarray(weights, float) ** 2 / (1 if rows is None else rows)


def on_centroids(estimate: Estimate, min_rows: int) -> Estimate:
    """Return the estimate with the centroids of at least so many rows in place of the rows.

    The result has a table only if it is then no larger than the estimate was.
    """
    tabled = _with_table(estimate)
    kernels, group = _merged(tabled, min_rows)

    def sums(terms: Any) -> np.ndarray:
        return np.bincount(group[group >= 0], np.asarray(terms, float)[group >= 0])

    def each(values: np.ndarray) -> Any:
        return values.astype(kernels.weights.dtype)

    squares = sums(own := _squares(estimate))
    effects = jax.device_get(estimate.row_effects)
    small = summed(kernels)._replace(
        kernels=kernels.rows(cast(jax.Array, np.arange(len(squares)))),
        multiplicity=each(sums(jax.device_get(estimate.kernels.weights)) ** 2 / squares),
        row_effects=None if effects is None else each(sums(own * effects) / squares),
    )
    # A file may leave out the weights, if they are equal.
    room = _numbers(estimate) - len(group) - _numbers(small)
    if min_rows == 1 and room < 0:
        return estimate
    dimension = len(kernels.bandwidth)
    if room < (table.sizes(len(squares), dimension)[0] - 1) ** dimension:
        return small
    # The rows' own table would show where each lone one lies.
    tabled = tabled if min_rows == 1 else normalise(kernels, "fast")
    if tabled.table is None or _numbers(tabled.table) > room:
        return small
    return small._replace(table=tabled.table, log_normalizer=tabled.log_normalizer)
