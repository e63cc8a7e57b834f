"""Everything that the C source knows of a family, as nested tables named as its structs are."""

from typing import Any

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Float

from qpjax.export._columns import by_columns
from qpjax.export._face import Face
from qpjax.export._proposals import neighbours, splitting, steps_pay
from qpjax.export._stages import first_stage, last_stage, loaded_rows
from qpjax.faces import Blueprint, Planner, Structure, on_device, variable_units


def vectors(structure: Structure) -> dict[str, Float[np.ndarray, " _"]]:
    """The first instance's, in QP's order, with the absent ones filled in."""
    n, found = structure.constraints.n, {}
    absent = {"c": [], "b": [], "b_eq": [], "lb": [-np.inf] * n, "ub": [np.inf] * n, "offset": 0}
    for name, default in absent.items():
        given = getattr(structure.first, name)
        found[name] = np.array(default if given is None else given, float, ndmin=1)
    return found


def family_table(structure: Structure, blueprint: Blueprint) -> dict[str, Any]:
    constraints, face = structure.constraints, Face(structure, blueprint)
    if not steps_pay(blueprint, face.pinned[blueprint.candidates]):
        blueprint = blueprint.replace(step_sizes=None)
    with jax.enable_x64(True):
        stage = blueprint.build(structure, Planner(structure).dictionary(blueprint))
        of_x = np.asarray(jax.jit(variable_units)(on_device(structure.first)))
    curvature, units = structure.verifier.curvature, stage.dictionary.candidates.value_units
    assert curvature is not None
    loaded = scipy.sparse.diags_array(1.0 * loaded_rows(face, blueprint.candidates)) @ face.R
    table = {
        "n": face.n,
        "first_equality": constraints.first_equality,
        "count": constraints.count,
        **_fields(structure),
        "upper_rows": constraints.upper_rows,
        "lower_rows": constraints.lower_rows,
        "Q": by_columns(face.Q),
        "factor": by_columns(face.factor),
        "diagonal": face.Q.diagonal() + np.sum(face.factor**2, axis=1),
        "R": by_columns(face.R),
        "loaded": by_columns(loaded.T),
        "units": np.r_[of_x, abs(face.R) @ of_x],
        "row_sizes": abs(face.R).sum(axis=1),
        "objective_unit": float(blueprint.reference.objective_unit),
        "typical_x": float(structure.typical_x),
        "curvature": {
            "diagonal": np.asarray(curvature.diagonal, float),
            "coupling": float(curvature.coupling),
            "scale": float(curvature.scale),
            "boxed": np.asarray(curvature.boxed),
        },
        "face": face.table(),
        "first": first_stage(face, blueprint, np.asarray(units)),
        "last": last_stage(structure, face, blueprint),
    }
    if blueprint.nearest is not None:
        table["neighbours"] = neighbours(blueprint.nearest)
    if blueprint.step_sizes is not None:
        table["splitting"] = splitting(blueprint, stage)
    return table


def _fields(structure: Structure) -> dict[str, dict[str, Any]]:
    fields: dict[str, dict[str, Any]] = {}
    start = 0
    for name, vector in vectors(structure).items():
        if name in structure.varying_fields:
            fields[name] = {"start": start, "size": len(vector)}
            start += len(vector)
        else:
            fields[name] = {"start": -1, "size": len(vector), "shared": vector}
    return fields
