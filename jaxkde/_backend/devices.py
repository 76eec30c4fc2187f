"""Rows that are split over the devices of a mesh, and the work that leaves them where they are.

Elementwise work, reductions and picking a few rows are left to the compiler, which partitions them.
Loops over blocks, sums over pairs and running sums go through `shard_map` here.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PyTree

from jaxkde._backend import blocks, ring
from jaxkde._backend.accumulate import search, take
from jaxkde._backend.blocks import ROW_COST, Scaled
from jaxkde._backend.loops import map_axes
from jaxkde._backend.tracing import is_traced

# A tracer's type names its mesh, but under automatic axes not what is split over it. Up to this
# length that is likelier a batch than the rows, and every device can afford them all.
_FEW_ROWS = 2**16


def automatic(mesh: Any) -> Any:
    """Return the same mesh, with its explicit axes made automatic."""
    kinds = tuple(AxisType.Auto if kind == AxisType.Explicit else kind for kind in mesh.axis_types)
    if isinstance(mesh, Mesh):
        return Mesh(mesh.devices, mesh.axis_names, axis_types=kinds)
    return mesh.update(axis_types=kinds)


def _spread_over(array: Any) -> Mesh | AbstractMesh | None:
    """Return the mesh over which the array's first axis is split, or may be; or None."""
    if is_traced(array):
        mesh = jax.typeof(array).sharding.mesh
        large = array.ndim and len(array) > _FEW_ROWS
        return mesh if large and not mesh.empty and not mesh.manual_axes else None
    if isinstance(array, jax.Array) and isinstance(array.sharding, NamedSharding):
        return array.sharding.mesh
    return None


@jax.tree_util.register_static
@dataclass(frozen=True)
class RowMesh:
    """The devices that a set of rows is split over, and the sums and maps that run on them.

    Without a `mesh` it is one device. Each set of rows carries its own.
    """

    mesh: Mesh | AbstractMesh | None = None

    @classmethod
    def of(cls, mesh: Any, data: Any) -> "RowMesh":
        """Return the caller's mesh, or else the one that the data are spread over."""
        if mesh is None:
            mesh = _spread_over(data)
            return cls(automatic(mesh)) if mesh is not None and mesh.size > 1 else cls()
        if not isinstance(mesh, Mesh):
            raise ValueError(f"mesh must be a jax.sharding.Mesh; got {type(mesh).__name__}.")
        return cls(automatic(mesh))

    @property
    def size(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def length(self, rows: int) -> int:
        """Return a number of rows, padded so that each device has as many."""
        return -(-rows // self.size) * self.size

    def _spec(self, ndim: int, axis: int | None) -> PartitionSpec:
        if axis is None or self.mesh is None:
            return PartitionSpec()
        return PartitionSpec(*[None] * (axis % ndim), self.mesh.axis_names)

    def _place(self, axis: int | None, array: Any) -> Any:
        mesh = self.mesh
        if isinstance(mesh, AbstractMesh) and not is_traced(array):
            mesh = _spread_over(array)
        if mesh is None:
            return array
        uneven = axis is not None and array.shape[axis] % self.size
        sharding = NamedSharding(mesh, self._spec(array.ndim, None if uneven else axis))
        if is_traced(array):
            return array if uneven else jax.lax.with_sharding_constraint(array, sharding)
        try:
            with jax.ensure_compile_time_eval():
                return jax.device_put(array, sharding)
        except AssertionError as error:
            raise ValueError(
                "The processes of this mesh passed different arrays. Join their parts first, "
                "with jax.make_array_from_process_local_data."
            ) from error

    def replicate(self, tree: PyTree) -> PyTree:
        """Give every device the whole of each array."""
        return tree if self.mesh is None else jax.tree.map(partial(self._place, None), tree)

    def split(self, tree: PyTree, axis: int = -1) -> PyTree:
        """Give each device its part of each array."""
        return tree if self.mesh is None else jax.tree.map(partial(self._place, axis), tree)

    def beside(self, other: Array, tree: PyTree) -> PyTree:
        """Return the host's constants on each device of `other`, without any communication."""
        if self.mesh is None or is_traced(other) or not isinstance(other, jax.Array):
            return jax.device_put(tree)
        make = partial(jax.make_array_from_callback, sharding=other.sharding)
        return jax.tree.map(lambda x: make(x.shape, data_callback=x.__getitem__), tree)

    def splits(self, array: Any) -> bool:
        """Return whether an array's first axis is split, as that of its results should then be."""
        if self.mesh is None or _spread_over(array) is None:
            return False
        return is_traced(array) or not array.sharding.is_fully_replicated

    def _on_each(self, work: Callable[..., PyTree], shared: PyTree, *items: PyTree) -> PyTree:
        """Return `work(shared, *items)` of each device's part of the items, stacked."""
        assert self.mesh is not None

        def run(shared: PyTree, items: PyTree) -> PyTree:
            return jax.tree.map(lambda x: x[None], work(shared, *items))

        parts = jax.tree.map(lambda x: self._spec(x.ndim, -1), items)
        return jax.shard_map(
            run,
            mesh=self.mesh,
            in_specs=(PartitionSpec(), parts),
            out_specs=self._spec(1, 0),
            check_vma=False,
        )(shared, items)

    def _even(self, items: PyTree, mode: str = "edge") -> PyTree:
        return blocks.even(items, self.size, mode)

    def _joined(self, stacked: PyTree, items: PyTree) -> PyTree:
        return jax.tree.map(lambda x: blocks.joined(x, blocks.count(items)), stacked)

    def map(
        self, function: Callable[[Any], PyTree], items: PyTree, cost: int, rows: int = 0
    ) -> PyTree:
        """Return `function(items)`, for a function that treats each place on the last axis alone.

        One that pairs each item with so many `rows`, and reduces over them, should say so. A GPU
        then stores none of those pairs.
        """
        work = partial(blocks.map_items, cost=cost, rows=rows)
        if self.mesh is None:
            return work(function, items)
        return self._joined(self._on_each(work, blocks.as_tree(function), self._even(items)), items)

    def map_axes(
        self, function: Callable[[Any, Any], PyTree], shared: PyTree, items: PyTree
    ) -> PyTree:
        """Return `function(shared, items)` of each axis in turn. It must treat each place alone.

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
        min_size: int = 1,
        **options: Any,
    ) -> PyTree:
        """Return `function(items, weights)`, for a function that sums over the last axis.

        Each block's sum starts from zero, so no float32 total grows by tiny steps. `min_size` is
        for results so large that adding them up would cost more than a block. The `options` are
        those of `blocks.sum_scaled`.
        """
        work: Callable[..., PyTree] = partial(
            blocks.sum_items, cost=cost, min_size=min_size, **options
        )
        if self.mesh is None:
            return work(function, items, weights)
        even = self._even(items), self._even(weights, "constant")
        totals = self._on_each(work, blocks.as_tree(function), *even)
        return self.replicate(jax.tree.map(lambda x: x.sum(axis=0), totals))

    def pairs(
        self,
        function: Callable[[Any, Any, Array], Scaled],
        items: PyTree,
        rows: PyTree,
        weights: Float[Array, " n"],
    ) -> Scaled:
        """Return `function(items, rows, weights)`, which gives each item's sums over the rows.

        Each device keeps its items, and meets every block of rows as they pass round a ring.
        """
        if self.mesh is None:
            return function(items, rows, weights)
        even = self._even(items), (self._even(rows), self._even(weights, "constant"))
        return self._joined(
            self._on_each(partial(ring.add_up, self.mesh), blocks.as_tree(function), *even), items
        )

    def running_sum(self, in_turn: Callable[[Array], Array], x: Array) -> Array:
        """Return the cumulative sum that `in_turn(x)` would give on one device. It never falls."""
        if self.mesh is None:
            return in_turn(x)
        parts = self._on_each(lambda _, own: in_turn(own), (), self._even(x, "constant"))
        # In turn, so that each part starts exactly where the one before it ends.
        ends = self.replicate(parts[:, -1])
        starts = jax.lax.scan(lambda a, b: (a + b, a), jnp.zeros((), x.dtype), ends)[1]
        return self._joined(starts[:, None] + parts, x)

    def search(self, increasing: Array, targets: Array) -> Int[Array, "..."]:
        """Return how many of the `increasing` values are at most each target, short of them all."""

        def count(targets: Array, own: Array) -> Array:
            return search(lambda k, x, target: take(x, k - 1) <= target, own, targets, len(own) + 1)

        if self.mesh is None:
            return jnp.minimum(count(targets, increasing), len(increasing) - 1)
        counts = self._on_each(count, targets, self._even(increasing)).sum(axis=0)
        return jnp.minimum(self.replicate(counts), len(increasing) - 1)


ONE_DEVICE = RowMesh()
