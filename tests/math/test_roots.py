import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, PartitionSpec

from jaxkde._math import roots


def test_each_device_bisects_for_its_own_root():
    def cube_root(value):
        # `x - value` makes the unknown itself meet a number that varies over the devices.
        return roots.bisect(lambda x: (x - value) + x**3 - x, jnp.full(1, 4.0))

    mesh, rows = jax.make_mesh((3,), ("rows",), axis_types=(AxisType.Auto,)), PartitionSpec("rows")
    values = np.array([1, 2, 27], np.float32)
    found = jax.jit(jax.shard_map(cube_root, mesh=mesh, in_specs=rows, out_specs=rows))(values)
    np.testing.assert_allclose(found, np.cbrt(values), rtol=1e-5)
