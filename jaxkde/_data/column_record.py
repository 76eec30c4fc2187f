"""The one record of what each column is, which a fit finds once and hands to its model.

It has the three ideas that describe a column: its point masses, the range that each value stands
for, and how far its rows depend on each other.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxkde._backend.blocks import ROW_COST, shortcut_if
from jaxkde._backend.compiling import compiled, in_steps
from jaxkde._backend.tracing import concrete
from jaxkde._data.sample import Sample, significant
from jaxkde._data.ties import ties as tie_rules
from jaxkde._data.ties.ties import Ties
from jaxkde._data.ties.untying import across_cells
from jaxkde._numerics.gaps import Gaps
from jaxkde._numerics.tensor import matmul, where
from jaxkde._numerics.unit import Unit

# A narrower gap would be lost in the rounding of a float32 cdf.
_LEAST_WIDTH = 1e-5


class ColumnRecord(NamedTuple):
    sample: Sample
    """The rows as they were given, with the point masses that are to be exact."""
    seen: Sample
    """The same, with whole numbers and labels spread over their cells, as a search sees them."""
    cell: Float[Array, " d"] | None
    """The typical step that each axis was rounded to, or 0. It is None if nothing needs it."""
    ties: Ties | None = None
    """The rounding intervals and the duplicates, if a search or a warp needs them."""
    mass_rows: Float[Array, "d slots 1"] | None = None
    """The number of rows on each of those point masses, if it found them itself."""


def _on_each(gaps: Gaps, rows: tuple[Unit, Array], weights: Array) -> Float[Array, "d slots 2"]:
    at, present = rows
    return matmul(gaps.members(at), jnp.stack([weights, present.astype(weights.dtype)], axis=-1))


def weighed(sample: Sample, gaps: Gaps) -> tuple[Gaps, Float[Array, "d slots 1"]]:
    """Return the point masses with their fractions of the sample's weight, and their rows."""
    rows = sample.at, significant(sample.weights)
    totals = sample.sum(Partial(_on_each, gaps), rows, ROW_COST * len(sample.at.u))
    fractions, counts = totals[..., :1], jax.lax.stop_gradient(totals[..., 1:])
    gaps = gaps._replace(width=fractions.clip(min=_LEAST_WIDTH))
    # An unused slot must not give a row away.
    return where(counts > 0, gaps, Gaps.unused((), counts.dtype)), counts


@compiled
def _with_all_rows(sample: Sample, ties: Ties) -> tuple[Gaps, Float[Array, "d slots 1"]]:
    """Return `weighed` for the point masses of the sorted rows. Each moves with one of its rows."""
    found, rows = ties.profile.point_masses, ties.profile.point_mass_rows

    def some() -> tuple[Gaps, Array]:
        at = sample.at.map(lambda x: jnp.take_along_axis(x, rows, axis=-1)[..., None])
        return weighed(sample, found._replace(at=sample.gathered(at)))

    def none() -> tuple[Gaps, Array]:
        unused = jax.tree.map(jnp.asarray, Gaps.unused((len(rows),), found.width.dtype))
        return unused, unused.width

    return shortcut_if(~found.used.any(), none, some)


@partial(in_steps, static="exact")
def describe(
    sample: Sample, width: Float[Array, " d"], most: Array | None, gain: Array | None, exact: bool
) -> ColumnRecord:
    """Return the record of the columns.

    Args:
        sample: The rows, with any point masses that were declared.
        width: The distance between each axis' bounds.
        most: The effective sample size that the caller has stated.
        gain: The number of independent rows that each stands for.
        exact: Whether the point masses that it finds are to be exact, or are to be smoothed.
    """
    seen = across_cells(sample)
    ties = tie_rules.find(seen, width)._replace(most=most, gain=gain)
    if not (exact and np.any(concrete(ties.profile.point_masses.width, 1))):
        return ColumnRecord(sample, seen, ties.cell, ties)
    gaps, rows = _with_all_rows(seen, ties)
    return ColumnRecord(sample._replace(gaps=gaps), seen._replace(gaps=gaps), ties.cell, ties, rows)


@compiled
def _cell_if_on_bounds(sample: Sample, width: Float[Array, " d"]) -> Float[Array, " d"]:
    seen = across_cells(sample)
    return shortcut_if(
        ~seen.at.on_bound.any(), lambda: 0 * width, lambda: tie_rules.sort_rows(seen, width)[0].cell
    )


def without_search(sample: Sample, width: Float[Array, " d"], moves: bool) -> ColumnRecord:
    """Return the record for given bandwidths. It sorts only if a value `moves` off a bound."""
    return ColumnRecord(sample, sample, _cell_if_on_bounds(sample, width) if moves else None)
