"""Training checkpoints, with Orbax. A phase keeps its latest one only."""

import hashlib
import json
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
from jax import lax
from jaxtyping import Array, PyTree

from qpjax._atomic import atomic_file
from qpjax.learning.settings import Settings, qualified_name
from qpjax.learning.training._trainer import Progress
from qpjax.problem import QP, amended, canonical, sparse_fields

FORMAT, VERSION = "qpjax checkpoints", 1
_SAME = 1e-4  # The last digits of a probe may differ by device.


class Checkpoints:
    """One phase of one fit. It refuses a folder that another fit wrote."""

    def __init__(
        self, settings: Settings, phase: str, parameters: PyTree, data: PyTree, first_loss: float
    ) -> None:
        """`first_loss` stands for the user's own code, whose name says nothing of what it does."""
        assert settings.checkpoints is not None
        root, arrays = Path(settings.checkpoints).absolute(), _numbers((parameters, data))
        identity = {"format": FORMAT, "version": VERSION, "fit": _fingerprint(settings, arrays)}
        samples = [*arrays, np.array([first_loss], float), _trial_run(settings, parameters)]
        probes = np.array(list(map(_probe, samples)))
        label = root / f"{phase}.json"
        if label.exists():
            stored = json.loads(label.read_bytes())
            theirs = np.array(stored.pop("probes", probes))  # The first release wrote none.
            if stored != identity or np.any(abs(theirs - probes) > _SAME * probes[:, 1:]):
                raise ValueError(
                    f"{root} holds checkpoints of other data or options: use a new folder"
                )
        elif jax.process_index() == 0:
            with atomic_file(label, overwrite=False) as target:
                target.write_text(json.dumps(identity | {"probes": probes.tolist()}), "utf-8")
        options = ocp.CheckpointManagerOptions(
            max_to_keep=1, enable_async_checkpointing=False, cleanup_tmp_directories=True
        )
        self._manager = ocp.CheckpointManager(root / phase, options=options)

    def latest(self, like: Progress) -> Progress:
        block = self._manager.latest_step()
        if block is None:
            return like
        stored = self._manager.restore(block, args=ocp.args.StandardRestore(_numbered(like)))
        leaves, structure = jax.tree.flatten(like)
        restored = [stored.get(str(place), leaf) for place, leaf in enumerate(leaves)]
        return jax.tree.unflatten(structure, restored)

    def save(self, block: int, progress: Progress) -> None:
        self._manager.save(block, args=ocp.args.StandardSave(_numbered(progress)))


def _numbered(progress: Progress) -> dict[str, np.ndarray]:
    """Host arrays, which any number of devices can restore. Orbax refuses empty ones."""
    leaves = enumerate(jax.tree.leaves(progress))
    return {str(place): np.asarray(leaf) for place, leaf in leaves if leaf.size}


def _numbers(tree: PyTree) -> list[np.ndarray]:
    def with_patterns(node: Any) -> Any:
        if not isinstance(node, QP):
            return node
        triples: dict[str, Any] = {k: canonical(k, v) for k, v in sparse_fields(node).items()}
        return amended(node, **triples)

    tree = jax.tree.map(with_patterns, tree, is_leaf=lambda node: isinstance(node, QP))
    leaves = [a for a in jax.tree.leaves(tree) if not jnp.issubdtype(a.dtype, jax.dtypes.prng_key)]
    return [np.nan_to_num(np.asarray(leaf, float), posinf=0, neginf=0) for leaf in leaves]


def _probe(array: np.ndarray) -> tuple[float, float]:
    """A sum that feels each entry's sign and place, and the size to judge it by."""
    entries = np.arcsinh(np.nan_to_num(array.ravel()))  # So that a huge one hides no other.
    return entries @ np.sin(np.arange(1, entries.size + 1) ** 1.5), float(np.linalg.norm(entries))


def _trial_run(settings: Settings, parameters: PyTree) -> np.ndarray:
    """The user's optimiser is a closure, so it is known by the steps that it takes."""
    if (optimiser := settings.optimizer) is None:
        return np.zeros(0)

    def step(state: Any, count: Array) -> tuple[Any, Array]:
        def wave(leaf: Array) -> Array:
            places = jnp.arange(leaf.size).reshape(leaf.shape) % 7
            return (jnp.sin(places + count % 11) * 10.0 ** (count % 3 - 1)).astype(leaf.dtype)

        updates, state = optimiser.update(jax.tree.map(wave, parameters), state, parameters)
        return state, jnp.log(optax.tree.norm(updates) + 1e-30)

    with jax.numpy_dtype_promotion("standard"):
        counts = jnp.arange(settings.chosen("steps"))
        return np.asarray(lax.scan(step, optimiser.init(parameters), counts)[1], float)


def _fingerprint(settings: Settings, arrays: list[np.ndarray]) -> str:
    """Of the options, and of each array's shape and size. Its last digits may differ by device."""
    ignored = ("defaults", "origin", "optimizer", "drop_infeasible", "checkpoints", "progress")
    given = {k: v for k, v in vars(settings).items() if k not in ignored and v not in (None, False)}
    options = {name: qualified_name(v) if callable(v) else v for name, v in given.items()}
    shapes, sizes = [a.shape for a in arrays], [f"{np.abs(a).sum():.4g}" for a in arrays]
    return hashlib.sha256(repr((sorted(options.items()), shapes, sizes)).encode()).hexdigest()
