"""Deciding whether a model can be exported, and writing its three files."""

import contextlib
import importlib.resources
import re
import string
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qpjax._atomic import PathLike, atomic_file, atomic_folder, expanded, refuse_existing
from qpjax.export._family import family_table, vectors
from qpjax.export._literals import initialiser, numbers, strings
from qpjax.faces import Blueprint, Structure


def export_solver(
    structure: Structure,
    blueprint: Blueprint | None,
    folder: PathLike,
    *,
    prefix: str = "qpjax",
    variable_names: Sequence[str] | None = None,
    overwrite: bool = False,
) -> None:
    """Writes `solver.c`, `solver.h` and `example.c`. `overwrite` replaces those, and no others.

    Raises:
        ValueError: If the model cannot be exported, or `prefix` cannot begin a name in C.
    """
    blueprint, folder = _exportable(structure, blueprint), expanded(folder)
    if not isinstance(prefix, str) or not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", prefix):
        raise ValueError(
            f"the prefix must be an ASCII letter, then letters, digits or underscores: {prefix!r}"
        )
    n = structure.constraints.n
    names = [f"x{index}" for index in range(n)] if variable_names is None else variable_names
    if len(names) != n:
        raise ValueError(f"there are {len(names)} variable names for {n} variables")
    if not overwrite:
        refuse_existing(folder)

    table = family_table(structure, blueprint)
    data = {k: v for k, v in vectors(structure).items() if k in structure.varying_fields}
    parts: dict[str, dict[str, Any]] = {
        "solver.h": {"layout": _layout(table, list(data), prefix), **_workspace(table)},
        "solver.c": {"names": strings(names), "family": initialiser(table)},
        "example.c": {"data": numbers(np.concatenate([[], *data.values()]))},
    }
    _write(folder, {name: _filled(name, prefix, own) for name, own in parts.items()}, overwrite)


def _exportable(structure: Structure, blueprint: Blueprint | None) -> Blueprint:
    if structure.varying:
        raise ValueError(
            f"cannot export this model: its instances differ in {' and '.join(structure.varying)}, "
            "and the C solver needs matrices that they all share"
        )
    if blueprint is None:
        raise ValueError(
            "cannot export this model: it uses a full solver, and has no past instances to make a "
            'dictionary from. Fit it with method="face" (--method face)'
        )
    if not set(structure.varying_fields) & set(vectors(structure)):
        raise ValueError(
            "cannot export this model: it knows of no vector that varies, so the C solver would "
            "have no input; fit it again, on instances that differ"
        )
    curvature = structure.verifier.curvature
    if curvature is None or not curvature.convex:
        raise ValueError("cannot export this model: its Q is not convex, so nothing can be proven")
    return blueprint


def _layout(table: dict[str, Any], fields: list[str], prefix: str) -> str:
    sizes = {"N": table["n"], "DATA_SIZE": sum(table[name]["size"] for name in fields)}
    for name in fields:
        sizes |= {f"{name}_START": table[name]["start"], f"{name}_LENGTH": table[name]["size"]}
    return "\n".join(f"#define {prefix.upper()}_{k.upper()} {v}" for k, v in sizes.items())


def _workspace(table: dict[str, Any]) -> dict[str, int]:
    """The lengths of its arrays."""
    stages = table["first"], table["last"]
    return {
        "n": table["n"],
        "constraints": table["count"],
        "unknowns": len(table["face"].get("unknowns", [0])),
        "candidates": table["last"]["size"],
        "capacity": max(stage["capacity"] for stage in stages),
        "entries": max(stage["capacity"] * stage["size"] for stage in stages),
        "stepped": table["first"]["size"],
    }


def _filled(name: str, prefix: str, parts: dict[str, Any]) -> str:
    """The prefix goes in first, so that it cannot change a user's names."""
    source = importlib.resources.files(__package__).joinpath(name).read_text("ascii")
    spellings = {"qpjax_": f"{prefix}_", "QPJAX_": f"{prefix.upper()}_"}
    source = re.sub(r"\b(qpjax|QPJAX)_", lambda match: spellings[match[0]], source)
    return string.Template(source).substitute(parts)


def _write(folder: Path, texts: dict[str, str], overwrite: bool) -> None:
    """No file takes its place until all are written."""
    with contextlib.ExitStack() as stack:
        if overwrite and folder.is_dir():
            paths = [stack.enter_context(atomic_file(folder / k, overwrite=True)) for k in texts]
        else:
            new = stack.enter_context(atomic_folder(folder, overwrite=overwrite))
            paths = [new / name for name in texts]
        for path, text in zip(paths, texts.values(), strict=True):
            path.write_text(text, "ascii", newline="\n")
