import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxkde._numerics import normal
from tests import formulas

within = jax.jit(normal.within)


@given(lower=st.floats(-30, 30), log_width=st.floats(-8, 1.5), part=st.floats(0.01, 0.99))
def test_an_intervals_mean_density_and_its_points(precision, lower, log_width, part):
    arguments = np.array([lower, 10**log_width, part], precision)
    log_mean, point = map(float, within(*arguments))
    with mpmath.workdps(260):
        lower, width = map(mpmath.mpf, arguments[:2].tolist())
        mass = mpmath.ncdf(lower + width) - mpmath.ncdf(lower)
        assert log_mean == pytest.approx(
            float(mpmath.log(mass / width)), abs=0.02 if abs(lower) > 7 else 1e-4
        )
        # The point is at its part of the mass, but for its own rounding.
        ends = [(mpmath.ncdf(point + s * 1e-5) - mpmath.ncdf(lower)) / mass for s in (-1, 1)]
        assert ends[0] - 0.02 < part < ends[1] + 0.02


@pytest.mark.parametrize(("lower", "width"), [(-0.4, 1.0), (2.0, 0.01), (9.0, 0.5), (-20, 0.3)])
def test_two_derivatives(x64, lower, width):
    formulas.assert_two_derivatives(lambda s: sum(normal.within(lower * s, width * s, 0.3)), 1.0)


def test_the_log_of_a_tail_is_scipys(precision):
    z = np.array([-1e4, -31, -29, -12.5, -11.5, -3, 0, 2], precision)
    tolerance = 2e-6 if precision == "float32" else 1e-13
    np.testing.assert_allclose(normal.log_below(z), stats.norm.logcdf(z.astype(float)), tolerance)
