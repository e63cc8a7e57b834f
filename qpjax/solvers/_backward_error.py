"""Judging a vertex-like answer term by term, so that no choice of units can hide an error.

Each row and each variable may be off by a share of its own terms, and of nothing else. An answer
that passes is exact for data that differs from the user's by that share.

Reference: W. Oettli and W. Prager, Numerische Mathematik 6, 1964, for linear systems.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from qpjax._reductions import or_one, ordinary_size, peak
from qpjax.problem import (
    QP,
    Pair,
    Rows,
    diagonal_of,
    right_hand_side,
    symmetric,
    times,
    with_true_infinities,
)
from qpjax.solvers._precision import tolerances

# The gap is measured against at least this share of the terms that the value sums.
_LEAST_VALUE = 1e-2


def is_optimal(qp: QP, point: Pair, tol: float) -> Bool[Array, ""]:
    (x, z), rows, h, Q = point, Rows.of(qp), right_hand_side(qp), symmetric(qp.Q)
    eps, size = float(jnp.finfo(x.dtype).eps), jnp.abs(x)
    in_force = jnp.isfinite(h)
    excess = jnp.where(in_force, rows.times(x) - h, 0)
    own = jnp.where(in_force, jnp.abs(h) + rows.absolute_times(size), 0)
    broken = jnp.where(rows.is_equality, jnp.abs(excess), excess) > tol * own

    Qx, lengths = times(Q, x), 0 * x if Q is None else jnp.sqrt(jnp.abs(diagonal_of(Q)))
    residual, terms = jnp.abs(Qx + qp.c + rows.transposed_times(z)), jnp.abs(qp.c) + jnp.abs(Qx)
    cancelled = 16 * eps * lengths * (lengths @ size)
    sloped = residual > tol * (terms + rows.absolute_transposed_times(jnp.abs(z))) + cancelled

    # Huge duals that cancel would excuse any slope above. Here their rounding counts as error.
    gap = jnp.sum(jnp.abs(z) * (jnp.abs(excess) + eps * own)) + residual @ size
    value = jnp.abs(x @ (Qx / 2 + qp.c)) + max(_LEAST_VALUE, 100 * eps / tol) * (terms @ size)
    return ~jnp.any(broken) & ~jnp.any(sloped) & (gap <= tol * value + 4 * cancelled @ size)


def checked(qp: QP, point: Pair, lengths: Float[Array, " n"], tol: float) -> tuple[Pair, Array]:
    """The point, and whether it is optimal. If need be, what is only noise is first set to zero.

    A row whose terms should all be zero allows no error at all, which rounding would not meet.
    """
    rows, noise = Rows.of(qp), tolerances(qp.c.dtype).rounding
    lb, ub = (None if v is None else with_true_infinities(v) for v in (qp.lb, qp.ub))

    def attempt(state: tuple[Pair, Array, Array]) -> tuple[Pair, Array, Array]:
        x, z = lax.cond(state[2] > 0, without_noise, lambda: point)
        candidate = Pair(jnp.clip(x, lb, ub), z)
        return candidate, is_optimal(qp, candidate, tol), state[2] + 1

    def without_noise() -> Pair:
        sizes = jnp.abs(point.x) * lengths, jnp.abs(point.z) * rows.absolute_times(1 / lengths)
        # Where the answer itself is all noise, the data says how large a real one would be.
        distances = jnp.abs(right_hand_side(qp)) / or_one(rows.absolute_times(1 / lengths))
        slopes = ordinary_size(jnp.abs(qp.c) / lengths)
        reach = jnp.fmin(ordinary_size(distances), jnp.nan if qp.Q is None else slopes)
        scales = jnp.fmax(peak(sizes[0]), reach), peak(sizes[1])
        parts = zip(point, sizes, scales, strict=True)
        return Pair(*(jnp.where(size <= noise * scale, 0, v) for v, size, scale in parts))

    start = point, jnp.array(False), jnp.int32(0)
    return lax.while_loop(lambda state: ~state[1] & (state[2] < 2), attempt, start)[:2]


def proves_infeasible(qp: QP, z: Float[Array, " rows"], tol: float) -> Bool[Array, ""]:
    """Whether these multiples of the rows add up to `0 ≤` a number that is clearly negative."""
    rows, h = Rows.of(qp), jnp.where(z == 0, 0, right_hand_side(qp))
    noise = 100 * tolerances(z.dtype).rounding * rows.absolute_transposed_times(jnp.abs(z))
    cancels = ~jnp.any(jnp.abs(rows.transposed_times(z)) > noise)
    return cancels & (jnp.sum(h * z + tol * jnp.abs(h * z)) < 0)
