"""Derivatives of a solution, by the implicit function theorem.

The solution (x, z) is a zero of the optimality conditions, so its derivative solves one linear
system, whatever the number of iterations was. The value's derivative needs no system at all: it is
the derivative of the Lagrangian at fixed (x, z).

Reference: B. Amos and J. Z. Kolter, "OptNet", ICML 2017.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Array, Bool, Float

from qpjax._reductions import index_of_largest, peak
from qpjax.problem import (
    QP,
    Outcome,
    Pair,
    Rows,
    Solution,
    Status,
    blank_failure,
    joined_duals,
    objective,
    right_hand_side,
    sanitised,
    split_duals,
    symmetric,
    symmetric_times,
    times,
)
from qpjax.solvers import _kkt
from qpjax.solvers._batching import per_instance
from qpjax.solvers._core import core_or_jax, solve_kkt_in_core
from qpjax.solvers._dispatch import solve_with_value
from qpjax.solvers._options import Options
from qpjax.solvers._precision import full_precision, tolerances
from qpjax.solvers._scaling import equilibrate
from qpjax.solvers._storage import suitably_stored


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
@full_precision
def differentiable_solve(
    qp: QP, warm: Pair | None, barrier: Float[Array, ""] | None, options: Options
) -> tuple[Outcome, Float[Array, ""]]:
    """The outcome and the value. An unsolved instance gives zeros, with zero derivatives."""
    return solve_with_value(qp, warm, barrier, options)


@differentiable_solve.defjvp
@full_precision
def _jvp(
    options: Options, primals: tuple[QP, Any, Any], tangents: tuple[QP, Any, Any]
) -> tuple[Any, Any]:
    outcome, value = differentiable_solve(*primals, options)
    return (outcome, value), _tangents(
        outcome, primals[0], primals[2], tangents[0], tangents[2], options
    )


def with_derivatives(qp: QP, solution: Solution, options: Options | None = None) -> Solution:
    """One instance's optimum, however it was found, as a differentiable function of `qp`."""
    x, z = (jnp.where(solution.solved, a, 0) for a in (solution.x, joined_duals(solution)))
    found = Outcome(x, z, solution.status, solution.iterations), solution.value
    outcome, value = _optimum(qp, found, options or Options())
    duals = split_duals(qp, outcome.z)
    return blank_failure(dataclasses.replace(solution, x=outcome.x, value=value, **duals))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _optimum(qp: QP, found: tuple[Outcome, Array], options: Options) -> tuple[Outcome, Array]:
    return found


@_optimum.defjvp
@full_precision
def _optimum_jvp(
    options: Options, primals: tuple[QP, Any], tangents: tuple[QP, Any]
) -> tuple[Any, Any]:
    found = _optimum(*primals, options)
    return found, _tangents(found[0], primals[0], None, tangents[0], None, options)


def _tangents(
    outcome: Outcome, qp: QP, barrier: Array | None, d_qp: QP, d_barrier: Any, options: Options
) -> tuple[Outcome, Float[Array, ""]]:
    qp, x, z = sanitised(qp), outcome.x, outcome.z
    solved = outcome.status == Status.SOLVED.value

    def conditions(qp: QP) -> tuple[Pair, Array]:
        rows, h = Rows.of(qp), right_hand_side(qp)
        excess = rows.times(x) - jnp.where(jnp.isfinite(h), h, 0)
        # A change of one stored entry is not symmetric, even where the matrix is.
        Qx = symmetric_times(qp.Q, x)
        gradient = Qx + qp.c + rows.transposed_times(z)
        return Pair(gradient, excess), objective(qp, x) + z @ excess

    _, (shift, d_value) = jax.jvp(conditions, (qp,), (d_qp,))
    rows = Rows.of(qp)
    if barrier is None:
        active = _active_rows(*lax.stop_gradient((qp, Pair(x, z)))) & solved
        softness = jnp.zeros_like(z)
    else:
        options = dataclasses.replace(options, pure_jax=True)  # The core takes no soft rows.
        # On the central path, slack × z = barrier for every inequality.
        soft = (z > 0) & ~rows.is_equality
        active, safe_z = (soft | rows.is_equality) & solved, jnp.where(soft, z, 1)
        softness = jnp.where(soft, barrier / safe_z**2, 0)
        shift = Pair(shift.x, shift.z + jnp.where(soft, d_barrier / safe_z, 0))
    step = _solve_linearised(qp, active, softness, solved, shift, options)
    if barrier is not None:
        d_value = d_value + z @ (softness * step.z) + jnp.sum(jnp.where(soft, d_barrier, 0))
    no_tangents = map(zero_from_primal, (outcome.status, outcome.iterations))
    d_outcome = Outcome(-step.x, -step.z, *no_tangents)
    return d_outcome, jnp.where(solved, d_value, 0)


def _active_rows(qp: QP, point: Pair) -> Bool[Array, " rows"]:
    """The rows whose dual outweighs their slack, both taken relative to their own scale."""
    rows, h = Rows.of(qp), right_hand_side(qp)
    if rows.count == 0:
        return jnp.zeros(0, bool)
    lengths = rows.absolute_times(jnp.ones_like(qp.c))
    slack = (h - rows.times(point.x)) / lengths
    force = point.z * lengths
    gradient = peak(qp.c, symmetric_times(qp.Q, point.x))
    # Near x = 0, the slack of the most forceful row shows what counts as small.
    size = jnp.maximum(peak(point.x), 1e3 * jnp.abs(slack[index_of_largest(force)]))
    binding = (force > 0) & (force * size >= slack * gradient)
    return (binding | rows.is_equality) & (lengths > 0) & jnp.isfinite(h)


def _solve_linearised(
    qp: QP,
    active: Bool[Array, " rows"],
    softness: Float[Array, " rows"],
    solved: Bool[Array, ""],
    rhs: Pair,
    options: Options,
) -> Pair:
    """Solves the system of `_kkt`, with `softness` as D, in a way that JAX can transpose."""
    rows, Q = Rows.of(qp), symmetric(qp.Q)

    def in_core(qp: QP, D: Array, rhs: Pair) -> Pair:
        return solve_kkt_in_core(qp, jnp.isfinite(D), rhs, options)

    def solve_kkt(qp: QP, D: Array, rhs: Pair) -> Pair:
        in_jax = per_instance(_solve_kkt)
        if not options.allows_core:
            return in_jax(qp, D, rhs)
        return core_or_jax((qp, D, rhs), core=in_core, otherwise=in_jax, result=rhs)

    # One vector, since JAX cannot transpose the solve if only one part of a pair has a tangent.
    kept = jnp.concatenate([jnp.broadcast_to(solved, qp.n), active])

    def masked(vector: Array) -> Pair:
        return Pair(*jnp.split(jnp.where(kept, vector, 0), [qp.n]))

    def product(vector: Array) -> Array:
        x, z = masked(vector)
        top = times(Q, x) + rows.transposed_times(z)
        return jnp.where(kept, jnp.concatenate([top, rows.times(x) - softness * z]), 0)

    def solve(_: Any, vector: Array) -> Array:
        found = solve_kkt(qp, jnp.where(active, softness, jnp.inf), masked(vector))
        return jnp.where(kept, jnp.concatenate(found), 0)

    return masked(lax.custom_linear_solve(product, jnp.concatenate(rhs), solve, symmetric=True))


def _solve_kkt(qp: QP, D: Float[Array, " rows"], rhs: Pair) -> Pair:
    problem = equilibrate(suitably_stored(qp))
    D = jnp.where(problem.in_force, D * problem.z_unit / problem.row_unit, jnp.inf)
    solve = _kkt.factorise(problem.Q, problem.rows, D, tolerances(D.dtype).regularisation)
    step = solve(Pair(rhs.x * problem.x_unit / problem.value_unit, rhs.z / problem.row_unit))
    return Pair(step.x * problem.x_unit, step.z * problem.z_unit)
