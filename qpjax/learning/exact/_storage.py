"""An exact engine as JSON and named arrays: one instance, each blueprint, and the past.

The dictionaries are not stored. They are large, and are worked out again in either precision.
"""

from collections.abc import Collection, Mapping
from typing import Any, get_args

import numpy as np

from qpjax import native
from qpjax.faces import (
    Blueprint,
    Nearest,
    Past,
    Planner,
    Reference,
    SparseBlueprint,
    StepSizes,
    Structure,
)
from qpjax.learning.exact._engine import ExactEngine
from qpjax.learning.exact._format import (
    INSTANCE,
    NEAREST,
    PAST,
    REFERENCE,
    SPARSE_SETTINGS,
    SPARSE_STAGE,
    STAGE,
    STAGE_SETTINGS,
    STEP_SIZES,
    STRUCTURE_SETTINGS,
    Entry,
    Setting,
)
from qpjax.problem import (
    QP,
    Diagonal,
    LowRank,
    Sparse,
    check,
    named_leaves,
    on_pattern,
    unchecked,
)
from qpjax.solvers import HostSolver

Arrays = dict[str, np.ndarray]
_MATRICES = {"Q": "c", "A": "b", "A_eq": "b_eq"}  # Each with the vector that gives its height.
_VECTORS = ("c", "b", "b_eq", "lb", "ub", "offset")
_PARTS: dict[type, tuple[str, ...]] = {
    Diagonal: ("diagonal",),
    LowRank: ("factor", "diagonal"),
    Sparse: ("values", "rows", "columns"),
}
# No fit keeps so many pivots beyond two for each candidate.
_MOST_SPARE_PIVOTS = 1024


def stored(engine: ExactEngine) -> tuple[dict[str, Any], Arrays]:
    """Its description, and its arrays."""
    arrays = _arrays_of(engine.structure.first, INSTANCE, "instance")
    stages: list[dict[str, Any]] = []
    if (past := engine.past) is not None:
        names = {entry.attribute: name for name, entry in INSTANCE.items()}
        arrays |= {f"past.data.{names[name]}": rows for name, rows in past.data.items()}
        arrays |= _arrays_of(past, PAST, "past")
    for index, blueprint in enumerate(engine.blueprints):
        if blueprint.nearest is not None:
            arrays |= _arrays_of(blueprint.nearest, NEAREST, f"stage{index}.nearest")
        if isinstance(blueprint, SparseBlueprint):
            stages.append(_settings_of(blueprint.strategy, SPARSE_SETTINGS))
            arrays |= _arrays_of(blueprint, SPARSE_STAGE, f"stage{index}")
            continue
        stages.append({"factorised": True} | _settings_of(blueprint, STAGE_SETTINGS))
        arrays |= _arrays_of(blueprint.reference, REFERENCE, f"stage{index}.reference")
        arrays |= _arrays_of(blueprint, STAGE, f"stage{index}")
        if blueprint.step_sizes is not None:
            arrays |= _arrays_of(blueprint.step_sizes, STEP_SIZES, f"stage{index}.step_sizes")
    structure = _settings_of(engine.structure, STRUCTURE_SETTINGS)
    description = {"structure": structure, "stages": stages, "solvers": list(engine.solvers)}
    has_sparse_stage = any(isinstance(each, SparseBlueprint) for each in engine.blueprints)
    return description | ({"version": 3} if has_sparse_stage else {}), arrays


def _settings_of(record: Any, table: Mapping[str, Setting]) -> dict[str, Any]:
    return {name: own.kind(getattr(record, own.attribute)) for name, own in table.items()}


def _arrays_of(record: Any, table: Mapping[str, Entry], prefix: str) -> Arrays:
    """A QP has only the entries of the form that each of its matrices is in."""
    found = {}
    for name, entry in table.items():
        field, _, part = entry.attribute.partition(".")
        value = getattr(record, field)
        parts = _PARTS.get(type(value), ("",))
        if value is not None and part in parts:
            found[f"{prefix}.{name}"] = np.asarray(getattr(value, part) if part else value)
    return found


def restored(description: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> ExactEngine:
    """Raises KeyError, TypeError or ValueError if anything is missing, left over or unfit."""
    unread: Arrays = dict(arrays)
    lengths: dict[Any, int] = {}
    present = {k: entry for k, entry in INSTANCE.items() if f"instance.{k}" in unread}
    first = _instance(_read(unread, "instance", present, lengths))
    structure = _structure(first, description["structure"])
    lengths["constraints"] = structure.constraints.count
    stages = Setting("blueprints", list).checked("stages", description["stages"])
    blueprints = tuple(
        _blueprint(settings, unread, f"stage{index}", structure, dict(lengths))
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
        own = _read(unread, "past.data", data, lengths)
        past = Past(data=own, **_read(unread, "past", PAST, lengths))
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


def _read(
    unread: Arrays, prefix: str, table: Mapping[str, Entry], lengths: dict[Any, int]
) -> dict[str, Any]:
    """Takes a table's arrays out of those that are unread, and gives them by attribute."""
    entries = ((f"{prefix}.{name}", entry) for name, entry in table.items())
    return {entry.attribute: entry.checked(k, unread.pop(k), lengths) for k, entry in entries}


def _settings(values: Any, table: Mapping[str, Setting]) -> dict[str, Any]:
    if not isinstance(values, dict) or values.keys() != table.keys():
        raise ValueError(f"{values!r} should have the settings {', '.join(table)}")
    return {own.attribute: own.checked(name, values[name]) for name, own in table.items()}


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
        kind = next((kind for kind, own in _PARTS.items() if parts.keys() == set(own)), None)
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
    settings = _settings(values, STRUCTURE_SETTINGS)
    fields = [name for name in (*_MATRICES, *_VECTORS) if getattr(first, name) is not None]
    matrices = [name for name in fields if name in _MATRICES]
    for name, known in (("varying", matrices), ("varying_fields", fields)):
        settings[STRUCTURE_SETTINGS[name].attribute] = _names(name, values[name], known)
    return Structure(first=first, **settings)


def _blueprint(
    values: Any, unread: Arrays, prefix: str, structure: Structure, lengths: dict[Any, int]
) -> Blueprint | SparseBlueprint:
    if isinstance(values, dict) and "rounds" in values:
        return _sparse_blueprint(values, unread, prefix, lengths)
    reference = Reference(**_read(unread, f"{prefix}.reference", REFERENCE, lengths))
    if values == {}:
        return _migrated(reference)
    table = STAGE_SETTINGS | {"factorised": Setting("factorised", bool)}
    fields = _settings(values, table) | _read(unread, prefix, STAGE, lengths)
    is_factorised = fields.pop("factorised")
    blueprint = Blueprint(reference=reference, **fields)
    if f"{prefix}.nearest.places" in unread:
        nearest = Nearest(**_read(unread, f"{prefix}.nearest", NEAREST, lengths))
        blueprint = blueprint.replace(nearest=nearest)
    has_steps = blueprint.most_steps or not blueprint.capacity
    if has_steps or f"{prefix}.step_sizes.log_units" in unread:
        sizes = StepSizes(**_read(unread, f"{prefix}.step_sizes", STEP_SIZES, lengths))
        blueprint = blueprint.replace(step_sizes=sizes)
    if np.any(np.diff(blueprint.candidates) <= 0):
        raise ValueError(f"the candidates of {prefix} are out of order")
    if blueprint.capacity > 2 * len(blueprint.candidates) + _MOST_SPARE_PIVOTS:
        raise ValueError(f"the capacity of {prefix} is far beyond its candidates")
    if structure.varying if is_factorised else blueprint.step_sizes is not None:
        raise ValueError(f"{prefix} has the wrong kind of dictionary")
    return blueprint if is_factorised else _migrated(reference)


def _sparse_blueprint(
    values: Any, unread: Arrays, prefix: str, lengths: dict[Any, int]
) -> SparseBlueprint:
    strategy = native.Strategy(**_settings(values, SPARSE_SETTINGS))
    blueprint = SparseBlueprint(strategy=strategy, **_read(unread, prefix, SPARSE_STAGE, lengths))
    if f"{prefix}.nearest.places" not in unread:
        return blueprint
    lengths["candidates"] = lengths["constraints"]
    return blueprint.replace(
        nearest=Nearest(**_read(unread, f"{prefix}.nearest", NEAREST, lengths))
    )


def _migrated(reference: Reference) -> SparseBlueprint:
    """A banded or a direct stage of version 2. Its reference gives the units and the start."""
    return SparseBlueprint(
        strategy=native.Strategy(start_mu=10.0),
        value_units=reference.value_units,
        objective_unit=reference.objective_unit,
        ignored=np.zeros_like(reference.side),
        mean_x=reference.origin[: len(reference.c_origin)],
        mean_multipliers=np.zeros_like(reference.origin),
    )
