"""Compare a GPU's results with the CPU's. Exits with 1 if they differ, or if there is no GPU."""

import sys

import jax
import numpy as np

import jaxkde
from benchmarks.accelerator import FITS

# Well above float32's rounding, and a subsample's noise; far below a wrong result.
TOLERANCE = 0.02


def answers(device, rows, dimension, options):
    rng = np.random.default_rng(0)
    with jax.default_device(device):
        data, x = (jax.device_put(rng.beta(2, 4, (n, dimension)).astype("f")) for n in (rows, 200))
        kde = jaxkde.fit(data, (0, 1), **options)
        slopes = jax.jit(jax.grad(lambda points: kde.pdf(points).sum()))(x)
        draws = kde.sample(jax.random.key(0), 100_000)
        results = kde.pdf(x), kde.cdf(x), kde.mean(), slopes, draws.std(axis=0)
        return jax.device_get(results)


def difference(found, expected):
    pairs = zip(found, expected, strict=True)
    return np.max([np.abs(a - b).mean() / np.abs(b).mean() for a, b in pairs])


def compare(device, cases):
    """Whether every case agrees with the first CPU."""
    print("| fit | n | d | from the CPU | between two runs |\n|---|---|---|---|---|")
    agrees = True
    for name, rows, dimension in cases:
        expected, found, again = (
            answers(each, rows, dimension, FITS[name])
            for each in (jax.devices("cpu")[0], device, device)
        )
        errors = difference(found, expected), difference(again, found)
        agrees &= all(error < TOLERANCE for error in errors)
        print(
            f"| {name} | {rows:,} | {dimension} | {errors[0]:.1e} | {errors[1]:.1e} |", flush=True
        )
    return agrees


def main():
    if jax.default_backend() != "gpu":
        sys.exit('JAX finds no GPU. With an NVIDIA one, run: .venv/bin/pip install "jax[cuda13]"')
    cases = [(name, 5000, dimension) for name in FITS for dimension in (1, 4)]
    cases += [(name, 10**6, 2) for name in ("default", "joint")]
    if not compare(jax.devices()[0], cases):
        sys.exit(f"Some results differ by more than {TOLERANCE}.")


if __name__ == "__main__":
    main()
