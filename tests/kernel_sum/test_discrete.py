from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import jaxkde
from jaxkde._models.kernel_sum.kernels.discrete import CategoricalKernel
from jaxkde._numerics.unit import Unit
from tests import formulas


@given(
    log_levels=st.floats(0.3, 4),
    place=st.floats(0, 1),
    log_width=st.floats(-1.5, 1),
    step=st.integers(-2, 2),
)
def test_a_whole_number_gets_the_mass_of_its_cell(precision, log_levels, place, log_width, step):
    # A few sizes, since each support is a program of its own.
    levels = (2, 12, 5000)[int(log_levels > 1) + int(log_levels > 2.5)]
    row = round(place * (levels - 1))
    k, u = np.clip(row + step, 0, levels - 1), (row + 0.5) / levels
    h = (10**log_width / levels) ** 2 / (u * (1 - u))
    found = np.exp(jaxkde.log_kernel(k, row, jaxkde.Integers(0, levels - 1), h))
    ends = np.array([k, k + 1]) / levels
    expected = integrate.quad(
        lambda t: np.exp(formulas.log_kernel(t, u, h)), *ends, points=[ends.mean()]
    )[0]
    np.testing.assert_allclose(found, expected, rtol=3e-3, atol=1e-4)


@partial(jax.jit, static_argnames="even")
def answers(edges, h, share, even):
    kernel, middles = CategoricalKernel(edges, even), (edges[1:] + edges[:-1]) / 2
    at = Unit(middles, 1 - middles)
    t, drawn = at.take((..., None)), kernel.draw(share, at, h)
    logs = kernel.log_kernel(t, at, h), kernel.log_overlap(t, at, h, h)
    return (
        *map(jnp.exp, logs),
        kernel.mass(at, h),
        kernel.cdf(t, at, h),
        kernel.cdf(drawn, at, h),
    )


@pytest.mark.parametrize(("even", "each"), [(False, False), (False, True), (True, True)])
@given(seed=st.integers(0, 1000), log_h=st.floats(-1.2, 2))
def test_labels_in_their_cells(precision, even, each, seed, log_h):
    rng = np.random.default_rng(seed)
    h = 10**log_h * (1 + rng.random(4) if each else np.ones(1))
    widths, shares = np.full(4, 0.25) if even else rng.dirichlet(np.ones(4)), rng.random(4)
    ratio = np.exp(-1 / h)
    kernels = np.where(np.eye(4), 1, ratio) / (widths[:, None] + ratio * (1 - widths[:, None]))
    masses = widths[:, None] * kernels
    below = (masses.cumsum(axis=0) - masses / 2) / masses.sum(axis=0)
    # An overlap is asked only of kernels that share their bandwidth.
    overlaps = None if each else masses.T @ kernels
    expected = kernels, overlaps, masses.sum(axis=0), below, shares
    for found, truth in zip(
        answers(np.append(0, widths.cumsum()), h, shares, even), expected, strict=True
    ):
        if truth is not None:
            np.testing.assert_allclose(found, truth, 1e-3 if precision == "float32" else 1e-5, 1e-6)
