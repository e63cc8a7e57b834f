"""The C source's two stages: the model's own first one, and one with every constraint."""

from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

from qpjax.export._columns import by_columns
from qpjax.export._face import Face
from qpjax.faces import Blueprint, Structure
from qpjax.problem import INFINITY, equilibrating

# A larger M is not written out, and its columns are solved for as they are needed.
_MOST_STORED_ENTRIES = 2**19
# The last stage's pivots get this many numbers of workspace, or what training showed them to need.
_WORKSPACE_ENTRIES = 2**20
_SPARE_PIVOTS = 32
_ROUNDING = 1e-16
_LARGEST_SCALE = 100.0
_BLOCK = 256
_ENTRIES_FOR_SCALING = 16


def first_stage(
    face: Face, blueprint: Blueprint, units: Float[np.ndarray, " candidates"]
) -> dict[str, Any]:
    """`units` are the model's own, which its proposals were learned in."""
    chosen, ratios = blueprint.candidates, units / face.reference.value_units[blueprint.candidates]
    scales = np.where(face.pinned[chosen], ratios, 1 / ratios)
    table = _stage(face, chosen, scales, blueprint.capacity)
    if blueprint.capacity:
        M = scales[:, None] * face.matrix(chosen)[chosen] * scales
        M = (M + M.T) / 2
        M[np.abs(M) < _ROUNDING] = 0
        if np.count_nonzero(M) <= _MOST_STORED_ENTRIES:
            table["M"] = by_columns(M)
    return table | _shortcut(face, chosen, scales)


def last_stage(structure: Structure, face: Face, blueprint: Blueprint) -> dict[str, Any]:
    chosen = np.union1d(np.flatnonzero(_may_change(structure, face)), blueprint.candidates)
    # A face has n independent constraints at most, so it differs from another in twice that.
    most = min(len(chosen), 2 * face.n + structure.constraints.equalities) + _SPARE_PIVOTS
    needed = (blueprint.capacity or len(blueprint.candidates)) + _SPARE_PIVOTS
    capacity = min(most, max(_WORKSPACE_ENTRIES // len(chosen), needed))
    return _stage(face, chosen, _scales(face, chosen), capacity)


def loaded_rows(face: Face, chosen: Int[np.ndarray, " candidates"]) -> Bool[np.ndarray, " rows"]:
    """The rows and equalities that can have a multiplier."""
    loaded = face.pinned.copy()
    loaded[chosen] = True
    return loaded[face.n :]


def _stage(
    face: Face,
    chosen: Int[np.ndarray, " candidates"],
    scales: Float[np.ndarray, " candidates"],
    capacity: int,
) -> dict[str, Any]:
    """`scales` are the units of t, in those of the reference."""
    pinned, origin = face.pinned[chosen], face.reference.origin[chosen].astype(float)
    units = face.reference.value_units[chosen] * np.where(pinned, scales, 1 / scales)
    return {
        "size": len(chosen),
        "capacity": capacity,
        "candidates": chosen,
        "origin": origin,
        "units": units,
        "q": scales * face.outputs(*face.usual)[chosen, 0] - np.where(pinned, 0, origin / units),
    }


def _shortcut(
    face: Face, chosen: Int[np.ndarray, " candidates"], scales: Float[np.ndarray, " candidates"]
) -> dict[str, Any]:
    """q from the data in one product, if that reads far less than the factors, as in control."""
    reference = face.reference
    costs = np.flatnonzero(reference.c_varies)
    limits = np.setdiff1d(np.flatnonzero(face.pinned & reference.limit_varies), chosen)
    if 2 * len(chosen) * (len(costs) + len(limits)) > face.entries:
        return {}

    def spread(columns: np.ndarray, places: np.ndarray, width: int) -> dict[str, Any]:
        block = scipy.sparse.csr_array(scales[:, None] * columns[chosen])
        return by_columns(block @ scipy.sparse.eye_array(width, format="csr")[places])

    return {
        "by_cost": spread(face.by_costs(costs), costs, face.n),
        "by_limit": spread(face.by_inputs(limits), limits, len(face.pinned)),
    }


def _may_change(structure: Structure, face: Face) -> Bool[np.ndarray, " constraints"]:
    """For any data at all. That includes a redundant equality, which data can contradict."""
    first, constraints, varying = structure.first, structure.constraints, structure.varying_fields
    lb, ub = (
        np.full(face.n, absent) if bound is None else np.asarray(bound, float)
        for bound, absent in ((first.lb, -np.inf), (first.ub, np.inf))
    )
    b = np.append([] if first.b is None else first.b, np.inf)  # A row with no pair reads the last.
    b_eq = np.zeros(constraints.equalities)
    lower = np.r_[lb, -b[constraints.lower_rows], b_eq]
    upper = np.r_[ub, b[constraints.upper_rows], b_eq]
    varies = np.repeat(
        ["lb" in varying or "ub" in varying, "b" in varying, False],
        [face.n, len(constraints.upper_rows), constraints.equalities],
    )
    return varies | np.where(face.pinned, lower < upper, (lower > -INFINITY) | (upper < INFINITY))


def _scales(face: Face, chosen: Int[np.ndarray, " candidates"]) -> Float[np.ndarray, " candidates"]:
    """Units that bring M's entries to about one. It may be huge, so only its largest are kept."""
    kept, blocks = min(_ENTRIES_FOR_SCALING, len(chosen)), []
    for start in range(0, len(chosen), _BLOCK):
        sizes = np.abs(face.matrix(chosen[start : start + _BLOCK])[chosen])
        wanted = sizes >= np.partition(sizes, -kept, axis=0)[-kept]
        np.fill_diagonal(wanted[start:], True)
        blocks.append(scipy.sparse.csc_array(sizes * wanted))
    largest = scipy.sparse.hstack(blocks, format="csr")
    return equilibrating(largest.maximum(largest.T), _LARGEST_SCALE)
