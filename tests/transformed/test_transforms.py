import jax
import numpy as np
import pytest

import jaxkde
from tests.formulas import assert_exports_for_cuda, assert_gradients

pytestmark = pytest.mark.slow


def draw(rng, *shape):
    z = rng.normal(size=(*shape, 2)) @ [[1, 0.7], [0, 0.7]]
    return np.stack([np.exp(z[..., 0] / 2), np.tanh(z[..., 1] / 2)], axis=-1)


@pytest.mark.parametrize(
    ("warp", "bandwidth"), [("margins", "auto"), ("joint", "auto"), ("joint", 0.1)]
)
def test_gradients(x64, rng, warp, bandwidth):
    def loss(a):
        bounds = [(a["bounds"][0], None), (a["bounds"][1], a["bounds"][2])]
        kde = jaxkde.fit(a["data"], bounds, weights=a["weights"], warp=warp, bandwidth=bandwidth)
        return kde.logpdf(a["x"]).sum() + (10 * kde.cdf(a["x"]).sum() if warp == "margins" else 0)

    values = {"data": draw(rng, 150), "weights": rng.uniform(0.5, 2, 150), "x": draw(rng, 5)}
    assert_gradients(loss, {**values, "bounds": np.array([0.0, -1, 1])}, 1e-3, forward=False)


def test_jit_and_vmap_give_the_eager_margins(rng):
    groups, x = draw(rng, 2, 300).astype(np.float32), draw(rng, 7)

    def answers(data):
        kde = jaxkde.fit(data, [(0, None), (-1, 1)], warp="margins")
        return kde.logpdf(x), kde.cdf(x)

    expected = np.stack([answers(data) for data in groups], axis=1)
    np.testing.assert_allclose(jax.jit(jax.vmap(answers))(groups), expected, atol=5e-3)


def test_bad_values_under_a_trace_give_nan(rng):
    data = np.append(rng.gamma(2, size=99), -1)
    assert np.isnan(jax.jit(lambda x: jaxkde.fit(x, (0, None), warp="margins").pdf(1.0))(data))


@pytest.mark.parametrize("bandwidth", ["auto", 0.1])
def test_exports_for_cuda_with_no_host_work_and_full_precision(bandwidth):
    def loss(data, points):
        return jaxkde.fit(data, (0, None), warp="joint", bandwidth=bandwidth).logpdf(points).sum()

    assert_exports_for_cuda(loss)


def test_a_mesh_gives_the_single_device_fit(rng):
    data, x, mesh = draw(rng, 3001), draw(rng, 9), jax.make_mesh((3,), ("rows",))
    one, many = (jaxkde.fit(data, [(0, None), (-1, 1)], warp="joint", mesh=m) for m in (None, mesh))
    np.testing.assert_allclose(many.logpdf(x), one.logpdf(x), atol=2e-3)
