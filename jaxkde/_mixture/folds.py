"""Dealing rows to folds, so that a row that is left out has no twin among those that stay."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxkde._engine.sample import significant
from jaxkde._jax.accumulate import running
from jaxkde._jax.loops import map_axes
from jaxkde._math.unit import power_of_two
from jaxkde._mixture.gaussians import FOLDS
from jaxkde._ties.profile import key
from jaxkde._ties.ties import Recorded

# Runs of neighbours stay together, for chains. They are so many that sorted rows still fit well.
_RUNS = 40
# A value that holds more of the rows is a level of the data. Left out whole, it would skew a fold.
_LARGEST_GROUP = 0.05
# On a lattice rows also meet by chance. They count as copies if so many are worth one.
_CLEARLY_COPIED = 1.5


def _groups(keys: Int[Array, " n"]) -> tuple[Int[Array, " n"], Int[Array, " n"]]:
    """For each row, the first with its key, and how many have it."""
    index = jnp.arange(len(keys), dtype=jnp.int32)
    ordered, order = jax.lax.sort((keys, index), num_keys=1)
    changes = ordered[1:] != ordered[:-1]
    starts = -running(jnp.minimum, -jnp.where(jnp.append(True, changes), index, 0))
    ends = running(jnp.minimum, jnp.where(jnp.append(changes, True), index, len(keys))[::-1])[::-1]
    return index.at[order].set(order[starts]), index.at[order].set(ends - starts + 1)


def deal(recorded: Recorded, weights: Float[Array, " n"]) -> tuple[Int[Array, " n"], Array]:
    """Each row's fold, and how often a typical row occurs.

    Both stand still when the values or the weights move a little.
    """
    recorded, weights = jax.lax.stop_gradient((recorded, weights))
    present = significant(weights)
    chances = jnp.where(present, power_of_two(weights / weights.max()), 0)
    passed = running(jnp.add, chances)
    # An irrational part of its own chance puts no row on the border between two runs.
    runs = jnp.floor((passed - 0.5**0.5 * chances) * (_RUNS / passed[-1])).astype(jnp.int32)

    keys = key(recorded.at)
    primes = 2 * jnp.arange(len(keys), dtype=keys.dtype)[:, None] + 1_000_003
    keys = jnp.vstack([keys, (keys * primes**3).sum(axis=0, dtype=keys.dtype)])
    first, sizes = map_axes(_groups, jnp.where(present, keys, -1))
    copies = jnp.minimum(
        recorded.copies.min(), jnp.where(present, sizes[-1], 0).sum() / present.sum()
    )
    binds = jnp.append(recorded.cell == 0, copies > _CLEARLY_COPIED)[:, None]
    binds &= sizes <= _LARGEST_GROUP * present.sum()
    first = jnp.where(binds, first, jnp.arange(len(weights), dtype=first.dtype)).min(axis=0)
    return runs[first[first]] % FOLDS, copies.astype(weights.dtype)
