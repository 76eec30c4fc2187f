import jax
import jax.numpy as jnp
import numpy as np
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


@jax.jit
def answers(edges, h, share):
    kernel, middles = CategoricalKernel(edges), (edges[1:] + edges[:-1]) / 2
    at = Unit(middles, 1 - middles)
    t, drawn = at.take((..., None)), kernel.draw(share, at, h)
    logs = kernel.log_kernel(t, at, h), kernel.log_overlap(t, at, h, h)
    return (
        *map(jnp.exp, logs),
        kernel.mass(at, h),
        kernel.cdf(t, at, h),
        kernel.cdf(drawn, at, h),
    )


@given(seed=st.integers(0, 1000), log_h=st.floats(-1.2, 2))
def test_labels_in_uneven_cells(precision, seed, log_h):
    rng, h = np.random.default_rng(seed), 10**log_h
    widths, shares = rng.dirichlet(np.ones(4)), rng.random(4)
    kernels = np.exp(-(1 - np.eye(4)) / h)
    kernels /= (kernels @ widths)[:, None]
    masses = widths[:, None] * kernels
    below = (masses.cumsum(axis=0) - masses / 2) / masses.sum(axis=0)
    expected = kernels, masses.T @ kernels, masses.sum(axis=0), below, shares
    for found, truth in zip(
        answers(np.append(0, widths.cumsum()), h, shares), expected, strict=True
    ):
        np.testing.assert_allclose(found, truth, 1e-3 if precision == "float32" else 1e-5, 1e-6)
