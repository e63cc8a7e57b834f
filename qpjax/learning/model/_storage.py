"""The model format: a folder with model.json and arrays.npz. Nothing in it is pickled."""

import contextlib
import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from flax import nnx

from qpjax._atomic import atomic_folder
from qpjax.learning import exact
from qpjax.learning.methods import (
    METHODS,
    Projector,
    Stored,
    UserModule,
    named_weights,
    split_network,
)
from qpjax.learning.model._description import described, fields_from
from qpjax.learning.model._engine import SubspaceEngine
from qpjax.learning.origin import Origin, Tangent

# Version 2 adds exact models, users' modules, and fields of the report that have defaults.
# Version 3 adds sparse stages. A model with none is written as version 2, which more releases read.
FORMAT, VERSION = "qpjax model", 3
_DESCRIPTION, _ARRAYS = "model.json", "arrays.npz"
_TANGENT = [f"tangent.{name}" for name in Tangent._fields]
_OWN_FILES = {_DESCRIPTION, _ARRAYS, "rows.json"}  # `qpjax fit` adds the last.


def write_model(fields: Mapping[str, Any], folder: Path, *, overwrite: bool) -> None:
    """`fields` are those of a `Model`."""
    if overwrite and folder.is_dir():
        strangers = {path.name for path in folder.iterdir()} - _OWN_FILES
        if strangers:
            raise FileExistsError(f"{folder} holds more than a model, such as {min(strangers)}")
    engine = fields["_engine"]
    own, arrays = exact.stored(engine) if isinstance(engine, exact.ExactEngine) else _stored(engine)
    description = {"format": FORMAT, "version": 2, **described(fields), **own}
    with atomic_folder(folder, overwrite=overwrite) as target:
        present: dict[str, Any] = {k: np.asarray(v) for k, v in arrays.items() if v is not None}
        np.savez_compressed(target / _ARRAYS, allow_pickle=False, **present)
        (target / _DESCRIPTION).write_text(json.dumps(description, allow_nan=False), "utf-8")


def _stored(engine: SubspaceEngine) -> tuple[dict[str, Any], dict[str, Any]]:
    projector = engine.projector
    origin, bundled = projector.origin, projector.network if projector.guided else None
    arrays: dict[str, Any] = {"basis": projector.basis}
    arrays |= zip(_TANGENT, projector.tangent or (), strict=False)
    owners = {"origin": origin, "network": bundled}
    encoders = {name: getattr(owner, "encoder", None) for name, owner in owners.items()}
    if origin is not None:
        arrays |= {"origin.anchors": origin.anchors, "origin.followed": origin.followed}
    for owner, encoder in encoders.items():
        if encoder is not None:
            arrays |= {f"{owner}.{k}": v for k, v in vars(encoder).items() if k != "layout"}
    if projector.network is not None:
        weights = named_weights(split_network(projector)[1]).items()  # NumPy has no bfloat16.
        arrays |= {k: v.astype(np.float32) if v.dtype.kind == "V" else v for k, v in weights}
    description = {
        "shared": engine.shared,
        "solver": engine.solver,
        "corrects": origin is not None and origin.corrects,
        "hidden": getattr(bundled, "hidden", None),
        "layouts": {owner: encoder.layout for owner, encoder in encoders.items() if encoder},
    }
    return description, arrays


def read_model(folder: Path, module: nnx.Module | None) -> dict[str, Any]:
    """The fields of a `Model`."""
    if not (folder / _DESCRIPTION).is_file():
        raise FileNotFoundError(f"{folder} holds no model: there is no {_DESCRIPTION} in it")
    with _blaming(f"the model in {folder} is damaged"):
        description = json.loads((folder / _DESCRIPTION).read_bytes())
        version = description["version"] if description["format"] == FORMAT else None
    if version not in range(1, VERSION + 1):
        raise ValueError(
            f"the model in {folder} has format version {version}, and this release reads up to "
            f"version {VERSION}: upgrade qpjax"
        )
    name = str(description.get("method"))
    if ":" in name and not isinstance(module, nnx.Module):
        raise ValueError(
            f"the model in {folder} was fitted with the module {name}, and holds only its weights: "
            "make one of the same shapes, and call qpjax.load(folder, module=that)"
        )
    if ":" not in name and module is not None:
        raise ValueError(f"the model in {folder} has the method {name!r}, which takes no module")
    fault = "is damaged" if module is None else "does not fit the module"
    with _blaming(f"the model in {folder} {fault}"), (folder / _ARRAYS).open("rb") as file:
        stored = Stored(description, dict(np.load(file, allow_pickle=False)))
        fields = fields_from(description)
        if "stages" not in description:
            return fields | {"_engine": _restored(stored, module)}
        engine = exact.restored(*stored)
        first = engine.structure.first
        rows = tuple(0 if limits is None else len(limits) for limits in (first.b, first.b_eq))
        fits = (fields["n"], fields["_rows"]) == (first.n, rows)
        if not (fits and exact.has_k(engine, fields["k"])):
            raise ValueError("its sizes are not those of its arrays")
        return fields | {"_engine": engine}


@contextlib.contextmanager
def _blaming(message: str) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{message} ({error!r})") from error


def _restored(stored: Stored, module: nnx.Module | None) -> SubspaceEngine:
    (description, arrays), origin = stored, None
    if description["n"] is not None:
        anchors, followed = arrays["origin.anchors"], arrays["origin.followed"]
        origin = Origin(anchors, followed, stored.encoder("origin"), description["corrects"])
    tangent = Tangent(*(arrays[name] for name in _TANGENT)) if _TANGENT[0] in arrays else None
    plain = Projector(origin=origin, k=description["k"], basis=arrays.get("basis"), tangent=tangent)
    method = METHODS[description["method"]] if module is None else UserModule(module)
    projector = method.restored(plain, stored)
    if projector.network is None and arrays["basis"].shape != (description["n"], plain.k):
        raise ValueError("its basis has the wrong shape")
    return SubspaceEngine(projector, tuple(description["shared"]), description["solver"])
