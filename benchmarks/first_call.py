"""A whole new process, first and then again with its programs kept, beside JAX's gaussian_kde."""

import os
import statistics
import subprocess
import sys
import tempfile
import time

DATASETS = os.path.join(os.path.dirname(__file__), "..", "jaxkde", "datasets")
START = "import jax, numpy as np; rng = np.random.default_rng(0)\n"
OURS = "import jaxkde; fit = lambda x, h='auto': jaxkde.fit(x, (0, 1), bandwidth=h, warp=None)\n"
THEIRS = "from jax.scipy.stats import gaussian_kde\n"
DATA = "x, p = rng.beta(2, 4, ({rows}, {d})), rng.beta(2, 4, (200, {d}))\n"
GROUPS = """
p, key = rng.beta(2, 4, 200), jax.random.key(0)
for n in rng.permutation(np.geomspace(30, 3000, 25).astype(int)).tolist():
    x = rng.beta(2, 4, n)
    jax.block_until_ready({work})
"""
CHOLESTEROL = (
    "x = np.genfromtxt({path!r}, delimiter=',', names=True)['cholesterol']; "
    "key = jax.random.key(0)\n"
)


def seconds(script, cache="off"):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment["JAXKDE_CACHE_DIR"] = cache
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", script], check=True, env=environment)
    return time.perf_counter() - start


def first_and_again(label, ours, theirs, repeats):
    """Print a row: ours with an empty cache and with the one that it filled, and then theirs."""

    def turn():
        with tempfile.TemporaryDirectory() as cache:
            return seconds(ours, cache), seconds(ours, cache), seconds(theirs)

    turns = [turn() for _ in range(repeats)]
    first, again, other = map(statistics.median, zip(*turns, strict=True))
    times = f"{first:.1f} s | {again:.1f} s | {other:.1f} s"
    print(f"| {label} | {times} | {first / other:.2f} | {again / other:.2f} |", flush=True)


def start_table(what, peer):
    print(
        f"\n| {what} | first | again | {peer} | ratio, first | ratio, again |\n" + "|---" * 6 + "|"
    )


def race(label, ours, theirs, repeats=3):
    first_and_again(label, START + OURS + ours, START + THEIRS + theirs, repeats)


def one_fit(bandwidth, rows, d):
    data = DATA.format(rows=rows, d=d)
    race(
        f'"{bandwidth}", n = {rows:,}, d = {d}',
        data + f"fit(x, {bandwidth!r}).pdf(p).block_until_ready()",
        data + "gaussian_kde(x.T).pdf(p.T).block_until_ready()",
    )


def warped(warp, columns):
    """On real draws, which leave the kernels something to do."""
    path = os.path.join(DATASETS, "garch.csv")
    data = f"x = np.loadtxt({path!r}, delimiter=',', skiprows=1)[:, {-columns}:]\n"
    data += "x, p = x[:2000], x[-200:]\n"
    bounds = [(None, None), (0, None), (0, 1), (0, 1)][-columns:]
    race(
        f'warp="{warp}", n = 2,000, d = {columns}',
        data + f"jaxkde.fit(x, {bounds}, warp={warp!r}).pdf(p).block_until_ready()",
        data + "gaussian_kde(x.T).pdf(p.T).block_until_ready()",
    )


def readme():
    path = os.path.join(DATASETS, "cholesterol.csv")
    data = CHOLESTEROL.format(path=path)
    ours = "k = jaxkde.fit(x, (1, 2)); jax.block_until_ready((k.pdf(1.6), {}))"
    theirs = "k = gaussian_kde(x); jax.block_until_ready((k.pdf(1.6), {}))"
    race("cholesterol: `pdf`", data + ours.format(""), data + theirs.format(""))
    race(
        "cholesterol: `pdf`, `cdf`, draws, and for us `quantile`",
        data + ours.format("k.cdf(1.6), k.quantile(0.9), k.sample(key, 1000)"),
        data + theirs.format("k.integrate_box_1d(1.0, 1.6), k.resample(key, (1000,))"),
    )


def groups():
    ours = "((k := fit(x)).pdf(p), k.cdf(p), k.sample(key, n))"
    theirs = (
        "((k := gaussian_kde(x)).pdf(p), jax.vmap(k.integrate_box_1d, (None, 0))(0.0, p), "
        "k.resample(key, (n,)))"
    )
    label = "25 groups of 30 to 3,000: `pdf`, `cdf`, n draws"
    race(label, GROUPS.format(work=ours), GROUPS.format(work=theirs), repeats=1)


QUERIES = """
import time
x, p, key = rng.beta(2, 4, (2000, 2)), rng.beta(2, 4, (512, 2)), jax.random.key(0)
k = fit(x)
line = k.marginal(0)
for query in {queries!r}:
    times = []
    for _ in range(2):
        start = time.perf_counter()
        jax.block_until_ready(eval(query))
        times.append(time.perf_counter() - start)
    print(f"| `{{query}}` | {{times[0]:.1f}} s | {{1000 * times[1]:.0f}} ms |", flush=True)
"""


def queries():
    """One after another, on a default fit of 2,000 rows and two axes, with 512 points."""
    calls = "pdf(p) cdf(p) sample(key,512) mean() mode() modes() entropy() density_level(0.9)"
    calls += " to_uniform(p) from_uniform(p) confidence_interval(p)"
    every = [f"k.{x}" for x in calls.split()] + ["line.hdi()", "line.hdr()"]
    print(f"\n{queries.__doc__}\n\n| query | first call | warm |\n|---|---|---|", flush=True)
    seconds(START + OURS + QUERIES.format(queries=every))


if __name__ == "__main__":
    print(f"\n{__doc__}")
    start_table("work", "JAX")
    for case in [(500, 1), (500, 2), (5000, 5), (1_000_000, 1), (1_000_000, 2)]:
        one_fit("auto", *case)
    one_fit("ucv", 500, 2)
    one_fit("bayes", 500, 2)
    warped("margins", 2)
    warped("joint", 4)
    readme()
    groups()
    queries()
