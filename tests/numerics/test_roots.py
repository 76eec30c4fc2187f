import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, PartitionSpec

from jaxkde._numerics import roots
from jaxkde._numerics.unit import Unit


def test_each_device_bisects_for_its_own_root():
    def cube_root(value):
        # `x - value` makes the unknown itself meet a number that varies over the devices.
        return roots.bisect(lambda x: (x - value) + x**3 - x, jnp.full(1, 4.0))

    mesh, rows = jax.make_mesh((3,), ("rows",), axis_types=(AxisType.Auto,)), PartitionSpec("rows")
    values = np.array([1, 2, 27], np.float32)
    found = jax.jit(jax.shard_map(cube_root, mesh=mesh, in_specs=rows, out_specs=rows))(values)
    np.testing.assert_allclose(found, np.cbrt(values), rtol=1e-5)


def test_a_cdf_that_is_cut_off_where_its_derivative_is_not(precision):
    """The first step leaps from the gap to below the lower cluster, where the slope is spurious."""

    def cdf(x):
        whole = 0.7 * jax.nn.sigmoid(10 * (x + 3)) + 0.3 * jax.nn.sigmoid(x - 3)
        cut = jnp.where(x < -5, 1e-25 + (whole - jax.lax.stop_gradient(whole)), whole)
        return Unit(cut, 1 - cut)

    q = np.linspace(0.05, 0.65, 13, dtype=precision)
    reached = jax.jit(lambda q: cdf(roots.invert(cdf, Unit(q, 1 - q), 100.0)).u)(q)
    np.testing.assert_allclose(reached, q, rtol=1e-4)
