"""Derivatives of a solution, by the implicit function theorem.

The solution (x, z) is a zero of the optimality conditions of its face, so its derivative solves one
linear system, whatever the number of iterations was. The value's derivative needs no system at all:
it is the derivative of the Lagrangian at fixed (x, z).

Reference: B. Amos and J. Z. Kolter, "OptNet", ICML 2017.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float

from qpjax.problem import (
    QP,
    Outcome,
    Pair,
    Solution,
    Status,
    blank_failure,
    objective,
    sanitised,
    symmetric_times,
)
from qpjax.solvers._core import Provenance, Shortcuts
from qpjax.solvers._dispatch import solve_with_value
from qpjax.solvers._face import find_face, solve_on_face
from qpjax.solvers._options import Options
from qpjax.solvers._point import Point
from qpjax.solvers._precision import full_precision

_UNKNOWN = Provenance(is_exact=np.False_, is_familiar=np.False_)


class _Answer(NamedTuple):
    point: Point
    value: Float[Array, ""]


def differentiable_solve(
    qp: QP, warm: Pair | None, barrier: Float[Array, ""] | None, options: Options
) -> tuple[Outcome, Float[Array, ""]]:
    """The outcome and the value. An unsolved instance gives zeros, with zero derivatives."""
    fixed = lax.stop_gradient((qp, warm, barrier))
    outcome, value = full_precision(solve_with_value)(*fixed, options)
    found = _Answer(Point.split(qp, Pair(outcome.x, outcome.z)), value)
    solved = outcome.status == Status.SOLVED.value
    point, value = _optimum(qp, barrier, found, solved, _UNKNOWN, options, Shortcuts())
    return Outcome(*point.joined(), outcome.status, outcome.iterations), value


def with_derivatives(
    qp: QP,
    solution: Solution,
    options: Options | None = None,
    *,
    provenance: Provenance = _UNKNOWN,
    shortcuts: Shortcuts = Shortcuts(),  # noqa: B008
) -> Solution:
    """One instance's optimum, however it was found, as a differentiable function of `qp`."""
    found, options = _Answer(Point.of(solution), solution.value), options or Options()
    point, value = _optimum(qp, None, found, solution.solved, provenance, options, shortcuts)
    return blank_failure(dataclasses.replace(solution, value=value, **point._asdict()))


@functools.partial(jax.custom_jvp, nondiff_argnums=(5, 6))
def _optimum(
    qp: QP,
    barrier: Float[Array, ""] | None,
    found: _Answer,
    solved: Bool[Array, ""],
    provenance: Provenance,
    options: Options,
    shortcuts: Shortcuts,
) -> _Answer:
    return _Answer(found.point.only_if(solved), found.value)


@functools.partial(_optimum.defjvp, symbolic_zeros=True)
@full_precision
def _optimum_jvp(
    options: Options, shortcuts: Shortcuts, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[_Answer, _Answer]:
    qp, barrier, found, solved, provenance = primals
    answer, fixed = _optimum(*primals, options, shortcuts), lax.stop_gradient(qp)
    change_of = functools.partial(_change_of, (sanitised(qp), barrier), tangents[:2])

    if barrier is None:
        exact, active = find_face(fixed, found.point, solved, provenance, options, shortcuts)
        # Higher derivatives need the optimum itself as a function of the QP.
        known = found._replace(point=exact), solved, provenance._replace(is_exact=np.True_)
        optimum, softness = _optimum(qp, None, *known, options, shortcuts).point, None
        shift = change_of(lambda qp, _: _conditions(qp, optimum))
    else:
        # On the central path, slack × z = barrier for every inequality.
        optimum = answer.point
        soft = jax.tree.map(lambda z: z > 0, optimum)
        active = soft._replace(**jax.tree.map(lambda a: a | True, _never_soft(soft)))
        soft = soft._replace(**jax.tree.map(jnp.zeros_like, _never_soft(soft)))
        per_z = jax.tree.map(lambda s, z: jnp.where(s, 1 / jnp.where(s, z, 1), 0), soft, optimum)
        softness = jax.tree.map(lambda inverse: barrier * inverse**2, per_z)
        shift = change_of(
            lambda qp, mu: jax.tree.map(lambda a, b: a + mu * b, _conditions(qp, optimum), per_z)
        )
    active = jax.tree.map(lambda part: part & solved, active)

    def solve(rhs: Point) -> Point:
        return solve_on_face(fixed, active, softness, rhs, provenance, options, shortcuts)

    step = _solve_linearised(sanitised(qp), softness, shift, solve)
    d_value = change_of(lambda qp, _: _lagrangian(qp, answer.point))
    if softness is not None:
        count = jnp.sum(soft.ravelled(), dtype=d_value.dtype)
        d_value += change_of(lambda _, mu: mu * count)
        d_value += optimum.ravelled() @ (softness.ravelled() * step.ravelled())
    return answer, _Answer(jax.tree.map(jnp.negative, step), jnp.where(solved, d_value, 0))


def _never_soft(point: Point) -> dict[str, Any]:
    return {"x": point.x, "dual_eq": point.dual_eq}


def _change_of(primals: tuple, changes: tuple, function: Callable[..., Any]) -> Any:
    """The tangent of `function(*primals)`, with no work on the leaves that do not change."""
    (leaves, structure), d_leaves = jax.tree.flatten(primals), jax.tree.leaves(changes)
    moves = {k: d for k, d in enumerate(d_leaves) if not isinstance(d, SymbolicZero)}

    def of_moving(moving: dict[int, Array]) -> Any:
        current = [moving.get(k, leaf) for k, leaf in enumerate(leaves)]
        return function(*jax.tree.unflatten(structure, current))

    return jax.jvp(of_moving, ({k: leaves[k] for k in moves},), (moves,))[1]


def _kkt_product(qp: QP, point: Point) -> Point:
    """`Q x + Gᵀz` and `G x`, with every row."""
    # A change of one stored entry is not symmetric, even where the matrix is.
    x, top = point.x, symmetric_times(qp.Q, point.x)
    rows: dict[str, Any] = dict.fromkeys(Point._fields[1:])
    for name, matrix in (("dual_ineq", qp.A), ("dual_eq", qp.A_eq)):
        if matrix is not None:
            top, rows[name] = top + matrix.T @ getattr(point, name), matrix @ x
    if qp.lb is not None:
        top, rows["dual_lb"] = top - point.dual_lb, -x
    if qp.ub is not None:
        top, rows["dual_ub"] = top + point.dual_ub, x
    return Point(top, **rows)


def _conditions(qp: QP, point: Point) -> Point:
    """The Lagrangian's gradient, and each row's excess. An infinite limit counts as zero."""
    limits = qp.b, None if qp.lb is None else -qp.lb, qp.ub
    b, lb, ub = jax.tree.map(lambda h: jnp.where(jnp.isfinite(h), h, 0), limits)
    return jax.tree.map(jnp.subtract, _kkt_product(qp, point), Point(-qp.c, b, lb, ub, qp.b_eq))


def _lagrangian(qp: QP, point: Point) -> Float[Array, ""]:
    terms = jax.tree.map(jnp.vdot, point[1:], _conditions(qp, point)[1:])
    return sum(jax.tree.leaves(terms), objective(qp, point.x))


def _solve_linearised(
    qp: QP, softness: Point | None, rhs: Point, solve: Callable[[Point], Point]
) -> Point:
    """`solve(rhs)`, in a way that JAX can transpose and differentiate.

    Only higher derivatives use the product. It may have every row, since `solve` ignores those off
    the face, and gives them zeros.
    """

    def product(vector: Array) -> Array:
        image = _kkt_product(qp, rhs.unravelled(vector)).ravelled()
        return image if softness is None else image - softness.ravelled() * vector

    def solve_vector(_: Any, vector: Array) -> Array:
        return solve(rhs.unravelled(vector)).ravelled()

    # One vector, since JAX cannot transpose the solve if only some parts have a tangent.
    found = lax.custom_linear_solve(product, rhs.ravelled(), solve_vector, symmetric=True)
    return rhs.unravelled(found)
