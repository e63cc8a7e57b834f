"""A pure callback that cannot deadlock on a CPU.

`jax.pure_callback` copies its arguments back to the CPU device before it hands them over. A large
copy waits for a thread of the pool that runs the callback itself, so with one core, or as many
callbacks as cores, it waits for ever. A buffer callback reads XLA's memory directly.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import PyTree


def numpy_callback(
    function: Callable[..., PyTree], shapes: PyTree, *arguments: PyTree, vmap_method: str
) -> PyTree:
    """As `jax.pure_callback`, but `function` gets NumPy arrays, which it may keep."""

    def on_copies(*arguments: PyTree) -> PyTree:
        return function(*jax.tree.map(lambda leaf: np.asarray(leaf).copy(), arguments))

    def in_place(_: Any, outputs: PyTree, *arguments: PyTree) -> None:
        results = jax.tree.leaves(on_copies(*arguments))
        for output, result in zip(jax.tree.leaves(outputs), results, strict=True):
            np.asarray(output)[...] = result

    if jax.default_backend() == "cpu":
        return buffer_callback(in_place, shapes, vmap_method=vmap_method)(*arguments)
    return jax.pure_callback(on_copies, shapes, *arguments, vmap_method=vmap_method)
