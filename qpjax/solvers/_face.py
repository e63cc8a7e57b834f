"""The face that an answer lies on, and its linear system, in the core or in JAX."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from qpjax._reductions import index_of_largest, peak
from qpjax.problem import (
    QP,
    Pair,
    Rows,
    right_hand_side,
    sanitised,
    symmetric_times,
    with_true_infinities,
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
from qpjax.solvers._options import Options
from qpjax.solvers._point import Point
from qpjax.solvers._precision import tolerances
from qpjax.solvers._scaling import equilibrate
from qpjax.solvers._storage import suitably_stored


def find_face(
    qp: QP,
    answer: Point,
    solved: Bool[Array, ""],
    provenance: Provenance,
    options: Options,
    shortcuts: Shortcuts,
) -> tuple[Point, Point]:
    """The optimum, which an answer within a tolerance need not be, and which rows bind there."""

    def in_core(qp: QP, point: Point, needed: Array, is_familiar: Array) -> tuple[Point, Point]:
        point = find_face_in_core(qp, point, needed, is_familiar, options, shortcuts)
        return point, _active(qp, point.x, jax.tree.map(lambda z: z > 0, point))

    def in_jax(qp: QP, point: Point, *_: Array) -> tuple[Point, Point]:
        pressed = Pair(point.x, _outweighs_slack(qp, point.joined()))
        return point, _active(qp, point.x, Point.split(qp, pressed))

    answer = lax.stop_gradient(answer)
    if not options.allows_core:
        return in_jax(qp, answer)
    result = answer, jax.tree.map(lambda part: jax.ShapeDtypeStruct(part.shape, bool), answer)
    args = qp, answer, solved & ~provenance.is_exact, provenance.is_familiar
    return core_or_jax(args, core=in_core, otherwise=in_jax, result=result)


def _active(qp: QP, x: Float[Array, " n"], pressed: Point) -> Point:
    """The pressed rows and the equalities. Rounding may show a bound's dual at the other bound."""
    at_lb, at_ub = pressed.dual_lb, pressed.dual_ub
    if qp.lb is not None and qp.ub is not None:
        is_fixed = qp.lb >= qp.ub
        held, is_low = at_lb | at_ub | is_fixed, jnp.where(is_fixed, at_lb, x - qp.lb < qp.ub - x)
        at_lb, at_ub = held & is_low, held & ~is_low
    of_A, at_lb, at_ub = jax.tree.map(
        lambda holds, limit: holds & jnp.isfinite(with_true_infinities(limit)),
        (pressed.dual_ineq, at_lb, at_ub),
        (qp.b, qp.lb, qp.ub),
    )
    return Point(
        jnp.ones_like(x, bool), of_A, at_lb, at_ub, jax.tree.map(jnp.ones_like, pressed.dual_eq)
    )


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


def solve_on_face(
    qp: QP,
    active: Point,
    softness: Point | None,
    rhs: Point,
    provenance: Provenance,
    options: Options,
    shortcuts: Shortcuts,
) -> Point:
    """Solves the system of `_kkt`, with `softness` as D. What is not `active` gets zeros."""

    def in_core(qp: QP, active: Point, rhs: Point, is_familiar: Array) -> Point:
        return solve_kkt_in_core(qp, active, rhs, is_familiar, options, shortcuts)

    def in_jax(qp: QP, active: Point, rhs: Point, _: Array) -> Point:
        def masked(point: Point) -> Point:
            return jax.tree.map(lambda holds, part: jnp.where(holds, part, 0), active, point)

        D = jnp.where(active.joined().z, 0 if softness is None else softness.joined().z, jnp.inf)
        step = per_instance(_solve_kkt)(sanitised(qp), D.astype(qp.c.dtype), masked(rhs).joined())
        return masked(Point.split(qp, step))

    args = qp, active, rhs, provenance.is_familiar
    if softness is None and options.allows_core:  # The core takes no soft rows.
        return core_or_jax(args, core=in_core, otherwise=in_jax, result=rhs)
    return in_jax(*args)


def _solve_kkt(qp: QP, D: Float[Array, " rows"], rhs: Pair) -> Pair:
    problem = equilibrate(suitably_stored(qp))
    D = jnp.where(problem.in_force, D * problem.z_unit / problem.row_unit, jnp.inf)
    solve = _kkt.factorise(problem.Q, problem.rows, D, tolerances(D.dtype).regularisation)
    step = solve(Pair(rhs.x * problem.x_unit / problem.value_unit, rhs.z / problem.row_unit))
    return Pair(step.x * problem.x_unit, step.z * problem.z_unit)
