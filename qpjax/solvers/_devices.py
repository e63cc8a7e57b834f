"""Splitting a batch over every device, on every host."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from qpjax.problem import QP, Solution, batched_leaves
from qpjax.solvers._tracing import in_a_trace

_AXIS = "instances"


def may_spread(qp: QP, *others: PyTree) -> bool:
    """Over the caller's mesh if there is one. Otherwise not in a trace, nor off a chosen device."""
    leaves = jax.tree.leaves((qp, others))
    if _mesh_of(leaves) is not None:
        return has_mesh(leaves)
    if jax.device_count() == 1 or (qp.batch_size or 0) < jax.device_count():
        return False
    return not in_a_trace(leaves) and not any(map(_is_placed, leaves))


def has_mesh(*trees: PyTree) -> bool:
    """Whether the caller has sharded these, and left it to us to split the work."""
    mesh = _mesh_of(trees)
    return mesh is not None and mesh.size > 1 and not mesh.manual_axes


def _mesh_of(tree: PyTree) -> Any:
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    return next((mesh for mesh in meshes if not mesh.empty), None)


def _is_placed(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and leaf.committed and leaf.is_fully_addressable


def unplaced(tree: PyTree) -> PyTree:
    """With copies of the arrays that are tied to devices, so that a fit can spread them itself."""
    return jax.tree.map(lambda a: jnp.asarray(np.asarray(a)) if _is_placed(a) else a, tree)


def on_any_mesh(function: Callable[..., Solution], qp: QP, *others: PyTree) -> Solution:
    """`function(qp, *others)`, even where JAX's explicit mode would want a layout for each step."""
    mesh = _mesh_of((qp, others))
    if mesh is None or not mesh.explicit_axes:
        return function(qp, *others)
    arrays = [leaf for leaf in jax.tree.leaves((qp, others)) if isinstance(leaf, jax.Array)]
    first = next(iter(batched_leaves(qp).values()), None)
    layout = PartitionSpec(*([] if first is None else jax.typeof(first).sharding.spec[:1]))
    if in_a_trace(arrays):
        with jax.sharding.use_abstract_mesh(mesh):
            result = NamedSharding(mesh, layout)
            return jax.sharding.auto_axes(function, out_sharding=result)(qp, *others)

    def automatic(leaf: Any) -> Any:
        if not isinstance(sharding := getattr(leaf, "sharding", None), NamedSharding):
            return leaf
        plain = Mesh(sharding.mesh.devices, sharding.mesh.axis_names)
        return jax.device_put(leaf, NamedSharding(plain, sharding.spec))

    with jax.set_mesh(None):
        solution = function(*jax.tree.map(automatic, (qp, *others)))
    named = (a.sharding.mesh for a in arrays if isinstance(a.sharding, NamedSharding))
    own: Any = next(named, None)
    return solution if own is None else jax.device_put(solution, NamedSharding(own, layout))


def spread_batch(
    function: Callable[..., PyTree], axes: tuple[PyTree, ...]
) -> Callable[..., PyTree]:
    """A batched `function`, with a part of the batch on each device. Each ends with every result.

    `axes` is 0 for the arguments that have a batch axis, and None for the rest, as in `vmap`.
    """

    def call(*args: PyTree) -> PyTree:
        # XLA cannot partition a loop over instances, so a sharded batch is split by hand too.
        mesh = _mesh_of(args) or Mesh(np.array(jax.devices()), (_AXIS,))
        if mesh.size == 1:
            return function(*args)
        batched = jax.tree.broadcast(jax.tree.map(_is_batch, axes, is_leaf=_is_none), args)
        pairs = zip(jax.tree.leaves(batched), jax.tree.leaves(args), strict=True)
        count = next((len(leaf) for has_axis, leaf in pairs if has_axis), None)

        def padded(has_axis: bool, leaf: Array) -> Array:
            if not has_axis or len(leaf) % mesh.size == 0:
                return leaf
            return jnp.concatenate([leaf, jnp.repeat(leaf[-1:], -len(leaf) % mesh.size, axis=0)])

        def part(*args: PyTree) -> PyTree:
            found = function(*args)
            return found if count is None else lax.all_gather(found, mesh.axis_names, tiled=True)

        specs = jax.tree.map(lambda has: PartitionSpec(*[mesh.axis_names] * has), batched)
        split = jax.shard_map(
            part, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(), check_vma=False
        )
        found = split(*jax.tree.map(padded, batched, args))
        return found if count is None else jax.tree.map(lambda leaf: leaf[:count], found)

    return call


def _is_batch(axis: int | None) -> bool:
    return axis is not None


def _is_none(axis: int | None) -> bool:
    return axis is None
