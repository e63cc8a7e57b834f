"""How far a point is from being a solution, or from proving that there is none."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from qpjax._reductions import or_one, peak, smallest
from qpjax.problem import QP, Pair, diagonal_of, is_structured, times
from qpjax.solvers._precision import tolerances
from qpjax.solvers._scaling import Scaled

# Quantities that tend to zero are measured against this share of their typical size.
_FLOOR = 1e-3
# Sizes within this factor count as of one scale.
_NEAR = 30.0
# The most that rounding may do to the value of an instance that is called solved.
_VALUE_NOISE = 1e-4


def _excess(problem: Scaled, values: Float[Array, " rows"]) -> Float[Array, " rows"]:
    excess = jnp.where(problem.rows.is_equality, jnp.abs(values), jnp.maximum(values, 0))
    return jnp.where(problem.in_force, excess, 0)


def _within_bounds(problem: Scaled, x: Float[Array, " n"]) -> Float[Array, " rows"]:
    """The rows' values at the nearest x that is."""
    rows = problem.rows
    _, lower, upper, _ = rows.split(jnp.where(problem.in_force, problem.h, jnp.inf))
    return rows.times(jnp.clip(x, -lower if rows.has_lb else None, upper if rows.has_ub else None))


class Errors(NamedTuple):
    """All relative."""

    primal: Float[Array, ""]
    dual: Float[Array, ""]  # The larger of the stationarity residual and the duality gap.

    @property
    def worst(self) -> Float[Array, ""]:
        return jnp.maximum(*self)


def optimality_errors(problem: Scaled, point: Pair) -> Errors:
    (x, z), c, h = point, problem.c, problem.h
    Qx, Gx, Gz = times(problem.Q, x), problem.rows.times(x), problem.rows.transposed_times(z)
    eps, accepted = float(jnp.finfo(x.dtype).eps), tolerances(x.dtype).accepted
    size = jnp.abs(x)

    # A large variable excuses its own rows. It excuses no other beyond the smallest real limit.
    spill = max(_FLOOR, 100 * eps / accepted) * peak(x) + _FLOOR
    least_limit = smallest(jnp.abs(h), jnp.abs(h) > tolerances(x.dtype).rounding * peak(x))
    noise = jnp.minimum(spill, _NEAR * least_limit)
    # Only a term that is itself noise may be off by all of its size, so a big M excuses nothing.
    of_h, of_x = (v + jnp.minimum(noise, 4 * v / accepted) for v in (jnp.abs(h), size))
    # The answer will be moved within its bounds, and a big M magnifies that move.
    excess = jnp.maximum(*(_excess(problem, v - h) for v in (Gx, _within_bounds(problem, x))))
    primal = excess / or_one(of_h + problem.rows.absolute_times(of_x))

    # Nor does a huge cost excuse anything, unless the answer pays it.
    costs = jnp.abs(c) if problem.Q is None else jnp.maximum(jnp.abs(c), diagonal_of(problem.Q))
    floor = _FLOOR * jnp.minimum(smallest(costs, costs > eps**2), 1)
    terms = jnp.abs(c) + jnp.abs(Qx)
    paid, residual = size @ terms, jnp.abs(Qx + c + Gz)
    slope = jnp.minimum(peak(Qx, c, Gz), _NEAR * paid / jnp.maximum(peak(x), _FLOOR))
    slope = jnp.minimum(slope, _NEAR**2 * smallest(costs, costs > eps * slope / _NEAR))
    cancelled = 16 * eps / accepted * problem.rows.absolute_transposed_times(jnp.abs(z))
    dual = residual / (terms + slope + cancelled + floor)
    # Summing sizes, and not signed terms, keeps errors from cancelling in the gap.
    gap = jnp.abs(z) @ jnp.abs(Gx - h) + residual @ size
    value = jnp.abs(x @ (Qx / 2 + c)) + _FLOOR * paid + floor * jnp.minimum(least_limit, 1)
    return Errors(peak(primal), jnp.maximum(peak(dual), gap / value))


def certificate_errors(
    problem: Scaled, x: Float[Array, " n"], z: Float[Array, " rows"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The errors of z as a proof of infeasibility, and of x as a ray of endless descent."""
    rows, h, tolerance = problem.rows, problem.h, tolerances(x.dtype)
    eps = float(jnp.finfo(x.dtype).eps)
    # Limits that contradict each other by less than the tolerance do not count.
    contradiction = -h @ z - tolerance.accepted * (jnp.abs(h) @ jnp.abs(z))
    # The proof must reach as far out as any row demands of x.
    reach = jnp.maximum(peak(_excess(problem, -h)), 1)
    cancelled = 16 * eps * rows.absolute_transposed_times(jnp.abs(z))
    leak = peak(jnp.maximum(jnp.abs(rows.transposed_times(z)) - cancelled, 0))
    descent, Qx = -problem.c @ x, times(problem.Q, x)
    as_ray = peak(Qx, _excess(problem, rows.times(x))) / descent
    # Any curvature above rounding error ends the descent somewhere, however far out.
    stiffest = 0 if problem.Q is None else peak(diagonal_of(problem.Q))
    is_flat = x @ Qx <= 8 * eps * stiffest * (x @ x)
    return (
        jnp.where(contradiction > 0, reach * leak / contradiction, jnp.inf),
        jnp.where((descent > 0) & is_flat, as_ray, jnp.inf),
    )


def is_lost_in_rounding(
    qp: QP, x: Float[Array, " n"], share: float = _VALUE_NOISE
) -> Bool[Array, ""]:
    """Whether x lies so far along a nearly flat direction that `xᵀQx` cancels to rounding error.

    The residuals are small at such a point, so they cannot show it.
    """
    if is_structured(qp.Q):  # Its terms are squares, which do not cancel.
        return jnp.array(False)
    noise = jnp.finfo(x.dtype).eps / 4 * (diagonal_of(qp.Q) @ x**2)
    descent = -qp.c @ x
    # Only the cost drives x out so far. A value that is simply zero is not lost.
    driven = descent > jnp.maximum(noise, _FLOOR * (jnp.abs(qp.c) @ jnp.abs(x)))
    return driven & (noise > share * (descent + jnp.abs(x @ times(qp.Q, x))))
