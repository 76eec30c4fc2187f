"""A call beyond a limit is refused at once, and a real lack of memory can be caught."""

import subprocess
import sys

import numpy as np
import pytest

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
