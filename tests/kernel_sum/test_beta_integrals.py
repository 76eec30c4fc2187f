import itertools

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

from jaxkde._models.kernel_sum.kernels import beta_integrals
from jaxkde._models.kernel_sum.kernels.beta_overlap import log_overlap, lowest_variance
from jaxkde._numerics.unit import Unit
from tests import formulas

mass, cdf = jax.jit(beta_integrals.mass), jax.jit(beta_integrals.cdf)
rough_mass, overlap = jax.jit(beta_integrals.rough_mass), jax.jit(log_overlap)


def unit(u):
    return Unit(jnp.asarray(u), jnp.asarray(1 - np.asarray(u)))


def integral(observations, h, upper=1.0):
    """Of the product of the observations' kernels."""
    u = observations[0]
    marks = np.clip(
        u + np.sqrt(h * (u + h)) * np.array([-9, -3, -1, 0, 0.01, 0.1, 1, 3, 9, 40]), 0, upper
    )
    marks = np.unique([0, *marks, upper])

    def product(t):
        return np.exp(sum(formulas.log_kernel(t, x, h) for x in observations))

    pieces = itertools.pairwise(marks)
    return sum(integrate.fixed_quad(product, a, b, n=120)[0] for a, b in pieces)


@given(
    log_u=st.floats(-30, -0.3) | st.floats(-3, -0.3),
    log_h=st.floats(-6, 1),
    widths=st.floats(-2, 2),
)
def test_whole_and_partial_mass(precision, log_u, log_h, widths):
    u, h = 10**log_u, 10**log_h
    t = float(np.clip(u + widths * np.sqrt(h * (u + h)), 0, 1))
    tolerance = 1e-4 if precision == "float32" else 2e-8
    whole = integral([u], h)
    np.testing.assert_allclose(mass(unit(u), jnp.asarray(h)), whole, rtol=tolerance)
    share = cdf(unit(t), unit(u), jnp.asarray(h))
    np.testing.assert_allclose(share, integral([u], h, t) / whole, atol=2 * tolerance)


@given(logit=st.floats(-20, 0), apart=st.floats(0, 2), log_h=st.floats(-5, 1))
def test_overlap_of_two_kernels(precision, logit, apart, log_h):
    h, u = 10**log_h, 1 / (1 + np.exp(-logit))
    v = min(u + apart * np.sqrt(h * u), 0.99)
    value = overlap(unit(u), unit(v), jnp.asarray(h), lowest_variance(unit([u, v])))
    tolerance = 3e-4 if precision == "float32" else 1e-8
    np.testing.assert_allclose(value, np.log(integral([u, v], h)), atol=tolerance)


@given(log_u=st.floats(-20, -0.3), log_h=st.floats(-6, 2))
def test_rough_mass(log_u, log_h):
    at, h = unit(np.full((1, 1), 10**log_u)), jnp.full((1, 1), 10**log_h)
    np.testing.assert_allclose(rough_mass(at, h), integral([10**log_u], 10**log_h), atol=5e-3)
