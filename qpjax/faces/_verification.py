"""Checking an answer against the whole problem. It trusts nothing about where the answer is from.

For duals z ≥ 0 and y, let g = Qx + c + Aᵀz + A_eqᵀy, and let d be the way from x to the optimum.
Weak duality gives

    f(x) − f* ≤ zᵀ(b − Ax) + yᵀ(b_eq − A_eq x) + max over the bounds of (−gᵀd − ½ dᵀQd),

and `_curvature` bounds the last term. An answer is verified if each row holds by its own terms, and
the gap is small: within `tol` of |f*|, or within `relative` of the terms that the value sums.

Where nothing within reach stops a variable, the least rounding error in its slope spoils the bound.
Then the rows may stop it. Failing that, each such slope must be rounding error and the rest of the
gap small, and no bound is given.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from qpjax.faces._curvature import Curvature
from qpjax.faces._ranges import ranges
from qpjax.problem import (
    QP,
    Solution,
    Status,
    first_status,
    symmetric_times,
    with_true_infinities,
)
from qpjax.solvers import REACH, Allowance, Scales, any_in_batch, noise_of, rows_hold, tolerances


class Answer(NamedTuple):
    x: Float[Array, " n"]
    dual_ineq: Float[Array, " m"]
    dual_eq: Float[Array, " p"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Verifier:
    curvature: Curvature | None  # None if Q varies, until an instance's own is put here.
    curved_share: Float[Array, ""]
    typical_x: Float[Array, ""]

    def replace(self, **fields: Any) -> Self:
        return dataclasses.replace(self, **fields)

    def __call__(
        self,
        qp: QP,
        answer: Answer,
        iterations: Int[Array, ""],
        tol: Float[Array, ""],
        *,
        iterative: bool = False,
    ) -> Solution:
        """One instance. If it is not verified, the status says so, and the numbers are kept."""
        allowance = Allowance.of(answer.x.dtype, iterative=iterative)
        (relative, noise, _), (x, z, y) = allowance, answer
        curvature = self.curvature
        assert curvature is not None
        scales = Scales.of(qp, x, jnp.concatenate([z, y]), self.typical_x)
        x_noise = noise_of(x, noise * scales.x)
        z_noise, y_noise = jnp.split(noise * scales.multipliers, [z.size])
        rows = _Rows.of(qp.A, qp.b, x, z, relative, noise_of(z, z_noise))
        equalities = _Rows.of(qp.A_eq, qp.b_eq, x, y, relative, noise_of(y, y_noise))
        lb, ub = (
            jnp.full_like(x, absent) if bound is None else with_true_infinities(bound)
            for bound, absent in ((qp.lb, -np.inf), (qp.ub, np.inf))
        )
        feasible = rows_hold(qp, x, allowance, scales) & jnp.all(z >= 0)
        feasible &= jnp.all((lb <= x) & (x <= ub))

        # |Qx| and not |Q||x|, so that a runaway along a flat direction cannot hide what drove it.
        Qx = symmetric_times(qp.Q, x)
        g, terms = Qx + qp.c + rows.pull + equalities.pull, jnp.abs(Qx) + jnp.abs(qp.c)
        g_allowed = relative * terms + symmetric_times(jax.tree.map(jnp.abs, qp.Q), x_noise)
        sloped = jnp.abs(g) > g_allowed + rows.pull_allowed + equalities.pull_allowed
        value, size = x @ (Qx / 2 + qp.c), jnp.abs(x) @ terms
        value = value if qp.offset is None else value + qp.offset

        def gap_within(lower: Array, upper: Array) -> Array:
            gap = jnp.abs(rows.gaps).sum() + jnp.abs(equalities.gaps).sum()
            gap += _descent(curvature, g, _room(g, x, lower, upper), ub - lb, equalities.drift)
            return gap + tolerances(x.dtype).rounding * (size + jnp.abs(value) + gap)

        def is_small(gap: Array) -> Array:
            least = jnp.where(value <= 0, -value, value - gap)  # That |f*| can be.
            is_zero = jnp.abs(value) + gap <= noise * scales.value  # It has no relative error.
            return (gap <= tol * least) | (gap <= relative * size) | is_zero

        room, first = _room(g, x, lb, ub), gap_within(lb, ub)
        steps, gains = _best_steps(curvature, jnp.abs(g), room)
        loose = ~sloped & (steps > REACH * scales.x)
        rest = jnp.abs(rows.gaps).sum() + jnp.abs(equalities.gaps.sum())
        stationary = is_small(rest + jnp.where(loose, 0, gains).sum())
        sound = (
            feasible & curvature.convex & jnp.isfinite(value + size) & ~jnp.isnan(first + g.sum())
        )
        gap = lax.cond(
            any_in_batch(sound & ~is_small(first)),
            lambda: jnp.where(
                is_small(first), first, jnp.fmin(first, gap_within(*ranges(qp, lb, ub)))
            ),
            lambda: first,
        )
        proven = is_small(gap)
        verified = sound & (proven | stationary)
        # An interior point method stops short of its bounds, so there the slope alone decides.
        binding = jnp.where((room <= noise * scales.x) | (sloped & jnp.isfinite(room)), g, 0)
        return Solution(
            x=x,
            value=value,
            gap_bound=jnp.where(sound & (proven | ~verified), gap, jnp.inf),
            status=first_status((verified, Status.SOLVED), otherwise=Status.ILL_CONDITIONED),
            iterations=iterations,
            dual_ineq=None if qp.A is None else z,
            dual_eq=None if qp.A_eq is None else y,
            dual_lb=None if qp.lb is None else jnp.maximum(binding, 0),
            dual_ub=None if qp.ub is None else jnp.maximum(-binding, 0),
            fell_back=jnp.array(False),
            retried=jnp.array(False),
        )


class _Rows(NamedTuple):
    """One block of rows G, with limits h and duals z."""

    pull: Float[Array, " n"]  # Gᵀ z.
    pull_allowed: Float[Array, " n"]
    gaps: Float[Array, " rows"]  # z slack.
    drift: Float[Array, ""]  # The squared slacks, of rows scaled to a 1-norm of one.

    @classmethod
    def of(cls, G: Any, h: Any, x: Array, z: Array, relative: float, z_noise: Array) -> Self:
        if G is None:
            G, h = jnp.zeros((0, x.size), x.dtype), x[:0]
        slack, sizes, lengths = h - G @ x, abs(G), abs(G) @ jnp.ones_like(x)
        return cls(
            pull=G.T @ z,
            pull_allowed=sizes.T @ (relative * jnp.abs(z) + z_noise),
            gaps=jnp.where(z == 0, 0, z * slack),
            drift=jnp.sum((slack / jnp.where(lengths > 0, lengths, 1)) ** 2),
        )


def _room(g: Array, x: Array, lower: Array, upper: Array) -> Float[Array, " n"]:
    """How far each variable can move down its slope."""
    return jnp.maximum(jnp.where(g > 0, x - lower, upper - x), 0)


def _best_steps(curvature: Curvature, slopes: Array, room: Array) -> tuple[Array, Array]:
    """How far each variable can go down its slope before a bound or Q stops it, and its gain."""
    bend = jnp.maximum(curvature.diagonal, 0)
    steps = jnp.where(slopes == 0, 0, jnp.minimum(room, slopes / bend))
    return steps, jnp.where(jnp.isinf(steps), jnp.inf, steps * (slopes - bend * steps / 2))


def _descent(
    curvature: Curvature, g: Array, room: Array, widths: Array, drift: Array
) -> Float[Array, ""]:
    """The most that a move within the bounds can gain."""
    steps, gains = _best_steps(curvature, jnp.abs(g), room)
    endless, bend = jnp.isinf(steps), curvature.diagonal
    gains = jnp.where(endless, 0, gains) + jnp.where(bend < 0, -bend * widths**2 / 2, 0)
    rest = jnp.sum(jnp.where(endless, g**2, 0))
    reach = jnp.sum(jnp.where(curvature.boxed, widths**2, 0)) + drift
    coupled = jnp.sqrt(rest * reach / curvature.coupling)
    coupled += rest / (2 * curvature.coupling * curvature.scale)
    coupled = jnp.where(curvature.coupling > 0, coupled, jnp.inf)
    return gains.sum() + jnp.where(endless.any(), coupled, 0)
