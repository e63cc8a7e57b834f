"""The families of the bundled sweep `real` as a user holds them, and a model for each.

docs/families.md says what the folder DATA holds. Importing this turns on float64.
"""

import math
import sys
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np
import scipy.sparse as sp

import qpjax
from qpjax.problem import AXES
from qpjax.runs.config import Data, read_table
from qpjax.runs.data import check_source, open_source

jax.config.update("jax_enable_x64", True)

# The arguments of `QP`, in NumPy, or in SciPy if the matrices are mostly zeros.
Fields: TypeAlias = dict[str, Any]

_FIELDS = "Q", "c", "A", "b", "A_eq", "b_eq", "lb", "ub", "offset"

TRAIN, TEST = 1000, 256
MODELS = Path("runs/headline")
CASES = read_table("real")["cases"]


def source_of(data: str | Path, name: str) -> Data:
    """Ends the program if the name or a file is wrong."""
    if name not in CASES:
        sys.exit(f"{name} is not one of {', '.join(CASES)}")
    source = Data(folder=str(data), **CASES[name]["data"])
    try:
        check_source(source)
    except FileNotFoundError:
        sys.exit(f"{name} needs {' and '.join(source.option_files.values())} in {data}")
    return source


def instances(data: str | Path, name: str, count: int = TRAIN + TEST) -> Fields:
    qp = open_source(source_of(data, name)).draw(count)
    given = {key: value for key in _FIELDS if (value := getattr(qp, key)) is not None}
    fields = {k: v.to_scipy() if hasattr(v, "to_scipy") else np.array(v) for k, v in given.items()}
    matrices = {key: fields[key] for key in ("Q", "A", "A_eq") if key in fields}
    entries = sum(math.prod(matrix.shape) for matrix in matrices.values())
    if 10 * sum((matrix != 0).sum() for matrix in matrices.values()) < entries:
        fields |= {key: sp.csr_array(matrix) for key, matrix in matrices.items()}
    return {"Q": None} | fields


def fitted(name: str, fields: Fields) -> qpjax.Model:
    """From `MODELS`, where it is saved first if it is not there."""
    if not (MODELS / name).exists():
        qpjax.fit(qpjax.QP(**take(fields, slice(TRAIN))), drop_infeasible=True).save(MODELS / name)
    return qpjax.load(MODELS / name)


def varies(fields: Fields, name: str) -> bool:
    return fields.get(name) is not None and np.ndim(fields[name]) > len(AXES[name])


def take(fields: Fields, index: Any) -> Fields:
    return {name: value[index] if varies(fields, name) else value for name, value in fields.items()}


def count_of(fields: Fields) -> int:
    return next(len(fields[name]) for name in fields if varies(fields, name))


def dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sp.issparse(matrix) else np.array(matrix)


def filled(one: Fields) -> Fields:
    """One instance, with every field present."""
    n = len(one["c"])
    empty = {"Q": sp.csc_matrix((n, n)), "A": sp.csc_matrix((0, n)), "A_eq": sp.csc_matrix((0, n))}
    empty |= {"b": np.zeros(0), "b_eq": np.zeros(0), "offset": 0.0}
    empty |= {"lb": np.full(n, -np.inf), "ub": np.full(n, np.inf)}
    return empty | {name: value for name, value in one.items() if value is not None}
