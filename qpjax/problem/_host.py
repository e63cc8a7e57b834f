"""Instances in the sparse form that solvers outside JAX take."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from qpjax.problem._matrices import Diagonal, LowRank, rank_of
from qpjax.problem._qp import QP
from qpjax.problem._rows import INFINITY, block_sizes
from qpjax.problem._shapes import map_leaves, varying_fields
from qpjax.problem._sparse import Sparse


def to_scipy(matrix: Any, n: int) -> scipy.sparse.csr_array:
    """One instance's A or A_eq, which has no rows if it is absent."""
    if isinstance(matrix, Sparse):
        matrix = matrix.to_scipy()
        matrix.eliminate_zeros()
        return matrix
    return scipy.sparse.csr_array((0, n) if matrix is None else np.asarray(matrix), dtype=float)


def split_hessian(qp: QP) -> tuple[scipy.sparse.csr_array, Float[np.ndarray, "n rank"]]:
    """One instance's Q, as a symmetric S and a factor F with `Q = S + F Fᵀ`."""
    Q, factor = qp.Q, np.zeros((qp.n, 0))
    if Q is None or isinstance(Q, Diagonal | LowRank):
        diagonal = np.zeros(qp.n) if Q is None else np.asarray(Q.diagonal, float)
        factor = np.asarray(Q.factor, float) if isinstance(Q, LowRank) else factor
        return scipy.sparse.diags_array(diagonal, format="csr"), factor
    matrix = to_scipy(Q, qp.n)
    return scipy.sparse.csr_array((matrix + matrix.T) / 2), factor


def largest_eigenvalue(Q: scipy.sparse.csr_array | Float[np.ndarray, "n n"]) -> float:
    """An estimate from below, by the power method."""
    vector = np.random.default_rng(0).normal(size=Q.shape[0])
    for _ in range(30):
        vector = Q @ vector / (np.linalg.norm(vector) or 1)
    return max(vector @ (Q @ vector) / (vector @ vector or 1), Q.diagonal().max())


def pair_rows(A: Any) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
    """The rows of A as two-sided ones: each one's place, and that of its negative or else -1."""
    A = scipy.sparse.csr_array(A)
    half = A.shape[0] // 2
    if A.shape[0] == 2 * half and (A[:half] + A[half:]).count_nonzero() == 0:
        return np.arange(half), half + np.arange(half)  # Repeated rows would muddle this order.
    upper: list[int] = []
    lower: list[int] = []
    unpaired: dict[tuple[bytes, bytes], list[int]] = {}
    for row, (start, stop) in enumerate(itertools.pairwise(A.indptr)):
        columns, values = A.indices[start:stop].tobytes(), A.data[start:stop]
        if waiting := unpaired.get((columns, (-values).tobytes())):
            lower[waiting.pop(0)] = row
        else:
            unpaired.setdefault((columns, values.tobytes()), []).append(len(upper))
            upper.append(row)
            lower.append(-1)
    return np.array(upper, int), np.array(lower, int)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Matrices:
    Q: scipy.sparse.csc_matrix
    A: scipy.sparse.csc_matrix
    A_eq: scipy.sparse.csc_matrix

    @classmethod
    def of(cls, qp: QP) -> Self:
        """Of one instance."""
        (Q, factor), A, A_eq = split_hessian(qp), to_scipy(qp.A, qp.n), to_scipy(qp.A_eq, qp.n)
        if rank := factor.shape[1]:
            identity = scipy.sparse.eye_array(rank)
            A.resize((A.shape[0], qp.n + rank))
            A_eq = scipy.sparse.block_array([[A_eq, None], [factor.T, -identity]])
            Q = scipy.sparse.block_diag([Q, identity])
        Q, A, A_eq = map(scipy.sparse.csc_matrix, (Q, A, A_eq))
        return cls(Q=Q, A=A, A_eq=A_eq)

    @functools.cached_property
    def pairs(self) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
        return pair_rows(self.A)

    def paired_alike(self, **changed: scipy.sparse.csc_matrix) -> Self:
        """Other matrices, whose rows are paired as these are, whatever rounding has done."""
        other = dataclasses.replace(self, **changed)
        vars(other)["pairs"] = self.pairs
        return other

    @functools.cached_property
    def two_sided(self) -> scipy.sparse.csc_matrix:
        """A with one row of each pair."""
        return self.A.tocsr()[self.pairs[0]].tocsc()

    @functools.cached_property
    def largest_curvature(self) -> float:
        return float(np.abs(self.Q.data).max(initial=0))

    @functools.cached_property
    def all_rows(self) -> scipy.sparse.csr_matrix:
        return scipy.sparse.vstack([self.two_sided, self.A_eq], format="csr")

    @functools.cached_property
    def lower_Q(self) -> scipy.sparse.csc_matrix:
        return scipy.sparse.tril(self.Q, format="csc")


@dataclasses.dataclass(frozen=True, kw_only=True)
class SparseForm:
    """One instance with every field present. The first `n` variables are the QP's own.

    A low-rank Q adds the variables `Fᵀx`, which leaves the Hessian diagonal.
    """

    n: int
    matrices: Matrices
    c: Float[np.ndarray, " variables"]
    b: Float[np.ndarray, " m"]
    b_eq: Float[np.ndarray, " p"]
    lb: Float[np.ndarray, " variables"]
    ub: Float[np.ndarray, " variables"]

    def row_limits(self) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
        """The lower and upper limits of `matrices.two_sided`."""
        upper, lower = self.matrices.pairs
        return np.where(lower < 0, -np.inf, -self.b[..., lower]), self.b[..., upper]

    def all_row_limits(self) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
        """Those of `matrices.all_rows`."""
        lower, upper = self.row_limits()
        return np.concatenate([lower, self.b_eq], -1), np.concatenate([upper, self.b_eq], -1)


class SparseForms:
    """The instances of a batch, each made when it is asked for.

    Those that share their matrices hold the same `Matrices`, so a solver can tell.
    """

    def __init__(self, qp: QP) -> None:
        self._host, self._count = jax.tree.map(np.asarray, qp), qp.batch_size or 1
        shares = not varying_fields(qp) & {"Q", "A", "A_eq"}
        self._shared = Matrices.of(self._instance(0)) if shares else None
        (m, _, _, p), rank = block_sizes(qp), rank_of(qp.Q)
        layout = {"c": (qp.n + rank, 0.0), "b": (m, np.inf), "b_eq": (p + rank, 0.0)}
        layout |= {"lb": (qp.n + rank, -np.inf), "ub": (qp.n + rank, np.inf)}
        self._vectors = {k: _padded(getattr(self._host, k), *v) for k, v in layout.items()}

    def _instance(self, index: int) -> QP:
        return map_leaves(lambda leaf, batched: leaf[index] if batched else leaf, self._host)

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[SparseForm]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: int) -> SparseForm:
        index = range(len(self))[index]
        vectors = {k: v[index] if v.ndim == 2 else v for k, v in self._vectors.items()}
        matrices = self._shared or Matrices.of(self._instance(index))
        return SparseForm(n=self._host.n, matrices=matrices, **vectors)

    def together(self, indices: np.ndarray) -> SparseForm:
        """Some instances that share their matrices, with a row of each vector for each."""
        vectors: dict[str, Any] = {
            name: v[indices] if v.ndim == 2 else np.broadcast_to(v, (len(indices), len(v)))
            for name, v in self._vectors.items()
        }
        return dataclasses.replace(self[indices[0]], **vectors)


def _padded(vectors: Any, length: int, fill: float) -> Float[np.ndarray, "*batch length"]:
    full = np.full((*np.shape(vectors)[:-1], length), fill)
    if vectors is not None:
        full[..., : vectors.shape[-1]] = vectors
    if np.isinf(fill):  # Only a limit can be infinite.
        full[np.abs(full) >= INFINITY] *= np.inf
    return full
