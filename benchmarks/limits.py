"""Time and peak memory at a usual size and at ten times that, for each thing that has a limit."""

import subprocess
import sys

_START = """
import resource, sys, time, warnings, jax, numpy as np, jaxkde
warnings.simplefilter("ignore")
size, rng, key = {size}, np.random.default_rng(0), jax.random.key(0)
rows, edges = rng.beta(2, 4, (2000, 2)), lambda count: np.linspace(0, 1, count + 1)
kde = jaxkde.fit(rows, (0, 1), bandwidth=0.01)

def labels(warp):
    data = np.column_stack([rng.integers(size, size=2000), rows])
    return jaxkde.fit(data, [jaxkde.Categories(range(size)), (0, 1), (0, 1)], warp=warp)

for _ in range(2):
    start = time.perf_counter()
    jax.block_until_ready({work})
unit = 1 if sys.platform == "darwin" else 1024
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
print(f"{{time.perf_counter() - start:.2f}} s, {{peak / 1e9:.1f}} GB", end="")
"""
JOBS = {
    "axes of a kernel sum": (3, "jaxkde.fit(rng.beta(2, 4, (2000, size)), (0, 1), warp=None)"),
    "draws": (10**6, "kde.sample(key, size)"),
    "nodes of a grid": (10**6, "kde.grid_at([edges(1000), edges(size // 1000)])"),
    "bins of a histogram": (
        10**5,
        "jaxkde.histogram(rows, [edges(100), edges(size // 100)], bandwidth=0.01)",
    ),
    "labels, beside two columns": (6500, "labels(None)"),
    "the same in a joint fit": (6500, "labels('joint')"),
    "the total of 100 `counts`": (
        10**7,
        "jaxkde.fit(rows[:100], (0, 1), counts=np.full(100, size // 100))",
    ),
}

if __name__ == "__main__":
    print("\n| what grows | a usual size | there | at ten times that |\n" + "|---" * 4 + "|")
    for name, (usual, work) in JOBS.items():
        scripts = (_START.format(size=size, work=work) for size in (usual, 10 * usual))
        cells = [subprocess.check_output([sys.executable, "-c", x], text=True) for x in scripts]
        print(f"| {name} | {usual:,} | {' | '.join(cells)} |", flush=True)
