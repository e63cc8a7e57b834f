"""A proven bound on `f(x) − f*`, from weak duality and without solving the full problem.

For any duals z ≥ 0 and positive definite Q, with r = Qx + c + Gᵀz,

    f(x) − f* ≤ ½ rᵀQ⁻¹r + zᵀ(h − Gx).

A few accelerated gradient steps on z tighten it. `_separable` gives a second bound, which needs
bounds on the variables or a positive diagonal in place of Q⁻¹. The smaller of the two is used.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from qpjax import _lapack
from qpjax.problem import (
    QP,
    Rows,
    Solution,
    as_low_rank,
    diagonal_of,
    has_sparse,
    is_structured,
    joined_duals,
    negative_curvature,
    rank_of,
    right_hand_side,
    symmetric,
    times,
    with_true_infinities,
)
from qpjax.projection.certificates import _separable
from qpjax.solvers import has_few_rows, tolerances

_ASCENT_STEPS = 20
_POWER_STEPS = 20
# A structured Q is inverted as a dense matrix up to this size.
_MAX_DENSIFIED = 1000
# Newton's method on the separable dual solves systems up to this size.
_MAX_NEWTON_SYSTEM = 200


class InverseHessian(NamedTuple):
    """What the first bound needs from Q, A and A_eq."""

    inverse: Float[Array, "n n"]  # Of Q, on the null space of the equalities.
    root: Float[Array, "n n"]  # `root.T @ root` is that inverse.
    step_sizes: Float[Array, " inequalities"]


def suits_newton(qp: QP) -> bool:
    rows = Rows.of(qp)
    if qp.Q is None or has_sparse(qp) or not has_few_rows(qp.Q, rows):
        return False
    return 0 < rank_of(qp.Q) + rows.A.shape[-2] + rows.A_eq.shape[-2] <= _MAX_NEWTON_SYSTEM


def uses_inverse_hessian(qp: QP) -> bool:
    if has_sparse(qp):
        return False
    if not is_structured(qp.Q):
        return True
    return qp.Q is not None and qp.n <= _MAX_DENSIFIED and not has_few_rows(qp.Q, Rows.of(qp))


def _inequalities(qp: QP) -> Rows:
    rows = Rows.of(qp)
    return dataclasses.replace(rows, A_eq=rows.A_eq[:0])


def inverse_hessian_of(qp: QP) -> InverseHessian:
    """NaN unless Q is positive definite along the equalities."""
    rows, E = _inequalities(qp), Rows.of(qp).A_eq
    identity, tolerance = jnp.eye(qp.n, dtype=qp.c.dtype), tolerances(qp.c.dtype)
    Q = times(symmetric(qp.Q), identity)
    lengths = jnp.linalg.norm(E, axis=1, keepdims=True)
    E = E / jnp.where(lengths > 0, lengths, 1)
    # The added term is constant on the feasible set. The shift makes rounding err on the safe side.
    Q = Q + jnp.mean(jnp.diagonal(Q)) * E.T @ E
    Q = Q - 4 * jnp.finfo(Q.dtype).eps * jnp.diag(jnp.diagonal(Q))
    root = _lapack.solve_triangular(_lapack.cholesky(Q), identity, lower=True)
    if len(E):
        across = root @ E.T
        root = root - across @ (_lapack.pinv(across, rtol=tolerance.regularisation) @ root)
    inverse = root.T @ root

    diagonal = jnp.diagonal(inverse)
    curvatures = rows.join(jnp.sum(rows.A @ inverse * rows.A, axis=1), diagonal, diagonal, E[:0, 0])
    sizes = rows.join(rows.A**2 @ diagonal, diagonal, diagonal, E[:0, 0])
    scales = jnp.where(curvatures > tolerance.regularisation * sizes, lax.rsqrt(curvatures), 0)

    def power_step(_: int, z: Array) -> Array:
        z = z / jnp.linalg.norm(z)
        return scales * rows.times(inverse @ rows.transposed_times(scales * z))

    start = jnp.asarray(np.random.default_rng(0).normal(size=scales.size), Q.dtype)
    largest = jnp.linalg.norm(lax.fori_loop(0, _POWER_STEPS, power_step, start))
    # A variable's two bounds are never both in play, though the estimate counts them so.
    twins = 2 if rows.has_lb and rows.has_ub and not len(rows.A) else 1
    return InverseHessian(inverse, root, jnp.nan_to_num(twins * scales**2 / largest))


def _through_inverse(
    qp: QP, solution: Solution, inverse_hessian: InverseHessian
) -> Float[Array, ""]:
    rows, x = _inequalities(qp), solution.x
    slack = right_hand_side(qp)[: rows.count] - rows.times(x)
    gradient = times(symmetric(qp.Q), x) + qp.c

    def bound(z: Array) -> Array:
        # Through the root, a large part along the equalities cannot cancel the rest by rounding.
        whitened = inverse_hessian.root @ (gradient + rows.transposed_times(z))
        return whitened @ whitened / 2 + z @ jnp.where(z > 0, jnp.maximum(slack, 0), 0)

    def step(count: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        z, ahead = carry
        slope = (
            rows.times(inverse_hessian.inverse @ (gradient + rows.transposed_times(ahead))) + slack
        )
        following = jnp.where(
            jnp.isfinite(slack), jnp.maximum(ahead - inverse_hessian.step_sizes * slope, 0), 0
        )
        momentum = count.astype(z.dtype) / (count.astype(z.dtype) + 3)
        return following, following + momentum * (following - z)

    own = joined_duals(solution)[: rows.count]
    # Each bound's best dual if the variables were independent: far better than the subspace's own.
    of_A, lower, upper, none = rows.split(slack)
    pull, curvatures = gradient + own[: of_A.size] @ rows.A, diagonal_of(qp.Q)
    guess = rows.join(
        own[: of_A.size],
        jnp.maximum(pull - curvatures * lower, 0) if rows.has_lb else lower,
        jnp.maximum(-pull - curvatures * upper, 0) if rows.has_ub else upper,
        none,
    )
    z, _ = lax.fori_loop(jnp.int32(0), jnp.int32(_ASCENT_STEPS), step, (guess, guess))
    return jnp.fmin(bound(z), bound(own))


def gap_bound(
    qp: QP,
    solution: Solution,
    inverse_hessian: InverseHessian | None = None,
    concavity: Float[Array, ""] | None = None,
) -> Float[Array, ""]:
    """For one instance and a feasible point. Infinite where no bound is found.

    `concavity` is `negative_curvature` of Q, if that is known.
    """
    qp, solution = lax.stop_gradient((qp, solution))
    bound = jnp.full_like(solution.value, jnp.inf)
    if (
        not uses_inverse_hessian(qp)
        or is_structured(qp.Q)
        or qp.lb is not None
        or qp.ub is not None
    ):
        dual, candidate = _separable.around(qp, solution)
        if suits_newton(qp):
            candidate = _separable.newton(dual, candidate, 1)[0]
        bound = jnp.fmin(bound, candidate.gap + lost_to_concavity(qp, solution.x, concavity))
    if uses_inverse_hessian(qp):
        inverse, without = inverse_hessian or inverse_hessian_of(qp), bound
        bound = lax.cond(
            jnp.isnan(inverse.inverse[0, 0]),  # A singular Q would gain nothing by the steps.
            lambda: without,
            lambda: jnp.fmin(without, _through_inverse(qp, solution, inverse)),
        )
    return with_rounding(bound, qp, solution)


def lost_to_concavity(qp: QP, x: Array, concavity: Array | None = None) -> Float[Array, ""]:
    """How far a nearly convex objective can fall below its convex model, within the bounds."""
    if is_structured(qp.Q):
        bends = jnp.maximum(-as_low_rank(qp.Q, x).diagonal, 0)
    else:
        bends = negative_curvature(qp.Q, x) if concavity is None else concavity
    if qp.lb is None or qp.ub is None:
        reach = jnp.full_like(x, jnp.inf)
    else:
        reach = jnp.maximum(x - with_true_infinities(qp.lb), with_true_infinities(qp.ub) - x)
    return jnp.sum(jnp.where(bends > 0, bends * reach**2 / 2, 0))


def with_rounding(bound: Float[Array, ""], qp: QP, solution: Solution) -> Float[Array, ""]:
    terms = jnp.abs(solution.value) + jnp.abs(qp.c) @ jnp.abs(solution.x)
    bound = jnp.maximum(bound, 0) + tolerances(bound.dtype).rounding * (terms + jnp.abs(bound))
    if is_structured(qp.Q):
        return bound
    # The terms of xᵀQx may be far larger than their sum.
    return bound + jnp.finfo(bound.dtype).eps * (jnp.abs(diagonal_of(qp.Q)) @ solution.x**2)


def is_within(solution: Solution, tol: Float[Array, ""]) -> Array:
    """Whether `f(x) − f* ≤ tol |f*|` is proven. It cannot be while f* might be zero."""
    value, bound = solution.value, solution.gap_bound
    least_size = jnp.where(value <= 0, -value, value - bound)
    return solution.solved & (bound <= tol * least_size)
