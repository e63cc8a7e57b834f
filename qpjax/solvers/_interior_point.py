"""An interior point method, for LPs, singular Q and large problems.

Mehrotra's predictor-corrector runs on the homogeneous embedding of the QP, in which x/τ tends to
the solution if there is one, and (x, z) to a proof of unboundedness or infeasibility if not.

Reference: P. Goulart and Y. Chen, "Clarabel: an interior-point solver for conic programs with
quadratic objectives", 2024.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from qpjax.problem import (
    QP,
    Outcome,
    Pair,
    Rows,
    Status,
    first_status,
    negative_curvature,
    perturbed,
    right_hand_side,
    times,
)
from qpjax.solvers import _ldl, _termination
from qpjax.solvers._central_path import Iterate, longest_step, newton_system
from qpjax.solvers._own_terms import is_plausible
from qpjax.solvers._precision import tolerances
from qpjax.solvers._scaling import Scaled, equilibrate

_TO_BOUNDARY = 0.99
_WARM_SHARE = 0.999
# Steps without a better point, after which rounding is taken to have ended progress.
_PATIENCE_WHEN_ACCEPTABLE = 2
_PATIENCE = 25
_ATTEMPTS = 4
_LONGEST_RUN = 150
# In tolerances. The first run stalls a little short of the limits that contradict each other.
_MOST_MOVE = 4


class _Point(NamedTuple):
    x: Float[Array, " n"]
    z: Float[Array, " rows"]
    s: Float[Array, " rows"]
    tau: Float[Array, ""]
    kappa: Float[Array, ""]


class _State(NamedTuple):
    point: _Point
    best: Pair
    best_error: Float[Array, ""]
    most_feasible: Float[Array, " n"]
    least_violation: Float[Array, ""]
    best_progress: Float[Array, " 4"]
    stalled: Int[Array, ""]
    regularisation: Float[Array, ""]
    iterations: Int[Array, ""]
    infeasible: Bool[Array, ""]
    unbounded: Bool[Array, ""]


class _Attempt(NamedTuple):
    outcome: Outcome  # In the user's units.
    # Each row's value at the most feasible point found, where that is within the tolerance.
    nearly_met: Float[Array, " rows"]
    runs: Int[Array, ""]
    checking: Bool[Array, ""]  # Whether the next run only has to find a feasible point.


def solve(qp: QP, warm: Pair | None, max_iterations: Int[Array, ""], tol: float | None) -> Outcome:
    """A run that stalls is followed by one in other units, and then by two on mended limits."""
    whole, limits = Rows.of(qp), right_hand_side(qp)
    accepted = tolerances(qp.c.dtype, tol).accepted
    is_short = jnp.finfo(qp.c.dtype).bits < 64
    concavity = negative_curvature(qp.Q, qp.c, is_definite=_ldl.is_positive_definite)

    def attempt(last: _Attempt) -> _Attempt:
        # Without its slight negative curvature, Q is the convex matrix that it was rounded from.
        convex = qp if qp.Q is None else perturbed(qp, jnp.where(last.runs > 0, concavity, 0))
        problem = equilibrate(convex, evenly=last.runs % 2 == 1)
        # Limits that agree only to the tolerance are moved to where they agree exactly.
        met = last.nearly_met / problem.row_unit
        moved = problem.in_force & ((met > problem.h) | problem.rows.is_equality) & ~jnp.isnan(met)
        h = jnp.where(moved & (last.runs > 1), met, problem.h)
        run = problem._replace(c=jnp.where(last.checking, 0, problem.c), h=h)
        start = None if warm is None else Pair(warm.x / problem.x_unit, warm.z / problem.z_unit)
        spent = last.outcome.iterations
        found, feasible = _run(run, start, jnp.minimum(max_iterations - spent, _LONGEST_RUN), tol)
        spent, has_time = spent + found.iterations, spent + found.iterations < max_iterations
        # A huge dual would turn even a slight move into another optimum.
        paid = jnp.abs(found.x) @ (jnp.abs(run.c) + jnp.abs(times(run.Q, found.x)))
        allowed = _MOST_MOVE**2 * accepted * paid
        is_off = (jnp.abs(found.z @ (h - problem.h)) > allowed) & (paid > 0)
        # The run judged x in its own units, which may suit the rows badly.
        x, z = jnp.clip(found.x * problem.x_unit, qp.lb, qp.ub), found.z * problem.z_unit
        is_off |= ~last.checking & ~is_plausible(convex, Pair(x, z), _MOST_MOVE * accepted)
        # A ray of descent proves unboundedness only if another run finds a feasible point.
        is_ray = (found.status == Status.UNBOUNDED.value) & ~last.checking
        status = first_status(
            (problem.impossible, Status.INFEASIBLE),
            (is_ray | (is_off & (found.status == Status.SOLVED.value)), Status.ILL_CONDITIONED),
            # A contradiction among moved limits may be the move's own.
            (
                jnp.any(h != problem.h) & (found.status == Status.INFEASIBLE.value),
                Status.ILL_CONDITIONED,
            ),
            (has_time & (found.status == Status.ITERATION_LIMIT.value), Status.ILL_CONDITIONED),
            (last.checking & (found.status == Status.SOLVED.value), Status.UNBOUNDED),
            otherwise=found.status,
        )
        feasible = jnp.clip(feasible * problem.x_unit, qp.lb, qp.ub)
        met, room = whole.times(feasible), jnp.abs(limits) + whole.absolute_times(jnp.abs(feasible))
        met = jnp.where(jnp.abs(met - limits) > _MOST_MOVE * accepted * room, limits, met)
        return _Attempt(
            Outcome(x, z, status, spent),
            jnp.where(jnp.isnan(last.nearly_met), met, last.nearly_met),
            last.runs + (~is_ray).astype(jnp.int32),
            is_ray,
        )

    def unsettled(last: _Attempt) -> Array:
        attempts = jnp.where(jnp.any(jnp.isnan(last.nearly_met)) & (concavity == 0), 2, _ATTEMPTS)
        # In float32, a proof of infeasibility reaches only as far as the units are right.
        is_doubtful = (last.outcome.status == Status.INFEASIBLE.value) & (last.runs == 1) & is_short
        is_open = last.outcome.status == Status.ILL_CONDITIONED.value
        return is_doubtful | (is_open & (last.runs < attempts))

    z, zero = jnp.zeros(whole.count, qp.c.dtype), jnp.int32(0)
    blank = Outcome(jnp.zeros_like(qp.c), z, jnp.int32(Status.ILL_CONDITIONED.value), zero)
    first = _Attempt(blank, z + jnp.nan, zero, jnp.array(False))
    return lax.while_loop(unsettled, attempt, first).outcome


def _run(
    problem: Scaled, warm: Pair | None, max_iterations: Int[Array, ""], tol: float | None
) -> tuple[Outcome, Float[Array, " n"]]:
    """With the most feasible point that it met, or NaN if none was within the tolerance."""
    tolerance, eps = tolerances(problem.c.dtype, tol), float(jnp.finfo(problem.c.dtype).eps)

    def finished(state: _State) -> Array:
        acceptable = state.best_error <= tolerance.accepted
        patience = jnp.where(acceptable, _PATIENCE_WHEN_ACCEPTABLE, _PATIENCE)
        converged = state.best_error <= tolerance.target
        # τ vanishes only if there is no solution, and without a proof nothing more will come.
        hopeless = (state.stalled >= patience) | (state.point.tau < eps**3 * state.point.kappa)
        return converged | state.infeasible | state.unbounded | hopeless

    def iterate(state: _State) -> _State:
        point = _step(problem, state.point, state.regularisation)
        finite = jnp.isfinite(jnp.sum(jnp.hstack(point)))
        point = jax.tree.map(lambda new, old: jnp.where(finite, new, old), point, state.point)
        candidate = Pair(point.x / point.tau, point.z / point.tau)
        errors = _termination.optimality_errors(problem, candidate)
        error, more_feasible = errors.worst, errors.primal < state.least_violation
        infeasibility, unboundedness = _termination.certificate_errors(problem, point.x, point.z)
        better = error < state.best_error
        progress = jnp.where(
            state.best_error <= tolerance.accepted,
            jnp.stack([error, jnp.inf, jnp.inf, jnp.inf]),
            jnp.stack([error, infeasibility, unboundedness, _mu(problem, point)]),
        )
        advanced = jnp.any(progress < 0.9 * state.best_progress)
        return _State(
            point=point,
            best=jax.tree.map(lambda new, old: jnp.where(better, new, old), candidate, state.best),
            best_error=jnp.where(better, error, state.best_error),
            most_feasible=jnp.where(more_feasible, candidate.x, state.most_feasible),
            least_violation=jnp.where(more_feasible, errors.primal, state.least_violation),
            best_progress=jnp.fmin(progress, state.best_progress),
            stalled=jnp.where(advanced, 0, state.stalled + 1),
            regularisation=jnp.where(finite, state.regularisation, 100 * state.regularisation),
            iterations=state.iterations + 1,
            infeasible=(infeasibility <= tolerance.certificate) & (point.tau < point.kappa),
            unbounded=(unboundedness <= tolerance.certificate) & (point.tau < point.kappa),
        )

    point = _start(problem, warm)
    infinity = jnp.full((), jnp.inf, problem.c.dtype)
    state = _State(
        point=point,
        best=Pair(point.x, point.z),
        best_error=infinity,
        most_feasible=point.x + jnp.nan,
        least_violation=jnp.full_like(infinity, _MOST_MOVE * tolerance.accepted),
        best_progress=jnp.full(4, infinity),
        stalled=jnp.int32(0),
        regularisation=jnp.full_like(infinity, tolerance.regularisation),
        iterations=jnp.int32(0),
        infeasible=jnp.array(False),
        unbounded=jnp.array(False),
    )
    state = lax.while_loop(lambda s: ~finished(s) & (s.iterations < max_iterations), iterate, state)
    status = first_status(
        (state.best_error <= tolerance.accepted, Status.SOLVED),
        (state.infeasible, Status.INFEASIBLE),
        (state.unbounded, Status.UNBOUNDED),
        (finished(state), Status.ILL_CONDITIONED),
        otherwise=Status.ITERATION_LIMIT,
    )
    return Outcome(state.best.x, state.best.z, status, state.iterations), state.most_feasible


def _start(problem: Scaled, warm: Pair | None) -> _Point:
    """A point with every product s·z at one, or a previous solution moved a little towards it."""
    one = jnp.ones((), problem.c.dtype)
    s = jnp.where(problem.inequalities, jnp.maximum(problem.h, 1), 0)
    cold = _Point(jnp.zeros_like(problem.c), jnp.where(s > 0, 1 / s, 0), s, one, one)
    if warm is None:
        return cold
    s = jnp.where(problem.inequalities, jnp.maximum(problem.h - problem.rows.times(warm.x), 0), 0)
    z = jnp.where(problem.inequalities, jnp.maximum(warm.z, 0), warm.z)
    previous = _Point(warm.x, jnp.where(problem.in_force, z, 0), s, one, 0 * one)
    usable = jnp.isfinite(jnp.sum(jnp.hstack(previous)))
    return jax.tree.map(
        lambda p, c: jnp.where(usable, c + _WARM_SHARE * (p - c), c), previous, cold
    )


def _mu(problem: Scaled, point: _Point) -> Float[Array, ""]:
    """The mean complementarity product."""
    pairs = jnp.sum(problem.inequalities.astype(point.x.dtype)) + 1
    return (point.s @ point.z + point.tau * point.kappa) / pairs


def _step(problem: Scaled, point: _Point, regularisation: Float[Array, ""]) -> _Point:
    Q, c, rows, h = problem.Q, problem.c, problem.rows, problem.h
    x, z, s, tau, kappa = point
    newton = newton_system(problem, Iterate(x, z, s), regularisation)

    Qx = times(Q, x)
    r_x = Qx + rows.transposed_times(z) + c * tau
    r_z = rows.times(x) + s - h * tau
    r_tau = kappa + c @ x + h @ z + x @ Qx / tau
    slope = c + 2 * Qx / tau
    per_tau = newton(c, -h, jnp.zeros_like(s))
    pivot = kappa / tau + x @ Qx / tau**2 - slope @ per_tau.x - h @ per_tau.z
    mu = _mu(problem, point)

    def direction(carry: tuple[_Point, Array], _: None) -> tuple[tuple[_Point, Array], None]:
        """The predictor if given no direction and no centring, and otherwise its corrector."""
        last, centring = carry
        excess = s * z + last.s * last.z - centring * mu
        excess_tau = tau * kappa + last.tau * last.kappa - centring * mu
        share = 1 - centring
        fixed = newton(share * r_x, share * r_z, excess)
        d_tau = (share * r_tau - excess_tau / tau + slope @ fixed.x + h @ fixed.z) / pivot
        moved = (own + d_tau * other for own, other in zip(fixed, per_tau, strict=True))
        change = _Point(*moved, d_tau, -(excess_tau + kappa * d_tau) / tau)  # type: ignore[call-arg]
        return (change, (1 - jnp.minimum(longest_step(problem, point, change), 1)) ** 3), None

    none = (jax.tree.map(jnp.zeros_like, point), jnp.zeros_like(tau))
    (change, _), _ = lax.scan(direction, none, length=2)
    length = jnp.minimum(_TO_BOUNDARY * longest_step(problem, point, change), 1)
    return jax.tree.map(lambda value, delta: value + length * delta, point, change)
