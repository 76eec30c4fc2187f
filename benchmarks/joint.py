"""The joint fit on real data: held-out likelihood, a warm fit, and a new user's whole visit."""

import tempfile
from functools import partial

import jax
import numpy as np
from scipy import stats
from sklearn.mixture import GaussianMixture

import jaxkde
from benchmarks import first_call, peers, posteriors
from benchmarks.gaussian_mixture import best_mixture, mixture_logpdf, unbounded
from benchmarks.timing import race, start_table

# The vine and the flow are spared the rows that they score below this.
_HOPELESS = -200

DATA = """
import io, matplotlib, numpy as np
matplotlib.use("agg")
data, bounds = dict(np.load({path!r})), {bounds!r}
"""
OUR_VISIT = """
import jax, jaxkde
kde = jaxkde.fit(data, bounds, warp="joint")
intervals = [kde.marginal(name).hdi(0.9) for name in data]
jaxkde.plot.corner(kde)[0, 0].figure.savefig(io.BytesIO())
name = list(data)[1]
given = kde.condition({name: np.median(data[name])})
answers = kde.mean(), kde.cov(), kde.mode(), kde.sample(jax.random.key(0), 1000), given.mean()
jax.block_until_ready((intervals, answers))
"""
GETDIST_VISIT = """
import getdist, getdist.plots, logging
getdist.chains.print_load_details = False; logging.disable()
rows, ranges = np.column_stack([*data.values()]), dict(zip(data, bounds))
samples = getdist.MCSamples(samples=rows, names=list(data), ranges=ranges)
samples.getMargeStats()
plotter = getdist.plots.get_subplot_plotter()
plotter.triangle_plot(samples, filled=True)
plotter.fig.savefig(io.BytesIO())
"""


def held_out():
    print("\n| data | axes | SciPy | vine | Gaussian mixture | flow | ours |")
    print("|---|---|---|---|---|---|---|")
    for name in posteriors.KNOWN_BOUNDS:
        data, new, bounds = posteriors.load_open(name)
        vine, flow = (f(data, bounds, new) for f in (peers.vine_logpdf, peers.flow_logpdf))
        scores = [
            stats.gaussian_kde(data.T).logpdf(new.T),
            vine[vine > _HOPELESS],
            mixture_logpdf(data, bounds, new),
            flow[flow > _HOPELESS],
            jaxkde.fit(data, bounds, warp="joint").logpdf(new),
        ]
        cells = " | ".join(f"{np.mean(x):.3f}" for x in scores)
        print(f"| {name} | {len(bounds)} | {cells} |", flush=True)


def blobs(rows=1_000_000):
    print("\n| clusters | their width | nats lost to the truth |\n|---|---|---|")
    for count, width in [(200, 0.01), (400, 0.008)]:
        rng = np.random.default_rng(0)
        centres = rng.uniform(0.05, 0.95, (count, 2))
        data, new = (rng.normal(rng.choice(centres, n), width) for n in (rows, 4000))
        truth = stats.norm.pdf(new[:, None], centres, width).prod(axis=-1).mean(axis=-1)
        lost = np.log(truth) - jaxkde.fit(data, (0, 1), warp="joint").logpdf(new)
        print(f"| {count} | {width} | {lost.mean():.3f} |", flush=True)


def warm():
    start_table("Warm, on 2,000 rows")
    for name in ("garch", "eight_groups"):
        data, _, bounds = posteriors.load_open(name)
        search = partial(best_mixture, unbounded(data, bounds)(data)[0])
        ours = partial(jaxkde.fit, data, bounds, warp="joint")
        race(f"a fit on {len(bounds)} axes", ours, "scikit-learn", search)
        of_eight = partial(GaussianMixture(8, random_state=0).fit, data)
        race(f"a fit on {len(bounds)} axes", ours, "its mixture of 8", of_eight)
    data, _, bounds = posteriors.load_open("garch")
    kde, values = jaxkde.fit(data, bounds, warp="joint"), np.linspace(0.2, 0.9, 200)
    means = jax.jit(jax.vmap(lambda value: kde.condition({2: value}).mean()))
    race("200 conditional means, in one `vmap`", partial(means, values))


def visits():
    first_call.start_table("a whole visit", "getdist")
    for name, axes in [("garch", 4), ("eight_groups", 10)]:
        (table, _), bounds = posteriors.tables(name), posteriors.load_open(name)[2]
        with tempfile.TemporaryDirectory() as folder:
            path = f"{folder}/draws.npz"
            np.savez(path, **dict(list(table.items())[:axes]))
            start = DATA.format(path=path, bounds=bounds[:axes])
            first_call.first_and_again(f"{axes} axes", start + OUR_VISIT, start + GETDIST_VISIT, 1)


if __name__ == "__main__":
    held_out()
    blobs()
    warm()
    visits()
