"""The link and the margin, against their formulas and SciPy."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxkde._models.maps import evidence, margin
from jaxkde._models.maps.link import Link
from jaxkde._numerics.unit import Unit


def unit(u, dtype):
    u = np.asarray(u, np.float64)
    return Unit(jnp.asarray(u, dtype), jnp.asarray(1 - u, dtype))


@jax.jit
def there_and_back(link, at):
    linked, log_slope = link.forward(at)
    return linked, log_slope, link.inverse(linked)


@given(
    centre=st.floats(0.01, 0.99),
    log_scale=st.floats(-2, 1),
    log_inset=st.floats(-12, -0.4),
    sides=st.tuples(st.booleans(), st.booleans()),
)
def test_the_link_keeps_the_digits_of_its_formula(precision, centre, log_scale, log_inset, sides):
    scale, x = 10**log_scale, 10**log_inset
    link = Link(unit(centre, precision), *(jnp.asarray(v, precision) for v in (scale, sides)))
    linked, log_slope, back = there_and_back(link, unit(x, precision))

    def cdf(t):
        z = (mpmath.mpf(t) - centre) / scale
        return (1 + z / mpmath.sqrt(1 + z * z)) / 2

    with mpmath.workdps(50):
        low, high = 0 if sides[0] else cdf(0), 1 if sides[1] else cdf(1)
        expected = [(cdf(x) - low), (high - cdf(x)), mpmath.diff(cdf, x)]
        expected = [float(value / (high - low)) for value in expected]
    rtol = 1e-4 if precision == "float32" else 1e-11
    np.testing.assert_allclose([*linked, np.exp(log_slope)], expected, rtol)
    np.testing.assert_allclose(back.u, x, rtol, atol=rtol * sides[0])


@pytest.mark.parametrize("shape", [(2, 5), (0.7, 1)])
def test_a_margin_is_the_density_that_it_was_given(precision, shape):
    truth, (u, v) = stats.beta(*shape), margin.NODES
    logs = jnp.asarray((shape[0] - 1) * np.log(u) + (shape[1] - 1) * np.log(v), precision)
    x = np.array([1e-3, 0.02, 0.3, 0.5, 0.9])

    @jax.jit
    def run(at):
        fitted = margin.Margin.of(logs, logs)
        shares, log_density = fitted.forward(at)
        return shares, log_density, fitted.inverse(shares)

    shares, log_density, back = run(unit(x, precision))
    np.testing.assert_allclose(shares, [truth.cdf(x), truth.sf(x)], rtol=1e-2)
    np.testing.assert_allclose(log_density, truth.logpdf(x), atol=1e-2)
    np.testing.assert_allclose(back.u, x, rtol=1e-4 if precision == "float32" else 1e-10)


def test_a_margin_of_any_number_of_rows_is_finite(rng):
    """Its posterior's precision is then so ill conditioned that rounding can make it indefinite."""
    link = Link(Unit(*np.float32([0.5, 0.5])), np.float32(1), np.ones(2, np.float32))
    scores = np.asarray(jax.jit(Link.scores)(link, Unit(*np.float32(margin.NODES))))
    peaks = stats.norm.pdf(scores, rng.normal(0, 0.2, (12, 1)), 0.06).sum(axis=0)
    counts = np.float32(peaks * np.gradient(scores) / (peaks * np.gradient(scores)).sum())
    for size in np.float32([1e5, 1e6, 3e6, 1e7, 1e8, 1e10]):
        found = evidence.fit(
            counts[None], scores[None], np.float32([[-0.7, 0.7]]), size[None], None, None
        )
        assert (
            np.abs(found.cumulative.u[0, 1:] - counts.cumsum()[1:-2] - counts[2:-1] / 2).max()
            < 0.01
        )
