"""The latest step of one phase of training, with Orbax."""

from pathlib import Path

import jax
import numpy as np
import orbax.checkpoint as ocp

from qpjax.learning.training._trainer import Progress


class Steps:
    def __init__(self, folder: Path) -> None:
        options = ocp.CheckpointManagerOptions(
            max_to_keep=1, enable_async_checkpointing=False, cleanup_tmp_directories=True
        )
        self._manager = ocp.CheckpointManager(folder, options=options)

    def __bool__(self) -> bool:
        return self._manager.latest_step() is not None

    def latest(self, like: Progress) -> Progress:
        arguments = ocp.args.StandardRestore(_numbered(like))
        stored = self._manager.restore(self._manager.latest_step(), args=arguments)
        leaves, structure = jax.tree.flatten(like)
        restored = [stored.get(str(place), leaf) for place, leaf in enumerate(leaves)]
        return jax.tree.unflatten(structure, restored)

    def save(self, block: int, progress: Progress) -> None:
        self._manager.save(block, args=ocp.args.StandardSave(_numbered(progress)))


def _numbered(progress: Progress) -> dict[str, np.ndarray]:
    """Host arrays, which any number of devices can restore. Orbax refuses empty ones."""
    leaves = enumerate(jax.tree.leaves(progress))
    return {str(place): np.asarray(leaf) for place, leaf in leaves if leaf.size}
