"""The dual function of a QP whose curvature is known variable by variable.

Write Q = F Fᵀ + diag(d), and give multipliers w to Fᵀx and to the rows of A and A_eq. What is left
splits into one small problem for each variable, over its own bounds, with a closed form. Any w
gives a lower bound on the optimum, and Newton's method on w needs only a small linear system.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float, Int

from qpjax import _lapack
from qpjax.problem import (
    QP,
    Rows,
    Solution,
    Sparse,
    as_low_rank,
    is_structured,
    joined_duals,
    stack_rows,
    symmetric,
    times,
    with_true_infinities,
)
from qpjax.solvers import tolerances

# Up to this many rows, their products are tabulated once, and a batch costs one matrix product.
_FEW = 24
_CG_STEPS = 10
_FIRST_DAMPING = 1e-2


class Dual(NamedTuple):
    """The dual function around a feasible point x."""

    x: Float[Array, " n"]
    gradient: Float[Array, " n"]  # Of the objective, less the factor's part.
    curvatures: Float[Array, " n"]
    lower: Float[Array, " n"]
    upper: Float[Array, " n"]
    C: Float[Array, "size n"]  # Fᵀ, then A, then A_eq.
    excess: Float[Array, " size"]  # C x less its right-hand side, which is zero for Fᵀ.
    is_factor: Bool[Array, " size"]
    is_inequality: Bool[Array, " size"]


class Candidate(NamedTuple):
    w: Float[Array, " size"]
    move: Float[Array, " n"]  # From x to the minimiser of the Lagrangian.
    gap: Float[Array, ""]  # f(x) less the dual function.


def around(qp: QP, solution: Solution) -> tuple[Dual, Candidate]:
    """The dual function at a solution, and a first guess at the multipliers."""
    x, rows = solution.x, Rows.of(qp)
    if is_structured(qp.Q):
        Q = as_low_rank(qp.Q, x)
        factor, curvatures, gradient = Q.factor, jnp.maximum(Q.diagonal, 0), Q.diagonal * x + qp.c
    else:  # Convexity alone puts the objective above its tangent.
        factor, curvatures = jnp.zeros((qp.n, 0), x.dtype), jnp.zeros_like(x)
        gradient = times(symmetric(qp.Q), x) + qp.c
        if isinstance(qp.Q, Sparse):  # A dominant diagonal leaves this much curvature to spare.
            whole: Any = symmetric(qp.Q)
            spare = 2 * whole.diagonal() - abs(whole) @ jnp.ones_like(x)
            curvatures = jnp.where(jnp.all(spare >= 0), spare, 0)
    lower, upper = (
        jnp.full_like(x, infinity) if bound is None else with_true_infinities(bound)
        for bound, infinity in ((qp.lb, -jnp.inf), (qp.ub, jnp.inf))
    )
    rank, m = factor.shape[1], len(rows.A)
    C = stack_rows([factor.T, rows.A, rows.A_eq])
    limits = [with_true_infinities(qp.b) if qp.b is not None else x[:0]]
    limits += [] if qp.b_eq is None else [qp.b_eq]
    excess = C @ x - jnp.concatenate([jnp.zeros(rank, x.dtype), *limits])
    places = jnp.arange(len(C))
    is_inequality = (places >= rank) & (places < rank + m)
    dual = Dual(x, gradient, curvatures, lower, upper, C, excess, places < rank, is_inequality)

    of_A, of_lb, of_ub, of_A_eq = rows.split(joined_duals(solution))
    w = jnp.concatenate([excess[:rank], of_A, of_A_eq])
    if of_A_eq.size:
        residual = gradient + w @ C + rows.sum_bounds(-of_lb, of_ub)
        w = w.at[rank + m :].add(_equality_duals(rows.A_eq, residual, x - lower, upper - x))
    return dual, evaluate(dual, w)


def _equality_duals(A_eq: Array, residual: Array, below: Array, above: Array) -> Array:
    """A subspace within the equalities says nothing of their duals, so they are fitted.

    The fit trusts a variable as far as it is from its bounds, where stationarity must hold.
    """
    if isinstance(A_eq, Sparse):
        return -cg(lambda w: A_eq @ (w @ A_eq), A_eq @ residual, maxiter=_CG_STEPS)[0]
    if len(A_eq) > _FEW:
        return -_lapack.pinv(A_eq).T @ residual
    room = jnp.maximum(jnp.minimum(below, above), 0)
    widest = jnp.max(room, where=jnp.isfinite(room), initial=0)
    weights = jnp.where(
        widest > 0, jnp.minimum(room / widest, 1), jnp.isinf(room).astype(room.dtype)
    )
    return -_solve_regularised(_gram(A_eq, weights), A_eq @ (weights * residual))


def _gram(C: Float[Array, "size n"], weights: Float[Array, " n"]) -> Float[Array, "size size"]:
    if len(C) > _FEW:
        return (C * weights[None, :]) @ C.T
    return (weights @ (C.T[:, :, None] * C.T[:, None, :]).reshape(len(weights), -1)).reshape(
        len(C), -1
    )


def _solve_regularised(
    matrix: Float[Array, "size size"], rhs: Array, damping: Array | float = 0.0
) -> Array:
    diagonal = jnp.diagonal(matrix)
    shift = jnp.where(diagonal > 0, (tolerances(rhs.dtype).rounding + damping) * diagonal, 1)
    return _lapack.solve(matrix + jnp.diag(shift), rhs)


def evaluate(dual: Dual, w: Float[Array, " size"]) -> Candidate:
    w = jnp.where(dual.is_inequality, jnp.maximum(w, 0), w)
    w = jnp.where(jnp.isfinite(dual.excess), w, 0)
    slope = dual.gradient + w @ dual.C
    unlimited = jnp.where(slope == 0, 0, -slope / dual.curvatures)
    move = jnp.clip(unlimited, dual.lower - dual.x, dual.upper - dual.x)
    gains = jnp.where(jnp.isinf(move), jnp.inf, -move * (slope + dual.curvatures * move / 2))
    of_rows = jnp.where(w == 0, 0, -w * dual.excess)
    of_rows = jnp.where(dual.is_factor, (dual.excess - w) ** 2 / 2, of_rows)
    return Candidate(w, move, jnp.sum(gains) + jnp.sum(of_rows))


def ascent(dual: Dual, at: Candidate) -> Float[Array, " size"]:
    """The dual function's gradient, which is the violation at `x + move`, where w may follow it."""
    slope = dual.excess + dual.C @ at.move - jnp.where(dual.is_factor, at.w, 0)
    return jnp.where(dual.is_inequality & (at.w == 0), jnp.maximum(slope, 0), slope)


def newton(
    dual: Dual, start: Candidate, max_steps: int
) -> tuple[Candidate, Int[Array, ""], Bool[Array, ""]]:
    """Climbs the dual function. Returns the best point, the steps, and whether it is the top.

    Each step solves the QP over the variables that the residual moves off their bounds.
    """
    tolerance = tolerances(dual.x.dtype)
    allowed = tolerance.target * (jnp.abs(dual.C) @ jnp.abs(dual.x))

    def is_top(slope: Array) -> Array:
        return jnp.all(jnp.abs(slope) <= allowed)

    def step(state: tuple[Candidate, Array, Array, Array]) -> tuple[Candidate, Array, Array, Array]:
        best, slope, damping, count = state
        inside = (best.move > dual.lower - dual.x) & (best.move < dual.upper - dual.x)
        hessian = _gram(dual.C, jnp.where(inside & (dual.curvatures > 0), 1 / dual.curvatures, 0))
        hessian = hessian + jnp.diag(dual.is_factor.astype(hessian.dtype))
        moving = ~(dual.is_inequality & (best.w == 0) & (slope <= 0))
        hessian = jnp.where(moving[:, None] & moving[None, :], hessian, 0)
        trial = evaluate(dual, best.w + _solve_regularised(hessian, slope, damping))
        # Near the top, the gap changes by less than its own rounding error.
        better = trial.gap <= best.gap + tolerance.rounding * (jnp.abs(best.gap) + size)
        best = Candidate(*(jnp.where(better, *pair) for pair in zip(trial, best, strict=True)))
        # Levenberg's damping turns a failed step towards the gradient, which always climbs.
        damping = jnp.where(better, damping / 100, jnp.maximum(10 * damping, _FIRST_DAMPING))
        return best, ascent(dual, best), damping, count + 1

    size = jnp.abs(dual.gradient) @ jnp.abs(dual.x)
    state = (start, ascent(dual, start), jnp.zeros_like(start.gap), jnp.int32(0))
    if max_steps == 1:
        best, slope, _, count = step(state)
    else:
        best, slope, _, count = lax.while_loop(
            lambda s: ~is_top(s[1]) & (s[3] < max_steps) & jnp.isfinite(s[0].gap), step, state
        )
    return best, count, is_top(slope) & jnp.isfinite(best.gap)
