"""The dual active-set method, for small problems.

The iteration needs curvature in every direction. An LP gets a small quadratic term, which leaves
its solution where it is (Mangasarian and Meyer, 1979). A Q that proves singular gets one too. If
the answer fails the optimality conditions of the problem as given, the term is centred on it for
another round. This is the proximal point method (Rockafellar, 1976).
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.numpy.linalg import norm
from jaxtyping import Array, Bool, Float, Int

from qpjax._lapack import cholesky, solve_triangular
from qpjax._reductions import geometric_mean
from qpjax.problem import (
    QP,
    Diagonal,
    Hessian,
    Outcome,
    Pair,
    Rows,
    Status,
    amended,
    diagonal_of,
    first_status,
    is_convex,
    right_hand_side,
    shifted,
    symmetric,
    times,
)
from qpjax.solvers._backward_error import checked, proves_infeasible
from qpjax.solvers._batching import per_instance
from qpjax.solvers._dual_iteration import State, iterate
from qpjax.solvers._inequalities import Inequalities, both_signs, duals_by_row, row_scales
from qpjax.solvers._polishing import polish
from qpjax.solvers._precision import tolerances
from qpjax.solvers._working_set import FREE, WorkingSet

_ROUNDS = 7


class _Metric(NamedTuple):
    """What depends on the Hessian and the rows alone."""

    basis: Float[Array, "n n"]  # The inverse of its Cholesky factor, or NaN if it is singular.
    scales: Float[Array, " count"]


class _Round(NamedTuple):
    """What one round leaves for the next."""

    number: Int[Array, ""]
    centre: Float[Array, " n"]
    nearly_optimal: Bool[Array, ""]  # Only rounding kept the centre from being feasible.
    guess: Bool[Array, " count"]  # The inequalities to try first.
    outcome: Outcome


def solve(
    qp: QP, warm: Pair | None, max_iterations: int | None, tol: float | None, is_last: bool
) -> Outcome:
    """With a `tol`, the outcome is also checked term by term. INFEASIBLE is too, if it `is_last`.

    Under `vmap`, a shared Q is factorised once, and shared rows are measured once.
    """
    unconstrained = Rows.of(qp).count == 0
    if unconstrained:  # The loops need a row to look at.
        qp, warm = amended(qp, ub=jnp.full(qp.n, jnp.inf, qp.c.dtype)), None
    rows = Rows.of(qp)
    guess = _guess_from(warm, rows, qp.n)
    H = Diagonal(jnp.ones(qp.n)) if qp.Q is None else qp.Q
    limit = max_iterations or 20 * qp.n + 100
    run = functools.partial(_solve, max_iterations=limit, tol=tol, is_last=is_last)
    outcome = per_instance(run)(qp, H, _factorise(H, rows), guess)
    return dataclasses.replace(outcome, z=outcome.z[:0]) if unconstrained else outcome


def _guess_from(warm: Pair | None, rows: Rows, n: int) -> Bool[Array, " count"]:
    """The inequalities with the n largest duals, of those that have one."""
    if warm is None:
        return jnp.zeros(rows.count + len(rows.A_eq), bool)
    duals = jnp.nan_to_num(both_signs(rows, warm.z, -1))
    return (duals > 0) & (duals >= lax.top_k(duals, min(n, duals.size))[0][-1])


def _factorise(H: Hessian, rows: Rows) -> _Metric:
    diagonal = diagonal_of(H)
    identity = jnp.eye(diagonal.size, dtype=diagonal.dtype)
    factor = cholesky(times(symmetric(H), identity))
    definite = jnp.all(factor.diagonal() ** 2 > tolerances(factor.dtype).regularisation * diagonal)
    basis = solve_triangular(factor, identity, lower=True)
    return _Metric(jnp.where(definite, basis, jnp.nan), row_scales(rows, diagonal))


def _solve(
    qp: QP,
    H: Hessian,
    metric: _Metric,
    guess: Bool[Array, " count"],
    *,
    max_iterations: int,
    tol: float | None,
    is_last: bool,
) -> Outcome:
    rows, Q = Rows.of(qp), symmetric(qp.Q)
    limits = both_signs(rows, right_hand_side(qp), -1)
    offset = 0 if qp.offset is None else qp.offset

    def run_round(last: _Round) -> _Round:
        exact = (last.number == 0) & (Q is not None)
        if Q is None:  # Scaling an LP's cost up is the same as scaling the added identity down.
            curved, (basis, scales) = H, metric
            shift, boost = jnp.ones_like(qp.c), 1 / _weight(qp.c, limits * scales, last)
        else:
            shift = lax.cond(exact, lambda: jnp.zeros_like(qp.c), lambda: _shift(qp, limits, last))
            curved, boost = shifted(Q, shift), jnp.ones_like(qp.c[0])
            basis, scales = lax.cond(exact, lambda: metric, lambda: _factorise(curved, rows))
        c, constraints = boost * qp.c, Inequalities(rows, limits, scales)

        working = WorkingSet(basis, jnp.full(qp.n, FREE, jnp.int32), jnp.zeros_like(c))
        unconstrained = (basis @ (shift * last.centre - c)) @ basis
        state = State(unconstrained, working, last.outcome.iterations, jnp.int32(FREE))
        state = iterate(state, curved, constraints, last.guess, max_iterations)
        polished = polish(state, Q, curved, c, constraints, exact)

        members = state.working.members
        point = Pair(polished.x, duals_by_row(rows, members, polished.duals / boost))
        optimal, infeasible = polished.stationary & polished.feasible, state.blocked
        if tol is not None:
            lengths = jnp.sqrt(diagonal_of(curved))
            is_unsure = optimal & ~(polished.error <= tol / 100)
            point, optimal = lax.cond(
                is_unsure, lambda: checked(qp, point, lengths, tol), lambda: (point, optimal)
            )
        if tol is not None and is_last:
            infeasible = lax.cond(
                infeasible, lambda: _is_blocked_for_good(qp, state, constraints), lambda: infeasible
            )
        status = first_status(
            (jnp.any(jnp.isnan(limits * scales + 0 * offset)), Status.ILL_CONDITIONED),
            (infeasible | jnp.any(limits == -jnp.inf), Status.INFEASIBLE),
            (optimal, Status.SOLVED),
            (state.iterations >= max_iterations, Status.ITERATION_LIMIT),
            otherwise=Status.ILL_CONDITIONED,
        )
        # A singular Q's own round ends anywhere, and is no guide to the next.
        guides = polished.stationary | ~exact
        return _Round(
            number=last.number + 1,
            centre=jnp.where(polished.stationary, polished.x, jnp.where(exact, 0, state.x)),
            nearly_optimal=polished.stationary,
            guess=guides & jnp.isin(jnp.arange(limits.size, dtype=jnp.int32), members),
            outcome=Outcome(*point, status, state.iterations),
        )

    def unsettled(last: _Round) -> Array:
        failed = last.outcome.status == Status.ILL_CONDITIONED.value
        return failed & (last.number < _ROUNDS) & ~jnp.any(jnp.isnan(last.centre))

    x, z = jnp.zeros_like(qp.c), jnp.zeros(rows.count, qp.c.dtype)
    unsolved = Outcome(x, z, jnp.int32(Status.ILL_CONDITIONED.value), jnp.int32(0))
    start = _Round(jnp.int32(0), x, jnp.array(False), guess, unsolved)
    return lax.while_loop(unsettled, run_round, start).outcome


def _is_blocked_for_good(qp: QP, state: State, constraints: Inequalities) -> Bool[Array, ""]:
    """The blocking row is a combination of the active ones, which is Farkas's certificate."""
    (basis, members, _), tolerance = state.working, tolerances(qp.c.dtype)
    indices = jnp.append(jnp.maximum(members, 0), state.blocking)
    chosen = constraints.gather(indices)
    shares = jnp.where(members == FREE, 0, -basis @ chosen.normals[-1])
    shares = jnp.where(shares > 10 * tolerance.rounding, shares, 0)
    z = duals_by_row(constraints.rows, indices, jnp.append(shares, 1) * chosen.scales)
    return proves_infeasible(qp, z, tolerance.accepted)


def _weight(
    slope: Float[Array, " n"], distances: Float[Array, " count"], last: _Round
) -> Float[Array, ""]:
    """The curvature that puts the minimiser far beyond the constraints, as if there were none.

    Starting so far out costs accuracy, so a round that only has rounding to mend starts nearer.
    """
    distances = jnp.abs(distances)
    # Large stand-ins for infinity would swamp an arithmetic mean.
    typical = geometric_mean(distances, jnp.isfinite(distances) & (distances > 0))
    # Late rounds are left with slight slopes, so each reaches further than the last.
    late = jnp.maximum(last.number - 2, 0).astype(slope.dtype)
    reach = tolerances(slope.dtype).lp_reach ** jnp.where(last.nearly_optimal, 0.5, 1 + 0.4 * late)
    weight = norm(slope) / (reach * jnp.fmax(typical, norm(last.centre)))
    return jnp.where(jnp.isfinite(weight) & (weight > 0), weight, 1)


def _shift(qp: QP, limits: Float[Array, " count"], last: _Round) -> Float[Array, " n"]:
    """What to add to Q's diagonal. It is NaN where it would hide that Q is not convex."""
    Q = symmetric(qp.Q)
    distances = limits * row_scales(Rows.of(qp), jnp.ones_like(qp.c))
    weight = _weight(times(Q, last.centre) + qp.c, distances, last)
    least = 10 * tolerances(qp.c.dtype).regularisation * diagonal_of(Q)
    return jnp.where(is_convex(Q, qp.c), jnp.maximum(weight, least), jnp.nan)
