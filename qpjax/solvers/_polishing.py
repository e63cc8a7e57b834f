"""The last step of the active-set method: refining its answer, and judging it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.numpy.linalg import norm
from jaxtyping import Array, Bool, Float

from qpjax._reductions import largest, peak
from qpjax.problem import Hessian, diagonal_of, times
from qpjax.solvers._dual_iteration import State
from qpjax.solvers._inequalities import Inequalities
from qpjax.solvers._precision import tolerances
from qpjax.solvers._working_set import FREE


class Polished(NamedTuple):
    x: Float[Array, " n"]
    duals: Float[Array, " n"]  # By slot.
    stationary: Bool[Array, ""]
    feasible: Bool[Array, ""]
    # A bound on the error term by term. It is cheap, and infinite where a limit or a term is zero.
    error: Float[Array, ""]


def polish(
    state: State,
    Q: Hessian,
    H: Hessian,
    c: Float[Array, " n"],
    constraints: Inequalities,
    exact: Bool[Array, ""],
) -> Polished:
    """Refined x and duals on the final active set, and whether they are optimal for Q and c.

    `state` factorises H, which is Q itself if `exact`, and otherwise has curvature added.
    """
    basis, members, duals = state.working
    tolerance, eps = tolerances(c.dtype), jnp.finfo(c.dtype).eps
    lengths, scales = jnp.sqrt(diagonal_of(H)), constraints.scales
    free = members == FREE
    active = constraints.gather(jnp.maximum(members, 0))

    def residual(x: Array, duals: Array) -> Array:
        return times(Q, x) + c + duals @ active.normals

    def refine(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, duals = carry
        duals = duals - jnp.where(free, 0, basis @ residual(x, duals))
        along_face = 0 if Q is None else basis @ residual(x, duals)
        return x - jnp.where(free, along_face, active.normals @ x - active.limits) @ basis, duals

    x, duals = lax.fori_loop(0, 2, refine, (state.x, duals))
    duals = jnp.maximum(duals, 0)
    error = jnp.abs(residual(x, duals))
    small = norm(error / lengths) <= tolerance.accepted * (norm(c / lengths) + norm(lengths * x))
    # Without curvature, even a slight slope can lead far. So each is judged by its own terms.
    terms = jnp.abs(c) + jnp.abs(times(Q, x)) + duals @ jnp.abs(active.normals)
    sloped = jnp.any(error > 10 * tolerance.target * terms + tolerance.rounding * norm(terms))
    stationary = small & (exact | ~sloped)

    drift = norm(jnp.where(free & exact, jnp.abs(basis) @ jnp.abs(c), 0))
    noise = 16 * eps * (norm(lengths * x) + drift + eps * norm(c / lengths))
    allowed = noise + 10 * tolerance.target * constraints.absolute_times(jnp.abs(x)) * scales
    violations = constraints.excess(x) * scales
    feasible = ~jnp.any(violations > allowed)
    # Along a much flatter direction that noise reaches far, so the user's units get a say too.
    uneven = jnp.any(10 * lengths < peak(lengths))
    reach = 10 * tolerance.target * (peak(x) + peak(c) / peak(lengths) ** 2)
    feasible &= ~uneven | _meets_every_row(constraints, x, reach)

    limits = jnp.abs(constraints.limits * scales)
    primal = jnp.maximum(largest(violations), eps * peak(x)) / -largest(-limits)
    rounding = 8 * eps * (duals @ jnp.where(free, 0, jnp.abs(active.limits)))
    gap = duals @ jnp.where(free, 0, jnp.abs(active.normals @ x - active.limits)) + rounding
    gap = (gap + error @ jnp.abs(x)) / jnp.abs(x @ (times(Q, x) / 2 + c))
    worst = jnp.maximum(jnp.maximum(primal, gap), peak(error / terms))
    return Polished(x, duals * active.scales, stationary, feasible, worst)


def _meets_every_row(
    constraints: Inequalities, x: Float[Array, " n"], error: Float[Array, ""]
) -> Bool[Array, ""]:
    """Whether an error of this size in each entry of x explains every violation."""
    allowed = constraints.absolute_times(jnp.full_like(x, error))
    return ~jnp.any((constraints.excess(x) > allowed) & (allowed > 0))
