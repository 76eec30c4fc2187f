import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from jax.sharding import NamedSharding, PartitionSpec

import jaxkde
from benchmarks import accelerator
from jaxkde._backend import blocks, devices, staging
from jaxkde._models.kernel_sum.binned import table
from tests.formulas import assert_exports_for_cuda


@pytest.fixture
def mesh():
    return jax.make_mesh((3,), ("rows",), axis_types=(jax.sharding.AxisType.Explicit,))


@pytest.mark.parametrize("count", [1, 2, 100, 101])
def test_blocks_cover_each_item_once(count):
    row_mesh = devices.RowMesh(jax.sharding.Mesh(np.array(jax.devices()), ("rows",)))
    items = jnp.arange(2.0 * count).reshape(2, count)

    @jax.jit
    def run(x):
        total = row_mesh.sum(lambda b, w: (b * w).sum(axis=-1), x, x[1], 2**20)
        return total, row_mesh.map(jnp.negative, x, 2**20)

    total, negated = run(items)
    np.testing.assert_allclose(total, items @ items[1], rtol=1e-6)
    np.testing.assert_array_equal(negated, -items)


@pytest.mark.slow
@pytest.mark.parametrize(("bandwidth", "method"), [("ucv", "exact"), ("auto", "fast")])
def test_a_mesh_gives_the_single_device_fit(mesh, rng, bandwidth, method):
    data, x = rng.beta(2, 4, 499 if method == "exact" else 4001), np.linspace(0, 1, 11)
    one, many = (
        jaxkde.fit(data, (0, 1), bandwidth=bandwidth, method=method, mesh=m) for m in (None, mesh)
    )
    assert len(many.logpdf(x).sharding.device_set) == 3
    np.testing.assert_allclose(many.bandwidth, one.bandwidth, rtol=5e-3)
    np.testing.assert_allclose(many.pdf(x), one.pdf(x), atol=2e-3)


@pytest.mark.slow
def test_sharded_data_under_jit_and_grad(mesh, rng):
    data, x = rng.beta(2, 4, 99).astype(np.float32), np.linspace(0.1, 0.9, 5)

    def loss(values, mesh=None):
        return jaxkde.fit(values, (0, 1), bandwidth="bayes", mesh=mesh).logpdf(x).sum()

    expected, slopes = jax.jit(jax.value_and_grad(loss))(data)
    sharded = jax.device_put(data, NamedSharding(mesh, PartitionSpec("rows")))
    np.testing.assert_allclose(loss(sharded), expected, rtol=1e-5)
    spread = jax.jit(jax.grad(lambda values: loss(values, mesh)))
    assert "manual_computation" in spread.lower(data).as_text()
    np.testing.assert_allclose(spread(data), slopes, rtol=1e-3, atol=1e-4)
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(loss(sharded, mesh), expected, rtol=1e-5)
        np.testing.assert_allclose(jax.jit(lambda v: loss(v, mesh))(sharded), expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "fast"])
def test_every_method_on_a_mesh(mesh, rng, method):
    data, x = rng.beta(2, 4, (9001, 2)), rng.uniform(0.1, 0.7, (130, 2))

    def answers(mesh):
        kde = jaxkde.fit(data, (0, 1), bandwidth="bayes", method=method, mesh=mesh)
        pointwise = kde.logpdf(x), kde.integrate_box(x / 2, x), kde.standard_error(x)
        line = kde.condition({0: 0.3}).quantile(0.4), kde.marginal(1).mean()
        return *pointwise, *line, kde.grid(5)[1], kde.density_level(0.5)

    for many, one in zip(answers(mesh), answers(None), strict=True):
        np.testing.assert_allclose(many, one, rtol=2e-3, atol=1e-5)


@pytest.mark.parametrize(
    ("bandwidth", "method"),
    [
        (0.01, "exact"),
        pytest.param("auto", "exact", marks=pytest.mark.slow),
        pytest.param("auto", "fast", marks=pytest.mark.slow),
    ],
)
def test_exports_for_cuda_with_no_host_work_and_full_precision(bandwidth, method):
    def loss(data, points):
        kde = jaxkde.fit(data, (0, 1), bandwidth=bandwidth, method=method)
        return kde.logpdf(points).sum() + kde.cdf(points).sum() + kde.grid(8)[1].sum()

    assert_exports_for_cuda(loss)


def test_an_accelerator_gets_larger_blocks():
    assert blocks.block_size(10_000, "gpu") >= 32 * blocks.block_size(10_000, "cpu")


def score(data, points):
    return jaxkde.log_density(points, data, (0, 1), 0.01).sum()


@pytest.mark.parametrize(("platform", "points"), [("cpu", 64), ("tpu", 4096)])
@pytest.mark.parametrize("host", ["cpu", "gpu"])
def test_blocks_suit_the_platform_that_is_lowered_for(monkeypatch, host, platform, points):
    monkeypatch.setattr(jax, "default_backend", lambda: host)
    # Of its own length, since JAX would reuse what it traced for the other host.
    shapes = [jax.ShapeDtypeStruct((n,), np.float32) for n in (16384, 2**15 << (host == "gpu"))]
    lowered = jax.jit(jax.grad(score)).trace(*shapes).lower(lowering_platforms=(platform,))
    assert max(map(int, re.findall(r"<(\d+)x16384xf32", lowered.as_text()))) == points


# As part of JAX's cache key, it keeps what is traced for one size of block from the other.
BLOCKS_OF = jax.make_user_context(None)


@pytest.mark.slow
def test_an_accelerators_blocks_by_value_and_by_memory(monkeypatch, rng):
    data, x = rng.beta(2, 4, (2, 16384)).astype(np.float32)

    def run(platform):
        monkeypatch.setattr(staging, "_CPU_BLOCK", staging.block_budget(platform))
        with BLOCKS_OF(platform):
            lowered = jax.jit(jax.value_and_grad(score)).lower(data, x)
            compiled = lowered.compile({"xla_backend_optimization_level": 1})
            return compiled(data, x), compiled.memory_analysis().temp_size_in_bytes

    (expected, small), (found, large) = run("cpu"), run("cuda")
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-5)
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-2, atol=1e-2)
    assert 8 * small < large < 4e9


def loops_of_unknown_length(jaxpr):
    inner = (each for equation in jaxpr.eqns for each in jaxprs_in_params(equation.params))
    own = sum(equation.primitive.name == "while" for equation in jaxpr.eqns)
    return own + sum(map(loops_of_unknown_length, inner))


@pytest.mark.slow
def test_the_scatters_loops_and_conditionals_of_a_default_fit(monkeypatch):
    # With one grid, the program lacks the branch that bins the rows again if a check fails.
    sizes = table.sizes
    monkeypatch.setattr(table, "sizes", lambda *shape: sizes(*shape)[:1])
    jax.clear_caches()
    fit = jax.jit(lambda data: jaxkde.fit(data, (0, 1)))
    shape = jax.ShapeDtypeStruct((10**6, 2), np.float32)
    text = jax.export.export(fit, platforms=["cuda"])(shape).mlir_module()
    # A scatter costs an atomic operation for each of its indices. So at most six may take all the
    # rows, and all the others together, of cells or of a subsample, under a quarter of one more.
    types = re.findall(r'"stablehlo.scatter".*?\}\) : \(\S+, tensor<([\dx]+)xi32>', text, re.DOTALL)
    indices = np.array([np.prod(list(map(int, own.split("x")))) for own in types])
    assert len(indices) == text.count('"stablehlo.scatter"')
    assert 0 < (indices >= 10**6).sum() <= 6 and indices[indices < 10**6].sum() < 10**6 / 4
    # Each conditional is a wait, and must skip more work than that. Three skip the mending of
    # the bandwidths, the table and the fit; three a block of absent rows; two the spreading of
    # equal values, for the search and for the kernels; one the pass that finds each point mass'
    # rows; and one the probes of the Bayes sums, under a prior that needs none. Two more are
    # jnp.diagonal's choice of a platform, which is a constant.
    assert text.count('"stablehlo.case"') <= 12 and 0 < text.count("stablehlo.while") <= 20
    assert loops_of_unknown_length(fit.trace(shape).jaxpr.jaxpr) == 1
    jax.clear_caches()


@pytest.mark.slow
def test_the_waits_of_an_eager_fit():
    assert 0 < accelerator.waits(480, 1) <= 6


def test_device_data_stay_on_the_device(monkeypatch, rng):
    # On a CPU no transfer guard fires, so watch the conversions themselves.
    data, weights = (jnp.asarray(rng.random(2000), np.float32) for _ in range(2))
    sizes = []

    def watch(module, name):
        original = getattr(module, name)

        def watched(value, *args, **kwargs):
            sizes.extend(x.size for x in jax.tree.leaves(value) if isinstance(x, jax.Array))
            return original(value, *args, **kwargs)

        monkeypatch.setattr(module, name, watched)

    for target in [(np, "asarray"), (np, "array"), (jax, "device_get")]:
        watch(*target)
    jaxkde.fit(data, (0, 1), bandwidth="bayes", weights=weights).logpdf(data)
    # The check of a fit against its rows fetches 1,024 of them, and all else a few numbers.
    assert set(sizes) <= {1, 2, 3, 1024} and sizes.count(1024) <= 6 < len(sizes)
