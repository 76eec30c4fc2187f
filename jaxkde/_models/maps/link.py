"""The link: one formula that takes a box, a half-line or the whole line to the unit interval.

It is the cdf `F(z) = 1/2 + z/(2 sqrt(1 + z**2))`, rescaled to run from 0 to 1 between the bounds.
Its arguments are `Unit`s of the data's frame, which go beyond 0 or 1 on an open side.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._backend.accumulate import running
from jaxkde._models.maps.taper import Strength, Taper
from jaxkde._numerics.tensor import inner
from jaxkde._numerics.unit import Unit, difference, is_positive, select

# Its square is a float32. A bound that is further from the centre, in scales, is as good as open.
_FURTHEST = 1e15
# Each quantile is a mean over this fraction of the weight, and so moves smoothly with the weights.
_QUANTILE_WINDOW = 0.1
# In scales. Where half of the rows share the least value, a taper must still have some length.
_LEAST_REACH = 0.01
# A margin's tail then has a variance if its index is over 0.4. A higher power would cost the rare
# new row that does lie far out more.
_OF_A_MARGIN = Strength(5.0, 1.0)


class _Score(NamedTuple):
    """The argument `z` of the link, in the terms that keep the digits of `F` in both tails."""

    z: Array
    root: Array
    odds: Array
    """The square root of `F/(1 - F)`."""

    @classmethod
    def of(cls, z: Array) -> "_Score":
        z = jnp.clip(z, -_FURTHEST, _FURTHEST)
        root = jnp.sqrt(1 + z * z)
        larger = root + jnp.where(z < 0, -z, z)
        return cls(z, root, jnp.where(z < 0, 1 / larger, larger))

    @property
    def cdf(self) -> Unit:
        half = 0.5 / self.root
        return Unit(half * self.odds, half / self.odds)


def _rate(low: _Score, high: _Score) -> Array:
    """Return `F(high) - F(low)`, over `(high - low) F(high) (1 - F(low))`."""
    return (1 + low.odds / high.odds) ** 2 / (low.root + high.root)


class Link(NamedTuple):
    """The link of one axis; or those of all axes, stacked."""

    centre: Unit
    scale: Array
    open: Float[Array, "2"]
    """1 for the lower and the upper side if it has no bound, and otherwise 0."""
    extremes: Unit | None = None
    """`(2,)`: the least and the greatest row."""
    taper: Array | None = None
    """The length of the taper beyond each, over its distance from the centre."""

    def _taper(self, strength: Strength) -> Taper | None:
        if self.extremes is None or self.taper is None:
            return None
        distances = jnp.abs(difference(self.centre, self.extremes)) + _LEAST_REACH * self.scale
        lengths = strength.shortening * self.taper * distances
        return Taper(self.extremes, lengths, self.open > 0, strength.power)

    def tapered(self, at: Unit, strength: Strength = _OF_A_MARGIN) -> tuple[Unit, Array | float]:
        """Return the points after any taper, and the log of its derivative."""
        return (at, 0.0) if (taper := self._taper(strength)) is None else taper.forward(at)

    def untapered(self, at: Unit, strength: Strength = _OF_A_MARGIN) -> Unit:
        return at if (taper := self._taper(strength)) is None else taper.inverse(at)

    def offsets(self, at: Unit) -> Array:
        """Return the points' offsets from the centre, of which moments are taken.

        Without a taper a tail may have none. It is then clipped, one range beyond the rows.
        """
        offsets = -difference(self.centre, at)
        if self.extremes is None or self.taper is not None:
            return offsets
        low, high = -difference(self.centre, self.extremes)
        lower = jnp.where(self.open[0] > 0, 2 * low - high, -jnp.inf)
        return jnp.clip(offsets, lower, jnp.where(self.open[1] > 0, 2 * high - low, jnp.inf))

    def _ends(self) -> tuple[Array, _Score, _Score, Array]:
        """Return which sides are open, the scores of both, and the mass of `F` between them."""
        distances = jnp.stack(self.centre) / self.scale
        is_open = (self.open > 0) | (distances > _FURTHEST)
        distances = jnp.where(is_open, _FURTHEST, distances)
        low, high = _Score.of(-distances[0]), _Score.of(distances[1])
        return is_open, low, high, (high.z / high.root - low.z / low.root) / 2

    def forward(self, at: Unit) -> tuple[Unit, Array]:
        """Return the linked points, and the log of the link's derivative there."""
        is_open, low, high, mass = self._ends()
        at, logs = self.tapered(at)
        offset = -difference(self.centre, at)
        score, rate = _Score.of(offset * (1 / self.scale)), 1 / self.scale

        def part(is_open: Array, distance: Array, low: _Score, high: _Score) -> Array:
            within = jnp.where(is_open, 0, distance) * rate * _rate(low, high)
            return jnp.where(is_open | (within > 1), 1, within)

        up, down = part(is_open[0], at.u, low, score), part(is_open[1], at.v, score, high)
        linked = Unit(
            score.cdf.u * up * (low.cdf.v / mass), score.cdf.v * down * (high.cdf.u / mass)
        )
        # The density goes on falling where the score has stopped.
        log_root = jnp.log(jnp.maximum(score.root * self.scale, jnp.abs(offset)))
        return linked, logs + 2 * jnp.log(self.scale) - jnp.log(2 * mass) - 3 * log_root

    def scores(self, linked: Unit) -> Array:
        """Return `z` of linked points."""
        _, low, high, mass = self._ends()
        below, above = low.cdf.u + linked.u * mass, high.cdf.v + linked.v * mass
        return (below - above) * jax.lax.rsqrt(below) * jax.lax.rsqrt(above) / 2

    def inverse(self, linked: Unit) -> Unit:
        """Return the points of the frame that have these linked values."""
        is_open, low, high, mass = self._ends()
        score = _Score.of(self.scores(linked))
        at = self.untapered(self.centre.shift(self.scale * score.z))
        # Nearer to a bound than to the centre, the distance to the bound has more digits.
        near_lower = ~is_open[0] & (2 * score.z < low.z)
        near_upper = ~is_open[1] & (2 * score.z > high.z)
        up = jnp.where(near_lower, score.cdf.u * low.cdf.v * _rate(low, score), 1)
        down = jnp.where(near_upper, score.cdf.v * high.cdf.u * _rate(score, high), 1)
        u, v = linked.u * (mass * self.scale) / up, linked.v * (mass * self.scale) / down
        return select(near_lower, Unit(u, 1 - u), select(near_upper, Unit(1 - v, v), at))


def fit(at: Unit, weights: Float[Array, " m"], open_sides: Float[Array, "2"]) -> Link:
    """Return the link about the median, with twice the range of the middle 80% as its scale."""
    keys = jax.lax.stop_gradient((at.u, -at.v))
    *_, order = jax.lax.sort((*keys, jnp.arange(len(weights), dtype=jnp.int32)), num_keys=2)
    cumulative = jnp.pad(running(jnp.add, weights[order]), (1, 0))
    levels = np.array([[0.1], [0.5], [0.9]], weights.dtype)
    ramps = jnp.clip((cumulative / cumulative[-1] - levels) / _QUANTILE_WINDOW + 0.5, 0, 1)
    quantile_weights = jnp.diff(ramps**2 * (3 - 2 * ramps))
    quantiles = at.map(lambda x: inner(quantile_weights, x[order]))
    scale = 2 * difference(quantiles.take(2), quantiles.take(0))
    # Only where one value has nearly all the weight, which the fit warns of.
    return Link(quantiles.take(1), jnp.where(is_positive(scale), scale, 1), open_sides)
