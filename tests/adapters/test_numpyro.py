import jax
import numpy as np
import pytest
from numpyro.distributions import biject_to

import jaxkde
from jaxkde.numpyro import KDEDistribution


@pytest.mark.parametrize("event", [(), (1,), (2,)])
def test_shapes_support_and_density(rng, event):
    kde = jaxkde.fit(2 + 3 * rng.beta(2, 4, (50, *event)), (2, 5), bandwidth=0.05)
    distribution = KDEDistribution(kde)
    draws = distribution.sample(jax.random.key(0), (4, 3))
    assert distribution.event_shape == event and draws.shape == (4, 3, *event)
    assert distribution.support(draws).shape == (4, 3) and distribution.support(draws).all()
    assert not distribution.support(draws + 3).any()
    np.testing.assert_allclose(biject_to(distribution.support)(np.zeros(event)), 3.5)
    through_jit = jax.jit(lambda d, x: d.log_prob(x))(distribution, draws)
    np.testing.assert_allclose(through_jit, kde.logpdf(draws), atol=1e-5)
    assert distribution.expand((7,)).sample(jax.random.key(0)).shape == (7, *event)
    assert distribution.mean.shape == distribution.variance.shape == event
