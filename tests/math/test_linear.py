import re

import jax
import numpy as np
import pytest

from jaxkde._math.linear import inverse, inverse_root
from tests.formulas import assert_gradients


@pytest.mark.parametrize(
    ("function", "factor"), [(inverse_root, np.linalg.cholesky), (inverse, np.asarray)]
)
def test_inverses_and_their_gradients(x64, rng, function, factor):
    def inverses(a):
        return jax.vmap(lambda x: function(x @ x.T))(a["x"])

    x = rng.normal(size=(3, 4, 9))
    expected = np.linalg.inv(factor(x @ x.mT))
    np.testing.assert_allclose(jax.jit(inverses)({"x": x}), expected, atol=1e-12)
    assert_gradients(lambda a: (inverses(a) ** 3).sum(), {"x": x})


@pytest.mark.parametrize("function", [inverse_root, inverse])
def test_lapack_never_gets_a_batch(function):
    """On a mesh of as many CPU devices as threads, that call would never return."""
    slopes = jax.jit(jax.vmap(jax.vmap(jax.grad(lambda x: function(x).sum()))))
    calls = re.findall("lapack.*", slopes.lower(np.ones((7, 5, 3, 3), np.float32)).as_text())
    assert calls and not any("5x3x3" in call for call in calls)
