"""An exact engine as JSON and named arrays: one instance, each blueprint, and the past.

The dictionaries are not stored. They are large, and are worked out again in either precision.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, get_args

import numpy as np

from qpjax.faces import BandedBlueprint, Blueprint, Nearest, Past, Reference, StepSizes, Structure
from qpjax.learning.exact._engine import ExactEngine
from qpjax.problem import (
    QP,
    Diagonal,
    LowRank,
    Sparse,
    check,
    named_leaves,
    on_pattern,
    sparse_fields,
    unchecked,
)
from qpjax.solvers import HostSolver

Arrays = Mapping[str, np.ndarray]
_PARTS = {"reference": Reference, "nearest": Nearest, "step_sizes": StepSizes}


def stored(engine: ExactEngine) -> tuple[dict[str, Any], dict[str, Any]]:
    """Its description, and its arrays."""
    structure = engine.structure
    arrays: dict[str, Any] = {
        f"instance.{name}": leaf for name, leaf in named_leaves(structure.first).items()
    }
    for name, matrix in sparse_fields(structure.first).items():
        arrays |= {f"instance.{name}.rows": matrix.rows, f"instance.{name}.columns": matrix.columns}
    if (past := engine.past) is not None:
        arrays |= {f"past.data.{name}": rows for name, rows in past.data.items()}
        arrays |= {"past.x": past.x, "past.multipliers": past.multipliers}
    stages = []
    for index, blueprint in enumerate(engine.blueprints):
        fields = _fields(blueprint)
        arrays[f"stage{index}.candidates"] = fields.pop("candidates", None)
        for part in _PARTS:
            numbers = {} if fields.get(part) is None else _fields(fields[part])
            arrays |= {f"stage{index}.{part}.{name}": value for name, value in numbers.items()}
        stages.append({k: np.asarray(v).item() for k, v in fields.items() if k not in _PARTS})
    sizes = {name: value for name, value in _fields(structure).items() if name != "first"}
    return {"structure": sizes, "stages": stages, "solvers": engine.solvers}, arrays


def restored(description: Mapping[str, Any], arrays: Arrays) -> ExactEngine:
    """Raises KeyError, TypeError or ValueError if something is missing or has the wrong shape."""
    sizes: dict[str, Any] = {
        k: tuple(v) if isinstance(v, list) else v for k, v in description["structure"].items()
    }
    structure = Structure(first=_instance(_under("instance", arrays)), **sizes)
    blueprints: list[Blueprint | BandedBlueprint] = []
    for index, settings in enumerate(description["stages"]):
        own = _under(f"stage{index}", arrays)
        parts = {k: kind(**fields) for k, kind in _PARTS.items() if (fields := _under(k, own))}
        if settings:
            blueprints.append(Blueprint(candidates=own["candidates"], **parts, **settings))
        else:
            blueprints.append(BandedBlueprint(**parts))
        blueprints[-1].check(structure)
    solvers = tuple(description["solvers"])
    if not solvers or not set(solvers) <= set(get_args(HostSolver)):
        raise ValueError(f"its solvers are {solvers}")
    past = None
    if kept := _under("past", arrays):
        past = Past(_under("data", kept), kept["x"], kept["multipliers"])
        past.check(structure)
    return ExactEngine(structure, tuple(blueprints), solvers, past=past)


def _fields(record: Any) -> dict[str, Any]:
    if isinstance(record, tuple):
        return record._asdict()  # type: ignore[attr-defined]
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


def _under(prefix: str, arrays: Arrays) -> dict[str, Any]:
    return {
        k.removeprefix(f"{prefix}."): v for k, v in arrays.items() if k.startswith(f"{prefix}.")
    }


def _instance(arrays: Arrays) -> QP:
    """In NumPy, and in the precision that it was stored in."""
    fields: dict[str, Any] = {
        field.name: arrays.get(field.name) for field in dataclasses.fields(QP)
    }
    for name, limits in (("Q", "c"), ("A", "b"), ("A_eq", "b_eq")):
        parts = _under(name, arrays)
        if "values" in parts:
            checked = Sparse(**parts, shape=(len(arrays[limits]), len(arrays["c"])))
            if checked.values.shape != parts["values"].shape:
                raise ValueError(f"its {name} repeats an entry")
            fields[name] = on_pattern(parts["values"], checked.pattern)
        elif parts:
            fields[name] = unchecked(LowRank if "factor" in parts else Diagonal, parts)
    check(qp := unchecked(QP, fields))
    return qp
