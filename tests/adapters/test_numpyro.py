import pickle

import jax
import numpy as np
import numpyro
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.distributions import biject_to
from numpyro.infer.util import log_density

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


def test_an_estimated_bound_is_announced(rng):
    with pytest.warns(jaxkde.KDEWarning, match="warp="):
        KDEDistribution(jaxkde.fit(rng.gamma(2, size=50), (0, None), bandwidth=0.05))


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ((0, None), np.exp(3)),
        ((None, 99), 99 - np.exp(3)),
        (None, 3),
        (
            [(0, None), (None, 99), None, (0, 99)],
            [np.exp(3), 99 - np.exp(3), 3, 99 / (1 + np.exp(-3))],
        ),
    ],
)
@pytest.mark.slow
def test_a_warped_fit_has_a_real_half_line_or_line(rng, bounds, expected):
    event = np.shape(expected)
    distribution = KDEDistribution(
        jaxkde.fit(rng.gamma(2, size=(100, *event)), bounds, warp="margins")
    )

    def there_and_back(distribution):
        transform, z = biject_to(distribution.support), np.full(event, 3.0, np.float32)
        x, slopes = transform(z), jax.jacobian(transform)(z).reshape(z.size, z.size)
        excess = transform.log_abs_det_jacobian(z, x) - jax.numpy.linalg.slogdet(slopes)[1]
        return x, transform.inv(x), excess, distribution.support(x)

    for run in (there_and_back, jax.jit(there_and_back)):
        x, z, excess, inside = run(distribution)
        np.testing.assert_allclose(x, expected, rtol=1e-5)
        np.testing.assert_allclose([*np.ravel(z - 3), excess], 0, atol=1e-4)
        assert inside and np.isfinite(distribution.log_prob(x))


@pytest.mark.slow
def test_a_batch_of_fits_is_a_batch_of_distributions(rng):
    groups, x = rng.beta([[2], [9], [30]], 9, (3, 50)), np.array([[0.3], [0.6]])
    batch = KDEDistribution(jax.vmap(lambda g: jaxkde.fit(g, (0, 1), bandwidth=0.01))(groups))
    fits = [jaxkde.fit(g, (0, 1), bandwidth=0.01) for g in groups]
    assert batch.batch_shape == (3,)
    np.testing.assert_allclose(batch.log_prob(x), np.hstack([k.logpdf(x) for k in fits]), 1e-4)
    np.testing.assert_allclose(batch.mean, groups.mean(axis=1), atol=0.02)
    draws = batch.sample(jax.random.key(0), (500,))
    np.testing.assert_allclose(draws.mean(axis=0), batch.mean, atol=0.02)


@pytest.mark.parametrize("plate", [(), pytest.param((2,), marks=pytest.mark.slow)])
def test_inside_numpyros_scan(rng, plate):
    kde, ys = jaxkde.fit(rng.beta(2, 4, 50), (0, 1), bandwidth=0.05), rng.random((4, *plate))

    def model():
        def step(_, y):
            return None, numpyro.sample("y", KDEDistribution(kde).expand(plate), obs=y)

        scan(step, None, ys)

    np.testing.assert_allclose(log_density(model, (), {}, {})[0], kde.logpdf(ys).sum(), rtol=1e-5)


@pytest.mark.parametrize(
    ("support", "inside", "outside", "discrete"),
    [
        (jaxkde.Periodic(-np.pi, np.pi), 3.1, 3.2, False),
        (jaxkde.Integers(0, 3), 3.0, 1.5, True),
        (jaxkde.Categories(["a", "b", "c"]), 2.0, 3.0, True),
    ],
    ids=str,
)
def test_the_support_of_each_kind(support, inside, outside, discrete):
    found = KDEDistribution(jaxkde.fit([0, 1, 1, 2], support, bandwidth=0.2))
    assert found.support(inside) and not found.support(outside) and found.is_discrete == discrete
    assert discrete or found.support is numpyro.distributions.constraints.circular


def test_discrete_beside_continuous_axes_are_refused():
    kde = jaxkde.fit({"k": [0, 1], "x": [0.2, 0.5]}, [jaxkde.Integers(0, 1), (0, 1)], bandwidth=0.2)
    with pytest.raises(ValueError, match="column 'k' is discrete and column 'x' is not"):
        KDEDistribution(kde)


RATINGS = np.array([1, 2, 2, 3, 3, 3])


def ratings(weights=None):
    return jaxkde.fit(RATINGS, jaxkde.Integers(1, 3), bandwidth=0.2, weights=weights)


def test_a_discrete_guide_has_the_exact_gradient():
    target, values = np.log([0.1, 0.7, 0.1, 0.1], dtype=np.float32), np.arange(1, 4)

    def model():
        numpyro.sample("k", numpyro.distributions.Categorical(logits=target))

    def loss(logs):
        def guide():
            numpyro.sample("k", KDEDistribution(ratings(jax.numpy.exp(logs))))

        elbo = numpyro.infer.TraceGraph_ELBO(num_particles=4000)
        return elbo.loss(jax.random.key(0), {}, model, guide)

    def exact(logs):
        own = ratings(jax.numpy.exp(logs)).logpdf(values)
        return jax.numpy.exp(own) @ (own - target[values])

    found, expected = (jax.jit(jax.grad(f))(np.zeros(6, np.float32)) for f in (loss, exact))
    # The score function's noise is about 0.005 here.
    np.testing.assert_allclose(found, expected, atol=0.02)
    assert np.abs(expected).max() > 0.1


def test_a_discrete_fit_is_enumerated_from_zero():
    found = KDEDistribution(ratings())
    draws = found.sample(jax.random.key(0), (5,))
    assert draws.dtype == np.int32 and found.support(draws).all() and not found.has_rsample
    assert found.has_enumerate_support and found.enumerate_support().tolist() == [0, 1, 2, 3]
    signed = KDEDistribution(jaxkde.fit(RATINGS, jaxkde.Integers(-1, 3), bandwidth=0.2))
    assert not signed.has_enumerate_support
    with pytest.raises(NotImplementedError, match="from 0 up"):
        signed.enumerate_support()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("gibbs", [False, True], ids=["NUTS", "DiscreteHMCGibbs"])
def test_a_discrete_fit_as_a_latent_site(gibbs):
    kde, means = ratings(), np.array([0, -1, 0.5, 2], np.float32)

    def model():
        k = numpyro.sample("k", KDEDistribution(kde))
        numpyro.sample("x", numpyro.distributions.Normal(jax.numpy.asarray(means)[k]))

    kernel = numpyro.infer.NUTS(model)
    kernel = numpyro.infer.DiscreteHMCGibbs(kernel) if gibbs else kernel
    sampler = numpyro.infer.MCMC(kernel, num_warmup=300, num_samples=4000, progress_bar=False)
    sampler.run(jax.random.key(0))
    expected = float(kde.pdf(np.arange(4)) @ means)
    assert float(sampler.get_samples()["x"].mean()) == pytest.approx(expected, abs=0.15)


@pytest.mark.parametrize("shape", [(3,), (1, 1, 3)])
def test_censored_observations(rng, shape):
    kde, x = jaxkde.fit(rng.beta(2, 4, 50), (0, 1), bandwidth=0.05), np.array([0.2, 0.4, 0.6])
    censored = np.array([False, True, False])
    base = pickle.loads(pickle.dumps(KDEDistribution(kde)))
    found = numpyro.distributions.RightCensoredDistribution(base, censored.reshape(shape))
    expected = np.where(censored, np.log1p(-kde.cdf(x)), kde.logpdf(x))
    np.testing.assert_allclose(found.log_prob(x), expected.reshape(shape), rtol=1e-5)
    assert found.sample(jax.random.key(0), (4,)).shape == (4, *shape)
