import re

import jax
import numpy as np

from jaxkde._math.linear import inverse_root
from tests.formulas import assert_gradients


def test_the_inverse_root_and_its_gradient(x64, rng):
    def roots(a):
        return jax.vmap(lambda x: inverse_root(x @ x.T))(a["x"])

    x = rng.normal(size=(3, 4, 9))
    expected = np.linalg.inv(np.linalg.cholesky(x @ x.mT))
    np.testing.assert_allclose(jax.jit(roots)({"x": x}), expected, atol=1e-12)
    assert_gradients(lambda a: (roots(a) ** 3).sum(), {"x": x})


def test_lapack_never_gets_a_batch():
    """On a mesh of as many CPU devices as threads, that call would never return."""
    slopes = jax.jit(jax.vmap(jax.vmap(jax.grad(lambda x: inverse_root(x).sum()))))
    calls = re.findall("lapack.*", slopes.lower(np.ones((7, 5, 3, 3), np.float32)).as_text())
    assert calls and not any("5x3x3" in call for call in calls)
