"""The unrolled active set method: Algorithms 1 and 2 of the paper."""

import decimal
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from qpjax._lapack import cholesky, solve_triangular
from qpjax.problem import (
    QP,
    Outcome,
    Rows,
    Solution,
    Status,
    blank_failure,
    dense_if_small,
    first_status,
    has_valid_data,
    is_convex,
    objective,
    perturbed,
    right_hand_side,
)
from qpjax.projection import Subspace, reduce
from qpjax.solvers import Smoothing, full_precision, tolerances
from qpjax.theory._arguments import integer, projection
from qpjax.theory._candidates import Whitened, search, solve_kkt
from qpjax.theory._subsets import count_subsets

# Candidates are numbered in int32.
_MOST_SETS = 2_000_000_000


def unrolled_active_set(P: Any, qp: QP, *, gamma: ArrayLike, max_sets: int = 1_000_000) -> Solution:
    """Solves `qp` over `x = P y`, by trying every set of at most k constraints as the active one.

    With `gamma > 0`, `value` is the output of Algorithm 1, and includes `gamma ‖P y‖² / 2`. With
    `gamma = 0`, `x` is the output of Algorithm 2. The method exists for the proofs, and takes
    exponential time: `solve_projected` gives the same answer far sooner.

    >>> qp = qpjax.QP(None, [-1.0, -1.0, 0.0], [[1.0, 1.0, 1.0]], [1.0])
    >>> solution = qpjax.theory.unrolled_active_set(jnp.eye(3, 2), qp, gamma=0.1)
    >>> solution.x.round(4).tolist(), int(solution.iterations)
    ([0.5, 0.5, 0.0], 2)

    With m constraints, it tries `Σ C(m, j)` sets, over `j ≤ min(m, k)`. They are made from their
    ranks and tested a chunk at a time, so memory does not grow with their number.

    First P is made orthonormal, and its dependent columns are dropped. Then the variables are
    changed so that the Hessian is the identity, and each row is scaled to length one. So no test
    depends on the scale of a row, of a column of P or of the objective. In floating point, the
    paper's three tests become these, with limits for float64. In float32 each limit is 1e-5.

    - `det K ≠ 0`: in a QR factorisation of the active rows, each row's sine to those before it
      exceeds 1e-10. The square of the product of those sines is `|det K|` in the new variables.
    - `A P y ≤ b`: the distance past any constraint, over the length of y, is at most 1e-9.
    - `λ ≥ 0`: the most negative multiplier, over the size of the gradient's terms, is within 1e-9
      of zero. Multipliers so large that their rounding error passes that limit fail too.

    The paper returns the first set that passes. We return the one with the least error, so the
    answer is usually exact to rounding. If no candidate is feasible, the status is INFEASIBLE.

    Args:
        P: An n × k matrix, or a batch of them.
        qp: The problem, or a batch. Each entry of b, lb, ub and b_eq is one constraint.
        gamma: The Tikhonov weight. `Q + gamma I` must be positive definite on the span of P, and
            the status is ILL_CONDITIONED where it is singular: pass a larger one.
        max_sets: The most candidate sets to try for an instance. More is refused at once.

    Returns:
        A `Solution` whose `iterations` is the number of sets tried. It has no derivatives.
    """
    P = projection(P, qp := dense_if_small(qp))
    weight = Smoothing.checked(gamma=gamma, barrier=None).gamma
    if qp.Q is None and weight is None:
        raise ValueError("an LP is not strictly convex: pass a positive gamma, such as gamma=1e-6")
    limits = (qp.b, qp.lb, qp.ub, qp.b_eq)
    _refuse_too_many(sum(h.shape[-1] for h in limits if h is not None), P.shape[-1], max_sets)
    return _solve_all(P, qp, jnp.zeros((), P.dtype) if weight is None else weight)


def _refuse_too_many(m: int, k: int, max_sets: int) -> None:
    if integer("max_sets", max_sets, least=1) > _MOST_SETS:
        raise ValueError(f"max_sets can be at most {_MOST_SETS:,}, not {max_sets:,}")
    count = count_subsets(m, k)
    if count > max_sets:
        shown = f"{count:,}" if count < 10**18 else f"{decimal.Decimal(count):.3e}"
        raise ValueError(
            f"{m} constraints and k = {k} make {shown} candidate active sets, and max_sets is "
            f"{max_sets:,}: use qpjax.solve_projected, or raise max_sets"
        )


@jax.jit
@full_precision
def _solve_all(P: Array, qp: QP, gamma: Array) -> Solution:
    P, qp, gamma = lax.stop_gradient((P, qp, gamma))
    if P.ndim == 2 and qp.batch_size is None:
        return _solve(P, qp, gamma)

    def solve_at(index: Array) -> Solution:
        instance = qp if qp.batch_size is None else qp[index]
        return _solve(P[index] if P.ndim == 3 else P, instance, gamma)

    # One instance at a time, so that the chunks' memory does not grow with the batch.
    return lax.map(solve_at, jnp.arange(len(P) if qp.batch_size is None else qp.batch_size))


def _solve(P: Float[Array, "n k"], qp: QP, gamma: Float[Array, ""]) -> Solution:
    valid = has_valid_data(qp) & jnp.isfinite(P).all() & jnp.isfinite(gamma)
    qp, basis = perturbed(qp, gamma), _orthonormal(P)
    reduced = reduce(qp, Subspace.through(jnp.zeros(qp.n, P.dtype), basis))
    assert isinstance(reduced.Q, Array)
    # A lost direction has no slope and meets no constraint, so any curvature keeps it at zero.
    hessian = reduced.Q + jnp.diag(jnp.all(basis == 0, axis=0).astype(P.dtype))
    factor, tolerance = cholesky(hessian), tolerances(P.dtype)
    definite = jnp.all(jnp.diagonal(factor) ** 2 > tolerance.rounding * jnp.diagonal(hessian))

    problem, lengths, contradiction = _whiten(reduced, factor)
    best = search(problem)
    u, multipliers, _ = solve_kkt(problem, best.members)
    x = basis @ solve_triangular(factor.T, u, lower=False)
    z = jnp.zeros_like(lengths).at[best.members].add(multipliers) / lengths
    z = jnp.where(problem.is_equality, z, jnp.maximum(z, 0))[:-1]

    status = first_status(
        (~valid, Status.INVALID_DATA),
        (~is_convex(reduced.Q, reduced.c), Status.NON_CONVEX),
        (~definite, Status.ILL_CONDITIONED),
        (contradiction | (best.least_violation > tolerance.certificate), Status.INFEASIBLE),
        (best.error <= tolerance.certificate, Status.SOLVED),
        otherwise=Status.ILL_CONDITIONED,
    )
    tried = jnp.int32(count_subsets(z.size, u.size))
    return blank_failure(Outcome(x, z, status, tried).to_solution(qp, objective(qp, x)))


def _orthonormal(P: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """A basis of P's span, with a zero column for each one that depends on those before it."""

    def extend(index: Array, basis: Array) -> Array:
        column = P[:, index]
        for _ in range(2):  # The second pass removes the rounding error of the first.
            column = column - basis @ (column @ basis)
        length = jnp.linalg.norm(column)
        is_new = length > tolerances(P.dtype).regularisation * jnp.linalg.norm(P[:, index])
        return basis.at[:, index].set(jnp.where(is_new, column / length, 0))

    return lax.fori_loop(0, P.shape[1], extend, jnp.zeros_like(P))


def _whiten(
    reduced: QP, factor: Float[Array, "k k"]
) -> tuple[Whitened, Float[Array, " m+1"], Bool[Array, ""]]:
    """The problem in `u = factorᵀ y`, its rows' former lengths, and whether an empty row fails."""
    rows = Rows.of(reduced)
    normals = jnp.vstack([rows.A, rows.A_eq, jnp.zeros_like(reduced.c)])
    limits = jnp.pad(right_hand_side(reduced), (0, 1))
    is_equality = jnp.pad(jnp.asarray(rows.is_equality), (0, 1))

    normals = solve_triangular(factor, normals.T, lower=True).T
    lengths = jnp.linalg.norm(normals, axis=1)
    is_empty = lengths == 0
    contradiction = jnp.any(is_empty & jnp.where(is_equality, limits != 0, limits < 0))
    lengths = jnp.where(is_empty, 1, lengths)
    slope = solve_triangular(factor, reduced.c, lower=True)
    problem = Whitened(slope, normals / lengths[:, None], limits / lengths, is_equality)
    return problem, lengths, contradiction
