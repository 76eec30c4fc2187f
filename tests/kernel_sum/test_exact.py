import jax
import numpy as np
import pytest

import jaxkde
from tests import formulas

# Enough pairs for the matrix-product form, which is tried first.
ROWS, POINTS = 2048, 1024


@pytest.mark.parametrize("adaptive", [False, True])
def test_log_density_for_every_bandwidth(precision, rng, adaptive):
    weights = rng.exponential(size=ROWS)
    for h in [1e-6, 1e-4, 1e-3, 0.03, 10]:
        for spread in [0.003, 0.25]:
            data = np.clip(rng.normal(0.6, spread, (ROWS, 2)), 1e-4, 1 - 1e-4).astype(precision)
            near = data[:POINTS] + np.sqrt(min(h, 0.1)) * rng.normal(size=(POINTS, 2))
            points = np.clip(near, 0, 1).astype(precision)
            values = h * np.exp(rng.uniform(0, 4, data.shape)) if adaptive else h
            result = jaxkde.log_density(points, data, (0, 1), values, weights=weights)[:48]
            expected = formulas.log_density(points[:48], data, values, weights)
            assert result.dtype == precision
            seen = expected > expected.max() + np.log(1e-6)
            tolerance = 1e-3 if precision == "float32" else 1e-8
            np.testing.assert_allclose(result[seen], expected[seen], atol=tolerance, rtol=0)


def test_far_from_all_data_is_finite_and_right(rng):
    data, points = rng.normal(0.3, 1e-3, (50, 1)), np.array([[0.0], [0.9], [1.0]])
    expected = formulas.log_density(points, data, 1e-6)
    np.testing.assert_allclose(jaxkde.log_density(points, data, (0, 1), 1e-6), expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("dimension", "nodes"),
    [
        (1, 256),
        (2, 64),
        (3, 32),
        pytest.param(4, 20, marks=pytest.mark.slow),
        pytest.param(5, 16, marks=pytest.mark.slow),
    ],
)
def test_pdf_integrates_to_one(rng, dimension, nodes):
    kde = jaxkde.fit(1 + 4 * rng.beta(1, 3, (20, dimension)), (1, 5), bandwidth=0.2)
    x, lengths = formulas.gauss(nodes, 1, 5)
    total = np.asarray(kde.pdf(np.stack(np.meshgrid(*[x] * dimension), axis=-1)), float)
    for _ in range(dimension):
        total = total @ lengths
    assert abs(total - 1) < 1e-4


def test_grid_is_the_pdf_on_its_axes(rng):
    kde = jaxkde.fit(rng.beta(2, 4, (20, 3)) * [1, 2, 3], [(0, 1), (0, 2), (0, 3)], bandwidth=0.2)
    axes, values = kde.grid((4, 5, 6))
    np.testing.assert_allclose(axes[2], np.linspace(0, 3, 6), rtol=1e-6)
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    np.testing.assert_allclose(values, kde.pdf(points), rtol=1e-4)


@pytest.mark.slow
def test_gradient_memory_is_linear():
    def loss(points, data, bandwidth):
        return jaxkde.log_density(points, data, (0, 1), bandwidth).sum()

    large = jax.ShapeDtypeStruct((100_000,), np.float32)
    compiled = jax.jit(jax.value_and_grad(loss, (0, 1, 2))).lower(large, large, 0.01).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2e8
