"""A first call takes as long as its programs are many and large, so both are capped."""

import json
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxkde
from jaxkde._jax import compiling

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
    first, *later = json.loads(subprocess.check_output([sys.executable, "-c", GROUPS]))
    assert 0 < first <= 7 and set(later) == {first + 2}


def operations(bandwidth, rows, dimension, transform=lambda f: f):
    def loss(data, points):
        return jaxkde.fit(data, (0, 1), bandwidth=bandwidth).logpdf(points).sum()

    shapes = [jax.ShapeDtypeStruct((n, dimension), np.float32) for n in (rows, 16)]
    return jax.jit(transform(loss)).lower(*shapes).as_text().count("stablehlo.")


@pytest.mark.parametrize(
    ("bandwidth", "rows", "dimension", "most"),
    [
        ("auto", 500, 1, 5500),
        ("auto", 500, 2, 6000),
        ("ucv", 500, 2, 8100),
        pytest.param("auto", 10**6, 2, 13_900, marks=pytest.mark.slow),
    ],
)
def test_the_size_of_a_fit(bandwidth, rows, dimension, most):
    assert most / 2 < operations(bandwidth, rows, dimension) < most


@pytest.mark.slow
def test_the_size_of_a_gradient():
    assert 5000 < operations("auto", 1000, 2, jax.grad) < 13_000


@pytest.mark.slow
@pytest.mark.parametrize("bandwidth", ["auto", "ucv"])
def test_a_fit_does_not_grow_with_its_axes(bandwidth):
    assert operations(bandwidth, 500, 32) < 1.02 * operations(bandwidth, 500, 5)


@pytest.mark.parametrize("method", ["logpdf", "cdf"])
def test_the_code_of_each_kind_of_axis_is_there_once(method):
    def conditionals(dimension):
        supports = [jaxkde.Integers(0, 9), *[(0, 1)] * (dimension - 1)]

        def answer(data):
            return getattr(jaxkde.fit(data, supports, bandwidth=0.1), method)(data)

        return str(jax.make_jaxpr(answer)(np.ones((16, dimension), np.float32))).count("cond[")

    assert 0 < conditionals(3) <= conditionals(4)


def gets_the_best_code(function, shape, once=False):
    jaxpr = jax.make_jaxpr(function)(jax.ShapeDtypeStruct(shape, "float32")).jaxpr
    return compiling._options_for("", jaxpr, once).items() <= compiling._BEST.items()


def test_the_pairs_of_ucv_get_the_best_code():
    assert gets_the_best_code(lambda data: jaxkde.ucv(data, (0, 1), 0.01), (1000, 2))


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "best"), [(2000, False), (10_000, True)])
def test_what_is_asked_once_gets_the_best_code_if_it_runs_for_long(rng, rows, best):
    kde = jaxkde.fit(rng.beta(2, 4, (rows, 2)), (0, 1), bandwidth="bayes")
    assert gets_the_best_code(kde.density_level, (), once=True) == best
