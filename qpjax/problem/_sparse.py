"""A sparse matrix, or a batch with one pattern, as a pytree."""

import math
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from qpjax.problem._arrays import MAX_DENSIFIED_ENTRIES, own_floats, placed, unchecked
from qpjax.problem._like_an_array import LikeAnArray
from qpjax.problem._pattern import Assembly, Indices, Pattern, assembly

# The dense forms of a JAX array of values, by its id and then by pattern, for as long as it lives.
_DENSE: dict[int, dict[Pattern, Array]] = {}
_OF_THE_VALUES = {"committed", "device", "devices", "itemsize", "nbytes", "sharding"}


class Sparse(LikeAnArray):
    """A matrix in coordinate form, for Q, A or A_eq. A leading axis on `values` is a batch.

    Entry `(rows[i], columns[i])` is `values[..., i]`. Entries at one place are summed into the
    first, and the order is otherwise kept. `values` is the only leaf of the pytree, so it can be
    traced and differentiated, and a gradient has the same pattern. The pattern is static.

    >>> A = qpjax.Sparse([[1.0, 2.0], [3.0, 4.0]], rows=[0, 1], columns=[2, 0], shape=(2, 3))
    >>> qpjax.QP(None, [1.0, 1.0, 1.0], A, [1.0, 1.0], lb=0.0).batch_size
    2
    >>> A.shape, A[1].toarray().tolist()
    ((2, 2, 3), [[0.0, 0.0, 3.0], [4.0, 0.0, 0.0]])

    As for a dense Q, the symmetric part counts, so give both triangles.

    It can stand in for the dense array. `@`, `.mT`, `abs`, negation, multiplication by a number and
    indexing a batch use the stored entries. Other arithmetic, indexing, methods such as `sum`, and
    NumPy's functions make it dense first, and so do those of `jax.numpy` up to 4,000,000 entries.

    Attributes:
        values: The stored entries.
        pattern: Their places, as a hashable object with `rows`, `columns` and one matrix's `shape`.

    Raises:
        TypeError: If `rows` or `columns` is traced, or does not hold integers.
        ValueError: If an index is negative or out of range, or the lengths differ.
    """

    values: Float[Array, "*batch entries"]
    pattern: Pattern

    def __init__(self, values: Any, rows: Any, columns: Any, shape: tuple[int, ...]) -> None:
        values = own_floats("values", values)
        if isinstance(shape, tuple) and values.ndim == 2 and shape[:-2] == values.shape[:1]:
            shape = shape[1:]  # That of another batch.
        plan = assembly(rows, columns, shape)
        if values.ndim not in (1, 2) or values.shape[-1] != len(rows):
            raise ValueError(
                f"values has shape {values.shape}, but must have shape ({len(rows)},) as rows and "
                "columns do, or that with a batch axis in front"
            )
        values = placed(summed(values, plan).values, batch=values.ndim == 2)
        vars(self).update(values=values, pattern=plan.pattern)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a Sparse matrix cannot be changed: make a new one")

    @property
    def rows(self) -> Indices:
        """Each entry's row, in a read-only NumPy array."""
        return self.pattern.rows

    @property
    def columns(self) -> Indices:
        """Each entry's column, in a read-only NumPy array."""
        return self.pattern.columns

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the dense array, with any batch axis in front."""
        return (*getattr(self.values, "shape", ())[:-1], *self.pattern.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def __getattr__(self, name: str) -> Any:
        return getattr(self.values, name) if name in _OF_THE_VALUES else super().__getattr__(name)

    def block_until_ready(self) -> "Sparse":
        """As an array's."""
        return jax.block_until_ready(self)

    @property
    def mT(self) -> "Sparse":
        """The transpose of each matrix."""
        return on_pattern(self.values, self.pattern.T)

    @property
    def T(self) -> Any:
        """The transpose. As for an array, it reverses all three axes of a batch."""
        return self.mT if self.ndim == 2 else self.todense().T

    def to_scipy(self, index: int = 0) -> scipy.sparse.csr_array:
        """The matrix, or that of one instance of a batch."""
        values = np.asarray(self.values)
        values = np.asarray(values[index] if values.ndim > 1 else values, float)
        return scipy.sparse.csr_array((values, (self.rows, self.columns)), self.pattern.shape)

    def todense(self) -> Float[Array, "*batch rows n"]:
        """The dense array. One matrix may have 25,000,000 entries at most."""
        values, pattern = self._entries(), self.pattern
        if math.prod(pattern.shape) > MAX_DENSIFIED_ENTRIES:
            raise ValueError(
                f"this needs dense matrices, of at most {MAX_DENSIFIED_ENTRIES:,} entries, and a "
                f"sparse one has shape {pattern.shape}"
            )
        if isinstance(values, np.ndarray | jax.core.Tracer):
            return _scattered(values, pattern)
        # The same array each time also tells a model, at no cost, that it knows the matrix.
        dense = _DENSE.get(id(values), {}).get(pattern)
        if dense is None or dense.is_deleted():
            with jax.ensure_compile_time_eval():
                if values.committed:
                    dense = _scattered(values, pattern)
                else:  # NumPy is done before XLA could compile.
                    with jax.enable_x64(values.dtype == np.float64):
                        dense = jax.device_put(_scattered(np.asarray(values), pattern))
            if self.size <= MAX_DENSIFIED_ENTRIES:
                weakref.finalize(values, _DENSE.pop, id(values), None)
                _DENSE.setdefault(id(values), {})[pattern] = dense
        return dense

    def diagonal(self, *args: Any, **kwargs: Any) -> Array:
        """As an array's."""
        if args or kwargs or self.ndim > 2:
            return self.todense().diagonal(*args, **kwargs)
        (own,) = np.nonzero(self.rows == self.columns)
        return jnp.zeros(min(self.shape), self.dtype).at[self.rows[own]].set(self.values[own])

    def __getitem__(self, index: Any) -> Any:
        if self.ndim == 3 and isinstance(index, int | np.integer | slice):
            return on_pattern(self.values[index], self.pattern)
        return super().__getitem__(index)

    def __abs__(self) -> "Sparse":
        return on_pattern(abs(self.values), self.pattern)

    def __neg__(self) -> "Sparse":
        return on_pattern(-self.values, self.pattern)

    def __mul__(self, other: Any) -> Any:
        if np.ndim(other) == 0:
            return on_pattern(self.values * other, self.pattern)
        return self.todense() * other

    __rmul__ = __mul__

    def __pow__(self, power: Any) -> Any:
        if isinstance(power, int | float) and power > 0:
            return on_pattern(self.values**power, self.pattern)
        return self.todense() ** power

    def __matmul__(self, x: Any) -> Array:
        if not self._multiplies(x, self.shape[-1], 0):
            return self.todense() @ x
        x = jnp.asarray(x)
        terms = jnp.expand_dims(self._entries(), range(1, x.ndim)) * x[self.columns]
        return jax.ops.segment_sum(terms, self.rows, self.shape[0])

    def __rmatmul__(self, z: Any) -> Array:
        if not self._multiplies(z, self.shape[-2], -1):
            return z @ self.todense()
        return (self.mT @ z.T).T

    def _entries(self) -> Float[Array, "*batch entries"]:
        if np.ndim(self.values) == 0:
            raise ValueError(
                "a map over one sparse matrix runs over its stored entries: "
                "to map over its rows, use todense()"
            )
        return self.values

    def _multiplies(self, operand: Any, size: int, axis: int) -> bool:
        """Whether this is one matrix, and the operand a vector or a matrix that fits it."""
        is_array = isinstance(operand, np.ndarray | jax.Array) and operand.ndim in (1, 2)
        return self.ndim == 2 and is_array and operand.shape[axis] == size

    def __repr__(self) -> str:
        return f"Sparse(shape={self.shape}, entries={len(self.pattern)})"


def on_pattern(values: Any, pattern: Pattern) -> Sparse:
    """With no copy and no checks."""
    return unchecked(Sparse, {"values": values, "pattern": pattern})


def summed(values: Any, plan: Assembly) -> Sparse:
    """NumPy values stay in NumPy."""
    pattern, targets = plan
    if targets is None:
        return on_pattern(values, pattern)
    shape = *values.shape[:-1], len(pattern)
    if not isinstance(values, np.ndarray):
        return on_pattern(jnp.zeros(shape, values.dtype).at[..., targets].add(values), pattern)
    sums = np.zeros(shape, values.dtype)
    with np.errstate(invalid="ignore", over="ignore"):  # A solve reports these in its status.
        np.add.at(sums.T, targets, values.T)
    return on_pattern(sums, pattern)


def _scattered(values: Any, pattern: Pattern) -> Any:
    shape, places = (*values.shape[:-1], *pattern.shape), (..., pattern.rows, pattern.columns)
    if not isinstance(values, np.ndarray):
        return jnp.zeros_like(values, shape=shape).at[places].set(values, unique_indices=True)
    dense = np.zeros(shape, values.dtype)
    dense[places] = values
    return dense


jax.tree_util.register_pytree_with_keys(
    Sparse,
    lambda matrix: ([(jax.tree_util.GetAttrKey("values"), matrix.values)], matrix.pattern),
    lambda pattern, leaves: on_pattern(*leaves, pattern),  # type: ignore[call-arg]
    lambda matrix: ([matrix.values], matrix.pattern),
)
