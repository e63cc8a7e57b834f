"""The functional core: solving over a subspace, and the two losses of the paper."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from qpjax.problem import (
    QP,
    Solution,
    Status,
    as_floats,
    blank_failure,
    check_operand,
    dense_if_small,
    first_status,
    has_definite_hessian,
    has_valid_data,
    perturbed,
    require_qp,
    sanitised,
)
from qpjax.projection._independence import with_independent_columns
from qpjax.projection._reduction import Subspace
from qpjax.projection._restricted import judged, solve_restricted
from qpjax.solvers import (
    Options,
    Smoothing,
    Solver,
    compiling_on_demand,
    full_precision,
    has_mesh,
    is_traced,
    on_any_mesh,
    spread_batch,
)


def solve_projected(
    P: Any,
    qp: QP,
    *,
    origin: Any = None,
    solver: Solver = "auto",
    max_iterations: int | None = None,
    gamma: ArrayLike | None = None,
    barrier: ArrayLike | None = None,
) -> Solution:
    """Solves `qp` over `x = origin + P y`.

    It is closed under `jit`, `vmap`, `grad` and `jvp`, in P, the origin and every field of `qp`.
    P need not have full rank. The status is that of the restricted problem, so INFEASIBLE means
    that the subspace holds no feasible point. A solved x is checked against the rows of `qp`, each
    by its own terms. It is optimal only to the accuracy of the restricted problem, so a P that
    mixes variables or costs of very different sizes can lose the small ones.

    >>> qp = qpjax.QP(jnp.eye(3), [-1.0, -3.0, 0.0], ub=1.5)
    >>> qpjax.solve_projected([[1.0], [1.0], [0.0]], qp).x.round(4).tolist()
    [1.5, 1.5, 0.0]

    Args:
        P: An n × k matrix, or a batch of them.
        qp: The problem, or a batch.
        origin: A point, or a batch of them. The default is zero.
        solver, max_iterations, gamma, barrier: As for `solve`.

    Returns:
        The `Solution` in the variables and constraints of `qp`.
    """
    P, origin = _checked_subspace(P, origin, qp)
    qp = dense_if_small(qp)
    smoothing = Smoothing.checked(gamma=gamma, barrier=barrier)
    options = Options(
        solver=solver, max_iterations=max_iterations, pure_jax=smoothing.barrier is not None
    )

    def solve_placed(qp: QP, P: Array, origin: Array) -> Solution:
        spread = has_mesh(qp, P, origin)
        run = functools.partial(_solve_projected, P, origin, qp, smoothing, spread)
        return compiling_on_demand(run, options, P, origin, qp, smoothing)

    return on_any_mesh(solve_placed, qp, P, origin)


def projected_loss(
    P: Any,
    qp: QP,
    *,
    origin: Any = None,
    solver: Solver = "auto",
    max_iterations: int | None = None,
    gamma: ArrayLike | None = None,
    barrier: ArrayLike | None = None,
) -> Float[Array, "*batch"]:
    """The optimal value over the subspace, ℓ(P, π), for each instance.

    Its gradient in P is `(Qx + c + Aᵀλ + A_eqᵀν − λ_lb + λ_ub) yᵀ` at the projected solution. It is
    +inf where the subspace holds no feasible point, and any failure has zero gradient.

    >>> qp = qpjax.QP(jnp.eye(2), [-1.0, -1.0])
    >>> jax.grad(qpjax.projected_loss)(jnp.array([[1.0], [0.0]]), qp).tolist()
    [[0.0], [-1.0]]

    The arguments are those of `solve_projected`.

    Reference: A. T. Nguyen and V. A. Nguyen, "Provable Data-driven Projection Method for
    Quadratic Programming".
    """
    return solve_projected(
        P,
        qp,
        origin=origin,
        solver=solver,
        max_iterations=max_iterations,
        gamma=gamma,
        barrier=barrier,
    ).value


def matching_loss(
    P: Any,
    qp: QP,
    x_star: Any,
    *,
    origin: Any = None,
    solver: Solver = "auto",
    max_iterations: int | None = None,
    gamma: ArrayLike | None = None,
    barrier: ArrayLike | None = None,
) -> Float[Array, "*batch"]:
    """The squared distance from the projected solution to `x_star`, for each instance.

    It is defined only where the minimiser is unique, so an LP or a singular Q needs `gamma`, here
    and in the solve that gave `x_star`. A traced Q is not checked. A failure gives +inf,
    with zero gradient.

    >>> qp = qpjax.QP(jnp.eye(2), [-1.0, -2.0])
    >>> float(qpjax.matching_loss([[1.0], [0.0]], qp, [1.0, 2.0]))
    4.0

    The other arguments are those of `solve_projected`.
    """
    require_qp(qp := dense_if_small(qp))
    smoothed = jax.tree.leaves(Smoothing.checked(gamma=gamma, barrier=barrier))
    if not smoothed and not is_traced(qp.Q) and not has_definite_hessian(qp, None):
        raise ValueError(NOT_UNIQUE)
    x_star = as_floats("x_star", x_star)
    check_operand("x_star", x_star, (qp.n,), qp)
    solution = solve_projected(
        P,
        qp,
        origin=origin,
        solver=solver,
        max_iterations=max_iterations,
        gamma=gamma,
        barrier=barrier,
    )
    return squared_distance(solution.x, x_star)


def squared_distance(x: Float[Array, "*batch n"], x_star: Array) -> Float[Array, "*batch"]:
    """Infinite, with zero gradient, where either point is not finite."""
    x, x_star = jnp.broadcast_arrays(x, x_star)
    usable = jnp.isfinite(x) & jnp.isfinite(x_star)
    distance = jnp.sum(jnp.where(usable, x - x_star, 0) ** 2, axis=-1)
    return jnp.where(usable.all(axis=-1), distance, jnp.inf)


NOT_UNIQUE = (
    "the matching loss needs a unique solution, and Q is singular: "
    "add a Tikhonov term with gamma, such as gamma=1e-4"
)


def _checked_subspace(P: Any, origin: Any, qp: QP) -> tuple[Array, Array]:
    require_qp(qp)
    P = as_floats("P", P)
    if P.ndim not in (2, 3) or P.shape[-1] == 0:
        raise ValueError(
            f"P has shape {P.shape}, but must have shape (n, k) with n = {qp.n}, k ≥ 1"
        )
    check_operand("P", P, (qp.n, P.shape[-1]), qp)
    origin = jnp.zeros(qp.n, P.dtype) if origin is None else as_floats("origin", origin)
    check_operand("origin", origin, (qp.n,), qp)
    if P.ndim == 3 and origin.ndim == 2 and len(P) != len(origin):
        raise ValueError(f"P is a batch of {len(P)}, but origin is a batch of {len(origin)}")
    return P, origin


@full_precision
@jax.jit(static_argnames=("spread", "options"))
def _solve_projected(
    P: Array, origin: Array, qp: QP, smoothing: Smoothing, spread: bool, options: Options
) -> Solution:
    def guarded(P: Array, origin: Array, qp: QP, smoothing: Smoothing) -> Solution:
        # One instance's NaN would otherwise reach the gradient of a shared P, as NaN × 0.
        valid = has_valid_data(qp) & jnp.isfinite(P).all() & jnp.isfinite(origin).all()
        origin, P = (jnp.where(jnp.isfinite(array), array, 0) for array in (origin, P))
        subspace = Subspace.through(origin, with_independent_columns(P))
        qp = perturbed(sanitised(qp), smoothing.gamma)
        solution, _ = solve_restricted(qp, subspace, options, barrier=smoothing.barrier)
        solution = judged(qp, solution)
        status = first_status((~valid, Status.INVALID_DATA), otherwise=solution.status)
        return blank_failure(dataclasses.replace(solution, status=status))

    axes = (0 if P.ndim == 3 else None, 0 if origin.ndim == 2 else None, qp.batch_axes, None)
    run = jax.vmap(guarded, axes) if jax.tree.leaves(axes) else guarded
    return (spread_batch(run, axes) if spread else run)(P, origin, qp, smoothing)
