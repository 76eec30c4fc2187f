import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxkde
from jaxkde._models.kernel_sum.kernels import beta
from jaxkde._numerics.unit import Unit


def precise(t, u, h):
    with mpmath.workdps(50):
        t, u, rate = mpmath.mpf(float(t)), mpmath.mpf(float(u)), 1 / mpmath.mpf(float(h))
        log_beta = mpmath.log(mpmath.beta(1 + rate * t, 1 + rate * (1 - t)))
        return float(rate * (t * mpmath.log(u) + (1 - t) * mpmath.log1p(-u)) - log_beta)


@given(logit=st.floats(-15, 15), log_h=st.floats(-6, 1), widths=st.floats(-5, 5))
def test_matches_mpmath_wherever_the_kernel_has_mass(precision, logit, log_h, widths):
    u, h = 1 / (1 + np.exp(-logit)), 10**log_h
    t = np.clip(u + widths * np.sqrt(h * (u * (1 - u) + h)), 0, 1)
    t, u, h = (np.asarray(x, precision) for x in (t, u, h))
    tolerance = 2e-5 if precision == "float32" else 1e-11
    result = jaxkde.log_kernel(t, u, (0, 1), h)
    assert result.dtype == precision
    np.testing.assert_allclose(result, precise(t, u, h), rtol=tolerance, atol=5 * tolerance)


def test_on_and_beyond_the_bounds():
    values = jaxkde.log_kernel(np.array([[1.0], [2.0], [5.0], [5.5]]), [1, 5], (1, 5), 0.25)
    peak, none = np.log(5 / 4), -np.inf
    np.testing.assert_allclose(
        values, [[peak, none], [none, none], [none, peak], [none, none]], 1e-5
    )


@pytest.mark.parametrize("h", [1e-3, 0.3])
def test_slope_on_a_bound_is_the_one_sided_derivative(x64, h):
    slope = jax.grad(lambda t: jaxkde.log_kernel(t, 0.01, (0, 1), h))(0.0)
    expected = (precise(1e-11, 0.01, h) - precise(0, 0.01, h)) / 1e-11
    np.testing.assert_allclose(slope, expected, rtol=1e-4)


def test_bad_observations():
    with pytest.raises(ValueError, match="observation has 1 values"):
        jaxkde.log_kernel(0.5, [0.5, 1.5], (0, 1), 0.1)
    assert np.isnan(jax.jit(lambda u: jaxkde.log_kernel(0.5, u, (0, 1), 0.1))(1.5))


@jax.jit
@jax.grad
def slopes(arguments):
    t, u, h = arguments
    return beta.log_kernel(Unit(t, 1 - t), Unit(u, 1 - u), h)


@given(t=st.floats(0.001, 0.999), u=st.floats(0.001, 0.999), log_h=st.floats(-5, 2))
def test_derivatives_match_those_of_the_beta_density(precision, t, u, log_h):
    def exact(t, u, h):
        a, b = t / h, (1 - t) / h
        return a * mpmath.log(u) + b * mpmath.log(1 - u) - mpmath.log(mpmath.beta(1 + a, 1 + b))

    point = np.array([t, u, 10**log_h], precision)
    with mpmath.workdps(40):
        at = [mpmath.mpf(float(x)) for x in point]
        expected = np.array(
            [mpmath.diff(exact, at, order) for order in np.eye(3, dtype=int).tolist()], float
        )
    # In the scale of each: a kernel's width for the points, and h for the bandwidth.
    scale, tolerance = point[2] ** np.array([0.5, 0.5, 1]), 2e-3 if precision == "float32" else 1e-9
    np.testing.assert_allclose(slopes(point) * scale, expected * scale, tolerance, tolerance)
