"""Running a batch of any size through programs of fixed sizes, which each compile once.

The chunks are cut and joined on the host. XLA would compile for each size to do that, and its large
results would fault in every page anew.
"""

import math
from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from qpjax.problem import QP, Solution, batched_leaves, named_leaves

# One instance has a program of its own, and these are the others.
_SIZES = (32, 256)
# What a call costs beyond its instances, in instances: it reads the whole dictionary.
_OVERHEAD = 12
# Instances with more numbers of their own than this go one at a time, and are never padded.
_LARGE_INSTANCE = 2**18
# What a first pass leaves goes on in groups of this size.
GROUP = 8
# JAX's CPU client uses an array with this alignment where it lies.
_ALIGNMENT = 64

Rows = int | slice | Int[np.ndarray, " rows"]


def cutter(qp: QP, repeated: Collection[str] = ()) -> Callable[[Rows], QP]:
    """`qp[rows]` with no compilation. Fields in `repeated` get a batch axis if they have none."""
    structure, count = jax.tree.structure(qp), qp.batch_size or 1
    leaves: dict[str, Any] = named_leaves(qp)
    own = {name: np.asarray(leaf) for name, leaf in batched_leaves(qp).items()}
    for name in leaves.keys() & repeated - own.keys():
        own[name] = np.broadcast_to(leaves[name], (count, *leaves[name].shape))
    if not own:
        own["c"] = np.asarray(qp.c)[None]
    return lambda rows: jax.tree.unflatten(
        structure, [own[name][rows] if name in own else leaf for name, leaf in leaves.items()]
    )


def goes_whole(count: int | None) -> bool:
    """Whether so many need no chunks. An accelerator's batch would have to leave it for those."""
    return count in (None, *_SIZES) or jax.default_backend() != "cpu"


def in_chunks(solve: Callable[[QP], Solution], batch: QP) -> Solution:
    """In NumPy. `solve` gets a single instance or a whole chunk."""
    count, cut, whole = batch.batch_size or 1, cutter(batch), None
    start = 0
    for size in _sizes(batch):
        stop = min(start + size, count)
        if size == 1:
            part = on_host(solve(cut(start)), batched=False)
        elif stop - start == size:
            part = solve(cut(slice(start, stop)))
        else:
            part = solve(cut(groups(np.arange(start, stop), size)[0]))
        whole, start = filled_in(whole, count, slice(start, stop), part, stop - start), stop
    assert whole is not None
    return whole


def _sizes(qp: QP) -> list[int]:
    """Large chunks, and then the rest in the size that costs least."""
    count = qp.batch_size or 1
    if sum(leaf.size for leaf in batched_leaves(qp).values()) > _LARGE_INSTANCE * count:
        return [1] * count
    full, rest = divmod(count, _SIZES[-1])
    size = min((1, *_SIZES), key=lambda size: -(-rest // size) * (size + _OVERHEAD))
    return [_SIZES[-1]] * full + [size] * -(-rest // size)


def filled_in(
    whole: Solution | None, count: int, rows: Rows, part: Solution, size: int
) -> Solution:
    """Writes the first `size` of `part` to these rows. `whole` is made if there is none yet."""
    if whole is None:
        whole = jax.tree.map(lambda leaf: _empty((count, *leaf.shape[1:]), leaf.dtype), part)
    for target, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
        target[rows] = np.asarray(leaf)[:size]
    assert whole is not None
    return whole


def on_host(solution: Solution, *, batched: bool) -> Solution:
    """A batch in NumPy, which may be written to."""
    return jax.tree.map(lambda leaf: np.array(leaf) if batched else np.array(leaf)[None], solution)


def rows_of(tree: Any, rows: Rows) -> Any:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def groups(indices: np.ndarray, size: int = GROUP) -> Int[np.ndarray, "groups size"]:
    """The last is filled up with repeats."""
    places = np.arange(len(indices) + -len(indices) % size)
    return indices[np.minimum(places, len(indices) - 1)].reshape(-1, size)


def _empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    memory = np.empty(math.prod(shape) * dtype.itemsize + _ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, memory, offset=-memory.ctypes.data % _ALIGNMENT)
