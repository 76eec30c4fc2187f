"""Imports, guards, exports, batches and optimisers, as JAX's users combine them."""

import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxkde
from jaxkde._backend import effort, staging
from jaxkde._data import padding
from tests import formulas

slow = pytest.mark.slow
DATA, X = np.array([0.1, 0.25, 0.3, 0.7]), np.linspace(0.05, 0.95, 8)

IMPORTED_UNDER_JIT = """
import jax

@jax.jit
def density(x):
    import jaxkde
    return jaxkde.log_kernel(x, 0.3, (0, 1), 0.1)

first = density(0.2)
import jaxkde
print(abs(first - jaxkde.log_kernel(0.2, 0.3, (0, 1), 0.1)) < 1e-5)
print(jax.jit(lambda x: jaxkde.fit(x, (0, 1), bandwidth=0.1).dimension)([0.2, 0.3]))
"""


def test_the_first_import_may_be_under_jit():
    output = subprocess.check_output([sys.executable, "-c", IMPORTED_UNDER_JIT], text=True)
    assert output.split() == ["True", "1"]


def test_an_option_that_xla_does_not_know_is_left_out():
    lowered = jax.jit(lambda x: x + 1).lower(np.float32(1))
    options = {"xla_no_such_option": 1, "xla_backend_optimization_level": 0}
    assert effort.compile_with(lowered, options)(np.float32(1)) == 2


def test_saved_fits_pass_the_transfer_guard(tmp_path):
    kde = jaxkde.fit(DATA, (0, 1), bandwidth="bayes")
    with jax.transfer_guard("disallow"):
        jaxkde.save(tmp_path / "kde.npz", kde)
        twins = jaxkde.load(tmp_path / "kde.npz"), pickle.loads(pickle.dumps(kde))
        found = [(repr(twin), twin.pdf(X)) for twin in twins]
    for text, values in found:
        assert text == repr(kde)
        np.testing.assert_array_equal(values, kde.pdf(X))


def test_an_accelerator_compiles_nothing_to_cut_a_few_rows(monkeypatch, compilations):
    def values(rows):
        kde = jaxkde.fit(np.resize(DATA, rows), (0, 1), bandwidth="bayes")
        return pickle.loads(pickle.dumps(kde)).pdf(X[:rows])

    expected = values(4)
    monkeypatch.setattr(padding, "_on_a_cpu", lambda _: False)
    compilations.clear()
    with jax.transfer_guard("disallow"):
        found, _ = values(4), values(7)
        assert not compilations
        monkeypatch.setattr(padding, "_MOST_FETCHED", 0)
        on_the_device = values(4)
    np.testing.assert_array_equal([found, on_the_device], [expected, expected])


@pytest.mark.parametrize(
    ("method", "warp"),
    [("pdf", None), *(pytest.param(*x, marks=slow) for x in [("cdf", None), ("logpdf", "joint")])],
)
def test_an_export_takes_any_number_of_points(rng, method, warp):
    data = rng.beta(2, 4, (50, 2))
    answer = getattr(
        jaxkde.fit(data, (0, 1), bandwidth="auto" if warp else 0.05, warp=warp), method
    )
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("m, 2"), np.float32)
    exported = jax.export.export(jax.jit(answer))(shape)
    x = rng.random((300, 2)).astype(np.float32)
    for count in (3, 300):
        np.testing.assert_allclose(exported.call(x[:count]), answer(x)[:count], 1e-4, 1e-5)


@pytest.mark.parametrize("optimiser", [optax.sgd(0.01), optax.adamw(0.01, weight_decay=1)])
def test_a_step_through_the_fit_keeps_the_total_mass_and_one_on_its_leaves_does_not(optimiser):
    def stepped(parameters, slopes):
        steps, _ = optimiser.update(slopes, optimiser.init(parameters), parameters)
        return optax.apply_updates(parameters, steps)

    def fit(data):
        return jaxkde.fit(data, (0, 1), bandwidth=0.1)

    kde, (x, lengths) = fit(DATA), formulas.gauss(128)
    refitted = fit(stepped(DATA, jax.jit(jax.grad(lambda data: fit(data).pdf(0.3)))(DATA)))
    assert refitted.pdf(0.3) < kde.pdf(0.3) and abs(lengths @ refitted.pdf(x) - 1) < 1e-4
    assert 0.01 < abs(lengths @ stepped(kde, slopes_of_a_fit(kde)).pdf(x) - 1) < 1


slopes_of_a_fit = jax.jit(jax.grad(lambda kde: kde.pdf(0.3)))


@slow
@pytest.mark.parametrize(("shape", "bounds"), [((3000,), (0, 1)), ((100, 2), None)])
def test_a_batch_that_is_split_stays_split(shape, bounds):
    def scores(data):
        return jaxkde.fit(data, bounds).logpdf(data[:4])

    mesh = jax.make_mesh((3,), ("fits",), axis_types=(AxisType.Auto,))
    batch = jax.ShapeDtypeStruct(
        (9, *shape), "f", sharding=NamedSharding(mesh, PartitionSpec("fits"))
    )
    assert "all-gather" not in jax.jit(jax.vmap(scores)).lower(batch).compile().as_text()


@slow
@pytest.mark.parametrize("transform", [jax.vmap, lambda f: jax.grad(lambda x: f(x[0]))])
def test_an_eager_transform_compiles_once(rng, compilations, transform):
    def run():
        transform(lambda x: jaxkde.fit(x, (0, 1)).pdf(0.3))(jnp.asarray(rng.beta(2, 4, (2, 30))))
        return len(compilations)

    assert run() == run()


def test_points_stay_on_their_device_beside_an_estimated_bound(monkeypatch):
    kde, x = jaxkde.fit(DATA, (0, None), bandwidth=0.1), jnp.linspace(0, 9, 16)
    sizes, fetch = [], jax.device_get
    kde.logpdf(x[:1].repeat(16))
    monkeypatch.setattr(
        jax, "device_get", lambda t: sizes.extend(map(np.size, jax.tree.leaves(t))) or fetch(t)
    )
    with pytest.warns(jaxkde.KDEWarning, match=f"{(x > kde.bounds[0, 1]).sum()} of the points"):
        kde.logpdf(x)
    assert max(sizes) == 2


@slow
def test_an_accelerators_blocks_keep_the_digits_of_many_equal_rows(monkeypatch, rng):
    values, index = np.array([0.2, 0.4, 0.5, 0.8]), rng.integers(4, size=2**21)
    weights = np.where(rng.random(2**21) < 0.5, 1, 0.1)
    monkeypatch.setattr(staging, "_CPU_BLOCK", staging.block_budget("cuda"))
    jax.clear_caches()
    found = jaxkde.fit(values[index], (0, 1), bandwidth=0.01, weights=weights).pdf(values)
    jax.clear_caches()
    exact = jaxkde.fit(values, (0, 1), bandwidth=0.01, weights=np.bincount(index, weights))
    np.testing.assert_allclose(found, exact.pdf(values), 3e-4)
