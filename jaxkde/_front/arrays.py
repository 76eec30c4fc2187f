"""Getting arrays to the compiled code: in few distinct shapes, and on the right devices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree


def bucket(count: int, smallest: int = 1) -> int:
    """The padded length for `count` rows, so that nearby lengths share their compiled code."""
    power = max(1 << (max(count, 1) - 1).bit_length(), smallest)
    step = power if power <= 1024 else power // 8 if power <= 2**16 else power // 32
    return step * -(-max(count, 1) // step)


def pad_rows(array: Any, length: int, mode: Any = "constant") -> Any:
    if len(array) == length:
        return array
    library = jnp if isinstance(array, jax.Array) else np
    return library.pad(array, [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1), mode=mode)


def own_mesh(mesh: Mesh | None, data: Any) -> Mesh | None:
    """The caller's mesh, or else the one that the data are spread over."""
    if mesh is None and isinstance(data, jax.Array) and not isinstance(data, jax.core.Tracer):
        spread = isinstance(data.sharding, NamedSharding) and len(data.sharding.device_set) > 1
        mesh = data.sharding.mesh if spread else None  # type: ignore[attr-defined]
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise ValueError(f"mesh must be a jax.sharding.Mesh; got {type(mesh).__name__}.")
    # Explicit axes work only inside jax.set_mesh, and there nothing else does.
    if jax.sharding.get_abstract_mesh() == mesh.abstract_mesh:
        return mesh
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def replicate(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Give every device of the mesh the whole of each array."""
    if mesh is None:
        return tree
    everywhere = NamedSharding(mesh, PartitionSpec())

    def place(array: Any) -> jax.Array:
        # A tracer with explicit axes must be gathered on its own mesh before it can leave it.
        own = jax.typeof(array).sharding.mesh if isinstance(array, jax.core.Tracer) else None
        if own is not None and AxisType.Explicit in own.axis_types:
            array = jax.sharding.reshard(array, NamedSharding(own, PartitionSpec()))
            if own == mesh.abstract_mesh:
                return array
        try:
            return jax.device_put(array, everywhere)
        except AssertionError as error:
            raise ValueError(
                "The processes of this mesh passed different arrays. Join their parts first, "
                "with jax.make_array_from_process_local_data."
            ) from error

    return jax.tree.map(place, tree)
