"""What is proven about Q's curvature, which turns a small residual into a small gap.

With d the way from x to the optimum, there are two facts:

    dᵀQd ≥ Σ diagonal_i d_i²
    dᵀQd / scale + ‖unit rows of A_eq times d‖² + ‖d on the boxed variables‖² ≥ coupling ‖d‖²

The second covers a variable with neither bounds nor curvature, such as a bus angle, which the
equalities tie to variables that have them.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Float

from qpjax._lapack import cholesky
from qpjax.problem import (
    CONVEXITY_TOLERANCE,
    INFINITY,
    QP,
    Diagonal,
    LowRank,
    Sparse,
    diagonal_of,
    is_positive_definite,
    largest_eigenvalue,
    shifted,
    split_hessian,
    symmetric_pivots,
    to_scipy,
)

_MOST_FOR_EIGENVALUES = 1000
_EPS = np.finfo(float).eps


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Curvature:
    diagonal: Float[Array, " n"]  # Negative for a Q that is only nearly convex.
    convex: Bool[Array, ""]
    coupling: Float[Array, ""]  # Zero where the second fact is not used.
    scale: Float[Array, ""]
    boxed: Bool[Array, " n"]

    @classmethod
    def of(cls, qp: QP) -> Self:
        """For one instance, on the host."""
        sparse, factor = split_hessian(qp)
        if factor.size and qp.n <= _MOST_FOR_EIGENVALUES and not np.all(sparse.diagonal() > 0):
            sparse = scipy.sparse.csr_array(sparse + factor @ factor.T)
        diagonal, convex = _diagonal_bound(sparse)
        limits = [np.inf if limit is None else np.abs(limit) for limit in (qp.lb, qp.ub)]
        boxed = np.broadcast_to(np.maximum(limits[0], limits[1]) < INFINITY, qp.n)
        coupling, scale = 0.0, sparse.diagonal().max() or 1.0
        if np.any(~boxed & (diagonal == 0)) and np.all(diagonal >= 0):
            rows = to_scipy(qp.A_eq, qp.n)
            lengths = abs(rows).sum(axis=1)
            rows = scipy.sparse.diags_array(1 / np.where(lengths > 0, lengths, 1)) @ rows
            held = sparse / scale + rows.T @ rows + scipy.sparse.diags_array(1.0 * boxed)
            coupling = max(_least_eigenvalue(held), 0.0)
        fields: list[Any] = [diagonal * (coupling == 0), convex, coupling, scale, boxed]
        return cls(*map(np.asarray, fields))  # type: ignore[arg-type]

    @classmethod
    def flat(cls, n: int) -> Self:
        """What holds for any convex Q."""
        fields: list[Any] = [np.zeros(n), True, 0.0, 1.0, np.zeros(n, bool)]
        return cls(*map(np.asarray, fields))  # type: ignore[arg-type]

    @classmethod
    def of_nearly_convex(cls, qp: QP) -> Self:
        """In JAX, for a Q that `is_convex` accepts."""
        if qp.Q is None:
            return jax.tree.map(jnp.asarray, cls.flat(qp.n))
        strict = cls.of_varying(qp, jnp.zeros((), qp.c.dtype))
        worst = -CONVEXITY_TOLERANCE * jnp.abs(diagonal_of(qp.Q)).sum()
        diagonal = jnp.where(strict.convex, strict.diagonal, worst)
        return dataclasses.replace(strict, diagonal=diagonal, convex=jnp.array(True))

    @classmethod
    def of_varying(cls, qp: QP, share: Float[Array, ""]) -> Self:
        """In JAX. It tries to prove that Q is above `share` times its diagonal."""
        Q, zero = qp.Q, jnp.zeros((), qp.c.dtype)
        assert Q is not None
        if isinstance(Q, Diagonal | LowRank):
            diagonal, convex = Q.diagonal, jnp.all(Q.diagonal >= 0)
        else:
            own = diagonal_of(Q)
            diagonal, eps = share * own, jnp.finfo(own.dtype).eps
            shift = qp.n * eps * (own + eps * own.max()) - diagonal
            rest: Any = shifted(Q, shift)
            if isinstance(rest, Sparse):
                convex = is_positive_definite(rest, zero)
            else:
                convex = jnp.isfinite(cholesky((rest + rest.T) / 2)[-1, -1])
        return cls(diagonal, convex, zero, zero + 1, jnp.zeros(qp.n, bool))


def curved_share(qp: QP) -> float:
    """The largest s for which Q is above s times its diagonal, or nearly."""
    sparse = split_hessian(qp)[0]
    own, bound = sparse.diagonal(), _diagonal_bound(sparse)[0]
    return max(float(bound.max() / own.max()), 0.0) if own.max() > 0 else 0.0


def _diagonal_bound(Q: scipy.sparse.csr_array) -> tuple[Float[np.ndarray, " n"], bool]:
    """A diagonal matrix that is below Q, and whether Q counts as convex."""
    own = Q.diagonal()
    curved = np.flatnonzero(own > 0)
    block = Q[curved][:, curved]
    if block.count_nonzero() == Q.count_nonzero():
        units = scipy.sparse.diags_array(own[curved] ** -0.5)
        share = _least_eigenvalue(units @ block @ units) if len(curved) else 0.0
        if share >= 0:
            return share * own, True
    largest = largest_eigenvalue(Q)
    least = _least_eigenvalue(Q / largest) if largest > 0 else -1.0
    return np.full(len(own), min(least, 0) * largest), least >= -CONVEXITY_TOLERANCE


def _least_eigenvalue(matrix: Any) -> float:
    """A lower bound, for a matrix with entries of about one. Rounding error counts as zero."""
    size, sums = matrix.shape[0], abs(matrix).sum(axis=1)
    noise = 8 * np.sqrt(size) * _EPS * sums.max()
    dominance = float(np.min(2 * matrix.diagonal() - sums))
    if dominance > 0.3:
        return dominance - noise
    if size <= _MOST_FOR_EIGENVALUES or matrix.nnz > 0.1 * size**2:
        least = float(np.linalg.eigvalsh(matrix.toarray())[0])
        return 0.0 if abs(least) <= 2 * noise else least - noise
    # Bisection over shifts, each tested by the signs of its pivots.
    positive = np.geomspace(4 * noise, 1, 24)
    shifts = np.r_[-positive[::-1], positive]
    low, high = -1, len(shifts)
    while high - low > 1:
        middle = (low + high) // 2
        pivots = symmetric_pivots(matrix - shifts[middle] * scipy.sparse.eye_array(size))
        low, high = (middle, high) if np.all(pivots > 0) else (low, middle)
    return -np.inf if low < 0 else 0.0 if low == len(positive) - 1 else shifts[low] - noise
