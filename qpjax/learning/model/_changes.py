"""The arrays of a `Solver`'s instance, and the changes that users make to them."""

from typing import Any

import jax
import numpy as np
import scipy.sparse

from qpjax import native
from qpjax.problem import (
    QP,
    Diagonal,
    LowRank,
    Pattern,
    Sparse,
    as_numbers,
    own_floats,
    positions,
    union,
)

TRACED = "a Solver works outside JAX: inside a trace, use qpjax.solve or model.solve"
_ONLY_SPARSE = ". It is held densely: to give values alone, set it up as a qpjax.Sparse"
_BITS = {field.name.lower(): 1 << field for field in native.Field}


class Fields:
    """Each field has one NumPy array, in the QP's precision. A `LowRank` has a second, `factor`."""

    def __init__(self, qp: QP) -> None:
        self.qp: QP = jax.tree.map(lambda leaf: np.array(leaf, order="C"), qp)
        self.form = native.Form.of(self.qp)
        arrays = vars(self.qp) | native.matrix_arrays(self.qp)
        self._arrays = {name: array for name, array in arrays.items() if array is not None}
        self._dtype = self.qp.c.dtype
        self._plain_types = np.ndarray, self._dtype.type
        self._bits = {name: _BITS[name.lower()] for name in self._arrays}
        # The plans leave out the zeros of these dense arrays.
        storages = self.form._asdict().items()
        self._searched = {
            name for name, how in storages if how.is_dense and how.pattern is not None
        }
        fields = self._arrays.keys() - {"factor"}
        self._shapes = {name: self._arrays[name].shape for name in fields}
        if isinstance(qp.Q, LowRank):
            del self._shapes["Q"]

    def change(self, changes: dict[str, Any]) -> int:
        """All of them or none. Returns the bits of the core's inputs that were written."""
        arrays, shapes, checked, bits = self._arrays, self._shapes, changes, 0
        for name, value in changes.items():
            is_plain = type(value) in self._plain_types and value.dtype == self._dtype
            if not is_plain or value.shape != shapes.get(name):
                checked = checked | self._converted(name, value)
        for name, value in checked.items():
            arrays[name][...] = value
            bits |= self._bits[name]
        for name in self._searched and self._searched.intersection(checked):
            self._admit_nonzeros(name)
        return bits

    def _admit_nonzeros(self, name: str) -> None:
        array, storage = self._arrays[name], getattr(self.form, name)
        places = storage.pattern.flat
        if np.count_nonzero(array) == np.count_nonzero(array.take(places)):
            return
        if len(places) and not np.isfinite(array).all():
            array.put(places[0], np.nan)  # The core then refuses it, and the plans stay lean.
        else:
            rows, columns = np.nonzero(array)
            pattern = union([storage.pattern, Pattern(rows, columns, storage.shape)])
            self.form = self.form._replace(**{name: storage._replace(pattern=pattern)})

    def _converted(self, name: str, value: Any) -> dict[str, np.ndarray]:
        if name not in vars(self.qp):
            raise TypeError(f"a QP has no field {name!r}")
        if (field := getattr(self.qp, name)) is None or value is None:
            raise ValueError(f"a change cannot add or remove {name}: make a new Solver")
        if isinstance(field, LowRank) or isinstance(value, Diagonal | LowRank):
            if type(value) is not type(field):
                raise TypeError(
                    f"{name} was set up as {_kind(field)}, and cannot be {_kind(value)}"
                )
            parts = {"Q": value.diagonal, "factor": getattr(value, "factor", None)}
            return {k: self._shaped(k, part) for k, part in parts.items() if part is not None}
        if isinstance(field, Sparse | Diagonal) and _is_matrix(value):
            value = _values_on(name, value, getattr(self.form, name).pattern)
        elif isinstance(value, Sparse):
            value = jax.tree.map(np.asarray, value).todense()
        return {name: self._shaped(name, value)}

    def _shaped(self, name: str, value: Any) -> np.ndarray:
        """In the forms that `QP` takes: a column for a vector, and one number for all limits."""
        shape = self._arrays[name].shape
        with jax.enable_x64(self._dtype == np.float64):
            array = np.asarray(own_floats(name, as_numbers(name, _on_host(value))))
        is_for_all = array.ndim == 0 and name in ("b", "b_eq", "lb", "ub")
        if is_for_all or (len(shape) < 2 and array.shape == (*shape, 1)):
            return array.reshape(-1)[: None if shape else 1].squeeze()
        if array.shape != shape and (1, *array.shape) != shape:
            is_sparse = isinstance(getattr(self.qp, name, None), Sparse)
            what = "its values have" if is_sparse else "it has"
            advice = _ONLY_SPARSE if (array.ndim, len(shape)) == (1, 2) else ""
            raise ValueError(
                f"{name} has shape {array.shape}, but in this Solver {what} {shape}{advice}"
            )
        return array


def _on_host(value: Any) -> Any:
    if isinstance(value, jax.core.Tracer):
        raise TypeError(TRACED)
    return np.asarray(value) if isinstance(value, jax.Array) else value


def _kind(matrix: Any) -> str:
    return f"a {type(matrix).__name__}" if isinstance(matrix, Diagonal | LowRank) else "a matrix"


def _is_matrix(value: Any) -> bool:
    return len(getattr(value, "shape", ())) > 1


def _values_on(name: str, matrix: Any, pattern: Pattern) -> np.ndarray:
    if matrix.shape != pattern.shape:
        raise ValueError(f"{name} has shape {matrix.shape}, but in this Solver {pattern.shape}")
    if isinstance(matrix, Sparse):
        given, values = matrix.pattern, np.asarray(_on_host(matrix.values))
    else:
        is_scipy = scipy.sparse.issparse(matrix)
        entries = matrix.tocoo(copy=False) if is_scipy else scipy.sparse.coo_array(_on_host(matrix))
        given, values = Pattern(entries.row, entries.col, pattern.shape), entries.data
    if given is pattern:
        return values
    if values.dtype.kind == "c":
        raise TypeError(f"{name} must hold real numbers, not {values.dtype}")
    places = positions(given, pattern)
    for entry in np.flatnonzero((places == len(pattern)) & (values != 0))[:1]:
        raise ValueError(
            f"{name} has an entry at ({given.rows[entry]}, {given.columns[entry]}), outside the "
            "pattern that this Solver was set up with: store a zero there in the first instance"
        )
    return np.bincount(places, values, len(pattern) + 1)[:-1]
