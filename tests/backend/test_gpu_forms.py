"""The forms that a GPU gets, run on the CPU and compared with the printed formulas."""

from contextlib import ExitStack
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from jax.tree_util import Partial
from scipy import special, stats

import jaxkde
from benchmarks.forms import FORM, lowered_as_for_a_gpu
from jaxkde._backend import blocks, staging
from jaxkde._backend.devices import ONE_DEVICE
from jaxkde._backend.fusion import loading, passes
from jaxkde._data.observations import observe
from jaxkde._models.kernel_sum.exact import sums
from jaxkde._models.kernel_sum.selectors import bayes, search, ucv
from tests import formulas

slow = pytest.mark.slow
ROWS, POINTS = 120, 200
TOLERANCE = {"float32": 2e-4, "float64": 1e-9}


class Outcomes(list):
    """For each sum over pairs that has been lowered, whether it was fused."""

    @property
    def all_fused(self):
        return bool(self) and all(self)


@pytest.fixture
def outcomes(monkeypatch):
    found, fuse = Outcomes(), staging.fuse

    def recorded(*arguments):
        found.append(False)
        program = fuse(*arguments)
        found[-1] = True
        return program

    monkeypatch.setattr(staging, "fuse", recorded)
    return found


@pytest.fixture
def gpu(monkeypatch, outcomes):
    """Small sums get the form of large ones, in two blocks of which the last is padded."""
    monkeypatch.setattr(blocks, "FEW_PAIRS", 0)
    monkeypatch.setattr(blocks, "_FEWEST_FUSED", 64)
    monkeypatch.setattr(blocks, "_FUSED_PAIRS", 2**14)
    # Neither the rows nor the points then fill their last strip.
    monkeypatch.setattr(loading, "_LONGEST_STRIP", 18)
    # The CPU's compiler may store some of a pass' copies of its loads.
    monkeypatch.setattr(passes, "_DISTINCT_PASSES", 2)
    with lowered_as_for_a_gpu():
        yield outcomes


@pytest.fixture
def use_products(monkeypatch, gpu):
    """Return a switch that gives a module's small sums their matrix product, in new programs."""
    with ExitStack() as stack:

        def switch_on(module):
            monkeypatch.setattr(module, "FEW_PAIRS", 0)
            stack.enter_context(FORM("gpu, with products"))

        yield switch_on


def rows_and_points(rng, dimension, dtype="float64"):
    """With a fifth of the weights at zero."""
    data, x = (rng.beta(2, 4, (n, dimension)).astype(dtype) for n in (ROWS, POINTS - 1))
    return data, x, (rng.exponential(size=ROWS) * (rng.random(ROWS) > 0.2)).astype(dtype)


@jax.jit
def log_density(x, data, h, weights):
    return jaxkde.log_density(x, data, (0, 1), h, weights=weights)


def test_the_log_density_on_the_bounds_and_where_it_is_zero(gpu, precision, rng):
    data, x, weights = rows_and_points(rng, 2, precision)
    data[:9, 0], x[:5, 0], x[5:9, 1], weights[:2] = 0, 0, 1, 1
    h = rng.uniform(0.01, 0.1, data.shape).astype(precision)
    expected = formulas.log_density(x, data, h.astype(float), weights)
    np.testing.assert_allclose(
        log_density(x, data, h, weights), expected, *[TOLERANCE[precision]] * 2
    )
    # Rows on a bound reach no point off it.
    found = log_density(x, data, h, weights * (data[:, 0] == 0))
    assert np.isfinite(found[:5]).all() and (found[5:] == -np.inf).all() and gpu.all_fused


@pytest.mark.parametrize(
    ("dimension", "adaptive", "fused"),
    [
        (5, False, True),
        pytest.param(1, True, True, marks=slow),
        pytest.param(2, True, False, marks=slow),
    ],
)
def test_the_matrix_product_is_written_out_while_it_is_short(
    gpu, use_products, rng, dimension, adaptive, fused
):
    use_products(sums)
    data, x, weights = rows_and_points(rng, dimension, "float32")
    h = rng.uniform(0.01, 0.1, data.shape if adaptive else dimension).astype("f")
    expected = formulas.log_density(x, data, h.astype(float), weights)
    np.testing.assert_allclose(log_density(x, data, h, weights), expected, atol=1e-3)
    # There is a branch for the product, and one for the pairs one by one.
    assert sorted(gpu) == [fused, True]


def central_differences(function, arguments, directions, step=1e-6):
    def along(k, size):
        return function(*arguments[:k], arguments[k] + size * directions[k], *arguments[k + 1 :])

    return [(along(k, step) - along(k, -step)) / (2 * step) for k in range(len(arguments))]


@pytest.mark.parametrize("expanded", [False, pytest.param(True, marks=slow)])
def test_the_gradient_in_everything(gpu, use_products, x64, rng, expanded):
    if expanded:
        use_products(sums)
    data, x, weights = rows_and_points(rng, 2)
    arguments, pulls = (x, data, np.array([0.02, 0.05]), weights), rng.normal(size=len(x))
    directions = [rng.normal(size=each.shape) * each for each in arguments]

    def loss(x, data, h, weights):
        return jaxkde.log_density(x, data, (0, 1), h, weights=weights) @ pulls

    slopes = jax.jit(jax.grad(loss, range(4)))(*arguments)
    expected = central_differences(
        lambda *a: formulas.log_density(*a) @ pulls, arguments, directions
    )
    np.testing.assert_allclose(list(map(np.vdot, slopes, directions)), expected, rtol=1e-6)
    assert gpu.all_fused


@pytest.mark.parametrize("inner", [jax.grad, pytest.param(jax.jacfwd, marks=slow)])
def test_second_derivatives(gpu, x64, rng, inner):
    data, x, weights = rows_and_points(rng, 1)

    def loss(s, of=log_density):
        return of(x * s, data * s**2, 0.03 * s, weights).sum()

    _, found = jax.jit(lambda s: jax.jvp(inner(loss), (s,), (1.0,)))(1.0)
    before, at, after = (loss(1 + step, formulas.log_density) for step in (-1e-4, 0, 1e-4))
    np.testing.assert_allclose(found, (before - 2 * at + after) / 1e-8, rtol=1e-5)
    assert any(gpu)


@pytest.mark.parametrize(
    ("rough", "precision"), [(False, "float64"), (True, "float32")], indirect=["precision"]
)
def test_bayes_bandwidths(gpu, use_products, precision, rng, rough):
    if rough:
        use_products(bayes)
    data, _, weights = rows_and_points(rng, 3, precision)
    found = jaxkde.bayes_bandwidths(data, (0, 1), 4.0, 0.1, weights=weights)
    expected = formulas.bayes_bandwidths(data.astype(float), 4.0, 0.1, weights)
    np.testing.assert_allclose(found, expected, TOLERANCE[precision])
    assert gpu.all_fused


@slow
def test_a_row_that_no_other_reaches_gets_the_prior_mean(gpu):
    data = np.r_[0.5, np.zeros(ROWS - 1)]
    found = jaxkde.bayes_bandwidths(data, (0, 1), 4.0, 0.3)
    assert found[0, 0] == pytest.approx(0.1) and np.isfinite(found).all() and gpu.all_fused


def test_ucv_and_its_gradient_in_the_log_bandwidths(gpu, x64, rng):
    data, _, weights = rows_and_points(rng, 2)
    logs, risk = np.log([0.02, 0.05]), jax.jit(ucv.pair_risk)(observe(data, (0, 1), weights).sample)
    value, slopes = jax.jit(search.value_and_gradient)(risk, logs)

    def printed(*logs):
        return formulas.ucv(data, np.exp(logs), weights)

    np.testing.assert_allclose(value, printed(*logs), rtol=1e-7)
    np.testing.assert_allclose(slopes, central_differences(printed, logs, [1, 1]), rtol=1e-5)
    assert gpu.all_fused


@slow
def test_ucv_in_reverse_mode_takes_several_passes(gpu, x64, rng):
    data, _, weights = rows_and_points(rng, 1)
    value, slope = jax.jit(
        jax.value_and_grad(lambda h: jaxkde.ucv(data, (0, 1), h, weights=weights))
    )(0.02)
    printed = partial(formulas.ucv, data, weights=weights)
    np.testing.assert_allclose(value, printed(0.02), rtol=1e-7)
    np.testing.assert_allclose([slope], central_differences(printed, [0.02], [1]), rtol=1e-5)
    assert gpu.all_fused


def test_the_cdf(gpu, rng):
    data, x, weights = rows_and_points(rng, 1)
    x[:2, 0] = 0, 1
    nodes, lengths = formulas.gauss(64)

    def mass_below(end):
        return (
            end * lengths @ np.exp(formulas.log_density(end * nodes[:, None], data, 0.05, weights))
        )

    found = jaxkde.fit(data, (0, 1), bandwidth=0.05, weights=weights).cdf(x)
    np.testing.assert_allclose(found, [mass_below(t) / mass_below(1) for t in x[:, 0]], atol=1e-5)
    assert gpu.all_fused


def test_a_circle_beside_labels(gpu, rng):
    data, x = (np.c_[rng.random(n), rng.integers(3, size=n)] for n in (ROWS, POINTS))
    supports, (h, ratio) = [jaxkde.Periodic(0, 1), jaxkde.Categories(range(3))], (0.01, 0.1)
    found = jaxkde.fit(data, supports, bandwidth=[h, -1 / np.log(ratio)]).pdf(x)
    angles = 2 * np.pi * (x[:, :1] - data[:, 0])
    circle = 2 * np.pi * stats.vonmises.pdf(angles, 1 / (np.pi**2 * h))
    labels = np.where(x[:, 1:] == data[:, 1], 1, ratio) / (1 + 2 * ratio)
    np.testing.assert_allclose(found, (circle * labels).mean(axis=1), rtol=1e-4)
    assert gpu.all_fused


@slow
def test_whole_numbers(gpu, rng):
    data, x, (nodes, lengths) = (
        rng.binomial(9, 0.3, ROWS),
        np.arange(POINTS) % 10,
        formulas.gauss(32),
    )
    found = jaxkde.fit(data, jaxkde.Integers(0, 9), bandwidth=0.02).pdf(x)
    within = [(k + nodes[:, None]) / 10 for k in range(10)]
    masses = (
        np.exp([formulas.log_density(t, (data[:, None] + 0.5) / 10, 0.02) for t in within])
        @ lengths
    )
    np.testing.assert_allclose(found, (masses / masses.sum())[x], rtol=1e-3, atol=1e-6)
    assert gpu.all_fused


@slow
def test_the_mixture(gpu, rng):
    data = special.expit(rng.normal(size=(300, 2)) @ [[1, 0.8], [0, 0.5]])
    x = rng.random((1000, 2))
    with FORM("cpu"), pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "FEW_PAIRS", 2**62)
        kde = jaxkde.fit(data, (0, 1), warp="joint")
        expected = kde.logpdf(x)
    np.testing.assert_allclose(kde.logpdf(x), expected, 1e-4, 1e-4)
    assert gpu.all_fused


@pytest.mark.parametrize(
    "precision", ["float32", pytest.param("float64", marks=slow)], indirect=True
)
def test_the_fast_engine_and_its_gradient(gpu, precision, rng):
    data, x = rng.beta(2, 4, 500).astype(precision), np.linspace(0.1, 0.7, 16)
    nodes, lengths = formulas.gauss(256)

    def answers(scale):
        kde = jaxkde.fit(data * scale, (0, 1), bandwidth=0.01, method="fast")
        return jnp.stack([kde.pdf(x), kde.to_uniform(x)])

    def printed(scale):
        def density(t):
            return np.exp(
                formulas.log_density(t[:, None], data[:, None].astype(float) * scale, 0.01)
            )

        below = [end * lengths @ density(end * nodes) for end in x]
        return np.stack([density(x), below]) / (lengths @ density(nodes))

    one = np.ones((), precision)
    values, slopes = jax.jit(lambda scale: jax.jvp(answers, (scale,), (one,)))(one)
    np.testing.assert_allclose(values, printed(1), atol=1e-3)
    np.testing.assert_allclose(slopes, central_differences(printed, [1], [1])[0], atol=1e-2)


@slow
@pytest.mark.parametrize("transform", ["vmap", "mesh", "shard_map"])
def test_batches_and_meshes(gpu, rng, transform):
    data, x, weights = rows_and_points(rng, 1, "float32")
    data, x = np.stack([data, 1 - data, data**2]), np.tile(x, (2, 1))
    mesh = jax.make_mesh((3,), ("rows",), axis_types=(AxisType.Auto,))

    def of(rows, mesh=None):
        return jaxkde.log_density(x, rows, (0, 1), 0.02, weights=weights, mesh=mesh)

    split = {"mesh": mesh, "in_specs": PartitionSpec("rows"), "out_specs": PartitionSpec("rows")}
    found = {
        "vmap": jax.jit(jax.vmap(of)),
        "mesh": lambda batch: [of(rows, mesh) for rows in batch],
        "shard_map": jax.jit(jax.shard_map(lambda own: of(own[0])[None], **split)),
    }[transform](data)
    expected = [formulas.log_density(x, rows, 0.02, weights) for rows in data]
    np.testing.assert_allclose(found, expected, 2e-4, 2e-4)
    assert gpu.all_fused


def sums_of(term, rng):
    """Return the sums over rows of `term(points, rows)`, from the reducer and from NumPy."""
    points, rows = rng.random(POINTS - 1, "f"), rng.random(ROWS, "f")

    def each(rows, block):
        return [x.sum(axis=-1) for x in term(block[:, None], rows)]

    found = jax.jit(lambda p, r: ONE_DEVICE.map(Partial(each, r), p, ROWS, rows=ROWS))(points, rows)
    return found, [np.sum(x, axis=-1) for x in term(points[:, None], rows)]


def test_a_factor_is_taken_only_out_of_the_terms_that_are_multiples_of_it(gpu, rng):
    def term(p, r):
        w, q = jnp.exp(p * r), p + r
        multiples = w, w * w, -w * r / q, jnp.where(w > 1.2, w * p, 0), w * p - w * r
        return *multiples, w + q, q / w, jnp.where(p > r, w, 1), *(w * (q + k) for k in range(14))

    np.testing.assert_allclose(*sums_of(term, rng), 1e-4, 1e-4)
    assert gpu == [True]


def test_work_that_is_not_elementwise_is_stored(gpu, rng):
    np.testing.assert_allclose(*sums_of(lambda p, r: [jnp.cumsum(p * r, axis=-1)], rng), rtol=1e-5)
    assert gpu == [False]


def test_a_program_that_the_compiler_would_partition_is_not_fused(outcomes):
    mesh = jax.make_mesh((3,), ("points",), axis_types=(AxisType.Auto,))

    def lower(sharding):
        x = jax.ShapeDtypeStruct((6000,), "f", sharding=sharding)
        work = jax.jit(
            lambda p, r: ONE_DEVICE.map(
                Partial(lambda r, b: (b[:, None] * r).sum(-1), r), p, 6000, 6000
            )
        )
        work.trace(x, x).lower(lowering_platforms=("cuda",))

    lower(NamedSharding(mesh, PartitionSpec("points")))
    assert outcomes == []
    lower(None)
    assert outcomes == [True]


@pytest.mark.parametrize("work", ["logpdf", pytest.param("gradient", marks=slow), "bayes", "ucv"])
def test_large_sums_on_ten_axes_are_fused_for_cuda(outcomes, work):
    def logpdf(data, x):
        return jaxkde.log_density(x, data, (0, 1), 0.01).sum()

    function = {
        "logpdf": logpdf,
        "gradient": jax.grad(logpdf, (0, 1)),
        "bayes": lambda data, _: jaxkde.bayes_bandwidths(data, (0, 1)),
        "ucv": lambda data, _: jaxkde.ucv(data, (0, 1), 0.01),
    }[work]
    shape = jax.ShapeDtypeStruct((100_000, 10), "f")
    jax.jit(function).trace(shape, shape).lower(lowering_platforms=("cuda",))
    assert outcomes.all_fused
