import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from jaxkde._models.kernel_sum.kernels.circular import Circular
from jaxkde._numerics.unit import Unit
from tests.formulas import assert_two_derivatives

KERNEL = Circular()


def unit(u):
    return Unit(jnp.asarray(u), 1 - jnp.asarray(u))


@jax.jit
def answers(t, u, h, share):
    t, u = unit(t), unit(u)
    found = KERNEL.log_kernel(t, u, h), KERNEL.cdf(t, u, h), KERNEL.log_overlap(t, u, h, h)
    return *found, KERNEL.draw(share, u, h).u


@given(
    u=st.floats(0, 1), log_h=st.floats(-5, 2), widths=st.floats(-2, 2), share=st.floats(0.01, 0.99)
)
def test_against_scipys_von_mises(precision, u, log_h, widths, share):
    h = 10**log_h
    t = (u + widths * np.sqrt(h)) % 1
    t, u, h, share = np.array([t, u, h, share], precision).tolist()
    first, second = (stats.vonmises(1 / (np.pi**2 * h), 2 * np.pi * x) for x in (u, t))
    log_kernel, below, log_overlap, drawn = answers(*np.array([t, u, h, share], precision))
    error = 3e-3 if precision == "float32" else 1e-8
    np.testing.assert_allclose(
        log_kernel, first.logpdf(2 * np.pi * t) + np.log(2 * np.pi), atol=error
    )

    def mass(start, end):
        marks = [
            x
            for k in (-1, 0, 1)
            for x in u + k + np.sqrt(h) * np.array([-4, 0, 4])
            if start < x < end
        ]
        return integrate.quad(
            lambda x: 2 * np.pi * first.pdf(2 * np.pi * x), start, end, points=marks or None
        )[0]

    np.testing.assert_allclose(below, mass(0, t), atol=error / 10 + 1e-7)
    np.testing.assert_allclose(
        mass(u - 0.5, u + (float(drawn) - u + 0.5) % 1 - 0.5), share, atol=error / 10 + 1e-7
    )
    x = 2 * np.pi * (u + np.linspace(-1, 1, 2001) * min(8 * np.sqrt(h), 0.5))
    overlap = 2 * np.pi * np.trapezoid(first.pdf(x) * second.pdf(x), x)
    np.testing.assert_allclose(log_overlap, np.log(overlap), atol=error)


def test_two_derivatives(x64):
    def found(s):
        values = np.array([0.05, 0.6]) ** s, np.array([0.97, 0.603]) ** (1 / s)
        return jnp.stack(answers(*values, np.array([0.05, 1e-4]) * s, np.array([0.3, 0.6]) * s))

    assert_two_derivatives(found, 1.01, 1e-4, 1e-6)
