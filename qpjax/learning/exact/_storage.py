"""An exact engine as JSON and named arrays: one instance, each blueprint, and the past.

The dictionaries are not stored. They are large, and are worked out again in either precision.
"""

from collections.abc import Collection, Mapping
from typing import Any, get_args

import numpy as np

from qpjax.faces import Past, Planner, SparseBlueprint, Structure
from qpjax.learning.exact._engine import ExactEngine
from qpjax.learning.exact._format import INSTANCE, PAST, STRUCTURE_SETTINGS, Setting
from qpjax.learning.exact._stored_stages import restored_stage, stored_stage
from qpjax.learning.exact._tables import (
    PARTS,
    Arrays,
    arrays_of,
    read_arrays,
    read_settings,
    settings_of,
)
from qpjax.problem import QP, Sparse, check, named_leaves, on_pattern, unchecked
from qpjax.solvers import HostSolver

_MATRICES = {"Q": "c", "A": "b", "A_eq": "b_eq"}  # Each with the vector that gives its height.
_VECTORS = ("c", "b", "b_eq", "lb", "ub", "offset")


def stored(engine: ExactEngine) -> tuple[dict[str, Any], Arrays]:
    """Its description, and its arrays."""
    arrays = arrays_of(engine.structure.first, INSTANCE, "instance")
    if (past := engine.past) is not None:
        names = {entry.attribute: name for name, entry in INSTANCE.items()}
        arrays |= {f"past.data.{names[name]}": rows for name, rows in past.data.items()}
        arrays |= arrays_of(past, PAST, "past")
    stages = []
    for index, blueprint in enumerate(engine.blueprints):
        settings, own = stored_stage(blueprint, f"stage{index}")
        stages.append(settings)
        arrays |= own
    structure = settings_of(engine.structure, STRUCTURE_SETTINGS)
    description = {"structure": structure, "stages": stages, "solvers": list(engine.solvers)}
    has_sparse_stage = any(isinstance(each, SparseBlueprint) for each in engine.blueprints)
    return description | ({"version": 3} if has_sparse_stage else {}), arrays


def restored(description: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> ExactEngine:
    """Raises KeyError, TypeError or ValueError if anything is missing, left over or unfit."""
    unread: Arrays = dict(arrays)
    lengths: dict[Any, int] = {}
    present = {k: entry for k, entry in INSTANCE.items() if f"instance.{k}" in unread}
    first = _instance(read_arrays(unread, "instance", present, lengths))
    structure = _structure(first, description["structure"])
    lengths["constraints"] = structure.constraints.count
    stages = Setting("blueprints", list).checked("stages", description["stages"])
    blueprints = tuple(
        restored_stage(settings, unread, f"stage{index}", structure, dict(lengths))
        for index, settings in enumerate(stages)
    )
    if len(stages) > 1 and not all(stages):
        raise ValueError("one of its stages has no settings")
    if len({type(blueprint) for blueprint in blueprints}) > 1:
        raise ValueError("its stages are of different kinds")
    past = None
    if "past.x" in unread:
        data = {
            name: entry._replace(axes=("past", *entry.axes))
            for name, entry in present.items()
            if f"past.data.{name}" in unread and entry.attribute in named_leaves(first)
        }
        own = read_arrays(unread, "past.data", data, lengths)
        past = Past(data=own, **read_arrays(unread, "past", PAST, lengths))
    if unread:
        raise ValueError(f"the array {min(unread)} belongs to nothing")
    solvers = _names("solvers", description["solvers"], get_args(HostSolver))
    if not solvers:
        raise ValueError("it has no full solver")
    return ExactEngine(Planner(structure), blueprints, solvers, past=past)


def has_k(engine: ExactEngine, k: int) -> bool:
    """A stage that was read as a sparse one keeps the k that its dictionary had."""
    is_sparse = any(isinstance(each, SparseBlueprint) for each in engine.blueprints)
    return k == engine.k or (is_sparse and 0 < k <= engine.structure.constraints.count)


def _names(name: str, values: Any, known: Collection[str]) -> tuple[Any, ...]:
    if not isinstance(values, list) or len(set(values) & set(known)) != len(values):
        raise ValueError(f"{name} is {values!r}, and not some of {', '.join(known)}")
    return tuple(values)


def _instance(arrays: Arrays) -> QP:
    """In NumPy, and in the precision that it was stored in."""
    fields: dict[str, Any] = {name: arrays.get(name) for name in (*_MATRICES, *_VECTORS)}
    n = len(arrays["c"])
    for name, limits in _MATRICES.items():
        parts = {k.partition(".")[2]: v for k, v in arrays.items() if k.split(".")[0] == name}
        kind = next((kind for kind, own in PARTS.items() if parts.keys() == set(own)), None)
        if kind is Sparse:
            batch = parts | {"values": parts["values"][None]}  # Placing a batch compiles nothing.
            checked = Sparse(**batch, shape=(len(arrays[limits]), n))
            if len(checked.pattern) != len(parts["values"]):
                raise ValueError(f"its {name} repeats an entry")
            fields[name] = on_pattern(parts["values"], checked.pattern)
        elif kind is not None:
            fields[name] = unchecked(kind, parts)
        elif any(parts):
            raise ValueError(f"{name} has the parts {sorted(parts)}, which make no matrix")
    check(qp := unchecked(QP, fields))
    return qp


def _structure(first: QP, values: Any) -> Structure:
    settings = read_settings(values, STRUCTURE_SETTINGS)
    fields = [name for name in (*_MATRICES, *_VECTORS) if getattr(first, name) is not None]
    matrices = [name for name in fields if name in _MATRICES]
    for name, known in (("varying", matrices), ("varying_fields", fields)):
        settings[STRUCTURE_SETTINGS[name].attribute] = _names(name, values[name], known)
    return Structure(first=first, **settings)
