"""The one reducer: work on a long last axis in blocks, on one device or many.

Each block is rematerialised in reverse mode, so gradients need as little memory as values.
Arrays that all blocks share must be bound with `jax.tree_util.Partial`: `shard_map` can neither
index nor differentiate a loop over values that a function has closed over.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, PyTree

from jaxkde._math.tensor import map_axes

# Numbers in one block. A CPU wants them in its cache; an accelerator wants few launches.
_CPU_BLOCK = 2**20
_ACCELERATOR_BLOCK = 2**26
# Below this many items a block spends its time reading what all items share.
_FEWEST_ITEMS = 16
# With fewer pairs than this, compiling a shortcut costs more than it saves.
FEW_PAIRS = 2**20
# The cost of an item whose work involves no other item.
ROW_COST = 32


def block_size(cost: int, platform: str) -> int:
    """How many items go in a block, if each one takes `cost` numbers of working memory."""
    budget = _CPU_BLOCK if platform == "cpu" else _ACCELERATOR_BLOCK
    return max(budget // cost, min(_FEWEST_ITEMS, 16 * _CPU_BLOCK // cost), 1)


def _cut(items: PyTree, cost: int, mesh: Mesh | None, size: int | None) -> tuple[PyTree, int]:
    """Blocks on a new first axis, filled up with the last item, and the number of true items."""
    count = jax.tree.leaves(items)[0].shape[-1]
    devices = 1 if mesh is None else mesh.size
    platform = jax.default_backend() if mesh is None else mesh.devices.flat[0].platform
    size = max(size or 1, block_size(cost, platform))
    # Padded lengths are multiples of a power of two; a block that is one needs no padded copy.
    size = 1 << (size.bit_length() - 1)
    blocks = devices * -(-count // (size * devices))
    size = -(-count // blocks)

    def cut(x: Array) -> Array:
        x = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, blocks * size - count)], mode="edge")
        if x.size == x.shape[-1]:  # The same result, but the compiler sees that it is no copy.
            return x.reshape(blocks, *x.shape[:-1], size)
        return jnp.moveaxis(x.reshape(*x.shape[:-1], blocks, size), -2, 0)

    return jax.tree.map(cut, items), count


def _spread(
    work: Callable[..., PyTree], function: Callable, blocks: PyTree, mesh: Mesh | None
) -> PyTree:
    """Run `work(function, blocks)` on each device, and join the results on their first axis."""

    def run(function: Callable, blocks: PyTree) -> PyTree:
        return work(jax.checkpoint(lambda *block: function(*block), prevent_cse=False), blocks)

    if mesh is None:
        return run(function, blocks)
    whole, split = PartitionSpec(), PartitionSpec(mesh.axis_names)
    spread = jax.shard_map(
        run, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    explicit = AxisType.Explicit in mesh.axis_types
    move = jax.sharding.reshard if explicit else jax.lax.with_sharding_constraint
    function = function if isinstance(function, Partial) else Partial(function)
    result = spread(function, move(blocks, NamedSharding(mesh, split)))
    return move(result, NamedSharding(mesh, whole))


def _add_up(function: Callable[..., PyTree], blocks: PyTree) -> PyTree:
    shapes = jax.eval_shape(function, *jax.tree.map(lambda x: x[0], blocks))
    total, _ = jax.lax.scan(
        lambda total, block: (jax.tree.map(jnp.add, total, function(*block)), None),
        jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes),
        blocks,
    )
    return jax.tree.map(lambda x: x[None], total)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Engine:
    """Where sums run: on the devices of a mesh, or on one. Each set of rows carries its own."""

    mesh: Mesh | None = None

    @classmethod
    def of(cls, mesh: Any, data: Any) -> "Engine":
        """On the caller's mesh, or else on the one that the data are spread over."""
        if mesh is None and isinstance(data, jax.Array) and not isinstance(data, jax.core.Tracer):
            spread = isinstance(data.sharding, NamedSharding) and len(data.sharding.device_set) > 1
            mesh = data.sharding.mesh if spread else None  # type: ignore[attr-defined]
        if mesh is None:
            return cls()
        if not isinstance(mesh, Mesh):
            raise ValueError(f"mesh must be a jax.sharding.Mesh; got {type(mesh).__name__}.")
        # Explicit axes work only inside jax.set_mesh, and there nothing else does.
        if jax.sharding.get_abstract_mesh() == mesh.abstract_mesh:
            return cls(mesh)
        automatic = (AxisType.Auto,) * len(mesh.axis_names)
        return cls(Mesh(mesh.devices, mesh.axis_names, axis_types=automatic))

    def replicate(self, tree: PyTree) -> PyTree:
        """Give every device the whole of each array."""
        return tree if self.mesh is None else jax.tree.map(partial(_to_all, self.mesh), tree)

    def map(self, function: Callable[[Any], PyTree], items: PyTree, cost: int) -> PyTree:
        """`function(items)`, for a function that treats each place on the last axis alone."""
        blocks, count = _cut(items, cost, self.mesh, None)

        def join(x: Array) -> Array:
            moved = x if math.prod(x.shape[1:-1]) == 1 else jnp.moveaxis(x, 0, -2)
            return moved.reshape(*x.shape[1:-1], -1)[..., :count]

        return jax.tree.map(join, _spread(jax.lax.map, function, blocks, self.mesh))

    def map_axes(
        self, function: Callable[[Any, Any], PyTree], shared: PyTree, items: PyTree
    ) -> PyTree:
        """`function(shared, items)` of each axis in turn, for one that treats each place alone.

        Blocks of one axis are slices, where blocks of all would be copies.
        """
        return map_axes(
            lambda own, row: self.map(Partial(function, own), row, ROW_COST), shared, items
        )

    def sum(
        self,
        function: Callable[[Any, Array], PyTree],
        items: PyTree,
        weights: Float[Array, " n"],
        cost: int,
        min_size: int | None = None,
    ) -> PyTree:
        """`function(items, weights)`, for a weighted sum over the last axis.

        Each block's sum starts from zero, so no float32 total grows by tiny steps.
        `min_size` is for results so large that adding them up would cost more than a block.
        """
        (blocks, block_weights), count = _cut((items, weights), cost, self.mesh, min_size)
        if block_weights.size > count:
            real = jnp.arange(block_weights.size).reshape(block_weights.shape) < count
            block_weights = jnp.where(real, block_weights, 0)
        totals = _spread(_add_up, function, (blocks, block_weights), self.mesh)
        return jax.tree.map(lambda x: x.sum(axis=0), totals)


ONE_DEVICE = Engine()


def _to_all(mesh: Mesh, array: Any) -> Array:
    # A tracer with explicit axes must be gathered on its own mesh before it can leave it.
    own = jax.typeof(array).sharding.mesh if isinstance(array, jax.core.Tracer) else None
    if own is not None and AxisType.Explicit in own.axis_types:
        array = jax.sharding.reshard(array, NamedSharding(own, PartitionSpec()))
        if own == mesh.abstract_mesh:
            return array
    try:
        return jax.device_put(array, NamedSharding(mesh, PartitionSpec()))
    except AssertionError as error:
        raise ValueError(
            "The processes of this mesh passed different arrays. Join their parts first, "
            "with jax.make_array_from_process_local_data."
        ) from error


@jax.custom_batching.custom_vmap
def _throughout_batch(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    return condition


@_throughout_batch.def_vmap
def _reduce_batch(size: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return _throughout_batch(condition.all()), False


def shortcut_if(
    condition: Bool[Array, ""], shortcut: Callable[[], PyTree], general: Callable[[], PyTree]
) -> PyTree:
    """Take a shortcut where it is valid. Under `vmap`, only if it is for the whole batch.

    A plain `cond` would run both ways for a batch, and lose the point of the shortcut.
    Outside a trace, the way that is not taken is not compiled.
    """
    if not isinstance(condition, jax.core.Tracer):
        return shortcut() if jax.device_get(condition) else general()
    return jax.lax.cond(_throughout_batch(condition), shortcut, general)
