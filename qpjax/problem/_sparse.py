"""A sparse matrix as a pytree, for problems too large to make dense."""

import dataclasses
import math
import weakref
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from qpjax._callback import numpy_callback
from qpjax.problem._arrays import MAX_DENSIFIED_ENTRIES, as_floats, own_floats

# A SciPy sparse matrix is made dense up to this many entries, and kept sparse above.
MAX_MADE_DENSE = 4_000_000
# From this many entries on, comparing a dense matrix with its last copy beats copying it again.
_WORTH_COMPARING = 2**16
# Converted matrices by their contents, for as long as something else holds them.
_IN_USE: weakref.WeakValueDictionary[tuple, Any] = weakref.WeakValueDictionary()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Sparse:
    """Coordinate form, in which repeated entries add up. A batch differs in `values` alone."""

    values: Float[Array, "*batch entries"]
    rows: Int[Array, " entries"]
    columns: Int[Array, " entries"]
    shape: tuple[int, int] = dataclasses.field(metadata={"static": True})

    __array_ufunc__ = None  # NumPy then leaves `array @ sparse` to `__rmatmul__`.

    @classmethod
    def of(cls, name: str, matrices: Sequence[Any], *, batched: bool) -> Self:
        """Some SciPy matrices of one shape, on the union of their patterns."""
        shape = matrices[0].shape
        if any(matrix.shape != shape for matrix in matrices):
            raise ValueError(f"the sparse matrices in {name} differ in shape")
        parts = [scipy.sparse.coo_array(matrix) for matrix in matrices]
        places = [part.row.astype(np.int64) * shape[1] + part.col for part in parts]
        pattern = np.unique(np.concatenate(places))
        values = np.zeros(
            (len(parts), len(pattern)), np.result_type(float, *(p.dtype for p in parts))
        )
        for row, place, part in zip(values, places, parts, strict=True):
            np.add.at(row, np.searchsorted(pattern, place), part.data)
        rows, columns = (jnp.asarray(index, jnp.int32) for index in np.divmod(pattern, shape[1]))
        return cls(as_floats(name, values if batched else values[0]), rows, columns, shape)

    def to_scipy(self, index: int = 0) -> scipy.sparse.csr_array:
        """The matrix, or that of one instance of a batch."""
        values = np.asarray(self.values, float)
        places = np.asarray(self.rows), np.asarray(self.columns)
        return scipy.sparse.csr_array(
            (values[index] if values.ndim > 1 else values, places), self.shape
        )

    @property
    def ndim(self) -> int:
        return self.values.ndim + 1

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def T(self) -> "Sparse":
        return Sparse(self.values, self.columns, self.rows, (self.shape[1], self.shape[0]))

    def __len__(self) -> int:
        return self.shape[0]

    def __abs__(self) -> "Sparse":
        return dataclasses.replace(self, values=jnp.abs(self.values))

    def __pow__(self, power: int) -> "Sparse":
        return dataclasses.replace(self, values=self.values**power)

    def __matmul__(self, x: Float[Array, "n *k"]) -> Float[Array, "m *k"]:
        terms = jnp.expand_dims(self.values, range(1, x.ndim)) * jnp.asarray(x)[self.columns]
        return jax.ops.segment_sum(terms, self.rows, self.shape[0])

    def __rmatmul__(self, z: Float[Array, " m"]) -> Float[Array, " n"]:
        return self.T @ z

    def diagonal(self) -> Float[Array, " n"]:
        on_diagonal = jnp.where(self.rows == self.columns, self.values, 0)
        return jax.ops.segment_sum(on_diagonal, self.rows, self.shape[0])

    def plus_diagonal(self, diagonal: Float[Array, " n"]) -> "Sparse":
        places = jnp.arange(diagonal.size, dtype=jnp.int32)
        parts = (self.values, diagonal), (self.rows, places), (self.columns, places)
        values, rows, columns = map(jnp.concatenate, parts)
        return Sparse(values, rows, columns, self.shape)


def stays_sparse(shape: tuple[int, ...]) -> bool:
    return math.prod(shape) > MAX_MADE_DENSE


def as_matrix(name: str, value: Any) -> Any:
    """`own_floats` of an array, a SciPy sparse matrix, or a list of those as a batch."""
    if isinstance(value, Sparse):
        return value
    if type(value) is np.ndarray and value.ndim == 2 and value.size >= _WORTH_COMPARING:
        return _copied_once(name, value)
    batched = isinstance(value, list | tuple) and len(value) > 0
    matrices = list(value) if batched else [value]
    if not all(scipy.sparse.issparse(matrix) and matrix.ndim == 2 for matrix in matrices):
        return own_floats(name, value)
    return _converted(name, matrices, batched=True) if batched else _converted_once(name, value)


def _converted(name: str, matrices: list[Any], *, batched: bool) -> Float[Array, "..."] | Sparse:
    if not stays_sparse(matrices[0].shape):
        return as_floats(name, [m.toarray() for m in matrices] if batched else matrices[0])
    if name == "Q" and all(matrix.shape[0] == matrix.shape[1] for matrix in matrices):
        matrices = [matrix / 2 + matrix.T / 2 for matrix in matrices]
    return Sparse.of(name, matrices, batched=batched)


def _converted_once(name: str, matrix: Any) -> Float[Array, "..."] | Sparse:
    """A family's matrix comes with every batch, and converting it can cost more than solving."""
    matrix = matrix if matrix.format in ("csr", "csc") else matrix.tocsr()
    contents = ((a.dtype, a.tobytes()) for a in (matrix.data, matrix.indices, matrix.indptr))
    settings = jax.enable_x64.value, jax.default_device.value
    key = (name, matrix.format, matrix.shape, *contents, *settings)
    found = _IN_USE.get(key)
    if found is None or any(leaf.is_deleted() for leaf in jax.tree.leaves(found)):
        found = _converted(name, [matrix], batched=False)
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(found)):
            _IN_USE[key] = found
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


def densified(matrix: Any) -> Any:
    """One instance's matrix as an array if it is `Sparse`, and otherwise as it is."""
    if not isinstance(matrix, Sparse):
        return matrix
    if math.prod(matrix.shape) > MAX_DENSIFIED_ENTRIES:
        raise ValueError(
            f"pure JAX needs dense matrices, of at most {MAX_DENSIFIED_ENTRIES:,} entries, and a "
            f"sparse one has shape {matrix.shape}"
        )
    blank = jnp.zeros(matrix.shape, matrix.dtype)
    return blank.at[matrix.rows, matrix.columns].add(matrix.values)


def has_sparse(tree: Any) -> bool:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Sparse))
    return any(isinstance(leaf, Sparse) for leaf in leaves)


def stack_rows(matrices: Sequence[Any]) -> Any:
    """`jnp.concatenate` for matrices of which some may be sparse. The result is then sparse too."""
    if not has_sparse(matrices):
        return jnp.concatenate(matrices)
    parts, start = [], 0
    for matrix in matrices:
        if isinstance(matrix, Sparse):
            parts.append((matrix.values, matrix.rows + start, matrix.columns))
        else:
            rows, columns = jnp.indices(matrix.shape, jnp.int32).reshape(2, -1)
            parts.append((matrix.ravel(), rows + start, columns))
        start += len(matrix)
    values, rows, columns = map(jnp.concatenate, zip(*parts, strict=True))
    return Sparse(values, rows, columns, (start, matrices[0].shape[1]))


def symmetric_pivots(matrix: Any) -> Float[np.ndarray, " n"]:
    """The D of a SciPy matrix's LDLᵀ, in the order of its rows. Zero if there is none."""
    from scipy.sparse.linalg import splu

    try:
        options = {"SymmetricMode": True}
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    except RuntimeError:  # A zero pivot.
        return np.zeros(matrix.shape[0])
    return factors.U.diagonal()[factors.perm_c] * np.all(factors.perm_r == factors.perm_c)


def is_positive_definite(Q: Sparse, shift: Float[Array, ""]) -> Array:
    """Of `Q + shift I`, on the host: by diagonal dominance, or else by the signs of its pivots."""

    def decide(Q: Sparse, shift: np.ndarray) -> np.bool_:
        matrix = Q.to_scipy() + float(shift) * scipy.sparse.eye_array(len(Q))
        if np.all(2 * matrix.diagonal() >= abs(matrix).sum(axis=1)):
            return np.True_
        return np.all(symmetric_pivots(matrix) > 0)

    return numpy_callback(
        decide, jax.ShapeDtypeStruct((), bool), Q, shift, vmap_method="sequential"
    )
