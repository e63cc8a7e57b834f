"""What a plan depends on: a QP's sizes, and where its matrices may have entries."""

import functools
import weakref
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Int

from qpjax.problem import QP, Diagonal, LowRank, Pattern, Sparse

# A dense array is searched for zeros from this size on, and they count if there are this many.
_WORTH_SEARCHING = 256
_SPARSE_SHARE = 0.5
# What the search found in a JAX array, by its id, for as long as it lives.
_FOUND: dict[int, Pattern | None] = {}


class Storage(NamedTuple):
    """How an array holds a matrix."""

    shape: tuple[int, int]
    pattern: Pattern | None  # None if any entry may be nonzero.
    is_dense: bool

    @classmethod
    def of(cls, matrix: Any, n: int) -> Self:
        if matrix is None:
            return cls((0, n), None, True)
        if isinstance(matrix, Sparse):
            return cls(matrix.pattern.shape, matrix.pattern, False)
        if isinstance(matrix, Diagonal | LowRank):
            return cls((n, n), _diagonal(n), False)
        return cls(matrix.shape[-2:], _nonzeros(matrix), True)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1] if self.pattern is None else len(self.pattern)

    def entries(self) -> tuple[Int[np.ndarray, " size"], ...]:
        """Each one's row, its column, and its place in the array."""
        places = np.arange(self.size)
        if self.pattern is None:
            return *np.divmod(places, max(self.shape[1], 1)), places
        rows, columns = self.pattern.rows.astype(int), self.pattern.columns.astype(int)
        return rows, columns, self.pattern.flat if self.is_dense else places


class Form(NamedTuple):
    Q: Storage
    factor: Storage
    A: Storage
    A_eq: Storage

    @classmethod
    def of(cls, qp: QP) -> Self:
        """A trace hides the zeros of a dense array."""
        factor = qp.Q.factor if isinstance(qp.Q, LowRank) else None
        return cls(
            Storage.of(qp.Q, qp.n),
            Storage((qp.n, 0), None, True) if factor is None else Storage.of(factor, qp.n),
            Storage.of(qp.A, qp.n),
            Storage.of(qp.A_eq, qp.n),
        )

    @property
    def n(self) -> int:
        return self.A.shape[1]

    def without_entries(self) -> Self:
        """For a stage that reads only the vectors."""
        none = np.zeros(0, int)
        return type(self)(*(Storage(m.shape, Pattern(none, none, m.shape), False) for m in self))


def matrix_arrays(qp: QP) -> dict[str, Any]:
    """The arrays that a `Form` describes, under its names."""
    arrays: dict[str, Any] = {"Q": qp.Q, "factor": None, "A": qp.A, "A_eq": qp.A_eq}
    if isinstance(qp.Q, Diagonal | LowRank):
        arrays |= {"Q": qp.Q.diagonal, "factor": getattr(qp.Q, "factor", None)}
    return {name: v.values if isinstance(v, Sparse) else v for name, v in arrays.items()}


@functools.lru_cache(maxsize=16)
def _diagonal(n: int) -> Pattern:
    return Pattern(np.arange(n), np.arange(n), (n, n))


def _nonzeros(matrix: Any) -> Pattern | None:
    """Those of any instance."""
    if isinstance(matrix, np.ndarray):
        return _search(matrix)
    if not is_on_host(matrix):
        return None
    if id(matrix) not in _FOUND:
        _FOUND[id(matrix)] = _search(np.asarray(matrix))
        weakref.finalize(matrix, _FOUND.pop, id(matrix), None)
    return _FOUND[id(matrix)]


def _search(matrix: np.ndarray) -> Pattern | None:
    stack = matrix if matrix.ndim == 3 else matrix[None]
    size = stack.shape[1] * stack.shape[2]
    if size < _WORTH_SEARCHING or np.count_nonzero(stack[:1]) > _SPARSE_SHARE * size:
        return None
    rows, columns = np.nonzero(stack.any(axis=0))
    return Pattern(rows, columns, stack.shape[1:]) if len(rows) <= _SPARSE_SHARE * size else None


def is_on_host(array: Any) -> bool:
    """Whether NumPy can read it where it lies."""
    if not isinstance(array, jax.Array) or isinstance(array, jax.core.Tracer):
        return isinstance(array, np.ndarray | np.generic)
    devices: set[Any] = array.sharding.device_set
    return len(devices) == 1 and next(iter(devices)).platform == "cpu"
