"""A call beyond a limit is refused at once, and a real lack of memory can be caught."""

import math
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import stats

import jaxkde

ROWS = np.random.default_rng(0).uniform(0.1, 0.9, (20, 3))
SHORT_OF_MEMORY = """
import resource, jax, jaxkde
kde = jaxkde.fit([0.2, 0.5], (0, 1), bandwidth=0.05)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**32, used + 2**32))
try:
    kde.sample(jax.random.key(0), 2 * 10**9)
except (MemoryError, jax.errors.JaxRuntimeError) as error:
    print("caught:", error)
"""


@pytest.mark.parametrize(
    "ask",
    [
        lambda kde: kde.grid(1200),
        lambda kde: kde.grid_at([np.linspace(0, 1, 1200)] * 3),
        lambda _: jaxkde.histogram(ROWS, [np.linspace(0, 1, 2001)] * 3, bandwidth=0.05),
    ],
)
def test_too_many_nodes_or_bins(ask):
    with pytest.raises(ValueError, match="the limit is 268,435,456"):
        ask(jaxkde.fit(ROWS, (0, 1), bandwidth=0.05))


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux keeps to such a cap.")
def test_a_lack_of_memory_is_an_exception():
    output = subprocess.check_output([sys.executable, "-c", SHORT_OF_MEMORY], text=True)
    assert output.startswith("caught:") and "memory" in output.lower()


def test_too_many_labels():
    with pytest.raises(ValueError, match="at most 65,536 labels"):
        jaxkde.Categories(range(10**12))


@pytest.mark.parametrize(("warp", "bandwidth"), [(None, "bayes"), ("margins", 0.05)])
def test_no_array_has_a_number_for_each_label_and_row(warp, bandwidth):
    labels, rows = 2**13, 3000

    def answers(data):
        supports = [jaxkde.Categories(range(labels)), (0, 1)]
        kde = jaxkde.fit(data, supports, bandwidth=bandwidth, warp=warp)
        return kde.logpdf(data[0]), kde.sample(jax.random.key(0), rows), kde.to_uniform(data[0])

    text = jax.jit(answers).lower(jax.ShapeDtypeStruct((rows, 2), np.float32)).as_text()
    shapes = {tuple(map(int, x.split("x"))) for x in re.findall(r"tensor<([\dx]+)x[fi]", text)}
    assert not [x for x in shapes if max(x) >= labels and math.prod(x) > 256 * labels]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("bandwidth", [jaxkde.Width(0.5), 1e-17, "scott"], ids=str)
def test_bounds_too_far_for_float32_to_place_the_kernels(rng, bandwidth, dtype):
    data = rng.normal(size=100).astype(dtype)
    with pytest.raises(ValueError, match=r"float32.*tighter bounds"):
        jaxkde.fit(data, (-1e8, 1e8), bandwidth=bandwidth)
    if dtype == np.float32:
        traced = jax.jit(lambda x: jaxkde.fit(x, (-1e8, 1e8), bandwidth=bandwidth).pdf(0.0))
        assert np.isnan(traced(data))


def test_the_furthest_bounds_that_are_taken_give_the_gaussian_estimate(rng):
    data, x = rng.normal(size=100), np.linspace(-2, 2, 16)
    kde = jaxkde.fit(data, (-5e5, 5e5), bandwidth=jaxkde.Width(0.5))
    np.testing.assert_allclose(kde.pdf(x), stats.norm.pdf(x[:, None], data, 0.5).mean(axis=1), 0.05)
