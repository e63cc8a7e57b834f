"""jaxopt's OSQP as a back end: a first-order method, slower and less accurate than the others."""

import warnings

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from qpjax.problem import QP, Outcome, Pair, Status, first_status, times
from qpjax.solvers import _interior_point
from qpjax.solvers._own_terms import is_plausible
from qpjax.solvers._precision import tolerances
from qpjax.solvers._scaling import equilibrate
from qpjax.solvers._termination import optimality_errors

DEFAULT_ITERATIONS = 20_000
_ACCEPTED = 1e-4
_CHECKING_ITERATIONS = 300


def solve(
    qp: QP, warm: Pair | None, max_iterations: int, runs: Bool[Array, ""], tol: float | None
) -> Outcome:
    """`runs` is false for an instance that is known to be unsound."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # jaxopt is no longer maintained.
        from jaxopt import BoxOSQP

    problem, accepted = equilibrate(qp), tol or _ACCEPTED
    # jaxopt needs a row, so the first is one that always holds.
    upper = jnp.hstack([1.0, jnp.where(problem.in_force, problem.h, jnp.inf)])
    fixed = jnp.hstack([False, problem.rows.is_equality & problem.in_force])
    identity = jnp.eye(qp.n, dtype=qp.c.dtype)
    data = {
        "params_obj": (times(problem.Q, identity), problem.c),
        "params_eq": jnp.pad(problem.rows.times(identity), ((1, 0), (0, 0))),
        "params_ineq": (jnp.where(fixed, upper, -jnp.inf), upper),
    }
    usual = tolerances(qp.c.dtype).accepted
    osqp = BoxOSQP(
        tol=usual if tol is None else min(usual, tol / 100),
        maxiter=max_iterations,
        check_primal_dual_infeasability=True,
        eq_qp_solve="lu",  # Its default, conjugate gradients, can stall short of the tolerance.
        stepsize_updates_frequency=50,  # At its default of 5, the step size can cycle.
        implicit_diff=False,
        unroll=False,
    )
    x = jnp.zeros_like(qp.c) if warm is None else jnp.nan_to_num(warm.x / problem.x_unit)
    start = osqp.init_params(x, **data)
    point, state = lax.cond(
        runs,
        lambda: tuple(osqp.run(start, **data)),
        lambda: (start, osqp.init_state(start, **data)),
    )
    z = jnp.where(problem.in_force, point.dual_eq[1:], 0)
    answer = Pair(point.primal[0], jnp.where(problem.inequalities, jnp.maximum(z, 0), z))
    x, z = jnp.clip(answer.x * problem.x_unit, qp.lb, qp.ub), answer.z * problem.z_unit
    is_solved = optimality_errors(problem, answer).worst <= accepted
    is_solved &= is_plausible(qp, Pair(x, z), accepted)
    # Its own tests for these misfire on badly scaled data, and it keeps no proof to check.
    is_refused = jnp.isin(
        state.status,
        jnp.array([BoxOSQP.PRIMAL_INFEASIBLE, BoxOSQP.DUAL_INFEASIBLE], state.status.dtype),
    )
    limit = jnp.where(is_refused, _CHECKING_ITERATIONS, 0).astype(jnp.int32)
    checked = _interior_point.solve(qp, None, limit, None).status
    status = first_status(
        (problem.impossible | (checked == Status.INFEASIBLE.value), Status.INFEASIBLE),
        (checked == Status.UNBOUNDED.value, Status.UNBOUNDED),
        (is_solved, Status.SOLVED),
        (is_refused | (state.status == BoxOSQP.SOLVED), Status.ILL_CONDITIONED),
        otherwise=Status.ITERATION_LIMIT,
    )
    return Outcome(x, z, status, state.iter_num.astype(jnp.int32))
