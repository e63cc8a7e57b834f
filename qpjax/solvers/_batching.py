"""Running a function of one instance over a batch, in the way that suits the device.

A CPU takes one instance at a time: nothing waits for the slowest member, and LAPACK never gets a
batch, which could deadlock (see `_lapack`). An accelerator wants the whole batch at once.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, PyTree

from qpjax.solvers._platform import on_platform
from qpjax.solvers._precision import full_precision

Function = Callable[..., Any]


def per_instance(function: Function, *, vectorised: Function | None = None) -> Function:
    """`function`, such that `vmap` turns it into a loop on a CPU.

    Other devices get `vmap` of `vectorised`, which by default is `function`.
    `function` must not close over arrays, and the result cannot be differentiated in reverse.
    """
    # Each branch and rule below calls `function` again, and `jit` remembers the trace.
    function = jax.jit(full_precision(function), inline=True)
    vectorised = function if vectorised is None else full_precision(vectorised)

    def batch(batched: PyTree[bool], *args: Any) -> Any:
        loop = functools.partial(_loop, function, batched)
        vmapped = jax.vmap(vectorised, _axes(batched))
        return on_platform(args, jax.eval_shape(loop, *args), cpu=loop, default=vmapped)

    wrapped = custom_vmap(lambda *args: function(*args))

    @wrapped.def_vmap
    def rule(size: int, batched: list[PyTree[bool]], *args: Any) -> Any:
        if size == 0:
            result = jax.vmap(function, _axes(tuple(batched)))(*args)
        else:
            # A further vmap must loop too, or it would vectorise the loop that is made here.
            result = per_instance(functools.partial(batch, tuple(batched)))(*args)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def in_chunks(function: Function, in_axes: tuple[PyTree, ...], size: int) -> Function:
    """`vmap`, over at most `size` instances at a time, so that their work stays in the cache."""
    vmapped = jax.vmap(function, in_axes)

    def call(*args: Any) -> Any:
        has_axis = jax.tree.map(lambda axis: axis == 0, in_axes, is_leaf=lambda axis: axis is None)
        batched = jax.tree.broadcast(has_axis, args)
        count = _size(batched, args)
        if count <= size:
            return vmapped(*args)
        chunks = -(-count // size)
        length = -(-count // chunks)

        def chunk(index: Array) -> Any:
            def cut(has_axis: bool, leaf: Array) -> Array:
                return lax.dynamic_slice_in_dim(leaf, index * length, length) if has_axis else leaf

            return traced(*jax.tree.map(cut, batched, args))

        def add(index: Array, results: Any) -> Any:
            # A slice that would pass the end starts earlier, so the last chunk overlaps.
            put = functools.partial(
                lax.dynamic_update_slice_in_dim, start_index=index * length, axis=0
            )
            return jax.tree.map(put, results, chunk(index))

        traced = jax.jit(vmapped, inline=True)
        shapes = jax.eval_shape(chunk, jnp.int32(0))
        blank = jax.tree.map(lambda part: jnp.empty((count, *part.shape[1:]), part.dtype), shapes)
        return lax.fori_loop(jnp.int32(0), jnp.int32(chunks), add, blank)

    return call


def where_needed(function: Function) -> Function:
    """`(needed, kept, *args) -> function(*args) if needed else kept`.

    Under `vmap` a plain `cond` would run `function` on every instance. This runs it on those that
    need it, or on an accelerator, on the whole batch if any does.
    """

    traced = jax.jit(function, inline=True)

    def choose(needed: Bool[Array, ""], kept: Any, *args: Any) -> Any:
        return lax.cond(needed, lambda: traced(*args), lambda: kept)

    def select(needed: Bool[Array, ""], kept: Any, *args: Any) -> Any:
        """A vectorised `cond` would copy the shared arguments for every instance."""
        return jax.tree.map(lambda new, old: jnp.where(needed, new, old), traced(*args), kept)

    looped = per_instance(choose, vectorised=select)

    def call(needed: Bool[Array, ""], kept: Any, *args: Any) -> Any:
        return lax.cond(any_in_batch(needed), lambda: looped(needed, kept, *args), lambda: kept)

    return call


@custom_vmap
def any_in_batch(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """`flag`, or under `vmap` one answer for the whole batch: whether any member has it set."""
    return flag


any_in_batch.def_vmap(lambda size, batched, flags: (any_in_batch(jnp.any(flags)), False))


def vmap_keeping_shared(function: Function, in_axes: tuple[PyTree, ...]) -> Function:
    """`vmap`, except that a result which is the same for every instance gets no batch axis."""

    def call(*args: Any) -> Any:
        out_axes = []
        probe = custom_vmap(lambda result: result)

        @probe.def_vmap
        def note_axes(size: int, batched: list[PyTree[bool]], result: Any) -> tuple[Any, Any]:
            out_axes.append(_axes(batched[0]))
            return result, batched[0]

        jax.eval_shape(jax.vmap(lambda *args: probe(function(*args)), in_axes), *args)
        return jax.vmap(function, in_axes, out_axes[0])(*args)

    return call


def _axes(batched: PyTree[bool]) -> PyTree[int | None]:
    return jax.tree.map(lambda has_axis: 0 if has_axis else None, batched)


def _size(batched: PyTree[bool], args: Any) -> int:
    pairs = zip(jax.tree.leaves(batched), jax.tree.leaves(args), strict=True)
    return next(leaf.shape[0] for has_axis, leaf in pairs if has_axis)


def _loop(function: Function, batched: PyTree[bool], *args: Any) -> Any:
    def at(index: Array) -> Any:
        return function(
            *jax.tree.map(lambda has, leaf: leaf[index] if has else leaf, batched, args)
        )

    return lax.map(at, jnp.arange(_size(batched, args), dtype=jnp.int32))
