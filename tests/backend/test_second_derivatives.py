"""Each custom derivative to second order, against differences of the first."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkde
from jaxkde._models.kernel_sum.kernels import beta, beta_integrals, beta_overlap
from jaxkde._numerics import derivatives, normal, roots
from jaxkde._numerics.tensor import log_weighted_sum
from jaxkde._numerics.unit import Unit, from_logit
from jaxkde.numpyro import KDEDistribution
from tests.formulas import assert_two_derivatives

slow = pytest.mark.slow
DATA = np.random.default_rng(0).beta(3, 4, (40, 2))
MANY = np.random.default_rng(0).beta(3, 4, 2200)


def at(s, *values):
    u = np.array(values) ** s
    return Unit(u, 1 - u)


def overlap(s):
    a, b = at(s, 0.2, 0.7), at(1 / s, 0.3, 0.6)
    return beta_overlap.log_overlap(a, b, 0.1 * s, jnp.float64(-5))


PARTS = {
    "divergence": lambda s: beta.divergence(at(s, 0.2, 0.7), at(1 / s, 0.21, 0.4)),
    "kernel": lambda s: beta.log_kernel(at(s, 0.2, 0.7), at(1 / s, 0.21, 0.4), 0.05 * s),
    "peak": lambda s: beta.log_peak(at(s, 0.02, 0.7), 0.05 * s),
    "sum": lambda s: log_weighted_sum(at(s, 0.2, 0.7).u, at(s, 0.5, 0.1).u),
    "score": lambda s: normal.score(at(s, 1e-9, 0.7)),
    "overlap": overlap,
    "cdf": lambda s: beta_integrals.cdf(at(s, 0.2, 0.7), at(1 / s, 0.3, 0.6), 0.05 * s),
    "inverse": lambda s: beta_integrals.invert(at(s, 0.3, 0.8).u, at(1 / s, 0.3, 0.6), 0.05 * s).u,
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[slow] * (k > 4)) for k, x in enumerate(PARTS)]
)
def test_parts(x64, name):
    assert_two_derivatives(PARTS[name], 1.05)


def in_a_loop(function):
    """The slope by reverse mode through a `scan`, where JAX opens up calls with custom rules."""
    return jax.grad(lambda s: jax.lax.map(function, s * np.array([1, 1.1])).sum())


def depth(s, x):
    return (jnp.exp(x) - s * x).sum()


SEARCHES = {
    "bisection": lambda s: roots.bisect(lambda x: jnp.exp(x) - s, jnp.float64(5)),
    "newton": lambda s: roots.invert(lambda x: from_logit(jnp.exp(x) - s), at(1, 0.5), 5),
    "optimum": lambda s: derivatives.optimum(
        depth,
        jax.grad(depth, 1),
        1e-4,
        s,
        jax.lax.stop_gradient(jnp.log(s))[None],
        np.zeros(1, bool),
    ),
}


@pytest.mark.parametrize("name", SEARCHES)
def test_a_search_in_a_loop(x64, name):
    """Each finds log(s)."""
    np.testing.assert_allclose(jax.jit(jax.grad(in_a_loop(SEARCHES[name])))(2.0), -2 / 4, 1e-6)

    def mixed(s):
        """The search is in the loop, but its first derivative is not taken there."""
        return in_a_loop(lambda x: x * SEARCHES[name](s + jax.lax.stop_gradient(x)).sum())(0.0)

    np.testing.assert_allclose(jax.jit(jax.grad(mixed))(2.0), 2.1 / 2, 1e-6)


def line(s, data=DATA[:, 0], **options):
    return jaxkde.fit(data**s, (0, 1), **{"bandwidth": 0.02 * s, "on_bound": "keep", **options})


def on_a_mesh(s):
    mesh = jax.make_mesh((3,), ("rows",))
    return jaxkde.log_density(0.3, DATA[:, 0] ** s, (0, 1), 0.02 * s, mesh=mesh)


ANSWERS = {
    "mode": lambda s: line(s).mode(),
    "hdi": lambda s: line(s).hdi(0.8),
    "scan": lambda s: line(s, bandwidth="auto").prior.beta,
    "search": lambda s: line(s, DATA, bandwidth="auto").prior.beta,
    "margin": lambda s: line(s, bandwidth=100, warp="margins").logpdf(0.3),
    "blocks": lambda s: jaxkde.log_density(MANY[:600], MANY**s, (0, 1), 0.02 * s * (1 + MANY)),
    "ring": on_a_mesh,
}
IN_LOOPS = {
    "inverse": PARTS["inverse"],
    "from_uniform": lambda s: line(s).from_uniform(0.3),
    "quantile": lambda s: line(s).quantile(0.3),
    "mode": ANSWERS["mode"],
    "margin": ANSWERS["margin"],
}


@slow
@pytest.mark.parametrize("name", ANSWERS)
def test_answers(x64, name):
    assert_two_derivatives(ANSWERS[name], 1.05, 1e-3, 1e-5 if name != "scan" else 1e-6)


@slow
@pytest.mark.parametrize("name", IN_LOOPS)
def test_answers_in_a_loop(x64, name):
    both = jax.jit(lambda s: jax.jvp(in_a_loop(IN_LOOPS[name]), (s,), (1.0,)))
    difference = (both(1.05 + 1e-5)[0] - both(1.05 - 1e-5)[0]) / 2e-5
    assert abs(difference) > 1e-4
    np.testing.assert_allclose(both(1.05)[1], difference, 1e-3)


@slow
def test_a_draw_scales_with_its_fit(x64):
    def draw(s):
        kde = jaxkde.fit(DATA[:, 0] * s**2, (0, s**2), bandwidth=0.05)
        return KDEDistribution(kde).sample(jax.random.key(0))

    np.testing.assert_allclose(jax.grad(jax.grad(draw))(1.0), 2 * draw(1.0), 1e-6)
