"""A problem's arrays as they come from outside, tidied and checked, before JAX sees them."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from qpjax.io._limits import require_memory
from qpjax.problem import (
    AXES,
    INFINITY,
    Sparse,
    as_numbers,
    by_label,
    from_scipy,
    is_sparse_list,
    labels_in,
    on_pattern,
    reshaped,
    stacked,
)

# One sparse matrix is SciPy's, and a stack of them is a `Sparse` with NumPy values.
HostArray: TypeAlias = np.ndarray | scipy.sparse.csr_array | Sparse
Fields: TypeAlias = dict[str, HostArray]

# Rows with two limits, `row_lb ≤ rows @ x ≤ row_ub`, keep that form until their family is known.
FIELD_AXES = {**AXES, "rows": ("r", "n"), "row_lb": ("r",), "row_ub": ("r",)}
# What leaving out a limit or the constant means.
DEFAULTS = {"lb": -np.inf, "ub": np.inf, "row_lb": -np.inf, "row_ub": np.inf, "offset": 0.0}

_MATRIX_OF = {"b": "A", "b_eq": "A_eq", "row_lb": "rows", "row_ub": "rows"}
_LIMITS = ("b", "lb", "ub", "row_lb", "row_ub")
# Files hold 1e20 after rounding too, as in 9.999999999999998e19.
_NEARLY_INFINITE = INFINITY * (1 - 1e-6)


@dataclasses.dataclass(frozen=True)
class Record:
    """What one file says. The fields are always those of a minimisation.

    Attributes:
        row_names: A name for each of `rows` if the variables have names. It may be empty.
        keys: Our field for each key in the convention of a file of arrays.
        index: Its place in a file that holds several records.
        notes: What the user must be warned of.
        doubts: For each variable that may be a typo, the warning to give unless another
            instance uses it. That is empty for a variable that the file does not mention.
    """

    fields: Fields
    maximise: bool = False
    variable_names: tuple[str, ...] | None = None
    row_names: tuple[str, ...] = ()
    keys: Mapping[str, str] = dataclasses.field(default_factory=dict)
    index: int | None = None
    notes: tuple[str, ...] = ()
    doubts: Mapping[str, str] = dataclasses.field(default_factory=dict)


def is_stacked(name: str, array: HostArray) -> bool:
    return array.ndim > len(FIELD_AXES[name])


def instance_shape(name: str, array: HostArray) -> tuple[int, ...]:
    return array.shape[1:] if is_stacked(name, array) else array.shape


def batch_size(fields: Fields) -> int | None:
    return next((array.shape[0] for name, array in fields.items() if is_stacked(name, array)), None)


def shared_if_repeated(name: str, array: HostArray) -> HostArray:
    """One copy of a stack whose members are all equal, and any other array as it is."""
    if isinstance(array, Sparse):
        return array.to_scipy() if np.all(array.values == array.values[:1]) else array
    if not isinstance(array, np.ndarray) or not is_stacked(name, array):
        return array
    repeated = all(np.array_equal(member, array[0]) for member in array[1:])
    return np.array(array[0]) if repeated else array


def is_absent(value: Any) -> bool:
    """None, or an empty array, which is MATLAB's way to leave an argument out."""
    return value is None or (not is_sparse_list(value) and 0 in np.shape(value))


def tidy(
    given: Mapping[str, Any], labels: Mapping[str, str], *, row_vectors: bool = False
) -> Fields:
    """Float64 arrays whose shapes agree. Errors call each field by its label.

    With `row_vectors`, shape (1, n) is a vector and not a batch of one.
    """
    indexes = labels_in(given)
    given = {**given, **{name: stacked(labels[name], given[name]) for name in indexes}}
    fields = {
        name: _as_float64(name, labels[name], given[name])
        for name in FIELD_AXES
        if not is_absent(given.get(name))
    }
    _check_presence(fields, labels)
    fields = reshaped(fields, FIELD_AXES, row_vectors=row_vectors)
    if indexes:
        q_first = dict(sorted(fields.items(), key=lambda item: item[0] != "Q"))
        fields |= by_label(q_first, indexes, FIELD_AXES, labels)
    _check_shapes(fields, labels)

    for name, array in fields.items():
        _check_numbers(name, labels[name], array)
        if isinstance(array, np.ndarray) and name in _LIMITS:
            fields[name] = np.where(
                abs(array) < _NEARLY_INFINITE, array, np.copysign(np.inf, array)
            )
    return fields


def _as_float64(name: str, label: str, value: Any) -> HostArray:
    if is_sparse_list(value) and len(FIELD_AXES[name]) == 2:
        return from_scipy(label, [m.to_scipy() if isinstance(m, Sparse) else m for m in value])
    if isinstance(value, Sparse) and len(FIELD_AXES[name]) == 2:
        values = np.asarray(value.values, np.float64)
        return on_pattern(values, value.pattern) if value.ndim == 3 else value.to_scipy()
    sparse = scipy.sparse.issparse(value)
    array: Any = value if sparse else np.asarray(as_numbers(name, value, label))
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{label} must hold real numbers, not values of type {array.dtype}")
    if sparse and len(FIELD_AXES[name]) == array.ndim == 2:
        return scipy.sparse.csr_array(array, dtype=np.float64)
    require_memory({label: array.shape})
    return np.asarray(array.toarray() if sparse else array, dtype=np.float64)


def _check_presence(fields: Fields, labels: Mapping[str, str]) -> None:
    if "c" not in fields:
        raise ValueError(f"{labels['c']} is missing or empty: give zeros for no linear term")
    if "Q" in fields and fields.keys() & {"Q.diagonal", "Q.factor"}:
        raise ValueError(f"{labels['Q']} is given both as a matrix and in parts")
    for vector, matrix in _MATRIX_OF.items():
        if vector in fields and matrix not in fields:
            raise ValueError(f"{labels[vector]} is given without {labels[matrix]}")
    for matrix in fields.keys() & _MATRIX_OF.values():
        vectors = [vector for vector, owner in _MATRIX_OF.items() if owner == matrix]
        if fields.keys().isdisjoint(vectors):
            wanted = " or ".join(labels[vector] for vector in vectors)
            raise ValueError(f"{labels[matrix]} is given without {wanted}")


def _check_shapes(fields: Fields, labels: Mapping[str, str]) -> None:
    known: dict[str, tuple[int, str]] = {}
    for name, array in fields.items():
        axes = ("batch", *FIELD_AXES[name]) if is_stacked(name, array) else FIELD_AXES[name]
        found = f"{labels[name]} has shape {array.shape}"
        if array.ndim != len(axes):
            kind = ("a number", "a vector", "a matrix")[len(FIELD_AXES[name])]
            raise ValueError(f"{found}, but must be {kind}, or a stack of them")
        if name == "Q" and array.shape[-1] != array.shape[-2]:
            raise ValueError(f"{found}, but must be square")
        for axis, size in zip(axes, array.shape, strict=True):
            expected, other = known.setdefault(axis, (size, found))
            if size != expected:
                raise ValueError(f"mismatched shapes: {found}, but {other}")


def _check_numbers(name: str, label: str, array: HostArray) -> None:
    if isinstance(array, Sparse):
        for member in np.flatnonzero(~np.isfinite(array.values).all(axis=1)):
            _check_numbers(name, f"{label}[{member}]", array.to_scipy(int(member)))
        return
    values = array if isinstance(array, np.ndarray) else array.data
    bad = np.isnan(values) if name in _LIMITS else ~np.isfinite(values)
    if not bad.any():
        return
    first = int(bad.argmax())
    if isinstance(array, np.ndarray):
        index = np.unravel_index(first, array.shape)
    else:
        index = tuple(axis[first] for axis in array.tocoo().coords)
    place = f" at [{', '.join(map(str, index))}]" if index else ""
    raise ValueError(f"{label} holds {'NaN' if np.isnan(values.flat[first]) else 'inf'}{place}")
