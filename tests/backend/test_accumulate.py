"""Both platforms' forms of each operation, run here and compared with NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxkde._backend import accumulate


@pytest.fixture(params=["cpu", "accelerator"])
def form(request, monkeypatch):
    def chosen(arguments, **forms):
        return forms[request.param](*arguments)

    monkeypatch.setattr(accumulate, "by_platform", chosen)


def test_scatter(form, rng):
    index, channels = rng.integers(7, size=100), rng.random((2, 100))
    found = jax.jit(lambda i, x: accumulate.scatter(8, i, list(x)))(index, channels)
    np.testing.assert_allclose(found, [np.bincount(index, x, 8) for x in channels], rtol=1e-5)


def test_running(form, rng):
    x = rng.random(100)
    found = jax.jit(lambda x: [accumulate.running(op, x) for op in (jnp.add, jnp.minimum)])(x)
    np.testing.assert_allclose(found, [np.cumsum(x), np.minimum.accumulate(x)], rtol=1e-5)


def test_largest(form, rng):
    x = rng.integers(9, size=(3, 20)).astype(np.float32)
    found = jax.jit(lambda x: accumulate.largest(x, 5))(x)
    np.testing.assert_array_equal(found, jax.lax.top_k(x, 5))


def test_a_running_sum_has_the_gradient_of_a_sum_where_it_is_level(form):
    slopes = jax.jit(jax.jacobian(lambda x: accumulate.running(jnp.add, x)))
    np.testing.assert_array_equal(slopes(np.float32([1, 1, 0, 0])), np.tri(4))


def last_at_most(values, targets):
    return accumulate.search(lambda k, x, target: x[k] <= target, values, targets, len(values))


@pytest.mark.parametrize("size", [1, 2, 8, 9, 319])
def test_search(form, rng, size):
    values, targets = np.sort(rng.integers(size, size=size)), np.arange(-1, size + 1)
    expected = np.maximum(np.searchsorted(values, targets, side="right") - 1, 0)
    found = jax.jit(lambda x, t: last_at_most(x, t))(values, targets)
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(("platform", "loops"), [("cpu", 1), ("cuda", 0)])
def test_a_search_is_a_loop_on_a_cpu_alone(platform, loops):
    traced = jax.jit(last_at_most).trace(np.arange(1000), np.arange(5))
    assert traced.lower(lowering_platforms=(platform,)).as_text().count("stablehlo.while") == loops
