"""The ways in which people write a QP's arrays, other than in the shapes that it holds."""

import numbers
import sys
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import scipy.sparse

from qpjax.problem._sparse import Sparse

Axes = Mapping[str, tuple[str, ...]]

_NO_LIMIT = {"lb": -np.inf, "row_lb": -np.inf, "ub": np.inf, "row_ub": np.inf, "b": np.inf}
# Of a dense Q, about this many entries are compared with their mirror images.
_SAMPLE = 2048


def as_numbers(name: str, value: Any, label: str | None = None) -> Any:
    """An array of Python objects, as lists with None and nullable pandas types give, as floats.

    None is no limit. Any other value is returned as it is, for the caller to take or refuse.
    """
    if _is_sparse(value) or isinstance(value, jax.Array) or is_sparse_list(value):
        return value
    if isinstance(value, list | tuple) and name in _NO_LIMIT:
        value = jax.tree.map(
            lambda item: _NO_LIMIT[name] if item is None else item,
            value,
            is_leaf=lambda x: x is None,
        )
    try:
        is_nullable = any(map(_holds_na, np.atleast_1d(getattr(value, "dtypes", ()))))
        array = value.to_numpy(object) if is_nullable else np.asarray(value)
    except (TypeError, ValueError):
        return value
    if array.dtype != object:
        return array
    missing = getattr(sys.modules.get("pandas"), "NA", None)
    floats = np.empty(array.shape)
    for index, item in np.ndenumerate(array):
        if item is None and name in _NO_LIMIT:
            floats[index] = _NO_LIMIT[name]
        elif item is missing and missing is not None:
            advice = f": write {_NO_LIMIT[name]} for no limit" if name in _NO_LIMIT else ""
            raise ValueError(f"{label or name} has a missing value at {list(index)}{advice}")
        elif isinstance(item, numbers.Number | np.bool_) and not isinstance(item, complex):
            floats[index] = item
        else:
            return array
    return floats


def is_sparse_list(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0 and all(map(_is_sparse, value))


def _is_sparse(value: Any) -> bool:
    return isinstance(value, Sparse) or scipy.sparse.issparse(value)


def _holds_na(dtype: Any) -> bool:
    return getattr(dtype, "na_value", None) is getattr(sys.modules.get("pandas"), "NA", ...)


def reshaped(arrays: Mapping[str, Any], axes: Axes, *, row_vectors: bool = False) -> dict[str, Any]:
    """Columns become vectors, one row becomes a matrix, and one number serves a whole vector.

    With `row_vectors`, shape (1, n) is a vector and not a batch of one.
    """
    arrays, lengths = dict(arrays), {}
    for name, array in arrays.items():
        if len(axes[name]) == 2 and axes[name][0] != "n":
            arrays[name] = array if array.ndim >= 2 else array.reshape((1, -1))
            lengths[axes[name][0]] = arrays[name].shape[-2]
    lengths["n"] = _variable_count(arrays, axes)
    for name, array in arrays.items():
        if not axes[name]:
            arrays[name] = array.squeeze()
        elif len(axes[name]) == 1 and (length := lengths.get(axes[name][0])) is not None:
            if array.ndim == 0:
                arrays[name] = array.reshape(1).repeat(length)
            elif array.shape[-2:] == (length, 1):
                arrays[name] = array[..., 0]
            elif row_vectors and array.shape[:-1] == (1,):
                arrays[name] = array[0]
    return arrays


def _variable_count(arrays: Mapping[str, Any], axes: Axes) -> int:
    """The length of c, whose shape (n, 1) is a column unless a matrix has one column only."""
    shape: tuple[int, ...] = arrays["c"].shape or (1,)
    widths = [array.shape[-1:] for name, array in arrays.items() if axes[name][1:] == ("n",)]
    is_column = len(shape) > 1 and shape[-1] == 1 and (len(shape) > 2 or (1,) not in widths)
    return shape[-2] if is_column else shape[-1]


def is_triangular(Q: Any) -> bool:
    """Whether a square matrix, or the first of a stack, has entries on one side of its diagonal.

    Every QP comes through here, so a large dense Q whose sample is symmetric is taken to be so.
    """
    if not isinstance(Q, np.ndarray):
        entries = Q.tocoo(copy=False)
        sides = (entries.row - entries.col)[entries.data != 0]
        return bool(sides.size) and (sides.min() < 0) != (sides.max() > 0)
    if Q.size < 2 or Q.shape[-1] < 2:
        return False
    Q = Q if Q.ndim == 2 else Q[0]
    if Q.item(0, 1) and Q.item(1, 0):
        return False
    step = min(1 + Q.size // _SAMPLE, len(Q) // 2)
    if Q[::step].tobytes() == Q[:, ::step].T.tobytes():
        return False
    return bool(np.triu(Q, 1).any() != np.tril(Q, -1).any())
