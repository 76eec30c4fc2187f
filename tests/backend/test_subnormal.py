"""CUDA keeps subnormal numbers, which a CPU takes for 0. Results must not depend on which it is."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

pytestmark = pytest.mark.skipif(
    jax.__version_info__ < (0, 11), reason="Only a newer XLA lets a CPU keep subnormal numbers."
)

SCRIPT = """
import json, warnings, jax, jax.numpy as jnp, numpy as np
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir

# Whatever its flag says, a CPU's own float32 exp and log take subnormal numbers for 0.
def through_float64(primitive, operation):
    def lower(context, x, **_):
        wide = ir.RankedTensorType.get(x.type.shape, ir.F64Type.get())
        return [stablehlo.convert(x.type, operation(stablehlo.convert(wide, x)))]
    mlir.register_lowering(primitive, lower, platform="cpu")

through_float64(jax.lax.exp_p, stablehlo.exponential)
through_float64(jax.lax.log_p, stablehlo.log)

import jaxkde
from jaxkde._numerics import tensor, unit

warnings.simplefilter("ignore")
rng = np.random.default_rng(0)
rows, weights = rng.beta(1, 3, (2, 40)).astype("f")
rows[:3], weights[-3:] = [1e-40, 3e-41, 2e-39], [1e-40, 1e-44, 5e-39]
points, tiny = np.array([0, 1e-41, 0.02, 0.5], "f"), np.float32(1e-40)

def with_gradients(function, *arguments):
    def total(*arguments):
        results = function(*arguments)
        return results.sum(), results
    gradient = jax.grad(total, range(len(arguments)), has_aux=True)
    return np.hstack(jax.tree.leaves(jax.jit(gradient)(*arguments))).tolist()

def answers(rows, weights, points):
    kde = jaxkde.fit(rows, (0, 1), bandwidth="bayes", weights=weights)
    return jnp.hstack([kde.logpdf(points), kde.cdf(points)])

def guards(x):
    logs = jnp.maximum(tensor.log_or_minus_inf(x), -1000)
    return jnp.stack([unit.safe_log(x), unit.safe_sqrt(x), unit.safe_divide(1.0, x), logs])

def histogram(rows):
    return jaxkde.histogram(rows, [0, 0.1, 1], bandwidth=0.02)[:1]

def bandwidths(rows):
    return jaxkde.bayes_bandwidths(rows, (0, 1))[:, 0]

print(json.dumps({
    "kept": bool(jax.jit(lambda x: jnp.exp(jnp.log(x * 2)) > 0)(tiny)),
    "answers": with_gradients(answers, rows, weights, points),
    "guards": with_gradients(guards, tiny),
    "histogram": with_gradients(histogram, rows),
    "bandwidths": with_gradients(bandwidths, rows),
}))
"""


@pytest.fixture(scope="module")
def results():
    """Those of a process that keeps subnormal numbers, and of one that flushes them."""

    def start(flushes):
        flags = f"{os.environ['XLA_FLAGS']} --xla_cpu_ftz={flushes}"
        environment = os.environ | {"XLA_FLAGS": flags, "JAXKDE_CACHE_DIR": "off"}
        command = [sys.executable, "-c", SCRIPT]
        return json.loads(subprocess.check_output(command, env=environment))

    kept, flushed = start("false"), start("true")
    assert kept["kept"] and not flushed["kept"]
    return kept, flushed


def test_values_and_gradients_are_those_of_a_cpu(results):
    kept, flushed = results
    for name in ("answers", "guards", "histogram", "bandwidths"):
        assert np.abs(kept[name]).max() < 1e4, name
        np.testing.assert_allclose(kept[name], flushed[name], 1e-3, 1e-5, err_msg=name)
