import jax
import numpy as np
import pytest

from jaxkde._numerics.triangular import solve, whitener
from tests.formulas import assert_gradients

VECTOR = np.arange(4.0)
CASES = [
    (whitener, lambda x: np.linalg.inv(np.linalg.cholesky(x))),
    (lambda x: solve(x, VECTOR), lambda x: np.linalg.solve(x, VECTOR)),
]


@pytest.mark.parametrize(("function", "expected"), CASES)
def test_inverses_and_their_gradients(x64, rng, function, expected):
    def inverses(a):
        return jax.vmap(lambda x: function(x @ x.T))(a["x"])

    x = rng.normal(size=(3, 4, 9))
    np.testing.assert_allclose(jax.jit(inverses)({"x": x}), expected(x @ x.mT), atol=1e-12)
    assert_gradients(lambda a: (inverses(a) ** 3).sum(), {"x": x})


def test_a_large_whitener_is_numpys(x64, rng):
    factor = rng.normal(size=(41, 80))
    covariance = factor @ factor.T
    expected = np.linalg.inv(np.linalg.cholesky(covariance))
    np.testing.assert_allclose(jax.jit(whitener)(covariance), expected, atol=1e-13)
