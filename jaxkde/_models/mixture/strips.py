"""A mixture's density in the strips beside its bounds, and beside the cut of a circle.

Both transforms run to infinity on a bound. So where the true density stays level, a Gaussian gives
0 or infinity, and drags the other axes' conditional ever further. In a strip, that conditional is
held as it is on the strip's inner edge. The axis' own density keeps the mixture's mass there, and
follows the margin, but for a bend that joins it to the mixture's at the edge.

A point's depth `t` is the margin's mass beyond it, over that of the whole strip. The part of the
mixture's mass there that lies beyond it is `t / sqrt(g + (1 - g) t²)`, whose slope at 1 is `g`.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkde._backend.accumulate import largest
from jaxkde._backend.compiling import compiled
from jaxkde._backend.loops import map_axes, scan
from jaxkde._models.maps.axes import Axes, Strips
from jaxkde._models.maps.margin import tail_logits
from jaxkde._models.mixture import transforms
from jaxkde._models.mixture.components import TransformedRows
from jaxkde._models.mixture.gaussians import Gaussians
from jaxkde._numerics import normal, triangular
from jaxkde._numerics.gaps import Place
from jaxkde._numerics.tensor import log_or_minus_inf, matmul
from jaxkde._numerics.unit import Unit, from_logit, moved_inside, safe_divide, select

# Beside a level density, a strip holds so many times the root of the rows, but no more than this
# part of them. Nearer in, the mixture's conditional is within about a fifth of the truth.
_ROWS, _MOST_MASS = 0.9, 0.04
# A density that rises or falls towards a bound is one that a Gaussian can follow there. Its strip
# holds only this part of a row.
_LEAST_ROWS = 0.2
# The density counts as level if the distance is in proportion to the mass between these parts of
# the strip's, to within this in the log of the power.
_PROBES, _LEVEL = (1 / 16, 1 / 1024), 0.35
# Rows may show that the conditional does go on moving, as under a Gaussian copula. They must lose
# so many nats by a strip for it to shrink. The ridge keeps their covariance from being singular.
_PRIOR_GAIN, _RIDGE = 2.5, 1e-4
# Components whose masses in a strip differ by less than this part of it are hardly tilted, and none
# is by more than this factor.
_STIFFNESS, _MOST_TILT = 0.25, 2.0
# A strip with about so few rows is not worth a change to the weights of all the others.
_FEW_ROWS = 3
# On a circle, a strip is at most so many times as long as beside a level density. If the cut lies
# in a void, longer ones would blend the rows on its two shores.
_LONGEST_ARC = 2.0
# A point is blended across the cuts of so many circles at most, those that it lies nearest to.
_BLENDED = 2
# In deviations, and in the log of a slope. Neither then overflows.
_FURTHEST, _STEEPEST = 1e4, 50.0
_OUTWARDS = np.array([1, -1])


def _gains(
    z: Float[Array, "d n"], weights: Array, masses: Float[Array, " d"]
) -> Float[Array, "d 2"]:
    """Return the nats a row that a Gaussian copula would gain by strips that have these masses."""
    covariance = matmul(z * weights, z.T)
    whitener = triangular.whitener(covariance + _RIDGE * triangular.identity(covariance))
    precision, edges = matmul(whitener.T, whitener), normal.score(Unit(masses, 1 - masses))
    outwards = jnp.stack([z, -z])
    steps = jnp.maximum(edges[:, None] - outwards, 0)
    pulls = _OUTWARDS.astype(z.dtype)[:, None, None] * (matmul(precision, z) - z)
    return -matmul(steps * (pulls + steps * (jnp.diag(precision)[:, None] - 1) / 2), weights).T


def _widths(
    axis: Axes, most: Array, gains: Float[Array, "2"], is_circle: Array
) -> Float[Array, "2"]:
    most = jnp.full(2, most)
    near, nearer = (tail_logits(axis.margin, most * x) for x in _PROBES)
    power = jnp.log((near - nearer).clip(min=1e-3) / math.log(_PROBES[0] / _PROBES[1]))
    level = jnp.exp(-((power / _LEVEL) ** 4)) * jax.nn.sigmoid(2 * (gains + _PRIOR_GAIN))
    level = jnp.where(is_circle, 1, level)
    masses = most * level + _LEAST_ROWS / (axis.size + 10)
    has_one = (axis.link.open == 0) & ~transforms.on_bounds(axis)
    if axis.gaps is not None:
        beyond = jnp.where(axis.gaps.used, jnp.stack(cast(Unit, axis.gaps_on_margin)), 1)
        masses = jnp.minimum(masses, beyond.min(axis=(1, 2)) / 2)
    if axis.cells is not None:
        has_one &= (axis.cells.width == 0) & (axis.cells.categorical == 0)
    edges = axis.link.inverse(
        from_logit(tail_logits(axis.margin, masses) * _OUTWARDS.astype(masses.dtype))
    )
    longest = jnp.where(is_circle, _LONGEST_ARC * most, jnp.inf)
    return jnp.where(has_one, jnp.minimum(jnp.stack([edges.u[0], edges.v[1]]), longest), 0)


@partial(compiled, static="circles")
def with_strips(axes: Axes, rows: TransformedRows, circles: tuple[bool, ...]) -> Axes:
    """Return the axes with the strips that suit these rows."""
    joined = jnp.asarray(circles, axes.size.dtype)
    most = jnp.minimum(_ROWS * axes.size.clip(min=1) ** -0.5, _MOST_MASS)
    gains = rows.size * _gains(rows.points.z[:, transforms.NORMAL_SCORES], rows.weights, most)
    widths = jax.vmap(_widths)(axes, most, gains, joined > 0)
    return axes._replace(strips=Strips(widths, joined if any(circles) else None))


def _inside(axis: Axes, at: Unit) -> tuple[Array, Array]:
    """Return which points lie in the lower strip, and which in the upper."""
    lower, upper = cast(Strips, axis.strips).widths
    return (at.u < lower) & (lower > 0), (at.v < upper) & (upper > 0)


def held(axis: Axes, at: Unit) -> Unit:
    """Return one axis' points, with those in a strip moved to its edge."""
    return moved_inside(at, cast(Strips, axis.strips).widths, _inside(axis, at))


class Edges(NamedTuple):
    """What is known at the inner edges of one axis' lower and upper strip."""

    at: Unit
    tails: Float[Array, "2"]
    """The margin's mass in each strip."""
    log_margin: Float[Array, "2"]
    scores: Float[Array, "2 2 k"]
    """How far each edge lies inside each component's mean, in its deviations."""
    log_masses: Float[Array, "2"]
    """Of the mixture, in each strip."""
    log_slopes: Float[Array, "2"]
    """`log g`."""

    @classmethod
    def of(cls, axis: Axes, gaussians: Gaussians, means: Array, deviations: Array) -> "Edges":
        widths = cast(Strips, axis.strips).widths
        # The centre stands in for a side without a strip.
        widths = jnp.where(widths > 0, widths, jnp.stack(axis.link.centre))
        at = Unit(widths, 1 - widths).mirror_where(jnp.array([False, True]))
        z, log_jacobians = (
            transforms.stored(x).T[..., None] for x in transforms.of_axis(axis, Place(at))
        )
        scores = (z - means) / deviations * _OUTWARDS[:, None, None].astype(z.dtype)
        scores = jnp.clip(scores, -_FURTHEST, _FURTHEST)
        logs = normal.LOG_PEAK - scores**2 / 2 - jnp.log(deviations) + log_jacobians
        log_density, log_masses = map(gaussians.log_total, (logs, normal.log_below(scores)))
        # The normal scores have the margin's cdf and density in them.
        own, slopes = (x[:, transforms.NORMAL_SCORES, 0] for x in (z, log_jacobians))
        tails = normal.below(own * _OUTWARDS.astype(z.dtype)).clip(min=1e-30)
        log_margin = slopes + normal.LOG_PEAK - own**2 / 2
        log_slopes = log_density - log_masses + jnp.log(tails) - log_margin
        return cls(at, tails, log_margin, scores, log_masses, log_slopes)

    def depths(self, axis: Axes, at: Unit) -> tuple[Int[Array, " m"], Array, Array]:
        """Return each point's side, its depth, which is 1 beyond a strip, and the log margin."""
        (lower, upper), ((below, above), logs) = _inside(axis, at), axis.forward(at)
        side = upper.astype(jnp.int32)
        depths = jnp.where(upper, above, below) / self.tails[side]
        return side, jnp.where(lower | upper, jnp.minimum(depths, 1), 1), logs

    def log_factor(self, side: Array, depths: Array, log_margin: Array) -> Array:
        """Return the log of the density at these `depths`, over that on the strip's edge."""
        logs = log_margin - self.log_margin[side] - 1.5 * self.log_bend(side, depths)
        return jnp.where(depths < 1, logs, 0)

    def log_bend(self, side: Array, depths: Array) -> Array:
        """Return `log(g + (1 - g) t²)`."""
        slopes = jnp.exp(jnp.clip(self.log_slopes, -_STEEPEST, _STEEPEST))[side]
        return jnp.log(slopes * (1 - depths**2) + depths**2)


def edges_of(axes: Axes, gaussians: Gaussians) -> Edges:
    return jax.vmap(Edges.of, (0, None, 0, 0))(
        axes, gaussians, gaussians.means, gaussians.deviations
    )


@compiled
def calibrated(axes: Axes, gaussians: Gaussians) -> Gaussians:
    """Return the mixture, reweighted so that each strip has about its margin's mass.

    The margin knows that mass twice as well, since it draws on more rows than lie there. Each
    weight is tilted in proportion to its component's own mass in the strip.
    """

    def tilt(weights: Array, side: tuple[Array, Array, Array]) -> tuple[Array, None]:
        own, wanted, rows = side
        mass = (weights * own).sum()
        spread = (weights * (own - mass) ** 2).sum() + (_STIFFNESS * wanted) ** 2 + 1e-12
        factors = 1 + (rows / (rows + _FEW_ROWS)) ** 2 * (wanted - mass) / spread * (own - mass)
        weights *= jnp.clip(factors, 1 / _MOST_TILT, _MOST_TILT)
        return weights / weights.sum(), None

    edges = edges_of(axes, gaussians)
    rows = jnp.where(cast(Strips, axes.strips).widths > 0, edges.tails * axes.rows[:, None], 0)
    sides = normal.below(edges.scores), edges.tails, rows
    sides = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), sides)
    return gaussians._replace(weights=scan(tilt, gaussians.weights, sides)[0])


def _across_cuts(axes: Axes, depths: Array, circles: int) -> tuple[Bool[Array, "q d m"], Array]:
    """Return which axes of a point each of its nodes has at the other edge, and their weights.

    At a circle's cut, both edges count alike.
    """
    count, joined = min(circles, _BLENDED), cast(Strips, axes.strips).joined
    if not count or joined is None:
        return jnp.zeros((1, *depths.shape), bool), jnp.ones_like(depths[:1])
    has_both = (cast(Strips, axes.strips).widths > 0).all(axis=-1)
    parts, chosen = largest(((1 - depths) / 2 * (joined * has_both)[:, None]).T, count)
    crossed = np.array(list(itertools.product([False, True], repeat=count)))[:, None]
    members = chosen == np.arange(len(depths))[:, None, None]
    weights = jnp.where(crossed, parts, 1 - parts).prod(axis=-1)
    return (members & crossed[:, None] & (parts > 0)).any(axis=-1), weights


def _at_edges(axes: Axes, at: Unit, sides: Array, depths: Array) -> Unit:
    """Return the points, with each value in a strip at the edge of the strip on these `sides`."""
    lower, upper = cast(Strips, axes.strips).widths.T[..., None]
    return moved_inside(
        at, (lower, upper), ((depths < 1) & (sides == 0), (depths < 1) & (sides == 1))
    )


def log_pdf(
    axes: Axes, gaussians: Gaussians, at: Unit, circles: int, plain: Callable[[Unit], Array]
) -> Float[Array, " m"]:
    """Return the log density of a model with so many `circles`, from its `plain` one."""
    edges = edges_of(axes, gaussians)
    side, depths, log_margin = jax.vmap(Edges.depths)(edges, axes, at)
    crossed, weights = _across_cuts(axes, depths, circles)

    sides = jnp.where(crossed, 1 - side, side)
    factors = jax.vmap(Edges.log_factor, (0, 1, 0, 0))(edges, sides, depths, log_margin).sum(axis=0)
    nodes = _at_edges(axes, at, sides, depths).map(lambda x: jnp.concatenate(x, axis=-1))
    logs = plain(nodes).reshape(factors.shape) + factors
    return logs[0] if len(logs) == 1 else jax.nn.logsumexp(logs + log_or_minus_inf(weights), axis=0)


def given(axes: Axes, at: Unit, plain: Callable[[Unit], Gaussians]) -> Gaussians:
    """Return the conditional given a point `(j, 1)` of these axes, from the `plain` one."""
    strips = cast(Strips, axes.strips)
    if strips.joined is None:
        return plain(jax.vmap(held)(axes, at))

    def depth(axis: Axes, at: Unit) -> tuple[Array, Array]:
        (lower, upper), edge = _inside(axis, at), held(axis, at)
        own, whole = (jnp.where(upper, *axis.forward(x)[0][::-1]) for x in (at, edge))
        return upper.astype(jnp.int32), jnp.where(lower | upper, safe_divide(own, whole), 1)

    side, depths = jax.vmap(depth)(axes, at)
    crossed, weights = _across_cuts(axes, depths, len(at.u))
    nodes = _at_edges(axes, at, jnp.where(crossed, 1 - side, side), depths)
    return map_axes(plain, nodes).pooled(weights[:, 0])


def cdf(axis: Axes, edges: Edges, at: Unit, plain: Unit) -> Unit:
    """Return the cdf of a mixture on one axis, whose Gaussians alone have the `plain` one."""
    side, depths, _ = edges.depths(axis, at)
    beyond = depths * jnp.exp(edges.log_masses[side] - edges.log_bend(side, depths) / 2)
    return select(depths < 1, Unit(beyond, 1 - beyond).mirror_where(side == 1), plain)


def redrawn(
    axes: Axes, gaussians: Gaussians, index: Int[Array, " m"], scores: Float[Array, "d m"]
) -> tuple[Bool[Array, "d m"], Float[Array, "d m"]]:
    """Return which draws lie in a strip, and the normal scores of their places there.

    They are of the components at `index`, and lie so many deviations from those components' means.
    """

    def of_axis(axis: Axes, edges: Edges, scores: Array) -> tuple[Array, Array]:
        lower, upper = edges.scores.reshape(2, -1)[:, index]
        has_one = cast(Strips, axis.strips).widths > 0
        is_lower, is_upper = has_one[0] & (scores < lower), has_one[1] & (-scores < upper)
        side = is_upper.astype(jnp.int32)
        own, whole = jnp.where(is_upper, -scores, scores), jnp.where(is_upper, upper, lower)
        parts = jnp.minimum(safe_divide(normal.below(own), normal.below(whole)), 1)
        # The inverse of the bend is the bend of the inverse slope.
        inverse = edges._replace(log_slopes=-edges.log_slopes)
        tails = edges.tails[side] * parts * jnp.exp(-inverse.log_bend(side, parts) / 2)
        return is_lower | is_upper, normal.score(Unit(tails, 1 - tails).mirror_where(is_upper))

    return jax.vmap(of_axis)(axes, edges_of(axes, gaussians), scores)
