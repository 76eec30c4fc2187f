"""A first call takes as long as its programs are many and large, so both are capped."""

import json
import os
import re
import subprocess
import sys
import warnings

import jax
import numpy as np
import pytest

import jaxkde
from jaxkde._backend import effort

# In a new process, where nothing has been compiled yet.
GROUPS = """
import json, jax, numpy as np, jaxkde
names = []
def record(event, duration, fun_name="", **_):
    if event.endswith("backend_compile_duration"):
        names.append(fun_name)
rng, key, counts = np.random.default_rng(0), jax.random.key(0), []
jax.monitoring.register_event_duration_secs_listener(record)
for n in (30, 31, 77, 128):
    kde = jaxkde.fit(rng.beta(2, 4, n), (0, 1))
    kde.pdf(rng.random(n))
    counts.append(len(names))
    kde.logpdf(rng.random(n)), kde.cdf(rng.random(n)), kde.sample(key, n)
    counts.append(len(names))
print(json.dumps(counts))
"""


def test_a_first_fit_is_few_programs_and_further_groups_are_none():
    environment = os.environ | {"JAXKDE_CACHE_DIR": "off"}
    first, *later = json.loads(
        subprocess.check_output([sys.executable, "-c", GROUPS], env=environment)
    )
    assert 0 < first <= 7 and set(later) == {first + 2}


# As part of JAX's cache key, it hides earlier tests' traces. An old trace of a helper and a new one
# would both be written out, and add to the count.
TRACED_ANEW = jax.make_user_context(None)


def operations(bandwidth, rows, dimension, transform=lambda f: f, **options):
    def loss(data, points):
        return jaxkde.fit(data, (0, 1), bandwidth=bandwidth, **options).logpdf(points).sum()

    shapes = [jax.ShapeDtypeStruct((n, dimension), np.float32) for n in (rows, 16)]
    with TRACED_ANEW(object()):
        return jax.jit(transform(loss)).lower(*shapes).as_text().count("stablehlo.")


# A traced fit makes every check that an eager one makes. Each cap is that of the fit alone, and the
# counted operations of its checks: the guards against subnormal numbers, the test for collinear
# columns, and the probes of the binned Bayes sums with the finer sums that stand in if they fail.
SUBNORMAL, COLLINEAR, BINNED_BAYES = 50, 260, 2650
# The default also tells heaps from point masses, and spreads rounded rows near a bound.
HEAPS = 700
# It also narrows the kernels of rows that crowd an end.
CROWDING = 400
# A mixture's strips, strays, taper and edges, without and with its gradient.
ENDS, ENDS_GRADIENT = 4800, 13_200
# A traced fit cannot know that it will find no point masses, so it has the code for them. That was
# counted beside `point_masses=None`: for exact sums, a table, a gradient, and a mixture without
# and with its gradient.
EXACT, TABLE, GRADIENT, MIXTURE, MIXTURE_GRADIENT = 670, 2800, 1650, 8200, 21_400


@pytest.mark.parametrize(
    ("bandwidth", "rows", "dimension", "most"),
    [
        ("auto", 500, 1, 5500 + HEAPS + CROWDING + EXACT),
        ("auto", 500, 2, 6000 + SUBNORMAL + HEAPS + CROWDING + EXACT),
        ("ucv", 500, 2, 8100),
        pytest.param(
            "auto",
            10**6,
            2,
            13_900 + SUBNORMAL + BINNED_BAYES + CROWDING + TABLE,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_size_of_a_fit(bandwidth, rows, dimension, most):
    assert most / 2 < operations(bandwidth, rows, dimension) < most


@pytest.mark.slow
def test_the_size_of_a_gradient():
    assert 5000 < operations("auto", 1000, 2, jax.grad) < 13_000 + HEAPS + CROWDING + GRADIENT


# The joint fit's program includes the margins'.
@pytest.mark.parametrize(
    ("transform", "point_masses", "most"),
    [
        (lambda f: f, None, 12_750 + SUBNORMAL + COLLINEAR + ENDS),
        pytest.param(jax.grad, None, 33_000 + ENDS_GRADIENT, marks=pytest.mark.slow),
        pytest.param(lambda f: f, "auto", 13_060 + ENDS + MIXTURE, marks=pytest.mark.slow),
        pytest.param(
            jax.grad, "auto", 33_000 + ENDS_GRADIENT + MIXTURE_GRADIENT, marks=pytest.mark.slow
        ),
    ],
)
def test_the_size_of_a_warped_fit_and_of_its_gradient(transform, point_masses, most):
    found = operations("auto", 500, 2, transform, warp="joint", point_masses=point_masses)
    assert most / 2 < found < most


@pytest.mark.slow
@pytest.mark.parametrize("bandwidth", ["auto", "ucv"])
def test_a_fit_does_not_grow_with_its_axes(bandwidth):
    assert operations(bandwidth, 500, 32, warp=None) < 1.02 * operations(
        bandwidth, 500, 5, warp=None
    )


@pytest.mark.parametrize("method", ["logpdf", "cdf"])
def test_the_code_of_each_kind_of_axis_is_there_once(method):
    def conditionals(dimension):
        supports = [jaxkde.Integers(0, 9), *[(0, 1)] * (dimension - 1)]

        def answer(data):
            return getattr(jaxkde.fit(data, supports, bandwidth=0.1), method)(data)

        return str(jax.make_jaxpr(answer)(np.ones((16, dimension), np.float32))).count("cond[")

    assert 0 < conditionals(3) <= conditionals(4)


def levels(work, monkeypatch):
    """Return the level of optimisation that each of its programs would get outside the tests."""
    found, compile_with = {}, effort.compile_with

    def record(lowered, options):
        name = re.match(r"module @jit_(\w+)", lowered.as_text())[1]
        found[name] = options.get("xla_backend_optimization_level", "best")
        return compile_with(lowered, {"xla_backend_optimization_level": 0})

    monkeypatch.setattr(effort, "compile_with", record)
    hasty = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    try:
        with OWN_PROGRAMS(work):
            work()
    finally:
        jax.config.update("jax_disable_most_optimizations", hasty)
    return found


# As part of JAX's cache key, it keeps these programs from the other tests.
OWN_PROGRAMS = jax.make_user_context(None)


@pytest.mark.parametrize(("rows", "level"), [(16, 0), (1000, "best")])
def test_sums_over_pairs_get_the_best_code_if_they_are_long(monkeypatch, rng, rows, level):
    data = rng.beta(2, 4, (rows, 2))
    found = levels(lambda: jaxkde.log_density(data, data, (0, 1), 0.01), monkeypatch)
    assert found == {"rescale": 0, "density": level}


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "level"), [(2000, 1), (10_000, "best")])
def test_what_is_asked_once_gets_the_best_code_if_it_runs_for_long(monkeypatch, rng, rows, level):
    kde = jaxkde.fit(rng.beta(2, 4, rows), (0, 1), bandwidth=0.01)
    assert levels(kde.entropy, monkeypatch)["entropy"] == level


@pytest.mark.parametrize("warp", [None, pytest.param("joint", marks=pytest.mark.slow)])
def test_similar_numbers_of_labels_share_their_programs(rng, compilations, warp):
    def score(count):
        table = {"kind": np.arange(120) % count, "x": rng.beta(2, 4, 120)}
        kde = jaxkde.fit(table, [jaxkde.Categories(range(count)), (0, 1)], bandwidth=0.1, warp=warp)
        return np.asarray(kde.marginal("kind").pdf(np.arange(8)))

    with warnings.catch_warnings(action="ignore", category=jaxkde.KDEWarning):
        score(5), compilations.clear()
        for count in (6, 8):
            np.testing.assert_allclose(score(count), (np.arange(8) < count) / count, atol=0.02)
    assert compilations == []
