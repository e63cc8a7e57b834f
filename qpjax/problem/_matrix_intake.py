"""From what is given for Q, A or A_eq to an array or a `Sparse`, without converting it twice."""

import collections
import math
import weakref
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from qpjax.problem._arrays import as_floats, own_floats, placed
from qpjax.problem._like_an_array import stays_sparse
from qpjax.problem._pattern import assembly
from qpjax.problem._sparse import Sparse, on_pattern, summed
from qpjax.problem._sparse_algebra import as_batch

# A SciPy matrix is faster dense if it has fewer entries than this, or stores a larger share.
_FEWEST_ENTRIES, _LARGEST_SHARE = 1000, 0.25
# From this many entries on, comparing a dense matrix with its last copy beats copying it again.
_WORTH_COMPARING = 2**16
# Converted matrices by their contents, for as long as something else holds them.
_IN_USE: weakref.WeakValueDictionary[tuple, Any] = weakref.WeakValueDictionary()
# A model may hold only a matrix's dense form, which lives as long as the `Sparse` does.
_RECENT: collections.deque[Sparse] = collections.deque(maxlen=6)


def is_worth_keeping_sparse(shape: tuple[int, ...], stored: int) -> bool:
    size = math.prod(shape)
    return stays_sparse(shape) or (size >= _FEWEST_ENTRIES and stored <= _LARGEST_SHARE * size)


def as_matrix(name: str, value: Any) -> Any:
    """`own_floats` of an array, a sparse matrix, or a list of those as a batch."""
    if isinstance(value, Sparse):
        values = own_floats(name, value.values)
        return value if values is value.values else on_pattern(values, value.pattern)
    if type(value) is np.ndarray and value.ndim == 2 and value.size >= _WORTH_COMPARING:
        return _copied_once(name, value)
    if _is_scipy(value):
        return _converted_once(name, value)
    if isinstance(value, list | tuple) and len(value) > 0:
        if all(map(_is_scipy, value)):
            return in_faster_form(from_scipy(name, value))
        if all(isinstance(matrix, Sparse) or _is_scipy(matrix) for matrix in value):
            each = [from_scipy(name, [m])[0] if _is_scipy(m) else m for m in value]
            return as_matrix(name, as_batch(name, each))
    return own_floats(name, value)


def _is_scipy(value: Any) -> bool:
    return scipy.sparse.issparse(value) and value.ndim == 2


def from_scipy(name: str, matrices: Sequence[Any]) -> Sparse:
    """A batch in NumPy. Matrices with one pattern keep the order of their `data`."""
    matrices = list(map(_with_plain_data, matrices))
    first, layout = matrices[0], _layout(matrices[0])
    if len(matrices) > 1 and any(_layout(matrix) != layout for matrix in matrices):
        return as_batch(name, [from_scipy(name, [matrix])[0] for matrix in matrices])
    entries = first.tocoo(copy=False)
    values = own_floats(name, [matrix.data[: entries.nnz] for matrix in matrices])
    return summed(values, assembly(entries.row, entries.col, first.shape))


def _with_plain_data(matrix: Any) -> Any:
    return matrix if matrix.format in ("csr", "csc", "coo") else matrix.tocsr()


def _layout(matrix: Any) -> tuple:
    one, other = matrix.coords if matrix.format == "coo" else (matrix.indices, matrix.indptr)
    return matrix.format, matrix.shape, one.dtype, one.tobytes(), other.tobytes()


def in_faster_form(matrix: Sparse) -> Float[Array, "..."] | Sparse:
    is_kept = is_worth_keeping_sparse(matrix.pattern.shape, len(matrix.pattern))
    return matrix if is_kept else matrix.todense()


def _converted_once(name: str, matrix: Any) -> Float[Array, "..."] | Sparse:
    """A family's matrix comes with every batch, and converting it can cost more than solving."""
    matrix = _with_plain_data(matrix)
    settings = jax.enable_x64.value, jax.default_device.value
    key = (name, matrix.data.dtype, matrix.data.tobytes(), *_layout(matrix), *settings)
    found = _IN_USE.get(key)
    if found is None or any(leaf.is_deleted() for leaf in jax.tree.leaves(found)):
        if stays_sparse(matrix.shape) or math.prod(matrix.shape) >= _FEWEST_ENTRIES:
            converted = in_faster_form(from_scipy(name, [matrix])[0])
        else:
            converted = own_floats(name, matrix)
        with jax.ensure_compile_time_eval():
            found = _IN_USE[key] = placed(converted, batch=True)
    if isinstance(found, Sparse):
        _RECENT.append(found)
    return found


def _copied_once(name: str, matrix: np.ndarray) -> Float[Array, "rows n"]:
    """The same array again also tells a model, at no cost, that it is the fitted matrix."""
    key = name, id(matrix), matrix.shape, jax.enable_x64.value, jax.default_device.value
    found = _IN_USE.get(key)
    if found is not None and not found.is_deleted() and matrix.dtype.kind == "f":
        with np.errstate(over="ignore"):
            if np.array_equal(matrix.astype(found.dtype, copy=False), found):
                return found
    found = as_floats(name, matrix)
    if not isinstance(found, jax.core.Tracer):
        _IN_USE[key] = found
    return found
