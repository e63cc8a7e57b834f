"""Deciding whether a model can be exported, and writing its three files."""

import contextlib
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qpjax import native
from qpjax._atomic import PathLike, atomic_file, atomic_folder, expanded, refuse_existing
from qpjax.export._family import Family
from qpjax.export._literals import designated, number, numbers, raw, strings
from qpjax.export._sources import filled
from qpjax.faces import Structure

_STACK_BYTES = 32768  # It does not depend on the family, and a test holds the core to it.
# For aligning the memory, and for a compiler whose structs are larger than this machine's.
_SPARE_BYTES = 1024


def export_solver(
    structure: Structure,
    plans_for: Callable[[native.Form], native.LoopPlans],
    accuracy: native.Accuracy,
    folder: PathLike,
    *,
    prefix: str = "qpjax",
    variable_names: Sequence[str] | None = None,
    overwrite: bool = False,
) -> None:
    """Writes `solver.c`, `solver.h` and `example.c`. `overwrite` replaces those, and no others.

    Raises:
        ValueError: If the shared Q is not convex, or `prefix` cannot begin a name in C.
    """
    folder, n = expanded(folder), structure.first.n
    if structure.curvature is not None and not structure.curvature.convex:
        raise ValueError("cannot export this model: its Q is not convex, so nothing can be proven")
    if not isinstance(prefix, str) or not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", prefix):
        raise ValueError(
            f"the prefix must be an ASCII letter, then letters, digits or underscores: {prefix!r}"
        )
    names = [f"x{index}" for index in range(n)] if variable_names is None else variable_names
    if len(names) != n:
        raise ValueError(f"there are {len(names)} variable names for {n} variables")
    if not overwrite:
        refuse_existing(folder)

    family = Family.of(structure)
    stages = plans_for(family.form)
    # The shared matrices cannot change here, so the fallback's plans hold them too.
    layout = structure.layout(family.form, np.ones(len(structure.constraints.upper_rows), bool))
    each = [*stages.plans[: stages.learned], *native.fallback_plans(layout)]
    plans, starts = native.merged(each)
    patterns = {
        f"const int {prefix}_{name}[{max(len(places), 1)}]": places
        for name, places in family.patterns.items()
    }
    constants = len(plans) + 4 * sum(map(len, patterns.values()))
    constants += sum(array.nbytes for array in family.shared.values())
    declarations = "".join(f"extern {declaration};\n" for declaration in patterns)
    header = {
        "layout": _layout(family, prefix),
        "patterns": declarations and f"\n/* Where the entries in `data` lie. */\n{declarations}",
        "constants": f"{constants:,}",
        "stack": f"{_STACK_BYTES:,}",
        **_ram(family.form, each),
    }
    options = ("gap", "residual", "floor", "most_iterations")
    source = {
        "stage_count": len(starts),
        "openings": stages.openings,
        "learned": stages.learned,
        "accuracy": designated({f".{name}": number(getattr(accuracy, name)) for name in options}),
        "plan_starts": numbers(np.array(starts)),
        "plans": raw(plans.tobytes()),
        "inputs": _inputs(family),
        "names": strings(names),
        "patterns": "".join(f"{k} = {numbers(places)};\n" for k, places in patterns.items()),
    }
    example = {"data": numbers(np.concatenate(list(family.data.values())))}
    parts: dict[str, Any] = {"solver.h": header, "solver.c": source, "example.c": example}
    _write(folder, filled(parts, prefix), overwrite)


def _layout(family: Family, prefix: str) -> str:
    form = family.form
    sizes = {"N": form.n, "INEQUALITIES": form.A.shape[0], "EQUALITIES": form.A_eq.shape[0]}
    sizes["DATA_SIZE"] = sum(map(len, family.data.values()))
    for name, start in family.starts.items():
        sizes |= {f"{name}_START": start, f"{name}_LENGTH": len(family.data[name])}
    return "\n".join(f"#define {prefix.upper()}_{k.upper()} {v}" for k, v in sizes.items())


def _inputs(family: Family) -> str:
    """Under the names that `core.h` has for them."""
    inputs = {name: {".varies": "1", ".start": str(at)} for name, at in family.starts.items()}
    inputs |= {k: {".shared": f"(const double[]){numbers(v)}"} for k, v in family.shared.items()}
    return designated({f"\n[{name.upper()}]": designated(v) for name, v in inputs.items()})


def _ram(form: native.Form, plans: list[native.Plan]) -> dict[str, object]:
    rows = form.A.shape[0] + form.A_eq.shape[0]
    if native.is_available():
        memory = max(map(native.loop_memory, plans)) + _SPARE_BYTES
    else:  # Only the core can measure it. This has room for every matrix to be dense.
        count = form.n + rows + form.factor.shape[1]
        memory = 8 * ((count + 128) ** 2 + 5 * form.n * count)
    solution = 8 * (3 * form.n + rows) + 176
    return {"memory": memory, "ram": f"{memory + solution:,}", "solution_bytes": f"{solution:,}"}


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
