"""A fit's folder of checkpoints, from which any machine can carry on.

| `PHASE.json` | the format's version, and the options and probes that identify the fit |
| `start.npz` | what the parameters act through: origin, span, features. See `Task.keep` |
| `PHASE/` | Orbax's latest step |

A folder of version 1 is only read. What follows goes into `version-2/` inside it.
"""

import dataclasses
import json
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from qpjax._atomic import atomic_file
from qpjax.learning.data import first_change
from qpjax.learning.training._identity import Phase, changed_input, code_of, is_numeric
from qpjax.learning.training._trainer import Progress
from qpjax.learning.training._version_1 import Match, has_its_losses, matched

FORMAT, VERSION = "qpjax checkpoints", 2
_FIRST_PHASE, _ARRAYS = "training", "start.npz"


class Checkpoints:
    """It refuses a folder that another fit wrote, and writes no file before the first step."""

    def __init__(self, folder: Path, inputs: dict[str, Any]) -> None:
        self.folder, self._inputs = folder.absolute(), inputs
        label = _label(self.folder, _FIRST_PHASE)
        self.is_older = label is not None and label["version"] == 1
        self.root = self.folder / "version-2" if self.is_older else self.folder
        self.choice: tuple[int, str] | None = None  # For k="auto": the k, and the note on it.
        self._arrays: dict[str, np.ndarray] = {}
        self._has_new_arrays = False
        if label := _label(self.root, _FIRST_PHASE):
            self.require_same(changed_input(label["inputs"], inputs))
            self.choice, self._arrays = label["choice"], _arrays(self.root / _ARRAYS)

    def require_same(self, change: str | None) -> None:
        if change:
            raise ValueError(
                f"{self.folder} holds checkpoints of other data or options ({change}): "
                "use a new folder"
            )

    def keep(self, name: str, tree: PyTree) -> PyTree:
        """`tree` as the fit first computed it, even if its arrays then had other shapes."""
        leaves, structure = jax.tree.flatten(tree)
        places = {f"{name}.{i}": i for i, leaf in enumerate(leaves) if is_numeric(leaf)}
        stored = {key for key in self._arrays if key.startswith(f"{name}.")}
        if not stored:
            self._arrays |= {key: _for_numpy(leaves[i]) for key, i in places.items()}
            self._has_new_arrays = True
            return tree
        self.require_same(None if stored == places.keys() else name)
        for key, i in places.items():
            array = self._arrays[key].astype(leaves[i].dtype)
            leaves[i] = jnp.asarray(array) if isinstance(leaves[i], jax.Array) else array
        return jax.tree.unflatten(structure, leaves)

    def write(self, phase: str, code: dict[str, Any]) -> None:
        """What a step of `phase` needs beside it. The label is last, as it vouches for the rest."""
        if jax.process_index() > 0:
            return
        if self._has_new_arrays:
            with atomic_file(self.root / _ARRAYS, overwrite=True) as target:
                np.savez(target, allow_pickle=False, **self._arrays)
            self._has_new_arrays = False
        if not (path := self.root / f"{phase}.json").exists():
            label = {"format": FORMAT, "version": VERSION, "inputs": self._inputs, "code": code}
            with atomic_file(path, overwrite=False) as target:
                target.write_text(json.dumps(label | {"choice": self.choice}), "utf-8")


@dataclasses.dataclass
class PhaseStore:
    """The trainer's `Store`."""

    checkpoints: Checkpoints
    phase: Phase

    def __post_init__(self) -> None:
        from qpjax.learning.training._steps import Steps  # Orbax is slow to import.

        folder, root, name = self.checkpoints.folder, self.checkpoints.root, self.phase.name
        label, self._code, self._match = _label(root, name), code_of(self.phase), None
        if label:
            self.checkpoints.require_same(first_change(label["code"], self._code))
        elif self.checkpoints.is_older and (older := _label(folder, name)):
            self._match = matched(folder, older, self.phase)
        self._steps, self._older = Steps(root / name), self._match and Steps(folder / name)
        if self._steps and not label:
            raise ValueError(f"{root} has lost its {name}.json: use a new folder")

    def latest(self, start: Progress, validation_loss: Callable[[PyTree], float]) -> Progress:
        if self._steps:
            return self._steps.latest(start)
        if not self._older:
            return start
        if self._match is not Match.DATA:
            stored = self._older.latest(start)
            holds = self._match is Match.SIGNS or has_its_losses(stored, validation_loss)
            # An earlier phase that was trained again may have chosen another length for this one.
            if holds and len(stored.curve) == len(start.curve):
                return stored
        warnings.warn(
            f"{self.checkpoints.folder} is from an older release, and lacks the directions that "
            "its parameters act through. They come out otherwise here, so the "
            f"{self.phase.name} starts again. To keep that work, finish the fit with the release "
            "and on the machine that began it",
            stacklevel=2,
        )
        return start

    def save(self, block: int, progress: Progress) -> None:
        self.checkpoints.write(self.phase.name, self._code)
        self._steps.save(block, progress)


def _label(folder: Path, phase: str) -> dict[str, Any] | None:
    if not (path := folder / f"{phase}.json").exists():
        return None
    try:
        label = json.loads(path.read_bytes())
        version = label["version"] if label["format"] == FORMAT else None
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged ({error!r}): use a new folder") from error
    if version not in range(1, VERSION + 1):
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to version "
            f"{VERSION}: upgrade qpjax"
        )
    return label


def _arrays(path: Path) -> dict[str, np.ndarray]:
    try:
        with path.open("rb") as file:
            return dict(np.load(file, allow_pickle=False))
    except (FileNotFoundError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is missing or damaged: use a new folder") from error


def _for_numpy(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(np.float32) if array.dtype.kind == "V" else array  # It has no bfloat16.
