"""What JAX's users take for granted: dicts, batches, carries, memory under vmap, and meshes."""

import pickle
from collections import OrderedDict
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import polars as pl
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import jaxkde
from jaxkde import _extras
from jaxkde.sklearn import BoundedKDE

slow = pytest.mark.slow
POINT = {"y": 0.2, "x": 0.8}


def fit(data, bounds=(0, 1), **options):
    return jaxkde.fit(data, bounds, **{"bandwidth": 0.05, **options})


@pytest.fixture
def table(rng):
    return {"y": rng.beta(2, 8, 50), "x": rng.beta(8, 2, 50)}


@pytest.mark.parametrize(
    "call",
    [
        lambda t: fit(t).logpdf([0.2, 0.8]),
        lambda t: fit(t, [(0, 1), (0, 2)]).logpdf(POINT),
        lambda t: fit(t, {0: (0, 1), 1: (0, 2)}).logpdf(POINT),
        lambda t: fit(t, bandwidth=[0.1, 0.2]).logpdf(POINT),
        lambda t: fit(t, bandwidth=jaxkde.Bayes(beta=[0.1, 0.2])).logpdf(POINT),
        lambda t: fit(t).marginal(0),
        lambda t: fit(t).condition({0: 0.2}),
        lambda t: fit(t).sample(jax.random.key(0)),
        lambda t: fit(t).mean(),
        lambda t: fit(t).cov(),
        lambda t: fit(t).grid(2),
        lambda t: fit(t).bandwidth,
        lambda t: fit(np.full((2, 2), 0.5)).logpdf(t),
        lambda t: jaxkde.log_density([0.2, 0.8], t, (0, 1), 0.05),
        lambda t: jaxkde.bayes_bandwidths(t, (0, 1)),
    ],
)
def test_a_traced_dict_is_not_read_by_position(table, call):
    with pytest.raises(ValueError, match="OrderedDict"):
        jax.eval_shape(call, table)


def test_a_traced_dict_is_read_by_name_or_in_a_known_order(table):
    def by_name(t):
        kde = fit(t, {"x": (0, 1), "y": (0, 1)})
        return kde.logpdf(POINT), kde.marginal(["y", "x"]).logpdf([0.2, 0.8])

    ordered = jax.jit(lambda t: fit(t).logpdf([0.2, 0.8]))(OrderedDict(table))
    expected = fit(table).logpdf([0.2, 0.8])
    np.testing.assert_allclose([*jax.jit(by_name)(table), ordered], expected, rtol=1e-4)


@pytest.mark.parametrize("options", [{}, {"warp": "joint"}])
def test_each_member_of_a_batch_maps_or_says_to_use_vmap(options):
    shapes = jax.eval_shape(jax.vmap(lambda x: fit(x, **options)), np.ones((3, 20, 2), np.float32))
    batch = jax.tree.map(lambda x: np.ones(x.shape, x.dtype), shapes)
    described = {"dimension", "point_shape", "names", "method", "warp", "prior", "effective_size"}
    described |= {"supports", "is_compact", "point_masses"}
    assert np.shape(jax.eval_shape(lambda: batch.point_masses)[1]) == (3, 2, 8)
    assert np.shape(batch.supports) == (2, 2, 3)
    for name in (name for name in vars(jaxkde.KDE) if name[0] != "_" and name not in described):
        member = getattr(batch, name)
        if name in ("precise_bounds", "estimated_bounds") or not callable(member):
            assert len(member() if callable(member) else member) == 3
        else:
            with pytest.raises(ValueError, match=r"jax\.vmap"):
                member()


def test_a_float64_fit_is_refused_without_x64():
    with jax.enable_x64(True):
        kde = fit(1e9 + np.array([0.2, 0.5]), (1e9, 1e9 + 1))
    for use in (lambda k: k.pdf(1e9), lambda k: k.bounds, jax.jit(lambda k: k.mean())):
        with pytest.raises(ValueError, match="jax_enable_x64"):
            use(kde)
    saved = pickle.dumps(kde)
    with jax.enable_x64(True):
        assert pickle.loads(saved).pdf(1e9 + 0.3) == kde.pdf(1e9 + 0.3) > 0


def test_a_joint_fit_of_float32_rows_keeps_their_type_under_x64(x64):
    rows = jax.ShapeDtypeStruct((9000, 2), np.float32)
    assert jax.eval_shape(lambda x: jaxkde.fit(x).logpdf(x), rows).dtype == np.float32


def megabytes(function, *shapes):
    arguments = (jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes)
    return jax.jit(function).lower(*arguments).compile().memory_analysis().temp_size_in_bytes / 1e6


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("logpdf", {}),
        *(pytest.param(name, {}, marks=slow) for name in ("cdf", "quantile", "standard_error")),
        pytest.param("logpdf", {"warp": "margins", "method": "exact"}, marks=slow),
    ],
)
def test_memory_under_vmap_over_points(rng, method, options):
    kde = fit(rng.beta(2, 4, 20_000), **options)
    assert megabytes(jax.vmap(jax.grad(getattr(kde, method))), (50_000,)) < 200


@slow
@pytest.mark.parametrize(
    ("bandwidth", "shape", "transform"),
    [
        ("bayes", (200, 5000), jax.grad),
        ("auto", (200, 1000, 2), jax.jit),
        ("ucv", (200, 500), jax.jit),
    ],
)
def test_memory_under_vmap_over_fits(bandwidth, shape, transform):
    def score(data):
        return fit(data, bandwidth=bandwidth).logpdf(data).sum()

    assert megabytes(jax.vmap(transform(score)), shape) < 500


@slow
def test_a_batch_of_points_has_the_gradients_of_its_members(rng):
    data, x = rng.beta(2, 4, 50).astype(np.float32), rng.random((4, 3)).astype(np.float32)
    whole = jax.jit(jax.grad(lambda d, x: fit(d).logpdf(x).sum(), (0, 1)))(data, x)
    mapped = jax.jit(jax.grad(lambda d, x: jax.vmap(fit(d).logpdf, 1)(x).sum(), (0, 1)))(data, x)
    scores = jax.jit(jax.vmap(jax.vmap(jax.grad(fit(data).logpdf))))(x)
    for found, expected in zip([*mapped, scores], [*whole, whole[1]], strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_few_units_in_the_last_place_are_on_the_bound(dtype):
    eps = np.finfo(dtype).eps
    data = np.array([[-eps], [0.3], [1 + eps]], dtype)
    scores = BoundedKDE((0, 1), 0.05).fit(data).score_samples(data)
    np.testing.assert_allclose(scores, fit(data.clip(0, 1)).logpdf(data.clip(0, 1)), rtol=1e-4)
    with pytest.raises(ValueError, match=f"as far out as {dtype(1 + 64 * eps)!s}"):
        fit(np.array([0.3, 1 + 64 * eps], dtype))


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((50,), {}),
        pytest.param((50,), {"warp": "margins", "bandwidth": "auto"}, marks=slow),
        pytest.param((3000,), {"bandwidth": "auto"}, marks=slow),
        pytest.param((50, 2), {"bandwidth": "ucv", "bounds": None}, marks=slow),
        pytest.param((3000, 2), {"warp": "joint", "bandwidth": "auto"}, marks=slow),
        pytest.param((70_000, 2), {"bandwidth": "bayes"}, marks=slow),
    ],
)
def test_an_eager_fit_has_the_type_of_a_traced_one(rng, shape, options):
    data = rng.beta(2, 4, shape).astype(np.float32)
    first = fit(data, **options)
    last = jax.eval_shape(
        lambda x: jax.lax.cond(x.sum() > 0, lambda: first, lambda: fit(x, **options)), data
    )
    assert jax.tree.structure(last) == jax.tree.structure(first)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit misses the rows")
def test_a_particle_filter_refits_its_carry(rng):
    def step(kde, key):
        return fit(kde.sample(key, 50) ** 2), None

    first, keys = fit(rng.beta(2, 4, 50).astype(np.float32)), jax.random.split(jax.random.key(0))
    scanned, looped = jax.lax.scan(step, first, keys)[0], step(step(first, keys[0])[0], keys[1])[0]
    np.testing.assert_allclose(scanned.pdf(0.05), looped.pdf(0.05), rtol=1e-3)


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"warp": "joint", "method": "fast"}, marks=slow)]
)
def test_the_gradient_with_respect_to_a_kde(rng, options):
    kde = fit(rng.beta(2, 4, (50, 2)), **options)
    slopes = jax.tree.leaves(jax.jit(jax.grad(lambda k: k.logpdf([0.3, 0.3])))(kde))
    assert all(np.isfinite(x).all() for x in slopes) and any(np.any(x) for x in slopes)


@pytest.mark.parametrize("context", [False, True])
def test_points_on_explicit_axes(rng, context):
    kde, x = fit(rng.beta(2, 4, 50)), rng.random(12).astype(np.float32)
    mesh = jax.make_mesh((3,), ("rows",))
    split = jax.device_put(x, NamedSharding(mesh, PartitionSpec("rows")))

    def product(points):
        return kde.pdf(points) * points

    with jax.set_mesh(mesh if context else None):
        found = product(split), jax.jit(product)(split), jax.jit(jax.vmap(product))(split)
    np.testing.assert_allclose(jax.device_get(found), [product(jnp.asarray(x))] * 3, rtol=1e-4)


def test_an_optimiser_can_be_pickled():
    model = pickle.loads(pickle.dumps(BoundedKDE(bandwidth=jaxkde.UCV(optax.sgd(0.5)))))
    optimizer = model.bandwidth.optimizer
    assert optimizer.update(np.float32(1), optimizer.init(np.float32(0)))[0] == -0.5


def test_a_lazy_table_says_to_collect():
    with pytest.raises(ValueError, match=r"LazyFrame.*collect"):
        fit(pl.LazyFrame({"a": [0.1, 0.2]}))


def test_a_broken_extra_shows_its_own_error():
    needs = _extras.needs("numpyro", "NumPyro", "numpyro")
    with pytest.raises(ImportError, match=r"installed but.*AttributeError: gone"), needs:
        raise AttributeError("gone")


@slow
def test_a_fit_on_explicit_axes_prints_saves_and_is_carried(rng):
    data = rng.beta(2, 4, 60).astype(np.float32)
    mesh, whole = jax.make_mesh((3,), ("rows",)), fit(data, bandwidth="bayes")
    with jax.set_mesh(mesh):
        split = jax.device_put(data, PartitionSpec("rows"))
        refit = partial(fit, bandwidth="bayes", mesh=mesh)
        kde = refit(split)
        assert repr(kde) == repr(pickle.loads(pickle.dumps(kde))) == repr(whole)
        jax.eval_shape(
            lambda k, x: jax.lax.cond(x.sum() > 0, lambda: k, lambda: refit(x)), kde, split
        )
