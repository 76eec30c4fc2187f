"""A call that stays whole until JAX knows what it is batched by, and where it will run.

`vmap` would make each block of a sum as many times larger as the batch is long, and a block's size
would be fixed before the platform is known. `custom_vmap` cannot be transposed, and `custom_vjp`
has no forward mode, so this is a primitive. Each of its derivatives is such a call again.
"""

import functools
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from jaxkde._backend import loops
from jaxkde._backend.compiling import Hot, compiled
from jaxkde._backend.fusion.inlining import CannotFuse
from jaxkde._backend.fusion.scheduling import fuse
from jaxkde._backend.promotion import usual_promotion
from jaxkde._backend.tracing import is_tracing

# Numbers in one block. A CPU wants them in its cache; an accelerator wants few launches.
_CPU_BLOCK = 2**20
_ACCELERATOR_BLOCK = 2**26
# An export for any number of points takes so many at a time.
_CHUNK = 256

Mask = Sequence[bool]


def block_budget(platform: str) -> int:
    return _CPU_BLOCK if platform == "cpu" else _ACCELERATOR_BLOCK


def _kind(platform: str) -> str:
    return "cpu" if platform == "cpu" else "accelerator"


def _host_kind() -> str:
    return _kind(jax.default_backend())


@dataclass(frozen=True, eq=False)
class _Call:
    run: Callable[..., Sequence[Array]]
    """From the kind of platform and the arrays. It closes over no tracer."""
    kept: Mask
    """A derivative in any other argument opens the call up, and so need not repeat its work."""
    numbers: int | None
    """Its working memory. None if the kept arguments and all results have a row for each point."""
    pairs: int = 0
    """The pairs in a block of the form "fused", which a GPU tries first; or 0 for none."""

    def __repr__(self) -> str:
        return "pointwise" if self.numbers is None else f"{self.numbers} numbers"

    def __call__(self, *arrays: Any) -> Sequence[Array]:
        with usual_promotion():
            jaxpr = jax.make_jaxpr(partial(self.run, _host_kind()))(*arrays)
        return _staged.bind(*arrays, call=self, jaxpr=jaxpr)

    def traced(self, jaxpr: ClosedJaxpr, platform: str, *arrays: Any) -> Sequence[Array]:
        """Return the results of `run`, without tracing it again if it would come out the same."""
        shapes = [jnp.shape(x) for x in arrays]
        if platform == _host_kind() and shapes == [x.shape for x in jaxpr.in_avals]:
            return jaxpr_as_fun(jaxpr)(*arrays)
        with usual_promotion():
            return self.run(platform, *arrays)


def _merge(mask: Mask, chosen: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    sources = iter(others), iter(chosen)
    return [next(sources[flag]) for flag in mask]


def _without(values: Sequence[Any], mask: Mask) -> list[Any]:
    return [value for value, flag in zip(values, mask, strict=True) if not flag]


def _jvp(primals: Any, tangents: Any, *, call: _Call, jaxpr: ClosedJaxpr) -> Any:
    moving = [not isinstance(t, ad.Zero) for t in tangents]
    smooth = [jnp.issubdtype(x.dtype, jnp.floating) for x in jaxpr.out_avals]
    tangents, count = list(compress(tangents, moving)), len(primals)

    def both(platform: str, *arrays: Any) -> Any:
        def of_moving(*x: Array) -> Any:
            fixed = _without(arrays[:count], moving)
            results = call.traced(jaxpr, platform, *_merge(moving, x, fixed))
            return list(compress(results, smooth)), results

        moved = tuple(compress(arrays[:count], moving))
        return jax.jvp(of_moving, moved, arrays[count:], has_aux=True)[1:]

    if all(compress(call.kept, moving)):
        results = _staged.bind(*primals, call=call, jaxpr=jaxpr)
        kept = [*call.kept, *[True] * len(tangents)]
        changes = replace(call, run=lambda *a: both(*a)[0], kept=kept)(*primals, *tangents)
    else:
        changes, results = both(_host_kind(), *primals, *tangents)
    zeros = [ad.Zero(x.to_tangent_aval()) for x in _without(jaxpr.out_avals, smooth)]
    return results, _merge(smooth, changes, zeros)


def _transpose(cotangents: Any, *arguments: Any, call: _Call, jaxpr: ClosedJaxpr) -> Any:
    linear = [ad.is_undefined_primal(x) for x in arguments]
    pulled = [not isinstance(c, ad.Zero) for c in cotangents]
    known, types = _without(arguments, linear), [x.aval for x in compress(arguments, linear)]
    if not any(pulled):
        return [None] * len(arguments)

    def run(platform: str, *arrays: Any) -> Sequence[Array]:
        def forward(*x: Array) -> list[Array]:
            results = call.traced(jaxpr, platform, *_merge(linear, x, arrays[:count]))
            return list(compress(results, pulled))

        like = types
        if call.numbers is None:
            like = [x.update(shape=(len(arrays[-1]), *x.shape[1:])) for x in types]
        return jax.linear_transpose(forward, *like)(list(arrays[count:]))

    count, kept = len(known), [*_without(call.kept, linear), *[True] * sum(pulled)]
    results = replace(call, run=run, kept=kept)(*known, *compress(cotangents, pulled))
    return _merge(linear, results, [None] * count)


def _cut(x: Array, chunks: int, length: int) -> Array:
    # Filled up with the last, since a gradient must not meet values that make no sense.
    missing = chunks * length - x.shape[0]
    x = jnp.concatenate([x, jnp.broadcast_to(x[-1], (missing, *x.shape[1:]))])
    return x.reshape(chunks, length, *x.shape[1:])


def _uncut(x: Array, size: Any) -> Array:
    return jax.lax.slice_in_dim(jax.lax.collapse(x, 0, 2), 0, size)


def _in_chunks(function: Callable[..., Any], arrays: list[Array], most: int, devices: int) -> Any:
    """Return `vmap(function)(*arrays)`, over at `most` so many at a time on each of the devices."""
    size = len(arrays[0])
    if size <= max(most, 1) * devices:
        return jax.vmap(function)(*arrays)
    if devices > 1:
        # A loop along an axis that is split would first gather all of it on each device.
        own = jax.vmap(lambda *x: _in_chunks(function, list(x), most, 1))
        return [_uncut(x, size) for x in own(*(_cut(x, devices, size // devices) for x in arrays))]
    if most <= 1:
        return jax.lax.map(lambda x: loops.checkpointed(function)(*x), arrays)
    chunks = -(-size // most)
    cut = [_cut(x, chunks, -(-size // chunks)) for x in arrays]
    return [_uncut(x, size) for x in _in_chunks(jax.vmap(function), cut, 1, 1)]


def _batch(axis: Any, arguments: Any, dims: Any, *, call: _Call, jaxpr: ClosedJaxpr) -> Any:
    mapped, numbers = [dim is not None for dim in dims], call.numbers
    if not any(mapped):
        return _staged.bind(*arguments, call=call, jaxpr=jaxpr), [None] * len(jaxpr.out_avals)
    arrays = [
        x if k is None else jnp.moveaxis(x, k, 0) for x, k in zip(arguments, dims, strict=True)
    ]

    def each_in_turn(platform: str, *arrays: Any) -> Sequence[Array]:
        def one(*x: Array) -> Sequence[Array]:
            return call.traced(jaxpr, platform, *_merge(mapped, x, _without(arrays, mapped)))

        most = axis.size if numbers is None else block_budget(platform) // numbers
        devices = max(1, *(jax.typeof(x).sharding.mesh.size for x in arrays))
        whole = axis.size % devices or jax.sharding.get_abstract_mesh().manual_axes
        return _in_chunks(one, list(compress(arrays, mapped)), most, 1 if whole else devices)

    if numbers is not None and axis.size:
        batched = _Call(each_in_turn, [True] * len(arrays), numbers * axis.size, call.pairs)
        results = batched(*arrays)
    elif all(compress(call.kept, mapped)) and axis.size:
        # A batch of points is more points.
        for k, aval in compress(enumerate(jaxpr.in_avals), call.kept):
            arrays[k] = jax.lax.collapse(
                jnp.broadcast_to(arrays[k], (axis.size, *aval.shape)), 0, 2
            )
        results = [x.reshape(axis.size, -1, *x.shape[1:]) for x in call(*arrays)]
    else:
        results = each_in_turn(_host_kind(), *arrays)
    return results, [0] * len(results)


def _fused_if_possible(call: _Call, jaxpr: ClosedJaxpr, *arrays: Array) -> Sequence[Array]:
    program = jax.make_jaxpr(partial(call.traced, jaxpr, "fused"))(*arrays)
    with suppress(CannotFuse), usual_promotion():
        return jaxpr_as_fun(fuse(program, call.pairs))(*arrays)
    return call.traced(jaxpr, "accelerator", *arrays)


def _is_partitioned(axes: Any) -> bool:
    """Return whether the compiler may split the code that is being lowered over several devices."""
    if isinstance(axes, mlir.SPMDAxisContext):
        return not axes.manual_axes.issuperset(axes.mesh.axis_names)
    return getattr(axes, "num_devices", 1) > 1


def _lower(platform: str, context: Any, *values: Any, call: _Call, jaxpr: ClosedJaxpr) -> Any:
    # A fused block is safe only where the compiler is known not to store its huge arrays.
    if (
        platform == "gpu"
        and call.pairs
        and not _is_partitioned(context.module_context.axis_context)
    ):
        run = partial(_fused_if_possible, call, jaxpr)
    else:
        run = partial(call.traced, jaxpr, _kind(platform))
    return mlir.lower_fun(run, multiple_results=True)(context, *values)


class _Staged(Primitive):
    multiple_results = True

    def is_high(self, *avals: Any, **params: Any) -> bool:
        """Return False: it takes plain arrays, and what it holds is lowered by its own rule."""
        return False


_staged = _Staged("jaxkde_staged")
_staged.def_impl(lambda *arrays, call, jaxpr: jaxpr_as_fun(jaxpr)(*arrays))
_staged.def_abstract_eval(lambda *_, call, jaxpr: jaxpr.out_avals)
ad.primitive_jvps[_staged] = _jvp
ad.primitive_transposes[_staged] = _transpose
batching.fancy_primitive_batchers[_staged] = _batch
mlir.register_lowering(_staged, partial(_lower, "cpu"), platform="cpu")
mlir.register_lowering(_staged, partial(_lower, "gpu"), platform="gpu")
mlir.register_lowering(_staged, partial(_lower, "other"))


def _stage(
    function: Callable[..., PyTree], opened: PyTree, kept: PyTree, numbers: Any, pairs: int = 0
) -> PyTree:
    arrays, structure = jax.tree.flatten((opened, kept))
    count, results = len(jax.tree.leaves(kept)), []

    def run(platform: str, *arrays: Array) -> list[Array]:
        flat, result = jax.tree.flatten(function(platform, *jax.tree.unflatten(structure, arrays)))
        results.append(result)
        return flat

    flat = _Call(run, [False] * (len(arrays) - count) + [True] * count, numbers, pairs)(*arrays)
    return jax.tree.unflatten(results[0], flat)


def blocked(
    work: Callable[..., PyTree], arguments: Sequence[PyTree], numbers: int, pairs: int = 0
) -> PyTree:
    """Return `work(platform, *arguments)`, a loop over blocks that hold so many `numbers` in all.

    If there are `pairs`, the platform may be "fused". Each block must then have so many.
    """
    return _stage(lambda platform, _, a: work(platform, *a), (), arguments, max(numbers, 1), pairs)


def bounded(function: Callable[..., PyTree], arguments: Sequence[PyTree], numbers: int) -> PyTree:
    """Return `function(*arguments)`, which holds so many `numbers`. A batch runs in parts."""
    if not is_tracing():
        return function(*arguments)
    return _stage(lambda _, a, __: function(*a), arguments, (), numbers)


def by_platform(arguments: Sequence[PyTree], **forms: Callable[..., PyTree]) -> PyTree:
    """Return the form `cpu` or `accelerator` of the arguments, whichever is lowered for.

    `lax.platform_dependent` would trace both.
    """
    return blocked(lambda platform, *a: forms[platform](*a), arguments, 1)


def pointwise(
    function: Callable[[Any, Any], PyTree], hot: Hot = False
) -> Callable[[Any, Any], PyTree]:
    """Compile `function(shared, points)`, which treats each point, on the first axis, alone."""

    @functools.wraps(function)
    def run(shared: PyTree, points: PyTree) -> PyTree:
        staged = partial(_stage, lambda _, *a: function(*a), shared, numbers=None)
        count = jax.tree.leaves(points)[0].shape[0]
        if not jax.export.is_symbolic_dim(count):
            return staged(points)
        chunks = jax.tree.map(partial(_cut, chunks=-(-count // _CHUNK), length=_CHUNK), points)
        return jax.tree.map(partial(_uncut, size=count), jax.lax.map(staged, chunks))

    return compiled(run, hot=hot)
