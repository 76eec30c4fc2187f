"""Compile for an H100 without one, and count what the programs ask of it. These are not times.

It needs JAX's CUDA plugin, but no card. It exits with 1 if a count is over its limit.
"""

import re
import sys
from functools import cache, partial

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxkde
from benchmarks import hlo, shapes
from benchmarks.pair_sums import PAIR_SUMS, ROWS

# What the compiler would otherwise ask of the card: NVIDIA's figures for the H100 SXM.
H100 = {
    "cuda_compute_capability": "{ major: 9 }",
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
}
_PLATFORM = """platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info { major: 9 minor: 7 } runtime_version { major: 12 minor: 8 }"""
# A joint fit of so many rows has the most components, and no kernels.
MIXTURE_ROWS = 16_384
_COLUMNS = ["launches", "waits", "peak memory"]


@cache
def _on_the_card():
    device = " ".join(f"{name}: {value}" for name, value in H100.items())
    target = f"gpu_device_info {{ {device} }} {_PLATFORM}"
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return NamedSharding(Mesh(np.array(topology.devices), "card"), PartitionSpec())


def floats(*shape):
    return jax.ShapeDtypeStruct(shape, np.float32)


class Program:
    """A function, compiled for the H100 and for arguments of these shapes."""

    def __init__(self, function, *arguments):
        placed = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=_on_the_card()), arguments
        )
        compiled = jax.jit(function).lower(*placed).compile()
        self.text, used = compiled.as_text(), compiled.memory_analysis()
        self.memory = (
            used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes
        )
        # The branch that moves the most need not be the one that launches the most.
        self.bytes = hlo.count(self.text, max, "bytes").total("bytes")
        busiest = hlo.count(self.text, max, "launches")
        self.launches, self.waits = busiest.total("launches"), busiest.waits

    def cells(self, pairs):
        memory = f"{self.memory / 1e9:.2f} GB"
        return [f"{self.bytes / pairs:.2f}", f"{self.launches:,}", self.waits, memory]


def start_table(title, *columns):
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")


def print_row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def pair_sums():
    """Print the counts of each sum, and return those that are over their limits."""
    title = f"{ROWS:,} rows and points, with the fit, by the worst branch of each conditional"
    start_table(title, "work", "d", "bytes a pair", *_COLUMNS, "JAX's KDE: the same four")
    over = []
    for name, work in PAIR_SUMS.items():
        for dimension in work.dimensions:
            rows = floats(ROWS, dimension)
            ours = Program(work.ours, rows, rows)
            peer = Program(work.peer, rows, rows).cells(ROWS**2) if work.peer else []
            print_row(name, dimension, *ours.cells(ROWS**2), "; ".join(map(str, peer)))
            most_bytes, most_launches = work.limits or (np.inf, np.inf)
            if ours.bytes > most_bytes * ROWS**2 or ours.launches > most_launches:
                over.append(f"{name}, d = {dimension}")
    return over


def _given(kde, x):
    return kde.given({k: x[:, k] for k in range(1, x.shape[1])})


# With the most bytes that each may move for a point and a component, without point masses.
# A conditional has its own weight and mean for each, which every step of a search reads again.
OF_A_MIXTURE = {
    "`logpdf`": (jaxkde.KDE.logpdf, 5),
    "`given`, `logpdf`": (lambda kde, x: _given(kde, x).logpdf(x[:, 0]), 10),
    "`given`, `cdf`": (lambda kde, x: _given(kde, x).cdf(x[:, 0]), np.inf),
    "`given`, a quantile": (lambda kde, x: _given(kde, x).quantile(0.5), np.inf),
}


def mixtures():
    """Print the counts of a joint fit's queries, and return those that are over their limits."""
    title, over = f"A joint fit's answers at {10 * ROWS:,} points", []
    start_table(title, "work", "d", "point masses", "components", "bytes a pair", *_COLUMNS)
    for dimension, masses in [(2, None), (10, None), (2, "auto")]:
        joint = partial(jaxkde.fit, bounds=(0, 1), warp="joint", point_masses=masses)
        kde = jax.eval_shape(joint, floats(MIXTURE_ROWS, dimension))
        components = kde._state.model.mixture.gaussians.weights.size
        for name, (ask, most) in list(OF_A_MIXTURE.items())[: 1 if masses else None]:
            program, pairs = Program(ask, kde, floats(10 * ROWS, dimension)), components * 10 * ROWS
            print_row(name, dimension, masses, components, *program.cells(pairs))
            if masses is None and program.bytes > most * pairs:
                over.append(f"a joint fit's {name}, d = {dimension}")
    return over


def joint_fit(rows=10**8):
    data = floats(rows, 2)
    program = Program(jaxkde.fit, data)
    counts = hlo.count(program.text, min)
    title = f"A joint fit of {rows:,} x 2 rows, if it needs no kernels"
    start_table(title, "bytes, over the data's", *_COLUMNS)
    moved, memory = counts.total("bytes") / (4 * data.size), f"{program.memory / 1e9:.1f} GB"
    print_row(f"{moved:.0f}", f"{counts.total('launches'):,}", counts.waits, memory)


def _step(kernel):
    """Return the step of a fit that a kernel belongs to: the outermost of our own programs."""
    names = re.findall(r"jit\((\w+)\)", kernel.source)
    return names[1] if len(names) > 1 else "others"


def large_fit(rows=10**8):
    """A fit that passes its checks takes the branches that move the least."""
    data = floats(rows, 2)
    program = Program(lambda data: jaxkde.fit(data, (0, 1)), data)
    counts, size = hlo.count(program.text, min), 4 * data.size
    title = f"A default fit of {rows:,} x 2 rows, if its checks pass"
    start_table(title, "step", "bytes, over the data's", "atomic additions a row", "launches")
    steps = {}
    for kernel in counts.kernels:
        steps.setdefault(_step(kernel), hlo.Counts()).kernels.append(kernel)
    largest = sorted(steps.items(), key=lambda step: -step[1].total("bytes"))[:8]
    for name, step in [*largest, ("**all**", counts)]:
        moved, atomics = step.total("bytes") / size, step.total("atomics") / rows
        print_row(name, f"{moved:.1f}", f"{atomics:.1f}", f"{step.total('launches'):,}")
    print(f"\nIt waits {counts.waits} times, and its peak memory is {program.memory / 1e9:.1f} GB.")
    search = steps["_search_subsample"]
    print(
        f"Its likelihood search, counted as {hlo.SEARCH_STEPS} steps, moves "
        f"{search.total('bytes') / 1e9:.2f} GB in {search.total('launches'):,} launches."
    )


def flights():
    """Return whether the default's worst branch, which is to sum all pairs, stores none of them."""
    data = floats(*shapes.flights()[0].shape)
    program, rows = (
        Program(lambda data: jaxkde.fit(data, warp=None).logpdf(data), data),
        data.shape[0],
    )
    title = "A default fit of the flights' delays, and `logpdf` at each, by the worst branches"
    start_table(title, "bytes a pair", *_COLUMNS, "largest array, in numbers a row")
    print_row(*program.cells(rows**2), f"{hlo.count(program.text).largest / rows:.0f}")
    return program.bytes <= PAIR_SUMS["`logpdf`"].limits[0] * rows**2


def main():
    jax.config.update("jax_platforms", "cpu")
    print(f"Compiled for an H100 by JAX {jax.__version__}, and counted")
    over = pair_sums() + mixtures()
    large_fit()
    joint_fit()
    if not flights():
        over.append("the flights")
    if over:
        sys.exit(f"These are over their limits: {'; '.join(over)}.")


if __name__ == "__main__":
    main()
