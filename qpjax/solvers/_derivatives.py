"""Derivatives of a solution, by the implicit function theorem.

The solution (x, z) is a zero of the optimality conditions, so its derivative solves one linear
system, whatever the number of iterations was. The value's derivative needs no system at all: it is
the derivative of the Lagrangian at fixed (x, z).

Reference: B. Amos and J. Z. Kolter, "OptNet", ICML 2017.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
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
    symmetric_times,
)
from qpjax.solvers import _kkt
from qpjax.solvers._batching import per_instance
from qpjax.solvers._core import (
    Provenance,
    Shortcuts,
    core_or_jax,
    find_face_in_core,
    solve_kkt_in_core,
)
from qpjax.solvers._dispatch import solve_with_value
from qpjax.solvers._options import Options
from qpjax.solvers._precision import full_precision, tolerances
from qpjax.solvers._scaling import equilibrate
from qpjax.solvers._storage import suitably_stored

_UNKNOWN = Provenance(is_exact=np.False_, is_familiar=np.False_)


def differentiable_solve(
    qp: QP, warm: Pair | None, barrier: Float[Array, ""] | None, options: Options
) -> tuple[Outcome, Float[Array, ""]]:
    """The outcome and the value. An unsolved instance gives zeros, with zero derivatives."""
    found = full_precision(solve_with_value)(*lax.stop_gradient((qp, warm, barrier)), options)
    return _optimum(qp, barrier, found, _UNKNOWN, options, Shortcuts())


def with_derivatives(
    qp: QP,
    solution: Solution,
    options: Options | None = None,
    *,
    provenance: Provenance = _UNKNOWN,
    shortcuts: Shortcuts = Shortcuts(),  # noqa: B008
) -> Solution:
    """One instance's optimum, however it was found, as a differentiable function of `qp`."""
    x, z = (jnp.where(solution.solved, a, 0) for a in (solution.x, joined_duals(solution)))
    found = Outcome(x, z, solution.status, solution.iterations), solution.value
    outcome, value = _optimum(qp, None, found, provenance, options or Options(), shortcuts)
    duals = split_duals(qp, outcome.z)
    return blank_failure(dataclasses.replace(solution, x=outcome.x, value=value, **duals))


@functools.partial(jax.custom_jvp, nondiff_argnums=(4, 5))
def _optimum(
    qp: QP,
    barrier: Float[Array, ""] | None,
    found: tuple[Outcome, Array],
    provenance: Provenance,
    options: Options,
    shortcuts: Shortcuts,
) -> tuple[Outcome, Array]:
    return found


@functools.partial(_optimum.defjvp, symbolic_zeros=True)
@full_precision
def _optimum_jvp(
    options: Options, shortcuts: Shortcuts, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Any, Any]:
    qp, barrier, found, provenance = primals
    outcome, value = _optimum(*primals, options, shortcuts)
    fixed, solved = lax.stop_gradient(qp), outcome.status == Status.SOLVED.value
    linearised = functools.partial(
        _change_of, primals=(sanitised(qp), barrier), changes=tangents[:2]
    )
    point, rows = Pair(outcome.x, outcome.z), Rows.of(qp)

    if barrier is None:
        optimum, active = _face(fixed, found[0], provenance, options, shortcuts)
        exact = dataclasses.replace(found[0], x=optimum.x, z=optimum.z), found[1]
        known = provenance._replace(is_exact=np.True_)
        moving = _optimum(qp, None, exact, known, options, shortcuts)[0]
        optimum, softness = Pair(moving.x, moving.z), jnp.zeros_like(point.z)
    else:
        options = dataclasses.replace(options, pure_jax=True)  # The core takes no soft rows.
        # On the central path, slack × z = barrier for every inequality.
        soft = (point.z > 0) & ~rows.is_equality
        optimum, active, safe_z = point, soft | rows.is_equality, jnp.where(soft, point.z, 1)
        softness = jnp.where(soft, barrier / safe_z**2, 0)

    def excess(qp: QP, x: Array) -> Float[Array, " rows"]:
        h = right_hand_side(qp)
        return Rows.of(qp).times(x) - jnp.where(jnp.isfinite(h), h, 0)

    def conditions(qp: QP, barrier: Array | None) -> Pair:
        # A change of one stored entry is not symmetric, even where the matrix is.
        gradient = symmetric_times(qp.Q, optimum.x) + qp.c + Rows.of(qp).transposed_times(optimum.z)
        slack = 0 if barrier is None else jnp.where(soft, barrier / safe_z, 0)
        return Pair(gradient, excess(qp, optimum.x) + slack)

    def lagrangian(qp: QP, barrier: Array | None) -> Float[Array, ""]:
        products = 0 if barrier is None else jnp.sum(jnp.where(soft, barrier, 0))
        return objective(qp, point.x) + point.z @ excess(qp, point.x) + products

    def solve_kkt(rhs: Pair) -> Pair:
        def in_core(qp: QP, active: Array, _: Array, rhs: Pair, is_familiar: Array) -> Pair:
            return solve_kkt_in_core(qp, active, rhs, is_familiar, options, shortcuts)

        def in_jax(qp: QP, active: Array, softness: Array, rhs: Pair, _: Array) -> Pair:
            rhs = Pair(rhs.x, jnp.where(active, rhs.z, 0))
            step = per_instance(_solve_kkt)(qp, jnp.where(active, softness, jnp.inf), rhs)
            return Pair(step.x, jnp.where(active, step.z, 0))

        rhs = Pair(*(jnp.where(solved, part, 0) for part in rhs))
        args = fixed, active, softness, rhs, provenance.is_familiar
        if options.allows_core:
            return core_or_jax(args, core=in_core, otherwise=in_jax, result=rhs)
        return Pair(*(jnp.where(solved, part, 0) for part in in_jax(*args)))

    step = _solve_linearised(sanitised(qp), softness, linearised(conditions), solve_kkt)
    d_value = linearised(lagrangian)
    if barrier is not None:
        d_value += point.z @ (softness * step.z)
    no_tangents = map(zero_from_primal, (outcome.status, outcome.iterations))
    d_outcome = Outcome(-step.x, -step.z, *no_tangents)
    return (outcome, value), (d_outcome, jnp.where(solved, d_value, 0))


def _change_of(function: Callable[..., Any], *, primals: tuple, changes: tuple) -> Any:
    """The tangent of `function(*primals)`, with no work on the leaves that do not change."""
    (leaves, structure), d_leaves = jax.tree.flatten(primals), jax.tree.leaves(changes)
    moves = {k: d for k, d in enumerate(d_leaves) if not isinstance(d, SymbolicZero)}

    def of_moving(moving: dict[int, Array]) -> Any:
        return function(*structure.unflatten(moving.get(k, a) for k, a in enumerate(leaves)))

    return jax.jvp(of_moving, ({k: leaves[k] for k in moves},), (moves,))[1]


def _face(
    qp: QP, outcome: Outcome, provenance: Provenance, options: Options, shortcuts: Shortcuts
) -> tuple[Pair, Bool[Array, " rows"]]:
    """The optimum, which an answer within a tolerance need not be, and the rows that bind there."""

    def in_core(qp: QP, point: Pair, needed: Array, is_familiar: Array) -> tuple[Pair, Array]:
        point = find_face_in_core(qp, point, needed, is_familiar, options, shortcuts)
        return point, _with_bounds(qp, point, point.z > 0)

    def in_jax(qp: QP, point: Pair, *_: Array) -> tuple[Pair, Array]:
        return point, _with_bounds(qp, point, _outweighs_slack(qp, point))

    point = lax.stop_gradient(Pair(outcome.x, outcome.z))
    if not options.allows_core:
        return in_jax(qp, point)
    needed = (outcome.status == Status.SOLVED.value) & ~provenance.is_exact
    result = point, jax.ShapeDtypeStruct(point.z.shape, bool)
    args = qp, point, needed, provenance.is_familiar
    return core_or_jax(args, core=in_core, otherwise=in_jax, result=result)


def _with_bounds(qp: QP, point: Pair, pressed: Bool[Array, " rows"]) -> Bool[Array, " rows"]:
    """The face of the `pressed` rows. A variable is held by its nearer bound, or by both."""
    rows = Rows.of(qp)
    of_A, of_lb, of_ub, of_A_eq = rows.split(pressed)
    if qp.lb is not None and qp.ub is not None:
        held, is_fixed = of_lb | of_ub | (qp.lb >= qp.ub), qp.lb >= qp.ub
        at_lb = jnp.where(is_fixed, of_lb, point.x - qp.lb < qp.ub - point.x)
        of_lb, of_ub = held & at_lb, held & ~at_lb
    return rows.join(of_A, of_lb, of_ub, jnp.ones_like(of_A_eq)) & jnp.isfinite(right_hand_side(qp))


def _outweighs_slack(qp: QP, point: Pair) -> Bool[Array, " rows"]:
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
    return (force > 0) & (force * size >= slack * gradient)


def _solve_linearised(
    qp: QP, softness: Float[Array, " rows"], rhs: Pair, solve_kkt: Callable[[Pair], Pair]
) -> Pair:
    """Solves the system of `_kkt`, with `softness` as D, in a way that JAX can transpose.

    Only higher derivatives use its product. That may have every row, since `solve_kkt` ignores
    those off the face, and gives them zeros.
    """

    # One vector, since JAX cannot transpose the solve if only one part of a pair has a tangent.
    def parts(vector: Array) -> Pair:
        return Pair(vector[: qp.n], vector[qp.n :])

    def product(vector: Array) -> Array:
        (x, z), rows = parts(vector), Rows.of(qp)
        top = symmetric_times(qp.Q, x) + rows.transposed_times(z)
        return jnp.concatenate([top, rows.times(x) - softness * z])

    def solve(_: Any, vector: Array) -> Array:
        return jnp.concatenate(solve_kkt(parts(vector)))

    return parts(lax.custom_linear_solve(product, jnp.concatenate(rhs), solve, symmetric=True))


def _solve_kkt(qp: QP, D: Float[Array, " rows"], rhs: Pair) -> Pair:
    problem = equilibrate(suitably_stored(sanitised(qp)))
    D = jnp.where(problem.in_force, D * problem.z_unit / problem.row_unit, jnp.inf)
    solve = _kkt.factorise(problem.Q, problem.rows, D, tolerances(D.dtype).regularisation)
    step = solve(Pair(rhs.x * problem.x_unit / problem.value_unit, rhs.z / problem.row_unit))
    return Pair(step.x * problem.x_unit, step.z * problem.z_unit)
