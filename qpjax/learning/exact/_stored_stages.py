"""A blueprint as JSON and named arrays, those of earlier versions included."""

from typing import Any

import numpy as np

from qpjax import native
from qpjax.faces import Blueprint, Nearest, Reference, SparseBlueprint, StepSizes, Structure
from qpjax.learning.exact._engine import AnyBlueprint
from qpjax.learning.exact._format import (
    NEAREST,
    REFERENCE,
    SPARSE_SETTINGS,
    SPARSE_STAGE,
    STAGE,
    STAGE_SETTINGS,
    STEP_SIZES,
    Setting,
)
from qpjax.learning.exact._tables import Arrays, arrays_of, read_arrays, read_settings, settings_of

# No fit keeps so many pivots beyond two for each candidate.
_MOST_SPARE_PIVOTS = 1024


def stored_stage(blueprint: AnyBlueprint, prefix: str) -> tuple[dict[str, Any], Arrays]:
    """Its settings, and its arrays."""
    arrays: Arrays = {}
    if blueprint.nearest is not None:
        arrays |= arrays_of(blueprint.nearest, NEAREST, f"{prefix}.nearest")
    if isinstance(blueprint, SparseBlueprint):
        arrays |= arrays_of(blueprint, SPARSE_STAGE, prefix)
        return settings_of(blueprint.strategy, SPARSE_SETTINGS), arrays
    arrays |= arrays_of(blueprint.reference, REFERENCE, f"{prefix}.reference")
    arrays |= arrays_of(blueprint, STAGE, prefix)
    if blueprint.step_sizes is not None:
        arrays |= arrays_of(blueprint.step_sizes, STEP_SIZES, f"{prefix}.step_sizes")
    return {"factorised": True} | settings_of(blueprint, STAGE_SETTINGS), arrays


def restored_stage(
    values: Any, unread: Arrays, prefix: str, structure: Structure, lengths: dict[Any, int]
) -> AnyBlueprint:
    if isinstance(values, dict) and "rounds" in values:
        return _sparse_blueprint(values, unread, prefix, lengths)
    reference = Reference(**read_arrays(unread, f"{prefix}.reference", REFERENCE, lengths))
    if values == {}:
        return _migrated(reference)
    table = STAGE_SETTINGS | {"factorised": Setting("factorised", bool)}
    fields = read_settings(values, table) | read_arrays(unread, prefix, STAGE, lengths)
    is_factorised = fields.pop("factorised")
    blueprint = Blueprint(reference=reference, **fields)
    if f"{prefix}.nearest.places" in unread:
        nearest = Nearest(**read_arrays(unread, f"{prefix}.nearest", NEAREST, lengths))
        blueprint = blueprint.replace(nearest=nearest)
    has_steps = blueprint.most_steps or not blueprint.capacity
    if has_steps or f"{prefix}.step_sizes.log_units" in unread:
        sizes = StepSizes(**read_arrays(unread, f"{prefix}.step_sizes", STEP_SIZES, lengths))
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
    strategy = native.Strategy(**read_settings(values, SPARSE_SETTINGS))
    blueprint = SparseBlueprint(
        strategy=strategy, **read_arrays(unread, prefix, SPARSE_STAGE, lengths)
    )
    if f"{prefix}.nearest.places" not in unread:
        return blueprint
    lengths["candidates"] = lengths["constraints"]
    return blueprint.replace(
        nearest=Nearest(**read_arrays(unread, f"{prefix}.nearest", NEAREST, lengths))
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
