"""The linear system behind every Newton step and every derivative.

    [ Q   Gᵀ ] [dx]   [r_x]
    [ G  −D  ] [dz] = [r_z]

D is diagonal: slack over dual for an inequality, zero for an equality, and infinite for a row that
plays no part, whose dz is zero. A regularised copy is factorised, so that dependent rows and a
singular Q are harmless, and iterative refinement takes the regularisation's error out again.
"""

from collections.abc import Callable

import jax.numpy as jnp
import jax.scipy.linalg as linalg
from jax import lax
from jax.numpy.linalg import norm
from jaxtyping import Array, Float

from qpjax.problem import (
    Hessian,
    Pair,
    Rows,
    as_low_rank,
    has_sparse,
    is_structured,
    rank_of,
    stack_rows,
    times,
)
from qpjax.solvers import _ldl
from qpjax.solvers._precision import tolerances

_MAX_REFINEMENTS = 8


# Solves the system that is left once the bounds are eliminated, for the rows of A and A_eq.
_Inner = Callable[[Array, Array], tuple[Array, Array]]


def factorise(
    Q: Hessian, rows: Rows, D: Float[Array, " rows"], regularisation: Float[Array, ""] | float
) -> Callable[[Pair], Pair]:
    """A function that solves the system for any right-hand side."""
    in_play = jnp.isfinite(D)
    of_A, of_lb, of_ub, of_A_eq = rows.split(1 / (D + regularisation))
    shift, weights = rows.sum_bounds(of_lb, of_ub) + regularisation, jnp.hstack([of_A, of_A_eq])
    if has_sparse((Q, rows)):
        # Without pivoting, a row's tiny pivot could swamp Q in rounding error.
        weights = jnp.minimum(weights, 1 / (tolerances(D.dtype).unpivoted * regularisation))
        inner = _eliminate_sparsely(Q, rows, shift, weights)
    elif has_few_rows(Q, rows):
        inner = _eliminate_variables(Q, rows, shift, weights)
    else:
        inner = _eliminate_rows(Q, rows, shift, weights)
    m = rows.A.shape[0]

    def approximate(rhs: Pair) -> Pair:
        r_A, r_lb, r_ub, r_A_eq = rows.split(rhs.z)
        r_x = rhs.x + rows.sum_bounds(-of_lb * r_lb, of_ub * r_ub)
        x, z = inner(r_x, jnp.concatenate([r_A, r_A_eq]))
        z_lb = of_lb * (-x - r_lb) if rows.has_lb else of_lb
        z_ub = of_ub * (x - r_ub) if rows.has_ub else of_ub
        return Pair(x, rows.join(z[:m], z_lb, z_ub, z[m:]))

    def solve(rhs: Pair) -> Pair:
        rhs = Pair(rhs.x, jnp.where(in_play, rhs.z, 0))

        def residual(guess: Pair) -> Pair:
            r_x = rhs.x - times(Q, guess.x) - rows.transposed_times(guess.z)
            return Pair(r_x, jnp.where(in_play, rhs.z - rows.times(guess.x) + D * guess.z, 0))

        return _refine(approximate, residual, rhs)

    return solve


def _size(pair: Pair) -> Float[Array, ""]:
    return norm(jnp.concatenate(pair))


def _refine(
    approximate: Callable[[Pair], Pair], residual: Callable[[Pair], Pair], rhs: Pair
) -> Pair:
    """Corrects the answer until the residual is rounding error, or stops shrinking."""
    goal = tolerances(rhs.x.dtype).rounding * _size(rhs)

    def correct(carry: tuple[Pair, Pair, Array, Array]) -> tuple[Pair, Pair, Array, Array]:
        answer, remainder, count, _ = carry
        change = approximate(remainder)
        candidate = Pair(answer.x + change.x, answer.z + change.z)
        left = residual(candidate)
        before, after = jnp.where(count == 0, jnp.inf, _size(remainder)), _size(left)
        worse = (count > 0) & ~(after < before)
        answer = Pair(*(jnp.where(worse, *both) for both in zip(answer, candidate, strict=True)))
        return answer, left, count + 1, (after > goal) & (after < before / 2)

    zero = Pair(jnp.zeros_like(rhs.x), jnp.zeros_like(rhs.z))
    start = (zero, rhs, jnp.int32(0), jnp.array(True))
    return lax.while_loop(lambda c: c[3] & (c[2] <= _MAX_REFINEMENTS), correct, start)[0]


def _folded_rows(rows: Rows) -> int:
    m, n = rows.A.shape
    return m if m > 2 * n else 0


def has_few_rows(Q: Hessian, rows: Rows) -> bool:
    """Whether a Newton step costs less than factorising an n × n matrix."""
    (m, n), p = rows.A.shape[-2:], rows.A_eq.shape[-2]
    return is_structured(Q) and m + p + rank_of(Q) < n / 2


def _eliminate_variables(Q: Hessian, rows: Rows, shift: Array, weights: Array) -> _Inner:
    """For a wide problem with a structured Q, whose factor's columns act as further rows."""
    assert is_structured(Q)
    Q = as_low_rank(Q, shift)
    inverse = 1 / (jnp.maximum(Q.diagonal, 0) + shift)
    roots = jnp.sqrt(weights)
    C = jnp.concatenate([roots[:, None] * jnp.concatenate([rows.A, rows.A_eq]), Q.factor.T])
    if len(C) == 0:
        return lambda r_x, r_z: (inverse * r_x, r_z)
    schur = _lu_solver((C * inverse[None, :]) @ C.T + jnp.eye(len(C), dtype=C.dtype))

    def inner(r_x: Array, r_z: Array) -> tuple[Array, Array]:
        w = schur(C @ (inverse * r_x) - jnp.pad(roots * r_z, (0, Q.factor.shape[1])))
        return inverse * (r_x - w @ C), roots * w[: roots.size]

    return inner


def _eliminate_rows(Q: Hessian, rows: Rows, shift: Array, weights: Array) -> _Inner:
    """Folds the inequalities into Q if they are many. What is left is solved with pivoting."""
    n, folded, general = shift.size, _folded_rows(rows), jnp.concatenate([rows.A, rows.A_eq])
    A, of_A = general[:folded], weights[:folded]
    if is_structured(Q):
        Q = as_low_rank(Q, shift)
        H = jnp.diag(Q.diagonal + shift) + Q.factor @ Q.factor.T
    else:
        H = jnp.asarray(Q) + jnp.diag(shift)
    H = H + (A.T * of_A[None, :]) @ A
    # Scaling a kept row by the root of a small weight keeps its diagonal entry finite.
    roots = jnp.sqrt(jnp.minimum(weights[folded:], 1))
    C = roots[:, None] * general[folded:]
    corner = jnp.diag(-1 / jnp.maximum(weights[folded:], 1))
    solve = _lu_solver(jnp.block([[H, C.T], [C, corner]]))

    def inner(r_x: Array, r_z: Array) -> tuple[Array, Array]:
        r_folded = of_A * r_z[:folded]
        answer = solve(jnp.concatenate([r_x + r_folded @ A, roots * r_z[folded:]]))
        x = answer[:n]
        return x, jnp.concatenate([of_A * (A @ x) - r_folded, roots * answer[n:]])

    return inner


def _eliminate_sparsely(Q: Hessian, rows: Rows, shift: Array, weights: Array) -> _Inner:
    """By a sparse LDLᵀ. The columns of a low-rank Q's factor act as further rows."""
    n, count, rank = shift.size, weights.size, rank_of(Q)
    # Scaling a row by the root of a small weight keeps its diagonal entry finite.
    roots = jnp.sqrt(jnp.minimum(weights, 1))
    C = _ldl.Entries.of_block(stack_rows([rows.A, rows.A_eq]), first_row=n)
    parts = [C._replace(values=roots[C.rows - n] * C.values)]
    if is_structured(Q):
        Q = as_low_rank(Q, shift)
        shift = shift + jnp.maximum(Q.diagonal, 0)
        parts.append(_ldl.Entries.of_block(Q.factor.T, first_row=n + count))
    else:
        parts.append(_ldl.Entries.of_symmetric_part(Q))
    diagonal = jnp.concatenate([shift, -1 / jnp.maximum(weights, 1), -jnp.ones(rank, shift.dtype)])
    factor = _ldl.factorise(diagonal.size, _ldl.Entries.of_diagonal(diagonal), *parts)
    solve_tail = _lu_solver(factor.tail)

    def inner(r_x: Array, r_z: Array) -> tuple[Array, Array]:
        answer = _ldl.solve(factor, solve_tail, jnp.pad(jnp.hstack([r_x, roots * r_z]), (0, rank)))
        return answer[:n], roots * answer[n : n + count]

    return inner


def _lu_solver(matrix: Float[Array, "size size"]) -> Callable[[Array], Array]:
    """LU even where the matrix is definite, since rounding would break Cholesky's method.

    It calls LAPACK, so a batch must reach it through `per_instance`: see `_lapack`.
    """
    lu, _, permutation = lax.linalg.lu(matrix)

    def solve(rhs: Array) -> Array:
        lower = linalg.solve_triangular(lu, rhs[permutation], lower=True, unit_diagonal=True)
        return linalg.solve_triangular(lu, lower)

    return solve
