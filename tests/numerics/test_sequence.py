import jax
import numpy as np
import pytest
from scipy import stats

from jaxkde._numerics.sequence import even_points, low_discrepancy

points = jax.jit(low_discrepancy, static_argnums=(1, 2))


def test_the_points_are_sobols_with_a_digital_shift():
    ours = (np.asarray(points(np.arange(1024), 32, "float32")) * 1024).astype(int)
    theirs = (stats.qmc.Sobol(33, scramble=False).random(1024).T[1:] * 1024).astype(int)
    gray = np.arange(1024) ^ np.arange(1024) >> 1
    np.testing.assert_array_equal(ours[:, gray] ^ ours[:, :1], theirs)


@pytest.mark.parametrize("dimension", [2, 3, 4, 23, 32])
def test_no_two_axes_move_together(dimension):
    scores = stats.norm.ppf(np.asarray(points(np.arange(2**16), dimension, "float32"), float))
    np.testing.assert_allclose(np.cov(scores), np.eye(dimension), atol=3e-3)


def test_each_set_is_even_on_each_axis_and_keeps_out_of_the_corners():
    sets = even_points(5, 16, 3)
    assert (np.sort(np.floor(16 * sets)) == np.arange(16)).all()
    assert sets.mean() == pytest.approx(0.5) and (np.abs(sets - 0.5).min(axis=0) < 0.45).all()
