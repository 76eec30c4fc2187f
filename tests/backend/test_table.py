"""Every public function, through each of JAX's transforms and flags, against its eager result."""

import itertools
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxkde
from jaxkde._models.interface import integrals

slow = pytest.mark.slow
X = np.array([[0.2, 0.3], [0.5, 0.1], [0.4, 0.6]], np.float32)
BOUNDS, ROWS = (0, 1), PartitionSpec("rows")


def groups():
    rng = np.random.default_rng(0)
    data = rng.beta(2, 4, (3, 60, 2))
    return (0.7 * data + 0.3 * data[..., ::-1] ** 2).astype(np.float32)


def basics(data):
    kde = jaxkde.fit(data[:, 0], BOUNDS, bandwidth=0.05)
    return kde.logpdf(X), kde.quantile(0.3)


def methods(data, **options):
    kde = jaxkde.fit(data, **{"bounds": BOUNDS, **options})
    line = kde.condition({0: 0.3})
    return {
        "density": (kde.logpdf(X), kde.grid(3)[1], kde.bandwidth, kde.bounds.clip(max=9)),
        "probability": (kde.cdf(X), kde.integrate_box(X / 2, X)),
        "derived": (line.quantile(0.4), kde.marginal(0).pdf(0.3)),
        "moments": (kde.mean(), kde.cov()),
        "error": kde.confidence_interval(X),
        "metrics": jaxkde.metrics.heldout_log_likelihood(kde, X),
        "fixed": (kde.sample(jax.random.key(0), 2), line.density_level(0.5)),
    }


# As part of JAX's cache key, it keeps these programs from the other tests.
FEW_NODES = jax.make_user_context(False)


@pytest.fixture
def few_nodes(request, name):
    """Under a trace, each node of a joint fit with kernels costs a root over all components."""
    if name == "warped":
        # Only this call does without the programs on disk, whose names know of no patch.
        monkeypatch = request.getfixturevalue("monkeypatch")
        monkeypatch.setenv("JAXKDE_CACHE_DIR", "off")
        monkeypatch.setattr(integrals, "POINTS", 2**10)
    with FEW_NODES(name == "warped"):
        yield


def selected(data, **options):
    kde = jaxkde.fit(data, **{"bounds": BOUNDS, **options})
    return kde.logpdf(X[:, : data.shape[1]])


def answers(data, warp=None, bandwidth=0.05):
    kde = jaxkde.fit(data, BOUNDS, bandwidth=bandwidth, adjust=1.2, warp=warp)
    other = jaxkde.fit(data**2, BOUNDS, bandwidth=0.05)
    line = jaxkde.fit(data[:, 0], BOUNDS, bandwidth="bayes", effective_size=20, warp=warp)
    return (
        (kde.mode(), kde.to_uniform(X), kde.from_uniform(X), kde.grid(3, mass=0.9)),
        (line.hdi(), line.hdr(0.5, size=1), jaxkde.metrics.jensen_shannon(kde, other)),
    )


def summaries(data, warp=None):
    kde = jaxkde.fit(data, BOUNDS, bandwidth=0.05, warp=warp)
    other, line = jaxkde.fit(data**2, BOUNDS, bandwidth=0.05), kde.marginal(1, refit=True)
    metrics = jaxkde.metrics
    return (
        (kde.modes(size=1), kde.entropy(), kde.standard_error(X), kde.grid_at([X[0], X[1]])),
        (line.sf(0.3), metrics.ise(line, jnp.ones_like, 16), metrics.mutual_information(kde, 0, 1)),
        (metrics.kl_divergence(kde, other), metrics.overlap(kde, other)),
    )


def pipelines(data, **options):
    kde, edges = jaxkde.fit(data, BOUNDS, **options), np.linspace(0, 1, 4)
    many, width = kde.given({1: data[:3, 1]}), jaxkde.Width(0.1)
    return (
        (many.logpdf(X[:, 0]), many.cdf(X[:, 0]), many.quantile(0.3), many.mean(), many.cov()),
        (many.sample(jax.random.key(0)), kde.loo_logpdf()),
        jaxkde.histogram(data[:, 0], edges, bandwidth=0.02, weights=data[:, 1] - 0.3),
        jaxkde.histogram(data, [edges, edges], bandwidth=width),
        jaxkde.fit(data, BOUNDS, bandwidth=width).logpdf(X),
    )


def classes(data):
    rows = jnp.column_stack([data[:, 0], (data[:, 1] > 0.3).astype(data.dtype)])
    kde = jaxkde.fit(rows, [BOUNDS, jaxkde.Categories([0, 1])], bandwidth="scott")
    return kde.given({0: X[:, 0]}).probabilities()


def pure(data):
    return (
        jaxkde.log_kernel(0.3, data, BOUNDS, 0.1),
        jaxkde.log_density(X, data, BOUNDS, 0.1),
        jaxkde.log_normalizer(data, BOUNDS, 0.1),
        jaxkde.bayes_bandwidths(data, BOUNDS),
        jaxkde.bayes_log_posterior(0.05, 3, data, BOUNDS),
        jaxkde.ucv(data, BOUNDS, 0.1),
        jaxkde.ucv_bandwidth(data, BOUNDS).bandwidth,
        jaxkde.estimate_support(data),
    )


CALLS = {
    "basics": basics,
    "pure": pure,
    "answers": answers,
    "summaries": summaries,
    "pipelines": partial(pipelines, bandwidth="scott"),
    "fast pipelines": partial(pipelines, bandwidth="scott", method="fast"),
    "mixture's pipelines": partial(pipelines, warp="joint"),
    "classes": classes,
    "exact": partial(methods, bandwidth="bayes"),
    "fast": partial(methods, bandwidth=0.05, method="fast"),
    "warped": partial(methods, bounds=(0, None), bandwidth=0.2, warp="joint"),
    "mixture": partial(methods, bounds=(0, None), warp="joint"),
    "mixture's answers": partial(answers, warp="joint", bandwidth="auto"),
    "warped answers": partial(answers, warp="joint"),
    "default": selected,
    "default on a line": lambda data: selected(data[:, :1], bounds=(0, None)),
    "ucv": partial(selected, bandwidth="ucv", method="fast"),
    "warped default": partial(selected, warp="margins"),
}


@cache
def eager(name):
    return jax.tree.map(lambda *x: np.stack(x), *map(CALLS[name], groups()))


def each(function, data):
    return jax.tree.map(lambda *x: np.stack(x), *jax.device_get([function(x) for x in data]))


def mesh_of(kind):
    return jax.make_mesh((3,), ("rows",), axis_types=(kind,))


def in_shard_map(function, data):
    def own(block):
        return jax.tree.map(lambda x: x[None], function(block[0]))

    spread = jax.shard_map(own, mesh=mesh_of(AxisType.Auto), in_specs=ROWS, out_specs=ROWS)
    return jax.jit(spread)(data)


def explicit(function, data):
    sharding = NamedSharding(mesh_of(AxisType.Explicit), ROWS)
    return each(jax.jit(function), [jax.device_put(x, sharding) for x in data])


def inside_set_mesh(function, data):
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        return each(function, [jax.device_put(x, ROWS) for x in data])


def strict(function, data):
    data = [jax.device_put(x) for x in data]
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
    ):
        return each(function, data)


def vmap_in_shard_map(function, data):
    pairs = np.stack([data, np.roll(data, 1, axis=0)], axis=1)
    return jax.tree.map(lambda x: np.asarray(x)[:, 0], in_shard_map(jax.vmap(function), pairs))


def scan_on_explicit_axes(function, data):
    sharding = NamedSharding(mesh_of(AxisType.Explicit), PartitionSpec(None, "rows"))
    return jax.jit(partial(jax.lax.map, jax.checkpoint(function)))(jax.device_put(data, sharding))


ALONE = {
    "vmap": lambda function, data: jax.jit(jax.vmap(function))(data),
    "scan and checkpoint": lambda function, data: jax.lax.map(jax.checkpoint(function), data),
    "shard_map": in_shard_map,
    "explicit axes": explicit,
    "set_mesh": inside_set_mesh,
    "strict": strict,
}
# A large program meets two transforms at once, and so is compiled half as often.
IN_PAIRS = {
    "vmap in shard_map": vmap_in_shard_map,
    "scan and checkpoint on explicit axes": scan_on_explicit_axes,
    "strict": strict,
}
TRANSFORMS = ALONE | IN_PAIRS | {"eager vmap": lambda function, data: jax.vmap(function)(data)}


def cases():
    """Each loop must suit `shard_map` and the strict flags by itself, so every call meets those.

    Explicit axes and `set_mesh` are dealt with once, where a call enters. So one call for each
    engine, model and search meets those.
    """
    chosen = {"basics": ALONE, "exact": (*IN_PAIRS, "set_mesh")}
    chosen |= dict.fromkeys(("pure", "fast", "mixture", "pipelines", "default", "ucv"), IN_PAIRS)
    chosen |= {"warped answers": ["strict"], "mixture's answers": ["eager vmap", "strict"]}
    for name in CALLS:
        for transform in chosen.get(name, ["vmap in shard_map", "strict"]):
            yield pytest.param(name, transform, marks=() if name == "basics" else slow)


@pytest.mark.parametrize(("name", "transform"), list(cases()))
def test_values(few_nodes, name, transform):
    found = TRANSFORMS[transform](CALLS[name], groups())
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-2, atol=1e-3), found, eager(name))


def total(name, data):
    results = CALLS[name](data)
    if isinstance(results, dict):
        results = results["density"], results["derived"]
    return sum(jnp.sum(x) for x in jax.tree.leaves(results))


@cache
def slopes(name):
    return each(jax.jit(jax.grad(partial(total, name))), groups())


@slow
@pytest.mark.parametrize(
    ("name", "transform"),
    [
        *itertools.product(["basics"], ["vmap", "shard_map", "explicit axes", "strict"]),
        *itertools.product(["default"], IN_PAIRS),
        *itertools.product(["warped default"], ["vmap in shard_map", "strict"]),
    ],
)
def test_gradients(name, transform):
    gradient = jax.grad(partial(total, name))
    found = TRANSFORMS[transform](
        jax.jit(gradient) if transform == "strict" else gradient, groups()
    )
    np.testing.assert_allclose(found, slopes(name), atol=0.03 * np.abs(slopes(name)).max())


@pytest.mark.parametrize("warp", [None, pytest.param("joint", marks=slow)])
def test_data_on_a_device_pass_the_transfer_guard(warp):
    data, x = jax.device_put((groups()[0], X))
    options = {"warp": warp} if warp else {"bandwidth": 0.05}
    with jax.transfer_guard("disallow"):
        kde = jaxkde.fit(data, BOUNDS, **options)
        found = kde.logpdf(x), kde.bandwidth, kde.converged
    np.testing.assert_allclose(found[0], jaxkde.fit(groups()[0], BOUNDS, **options).logpdf(X), 1e-5)
