import ctypes
import gc
import os
import sys
import time
from contextlib import nullcontext
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from jaxkde._backend.cache import disk
from jaxkde._backend.promotion import usual_promotion

# With two processes, this leaves room in 8 GB for each to run its largest test.
MOST_BYTES = 2.2e9
# Compiling is most of the suite's time, so unless XLA_FLAGS is set it compiles the quick way.
QUICK = "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):
    QUICK += " --xla_cpu_use_fusion_emitters=false"
# JAX reads this when it first runs something, which is after this file is imported.
os.environ["XLA_FLAGS"] = (
    f"{os.getenv('XLA_FLAGS', QUICK)} --xla_force_host_platform_device_count=3"
)
if QUICK in os.environ["XLA_FLAGS"]:
    # What a test compiles runs once or twice, on a few rows.
    jax.config.update("jax_disable_most_optimizations", True)
os.environ["MPLBACKEND"] = "agg"
# Tracing makes millions of small objects, and records where each operation was written.
gc.set_threshold(100_000)
jax.config.update("jax_traceback_in_locations_limit", 0)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


def pytest_collection_finish():
    # What has been imported lives to the end, so no garbage collection need look at it again.
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def shared_compiled_code(tmp_path_factory, worker_id):
    """What one process of this run has compiled, the other need not."""
    # The whole suite's programs take some 2 GB, and one that was dropped would be compiled again.
    disk.MOST_BYTES *= 8
    if worker_id != "master":
        os.environ["JAXKDE_CACHE_DIR"] = str(tmp_path_factory.getbasetemp().parent / "programs")


@pytest.fixture(autouse=True)
def patched_code_is_not_kept(request):
    """A program's name on disk stands for the source as it is written."""
    if "monkeypatch" in request.fixturenames:
        request.getfixturevalue("monkeypatch").setenv("JAXKDE_CACHE_DIR", "off")


def is_crowded():
    """Return whether this process is short of memory, or of the 65,530 maps that Linux allows."""
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    if pages * os.sysconf("SC_PAGE_SIZE") > MOST_BYTES:
        return True
    return Path("/proc/self/maps").read_bytes().count(b"\n") > 45_000


@pytest.fixture(autouse=True)
def room_for_compiled_code():
    """JAX keeps every trace and program. Ours are soon loaded again, from the shared cache."""
    start = time.monotonic()
    yield
    # Looking takes longer than many a test, and so short a test has compiled next to nothing.
    if sys.platform == "linux" and time.monotonic() - start > 0.2 and is_crowded():
        jax.clear_caches()
        gc.collect()
        # The GNU C library would keep what has been freed.
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)


@pytest.fixture(autouse=True)
def usual_promotion_for_the_insides(request):
    """For `make test-strict`: these call private functions, or promote outside of jaxkde."""
    names = (
        "tests/numerics/",
        "test_beta",
        "test_circular",
        "test_discrete",
        "criteria",
        "parts",
        "one_cell",
        "shapes_support",
        "spread_over_samples",
        "test_large_samples",
        "test_sparse_grids",
        "/test_rule",
        "least_singular_value",
        "every_part_of_a_sum",
        "ucv_and_its_gradient_in_the_log",
        "a_factor_is_taken",
        "an_optimisers_float64",
        # NumPyro's models and constraints, and optax's Adam, do not pass the flags themselves.
        "real_posteriors",
        "test_real_data",
        "enumerated_from_zero",
        "a_discrete_guide",
        "a_step_through_the_fit",
    )
    with usual_promotion() if any(n in request.node.nodeid for n in names) else nullcontext():
        yield


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def compilations():
    """The names of the functions that are compiled while the test runs."""
    names = []

    def record(event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(record)
    yield names
    jax.monitoring.unregister_event_duration_listener(record)


@pytest.fixture
def optimised():
    """For a test whose time goes into running its programs, and not into compiling them."""
    hasty = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", hasty)
