"""The names that different tools give a QP's arrays, and how they store Q."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from qpjax.io._fields import Fields, HostArray, is_absent, tidy
from qpjax.io._notes import listed, passed_over
from qpjax.problem import Sparse, from_scipy


@dataclasses.dataclass(frozen=True)
class Convention:
    """How one tool stores a QP.

    Attributes:
        name: The tool.
        fields: Our field for each of its keys.
        upper_triangle: Whether an upper triangular Q is half of a symmetric matrix.
        scalar_bounds: Whether one number bounds every variable. In quadprog it bounds the first.
    """

    name: str
    fields: Mapping[str, str]
    upper_triangle: bool = False
    scalar_bounds: bool = True


COSTS = frozenset({"c", "q", "f"})
_COMMON = {"lb": "lb", "ub": "ub", "offset": "offset"}
_PARTS_OF_Q = {"Q_diagonal": "Q.diagonal", "Q_factor": "Q.factor"}
_QUADPROG = {"H": "Q", "f": "c", "Aeq": "A_eq", "beq": "b_eq", **_COMMON}

QPSOLVERS = Convention(
    "qpsolvers",
    {"P": "Q", "q": "c", "G": "A", "h": "b", "A": "A_eq", "b": "b_eq", **_COMMON},
)
OSQP = Convention(
    "OSQP",
    {"P": "Q", "q": "c", "A": "rows", "l": "row_lb", "u": "row_ub", **_COMMON, "r": "offset"},
    upper_triangle=True,
)
_CONVENTIONS = (
    Convention(
        "qpjax",
        {key: key for key in ("Q", "c", "A", "b", "A_eq", "b_eq", *_COMMON)} | _PARTS_OF_Q,
    ),
    QPSOLVERS,
    OSQP,
    Convention("quadprog", {"A": "A", "b": "b", **_QUADPROG}, scalar_bounds=False),
    Convention("quadprog", {"Aineq": "A", "bineq": "b", **_QUADPROG}, scalar_bounds=False),
)
_KEYS = {key for convention in _CONVENTIONS for key in convention.fields}
# To pass over one of these, in any spelling, would silently drop a part of the problem.
_LOOKALIKES = {key.lower().replace("_", "") for key in _KEYS if len(key) > 1} | {
    *("aub", "bub", "ain", "bin", "bounds", "lower", "upper", "xl", "xu", "lba", "uba"),
    *("qdiag", "hessian", "integrality", "intcon"),
}
_ROUNDING = 1e-10


def is_problem_key(key: str) -> bool:
    return key in _KEYS or key.lower().replace("_", "").replace(".", "") in _LOOKALIKES


def note_unused(keys: Iterable[str]) -> tuple[str, ...]:
    """They may be constraints under names that we do not know. Many files record n and m."""
    return passed_over("unknown keys", sorted(set(keys) - {"n", "m"}))


def detect(arrays: Mapping[str, Any]) -> Convention:
    """The convention that explains every key. Keys that mean nothing in any are passed over."""
    keys = [key for key in arrays if is_problem_key(key) and not is_absent(arrays[key])]
    if not COSTS & arrays.keys():
        raise ValueError(
            f"it has no linear cost c, q or f, so it is not a QP (its keys: {listed(arrays)})"
        )

    def strangers(convention: Convention) -> list[str]:
        return [key for key in keys if key not in convention.fields]

    best = min(_CONVENTIONS, key=lambda convention: len(strangers(convention)))
    if strangers(best):
        raise ValueError(
            f"the meaning of {listed(strangers(best))} is unclear: the other keys are "
            f"{best.name}'s, which are {', '.join(best.fields)}"
        )
    return best


def interpret(
    arrays: Mapping[str, Any], convention: Convention, *, row_vectors: bool = False
) -> Fields:
    """The checked fields that `arrays` stand for."""
    labels = {field: key for key, field in convention.fields.items()}
    given: dict[str, Any] = {}
    for key, field in convention.fields.items():
        if not is_absent(arrays.get(key)):
            if field in given:
                raise ValueError(f"both {labels[field]} and {key} are given")
            given[field], labels[field] = arrays[key], key
    fields = tidy(given, labels, row_vectors=row_vectors)
    if "Q" in fields:
        fields["Q"] = _whole(fields["Q"], labels["Q"], convention)
    return fields


def _whole(Q: Any, label: str, convention: Convention) -> HostArray:
    """Q with both triangles. One triangle could be half of Q, or have Q as its symmetric part."""
    if isinstance(Q, Sparse):
        each = [_whole(Q.to_scipy(index), label, convention) for index in range(len(Q))]
        return from_scipy(label, each) if convention.upper_triangle else Q
    if Q.ndim == 3:
        matrices: list[Any] = [_whole(matrix, label, convention) for matrix in Q]
        return np.stack(matrices) if convention.upper_triangle else Q
    noise = _ROUNDING * abs(Q).max()
    if abs(Q - Q.T).max() <= noise:
        return Q
    module: Any = np if isinstance(Q, np.ndarray) else scipy.sparse
    above, below = module.triu(Q, 1), module.tril(Q, -1)
    is_upper, is_lower = abs(below).max() <= noise, abs(above).max() <= noise
    if is_upper and convention.upper_triangle:
        return Q + above.T
    if is_upper or is_lower:
        raise ValueError(
            f"{label} is triangular, which is ambiguous. Store the symmetric matrix: {label} + "
            f"{label}.T with its diagonal halved if this is one half, or else "
            f"({label} + {label}.T) / 2"
        )
    if convention.upper_triangle and abs(Q - Q.T).max() > np.sqrt(_ROUNDING) * abs(Q).max():
        raise ValueError(
            f"{label} must be symmetric or upper triangular, as {convention.name}'s is"
        )
    return Q
