"""A run's folder: whose it is, whether it is in use, and the files in it."""

import contextlib
import dataclasses
import importlib.metadata
import json
import platform
import shutil
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock
import jax
import tomli_w

from qpjax._atomic import atomic_file
from qpjax.learning import first_change
from qpjax.runs.config import (
    FORMAT_VERSION,
    Config,
    Table,
    build,
    flattened,
    require_known_version,
    to_table,
)
from qpjax.runs.data import Dataset
from qpjax.runs.run._metrics import Metrics

LOCK = ".qpjax.lock"
_LIBRARIES = "qpjax jax jaxlib flax optax orbax-checkpoint numpy scipy highspy piqp".split()  # noqa: SIM905


@dataclasses.dataclass(frozen=True)
class RunFolder:
    """`run.json` is written first and claims the folder. `metrics.json` is written last."""

    path: Path

    @property
    def checkpoints(self) -> Path:
        return self.path / "checkpoints"

    @property
    def model(self) -> Path:
        return self.path / "model"

    @property
    def _record(self) -> Path:
        return self.path / "run.json"

    @property
    def _metrics(self) -> Path:
        return self.path / "metrics.json"

    def config(self) -> Config | None:
        if not self._record.is_file():
            return None
        return build(Config, read_json(self._record, "config")["config"])

    def metrics(self) -> Metrics | None:
        """None until the run has finished."""
        return build(Metrics, read_json(self._metrics)) if self._metrics.is_file() else None

    def require_free_for(self, config: Config) -> None:
        theirs = self.config()
        if theirs is None:
            require_empty(self.path, "run")
        elif theirs != config:
            raise FileExistsError(
                f"{self.path} holds a run of a different config ({difference(theirs, config)}): "
                "choose another --out, or remove it"
            )

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """The system drops this lock when its process ends, however it ends."""
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            held = filelock.FileLock(self.path / LOCK).acquire(blocking=False)
        except filelock.Timeout:
            raise BlockingIOError(f"{self.path} is in use by a live run") from None
        with held:
            yield

    def begin(self, config: Config, dataset: Dataset) -> None:
        """Claims the folder, or clears what a killed run of this config left half done."""
        if self._record.is_file():
            self._require_same_instances(config, dataset)
        else:
            record = {"config": to_table(config), "seed": config.seed}
            record |= {"data_digest": dataset.digest, "data_probes": dataset.probes}
            write_json(self._record, record | environment())
        for leftover in (self.model, *self.path.glob(".qpjax-*")):
            shutil.rmtree(leftover) if leftover.is_dir() else leftover.unlink(missing_ok=True)
        with atomic_file(self.path / "config.toml", overwrite=True) as temporary:
            text = tomli_w.dumps({"format_version": FORMAT_VERSION, **to_table(config)})
            temporary.write_text(text, encoding="utf-8")

    def _require_same_instances(self, config: Config, dataset: Dataset) -> None:
        record = read_json(self._record, "data_digest")
        if record["data_digest"] == dataset.digest:
            return
        # Files read the same everywhere, but what a family computes may differ in its last bits.
        probes = record.get("data_probes")
        if not config.data.family or (probes and first_change(probes, dataset.probes)):
            raise FileExistsError(
                f"{self.path} holds an unfinished run on other instances, so its files or "
                "family have changed: choose another --out, or remove it"
            )
        if not probes:  # Its checkpoints are all that is used again, and they check for themselves.
            print(
                f"{self.path} is from an older release, and its instances differ from these, if "
                "only by rounding. If you have changed the family, choose another --out.",
                file=sys.stderr,
            )

    def release_if_empty(self) -> None:
        """A run that failed with nothing to keep leaves its folder free for a mended config."""
        saved = (file for folder in (self.checkpoints, self.model) for file in folder.rglob("*"))
        if not any(file.is_file() for file in saved):
            shutil.rmtree(self.checkpoints, ignore_errors=True)
            (self.path / "config.toml").unlink(missing_ok=True)
            self._record.unlink(missing_ok=True)

    def finish(self, metrics: Metrics) -> None:
        write_json(self._metrics, to_table(metrics))


def require_empty(folder: Path, kind: str) -> None:
    if folder.exists() and any(not entry.name.startswith(".qpjax") for entry in folder.iterdir()):
        raise FileExistsError(f"{folder} holds files that are not a {kind}'s: choose another --out")


def difference(theirs: Config, ours: Config) -> str:
    old, new = (dict(flattened(to_table(config))) for config in (theirs, ours))
    key = next(key for key in new | old if old.get(key) != new.get(key))
    return f"{key} is {old.get(key, 'unset')} there, and {new.get(key, 'unset')} here"


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION, **content}, indent=1)
    with atomic_file(path, overwrite=True) as temporary:
        temporary.write_text(text + "\n")


def read_json(path: Path, *keys: str) -> Table:
    try:
        content = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error}") from error
    if not (isinstance(content, dict) and content.keys() >= {"format_version", *keys}):
        raise ValueError(f"{path} was not written by qpjax")
    require_known_version(content.pop("format_version"), path)
    return content


def environment() -> Table:
    versions = {"python": platform.python_version()}
    for name in _LIBRARIES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    device = {
        "platform": jax.default_backend(),
        "kind": jax.devices()[0].device_kind,
        "count": jax.device_count(),
        "processes": jax.process_count(),
        "precision": jax.dtypes.canonicalize_dtype(float).name,
    }
    return {"versions": versions, "device": device}
