"""Rows that are split over a mesh stay split, and give one device's results."""

import re

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxkde
from benchmarks import accelerator

slow = pytest.mark.slow


def mesh_of(axes):
    return jax.make_mesh((3,), ("rows",), axis_types=(axes,))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "gradient", "axes"),
    [
        ("exact, Bayes", True, AxisType.Auto),
        ("default", False, AxisType.Auto),
        ("joint", False, AxisType.Explicit),
    ],
)
def test_each_device_needs_its_fraction_of_the_memory(name, gradient, axes):
    one, each = (accelerator.memory(name, n, 3 * 2**23, gradient, axes) for n in (1, 3))
    assert each < 0.45 * one


@pytest.mark.slow
def test_no_device_holds_all_the_rows_of_an_exact_sum():
    # It needs so little that the order in which the compiler frees its arrays decides the peak.
    rows, split = 3 * 2**23, jax.NamedSharding(mesh_of(AxisType.Explicit), jax.P("rows"))
    score = jax.jit(lambda x: jaxkde.fit(x, (0, 1), **accelerator.FITS["exact"]).logpdf([0.3, 0.3]))
    text = score.lower(jax.ShapeDtypeStruct((rows, 2), "f", sharding=split)).compile().as_text()
    shapes = re.findall(r"(?:f32|s32|pred)\[([\d,]+)\]", text)
    assert max(np.prod(list(map(int, own.split(",")))) for own in shapes) == 2 * rows // 3


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (100, {"bandwidth": "bayes"}),
        pytest.param(4, {"bandwidth": "bayes"}, marks=slow),
        pytest.param(301, {"bandwidth": "ucv"}, marks=slow),
        pytest.param(40_001, {}, marks=slow),
        pytest.param(20_000, {"warp": "joint"}, marks=slow),
    ],
)
def test_weighted_rows_of_any_number_agree_to_rounding(x64, rng, rows, options):
    data, weights, x = rng.beta(2, 4, (rows, 2)), rng.uniform(0.1, 2, rows), rng.random((7, 2))
    data[:, 1] = (data[:, 1] + np.sin(3 * data[:, 0]) ** 2) / 2
    one, many = (
        jaxkde.fit(data, (0, 1), weights=weights, mesh=mesh, **options)
        for mesh in (None, mesh_of(AxisType.Auto))
    )
    long = [leaf for leaf in jax.tree.leaves(many) if leaf.shape[-1:] == (-(-rows // 3) * 3,)]
    assert long and not any(leaf.sharding.is_fully_replicated for leaf in long)
    np.testing.assert_allclose(many.logpdf(x), one.logpdf(x), rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(*(k.sample(jax.random.key(0), 7) for k in (many, one)), atol=1e-6)


@slow
def test_split_points_give_split_results_and_the_same_gradient(x64, rng):
    data, mesh = rng.beta(2, 4, 99), mesh_of(AxisType.Auto)
    split = jax.device_put(data, NamedSharding(mesh, PartitionSpec("rows")))

    def scores(rows, mesh=None):
        return jaxkde.fit(rows, (0, 1), bandwidth="bayes", mesh=mesh).logpdf(rows)

    assert not scores(split).sharding.is_fully_replicated
    slopes = jax.jit(jax.grad(lambda x, mesh: scores(x, mesh).sum()), static_argnums=1)
    assert "collective_permute" in slopes.lower(split, mesh).as_text()
    np.testing.assert_allclose(slopes(split, mesh), slopes(data, None), rtol=1e-8)
