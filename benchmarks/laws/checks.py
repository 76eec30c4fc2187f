"""The laws. Each yields its name, how far a fit is from keeping it, and how far it may be.

They use a KDE's public members alone, and sum its `pdf` themselves.
"""

import warnings
from functools import reduce
from itertools import combinations
from typing import NamedTuple

import jax
import numpy as np
from scipy import stats

import jaxkde
from jaxkde import Categories, Integers, Periodic

# By chance, the cdf of so many draws is over 0.02 from their own once in 100,000 times.
DRAWS = 16384
# A line is cut into so many cells at its quantiles, and each gets four of Gauss' nodes. No cell
# holds over 0.003, so a sum loses at most that much at each leap of the density.
_CELLS = 511
_LEVELS = np.clip(np.sin(np.linspace(0, np.pi / 2, _CELLS + 1)) ** 2, 2e-6, 1 - 2e-6)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_POINTS = 2048
# A mixture may rise for ever in a sliver beside a bound, so that no point is the highest. A mode is
# therefore judged by the mass whose log density is higher than its own by the first figure.
_AS_HIGH, _ABOVE_THE_MODE = 0.1, 0.002


ROUTES = "a summary", "counts", "compact"


class Case(NamedTuple):
    rows: np.ndarray
    supports: list
    warp: str | None = None
    options: dict = {}  # noqa: RUF012
    route: str = "rows"
    """How the rows reach the fit, or what becomes of it: one of `ROUTES`."""
    held_out: np.ndarray | None = None

    def fit(self):
        data, options = self.rows, self.options
        if self.route == "a summary":
            data = reduce(jaxkde.Summary.add, np.array_split(data, 5), jaxkde.Summary(4096))
        elif self.route == "counts":
            data, counts = np.unique(data, axis=0, return_counts=True)
            options = {**options, "counts": counts}
        kde = jaxkde.fit(data, self.supports, warp=self.warp, **options)
        return kde.compact() if self.route == "compact" else kde


def _ask(method, *arguments):
    return np.asarray(method(*arguments), float)


def at(method, x):
    """Ask about one number of points, so that all samples share their compiled code."""
    size = _POINTS if method.__name__.endswith("pdf") else _CELLS + 1
    return _ask(method, np.resize(x, (max(size, len(x)), *np.shape(x)[1:])))[: len(x)]


def _draws(kde):
    return _ask(kde.sample, jax.random.key(0), DRAWS)


def _atoms(kde, axis=0):
    """Return an axis' point masses, and their probabilities."""
    values, probabilities = np.asarray(kde.point_masses, float)[:, axis]
    return values[probabilities > 0], probabilities[probabilities > 0]


def _on_atoms(kde, points):
    """Return which coordinates of points `(m, d)` lie on a point mass."""
    points = np.reshape(points, (len(points), -1))
    return np.column_stack([np.isin(x, _atoms(kde, k)[0]) for k, x in enumerate(points.T)])


def _off_atoms(kde, points):
    """Return the points, with any on a point mass moved into the continuous part."""
    upper = kde.precise_bounds()[:, 1]
    steps = np.maximum(1e-6 * np.abs(points), 1e-20) * np.where(points >= upper, -1, 1)
    return points + steps * _on_atoms(kde, points).reshape(points.shape)


class Line(NamedTuple):
    """A density on one axis, summed over nodes that are grouped by cell."""

    kde: jaxkde.KDE
    nodes: np.ndarray
    lengths: np.ndarray
    heights: np.ndarray
    ends: np.ndarray
    """The upper end of each cell."""
    atoms: np.ndarray
    """The point masses, `(2, k)`: their values, and `pdf` there."""

    @classmethod
    def of(cls, kde):
        (support,) = kde.supports
        if isinstance(support, Categories | Integers):
            ends = (0, len(support.labels) - 1) if hasattr(support, "labels") else None
            low, high = ends or at(kde.quantile, _LEVELS[[0, -1]])
            ends = np.arange(low, high + 1)
            nodes, lengths = ends[:, None], np.ones((len(ends), 1))
        else:
            edges = at(kde.quantile, _LEVELS)
            halves, ends = np.diff(edges)[:, None] / 2, edges[1:]
            nodes, lengths = edges[:-1, None] + halves * (1 + _NODES), halves * _WEIGHTS
        heights = at(kde.pdf, _off_atoms(kde, nodes.ravel())).reshape(nodes.shape)
        values, _ = _atoms(kde)
        return cls(kde, nodes, lengths, heights, ends, np.array([values, at(kde.pdf, values)]))

    def on_atoms(self, chosen):
        """Return the probability of the point masses that are `chosen(their values)`."""
        return chosen(self.atoms[0][:, None]).T @ self.atoms[1]

    @property
    def masses(self):
        return self.lengths * self.heights

    @property
    def kind(self):
        return type(self.kde.supports[0])


def sums(line):
    """`pdf` sums to 1, and `cdf`, `quantile` and the draws agree with its sums."""
    kde, jumps = line.kde, line.on_atoms(lambda x: x == line.ends)
    cumulative = line.masses.sum(axis=1).cumsum() + line.on_atoms(lambda x: x <= line.ends)
    yield "point masses", np.abs(line.atoms[1] - _atoms(kde)[1]).max(initial=0), 0.002
    yield "total", abs(cumulative[-1] - 1), 0.01
    yield "cdf", np.abs(at(kde.cdf, line.ends) - cumulative).max(), 0.01
    if line.kind is Integers:
        middles = cumulative - line.masses[:, 0] / 2
        misplaced = at(kde.quantile, middles.clip(0, 1)) != line.ends
        yield "quantile", line.masses[misplaced].max(initial=0), 0.01
    elif line.kind is not Categories:
        yield (
            "quantile",
            np.maximum(_LEVELS[1:] - cumulative, cumulative - jumps - _LEVELS[1:]).max(),
            0.01,
        )
    drawn = np.searchsorted(np.sort(_draws(kde)), line.ends, "right") / DRAWS
    yield "draws", np.abs(drawn - cumulative).max(), 0.03


def _far_tails(line, reach):
    """Return nodes and masses beyond a line's cells, out to its bounds or a thousand `reach`es.

    They hold next to no mass, but may hold half of the variance.
    """
    ends, (bounds,) = at(line.kde.quantile, _LEVELS[[0, -1]]), line.kde.precise_bounds()
    spans = np.clip(bounds - ends, -1000 * reach, 1000 * reach)
    edges = ends[:, None] + spans[:, None] * np.append(0, np.geomspace(1e-9, 1, 255))
    halves = np.diff(edges)[..., None] / 2
    nodes = (edges[:, :-1, None] + halves * (1 + _NODES)).ravel()
    return nodes, np.abs(halves * _WEIGHTS).ravel() * at(line.kde.pdf, _off_atoms(line.kde, nodes))


def moments(line, values):
    """`mean` and `cov` agree with the sums."""
    if line.kind is Categories:
        return
    x, masses = np.hstack([(line.nodes.ravel(), line.masses.ravel()), line.atoms])
    if line.kind is tuple:
        x, masses = np.hstack([(x, masses), _far_tails(line, np.ptp(values))])
    shares = masses / masses.sum()
    mean = shares @ x
    if line.kind is Periodic:
        period, fitted = np.ptp(_ask(line.kde.precise_bounds)), _ask(line.kde.mean)[0]
        angles = 2 * np.pi * (x - fitted) / period
        mean = fitted + np.angle(shares @ np.exp(1j * angles)) * period / (2 * np.pi)
        x = (x - mean + period / 2) % period - period / 2 + mean
    # A conditional may lie wholly on one point mass.
    least = 1e-3 * np.ptp(values) * (line.atoms[1].sum() > 0.999)
    spread = np.hypot(np.sqrt(shares @ (x - mean) ** 2), least)
    yield "mean", abs(_ask(line.kde.mean)[0] - mean) / spread, 0.05
    yield "deviation", abs(np.hypot(np.sqrt(_ask(line.kde.cov)[0, 0]), least) / spread - 1), 0.1


def peaks(line):
    """`hdr` holds its mass where `pdf` is highest, and `modes` begins with the highest peak."""
    kde, x, masses = line.kde, line.nodes.ravel(), line.masses.ravel()
    heights = line.heights.ravel()
    first = at(kde.pdf, _off_atoms(kde, _ask(kde.modes)))[0]
    yield "modes", masses[~(heights < np.exp(_AS_HIGH) * first)].sum(), _ABOVE_THE_MODE
    if line.kind is Categories:
        return
    starts, ends = _ask(kde.hdr, 0.9).T[..., None]

    def is_inside(x):
        pieces = np.where(starts > ends, (x >= starts) | (x <= ends), (x >= starts) & (x <= ends))
        return pieces.any(axis=0)

    inside, order, atoms = (
        is_inside(x),
        np.argsort(-heights),
        line.atoms[1][is_inside(line.atoms[0])],
    )
    held, wanted = masses[inside].sum(), 0.9 - atoms.sum()
    # A whole number or a point mass is in the region with all of its mass.
    spare = masses[inside].min() if line.kind is Integers else atoms.min() if wanted < 0 else 0
    yield "hdr's mass", max(wanted - held, held - spare - wanted), 0.015
    yield "hdr's point masses", (line.atoms[1].sum() - atoms.sum()) * (wanted > 0), 1e-6
    level = heights[order][np.searchsorted(masses[order].cumsum(), min(held, masses.sum() - 1e-9))]
    yield (
        "hdr's level",
        masses[np.where(inside, heights < 0.9 * level, heights > 1.1 * level)].sum(),
        0.015,
    )


def slices(kde, draws, first, given):
    """The density is a marginal times its conditional, and its draws agree with its `cdf`."""
    value, (atoms, probabilities) = draws[0, 0], given.atoms
    along = np.append(_off_atoms(given.kde, given.nodes.ravel()), atoms)
    lengths = np.append(given.lengths, np.ones_like(atoms))
    product = np.append(given.heights, probabilities) * at(first.kde.pdf, [value])
    gaps = (
        np.abs(at(kde.pdf, np.column_stack([np.full(along.size, value), along])) - product)
        @ lengths
    )
    yield "product", gaps / (product @ lengths), 0.05
    counted = (draws <= draws[:64, None]).all(axis=-1).mean(axis=-1)
    yield "joint cdf", np.abs(_ask(kde.cdf, draws[:64]) - counted).max(), 0.02


def highest(kde, draws):
    """Few draws are higher than the mode, of those that share its point masses."""
    mode, (_, probabilities) = _ask(kde.mode)[None], np.asarray(kde.point_masses)
    pinned = probabilities[:, 0] > 1 - probabilities.sum(axis=1)
    alike = np.where(pinned, draws == mode, ~_on_atoms(kde, draws)).all(axis=1)
    mode = np.where(pinned, mode, _off_atoms(kde, mode))
    heights = at(kde.logpdf, np.vstack([mode, draws[alike][: _POINTS - 1]]))
    yield "mode", np.mean(~(heights < heights[0] + _AS_HIGH)), _ABOVE_THE_MODE


def _moved(case, scale, shift):
    """Return the case with its first axis moved, or None if that is of a kind that cannot be."""
    support, rows = case.supports[0], case.rows.astype(float)
    if isinstance(support, Categories) or (isinstance(support, Integers) and abs(scale) != 1):
        return None
    ends = support if isinstance(support, tuple) else (support.lower, support.upper)
    ends = [None if end is None else scale * end + shift for end in ends][:: int(np.sign(scale))]
    rows[:, 0] = scale * rows[:, 0] + shift
    support = tuple(ends) if isinstance(support, tuple) else type(support)(*ends)
    if isinstance(width := case.options.get("bandwidth"), jaxkde.Width):
        # A width is in the data's units, and so is rescaled with them.
        own = jaxkde.Width(width.w * np.array([abs(scale), 1]))
        case = case._replace(options={**case.options, "bandwidth": own})
    return case._replace(rows=rows, supports=[support, *case.supports[1:]])


def symmetries(case, kde, draws):
    """Mirroring, shifting or rescaling an axis changes nothing else.

    A mixture is cut in an order that a mirror reverses, and a count of copies may round the other
    way. So a mirror changes a warped fit by as much as other rows would.
    """
    x, span = draws[~_on_atoms(kde, draws)[:, 0]][:_POINTS], np.ptp(case.rows[:, 0])
    shift = 10 * (round(span) if isinstance(case.supports[0], Integers) else float(span))
    for name, scale, offset, most in [
        ("mirror", -1, 0, 0.15),
        ("shift", 1, shift, 0.05),
        ("rescale", 1 / 3, 0, 0.05),
    ]:
        if (other := _moved(case, scale, offset)) is not None:
            points = np.column_stack([scale * x[:, 0] + offset, x[:, 1:]])
            logs = at(other.fit().logpdf, points) + np.log(abs(scale))
            yield name, np.median(np.abs(logs - at(kde.logpdf, x))), most


def _distance(values, draws):
    """Kolmogorov's, between the values. One that many rows share may spread to either side."""
    places, counts = np.unique(values, return_counts=True)
    shares = counts / len(values)
    fitted = np.searchsorted(np.sort(draws), places[:-1] + np.diff(places) / 2) / len(draws)
    return np.max(np.abs(fitted - shares.cumsum()[:-1]) - np.maximum(shares[:-1], shares[1:]))


def _rank_gap(rows, draws):
    """Equal values may have been kept equal, or parted at random."""
    parted = stats.rankdata(rows, "min", axis=0) + np.random.default_rng(0).random(rows.shape)
    kept, broken, found = (stats.spearmanr(x)[0] for x in (rows, parted, draws))
    return max(min(kept, broken) - found, found - max(kept, broken))


def own_rows(case, kde, draws):
    """A default fit agrees with its rows. The limits are for 1,200, and widen for fewer."""
    rows, slack = case.rows, max(1200 / len(case.rows), 1) ** 0.5
    numbers = [k for k, own in enumerate(case.supports) if isinstance(own, tuple | Integers)]
    low, high = rows.min(axis=0), rows.max(axis=0)
    beyond = (draws < 2 * low - high) | (draws > 2 * high - low)
    yield "stray draws", beyond[:, numbers].any(axis=1).mean(), 0.003 * slack**2
    for axis, (own, drawn) in enumerate(zip(rows.T.astype(kde.adjust.dtype), draws.T, strict=True)):
        gaps = [np.mean(own == x) - np.mean(drawn == x) for x in _atoms(kde, axis)[0]]
        # The fit may be 0.01 out, and the draws four standard errors.
        yield (
            f"rows' point masses on axis {axis}",
            np.abs(gaps).max(initial=0),
            0.01 + 2 / DRAWS**0.5,
        )
    yield "rows' cdf", max(map(_distance, rows.T, draws.T)), 0.06 * slack
    if not any(isinstance(own, Categories) for own in case.supports):
        gaps = np.abs(_ask(kde.mean) - rows.mean(axis=0)) / rows.std(axis=0)
        yield "rows' mean", gaps[numbers].max(initial=0), 0.2 * slack
    if kde.warp == "joint" and len(numbers) > 1:
        gaps = (_rank_gap(rows[:, pair], draws[:, pair]) for pair in combinations(numbers, 2))
        yield "rank correlation", max(gaps), 0.08 * slack
    if case.held_out is not None:
        below_zero = ((case.held_out < 0) & (kde.precise_bounds()[:, 0] == 0)).any(axis=1)
        yield "impossible rows", np.isinf(at(kde.logpdf, case.held_out)[~below_zero]).sum(), 0


def pipelines(case, kde, draws):
    """`given` is `condition`, no row gains by being left out, and a histogram has all the rows."""
    many, one = kde.given({0: draws[:16, 0]}), kde.condition({0: draws[0, 0]})
    gap = _ask(many.logpdf, draws[:16, 1])[0] - at(one.logpdf, draws[:1, 1])[0]
    yield "given's density", abs(gap), 0.05
    if isinstance(case.supports[1], tuple | Periodic):
        levels = np.array([0.1, 0.5, 0.9])
        found = _ask(many.quantile, levels)[0]
        reached, jumps = at(one.cdf, found), at(one.pdf, found) * _on_atoms(one, found)[:, 0]
        yield (
            "given's quantiles",
            np.maximum(levels - reached, reached - jumps - levels).max(),
            0.01,
        )
    gains = at(kde.logpdf, kde.fitted_rows()[0]) - _ask(kde.loo_logpdf)
    yield "left out", -gains.mean(), 0.01
    if isinstance(case.supports[0], tuple):
        values = case.rows[:, 0]
        edges = np.linspace(values.min(), values.max(), 9)
        contents = np.asarray(jaxkde.histogram(values, edges, bandwidth=0.01))
        yield "histogram's total", abs(contents.sum() / len(values) - 1), 1e-4


def uniforms(case, kde):
    """`to_uniform` undoes `from_uniform`, also across gaps and from far in a tail."""
    if all(isinstance(support, tuple) for support in case.supports):
        u = np.random.default_rng(0).random((512, 2))
        x = _ask(kde.from_uniform, u)
        # A point mass has a whole range of uniforms.
        kept = ~_on_atoms(kde, x).any(axis=1)
        yield "uniforms", np.abs(_ask(kde.to_uniform, x) - u)[kept].max(), 0.01


GROUPS = "rows", "sums", "peaks", "symmetries", "pipelines"


def _figures(case, kde, groups):
    draws = _draws(kde)
    if "rows" in groups:
        yield from own_rows(case, kde, draws)
    if "sums" in groups:
        lines = {
            "marginal": Line.of(kde.marginal(0)),
            "conditional": Line.of(kde.condition({0: draws[0, 0]})),
        }
        for values, (name, line) in zip(case.rows.T, lines.items(), strict=True):
            laws = [
                *sums(line),
                *moments(line, values),
                *(peaks(line) if "peaks" in groups else ()),
            ]
            yield from ((f"{name}'s {law}", *figures) for law, *figures in laws)
        yield from slices(kde, draws, *lines.values())
    if "peaks" in groups:
        yield from highest(kde, draws)
    if "symmetries" in groups:
        yield from symmetries(case, kde, draws)
    if "pipelines" in groups:
        yield from pipelines(case, kde, draws)
        yield from uniforms(case, kde)


def broken(case, groups=GROUPS):
    """Return the laws of these groups that a fit breaks, and whether it warned.

    Any but those against its rows need two columns. A figure that is NaN breaks its law.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxkde.KDEWarning)
        kde = case.fit()
        warned = bool(caught)
        figures = list(_figures(case, kde, groups))
    return {law: round(float(x), 4) for law, x, most in figures if not x <= most}, warned
