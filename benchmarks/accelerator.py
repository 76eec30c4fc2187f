"""What a CPU can count of an accelerator's work: an eager fit's waits, and each device's memory."""

import sys
from unittest import mock

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxkde

FITS = {
    "exact": {"bandwidth": 0.01, "method": "exact"},
    "exact, Bayes": {"bandwidth": "bayes", "method": "exact"},
    "default": {},
    "margins": {"warp": "margins"},
    "joint": {"warp": "joint"},
}


def waits(rows, dimension, warp=None):
    """How often an eager fit asks for a result that it has not yet seen."""
    data = jax.device_put(np.random.default_rng(0).beta(2, 4, (rows, dimension)).astype("f"))
    with mock.patch.object(jax, "device_get", wraps=jax.device_get) as fetch:
        jaxkde.fit(data, (0, 1), warp=warp)
    seen, count = set(), 0
    for call in fetch.call_args_list:
        arrays = {id(x) for x in jax.tree.leaves(call.args) if isinstance(x, jax.Array)}
        count, seen = count + bool(arrays - seen), seen | arrays
    return count


def memory(name, devices, rows=2**25, gradient=False, axes=AxisType.Auto):
    """One device's arguments and temporaries for a fit and 100 densities, over the data's size."""

    def score(data):
        return jaxkde.fit(data, (0, 1), **FITS[name]).logpdf(np.full((100, 2), 0.3)).sum()

    mesh = jax.make_mesh((devices,), ("rows",), axis_types=(axes,))
    sharding = NamedSharding(mesh, PartitionSpec("rows")) if devices > 1 else None
    data = jax.ShapeDtypeStruct((rows, 2), np.float32, sharding=sharding)
    used = jax.jit(jax.grad(score) if gradient else score).lower(data).compile().memory_analysis()
    return (used.argument_size_in_bytes + used.temp_size_in_bytes) / (8 * rows)


def main():
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 8)
    print("\n| an eager fit | waits |\n|---|---|")
    for rows, dimension, warp in [(10**6, 1, None), (10**6, 2, None), (10**6, 2, "joint")]:
        print(f"| {warp or 'default'}, d = {dimension} | {waits(rows, dimension, warp)} |")
    print("\n| fit | one device | each of eight | ratio |\n|---|---|---|---|")
    for name, gradient in [(name, False) for name in FITS] + [("exact", True), ("default", True)]:
        one, each = (memory(name, devices, gradient=gradient) for devices in (1, 8))
        label = name + ", with its gradient" * gradient
        print(f"| {label} | {one:.1f} | {each:.1f} | {each / one:.2f} |")
        sys.stdout.flush()


if __name__ == "__main__":
    main()
