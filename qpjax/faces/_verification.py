"""Checking an answer against the whole problem. It trusts nothing about where the answer is from.

For duals z ≥ 0 and y, let g = Qx + c + Aᵀz + A_eqᵀy, and let d be the way from x to the optimum.
Weak duality gives

    f(x) − f* ≤ zᵀ(b − Ax) + yᵀ(b_eq − A_eq x) + max over the bounds of (−gᵀd − ½ dᵀQd),

and `_curvature` bounds the last term. An answer is verified if it is feasible, and either this
proves the relative gap that was asked for, or the optimality conditions hold to rounding.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from qpjax.faces._curvature import Curvature
from qpjax.problem import (
    QP,
    Solution,
    Status,
    diagonal_of,
    first_status,
    symmetric_times,
    with_true_infinities,
)
from qpjax.solvers import tolerances


class Answer(NamedTuple):
    x: Float[Array, " n"]
    dual_ineq: Float[Array, " m"]
    dual_eq: Float[Array, " p"]


class _Allowance(NamedTuple):
    """A residual may be a share of the terms that it sums, plus the noise of their inputs."""

    relative: float
    noise: float


_RUNAWAY = 1e3
# Keyed by the float's bits, and by whether the answer is from an iterative method.
_ALLOWANCES = {
    (64, False): _Allowance(1e-9, 2e-12),
    (64, True): _Allowance(1e-7, 1e-9),
    (32, False): _Allowance(3e-5, 3e-6),
    (32, True): _Allowance(3e-5, 3e-6),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Verifier:
    curvature: Curvature | None  # None if Q varies.
    curved_share: Float[Array, ""]
    # The family's sizes say what rounding error is, even where an instance's x is zero.
    typical_x: Float[Array, ""]
    typical_gradient: Float[Array, ""]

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
        x, curvature = answer.x, self.curvature or Curvature.of_varying(qp, self.curved_share)
        allowance = _ALLOWANCES[jnp.finfo(x.dtype).bits, iterative]
        found = _check(allowance, self.replace(curvature=curvature), qp, answer, tol)
        return Solution(
            x=x,
            iterations=iterations,
            dual_ineq=None if qp.A is None else answer.dual_ineq,
            dual_eq=None if qp.A_eq is None else answer.dual_eq,
            fell_back=jnp.array(False),
            retried=jnp.array(False),
            **found,
        )


def _check(
    allowance: _Allowance,
    verifier: Verifier,
    qp: QP,
    answer: Answer,
    tol: Array,
) -> dict[str, Any]:
    """The rest of a `Solution`'s fields. A sum is NaN if any of its terms breaks a constraint."""
    (relative, noise), x, Qx = allowance, answer.x, symmetric_times(qp.Q, answer.x)
    lb, ub = (
        jnp.full_like(x, absent) if bound is None else with_true_infinities(bound)
        for bound, absent in ((qp.lb, -np.inf), (qp.ub, np.inf))
    )
    x_noise = noise * jnp.maximum(jnp.abs(x).max(), verifier.typical_x)
    g, g_terms = Qx + qp.c, jnp.abs(Qx) + jnp.abs(qp.c)
    value, size = jnp.sum(x * (Qx / 2 + qp.c)), jnp.sum(jnp.abs(x) * g_terms)
    # The noise of an x that ran away along a flat direction must not hide the slope that drove it.
    bend = jnp.zeros_like(x) if qp.Q is None else jnp.abs(diagonal_of(qp.Q))
    usual = noise * _RUNAWAY * verifier.typical_x
    g_noise = jnp.minimum(x_noise * bend, jnp.maximum(relative * g_terms.max(), usual * bend))
    g_noise += noise * verifier.typical_gradient
    rows_gap = drift = jnp.zeros((), x.dtype)
    blocks = (qp.A, qp.b, answer.dual_ineq, False), (qp.A_eq, qp.b_eq, answer.dual_eq, True)
    for G, limits, duals, is_equality in blocks:
        if G is None or limits is None or limits.size == 0:
            continue
        values, pull, row_sizes = G @ x, duals @ G, abs(G) @ jnp.ones_like(x)
        slack, allowed = limits - values, relative * jnp.abs(values) + x_noise * row_sizes
        holds = (jnp.abs(slack) <= allowed) if is_equality else (-slack <= allowed) & (duals >= 0)
        rows_gap += jnp.sum(
            jnp.where(holds, jnp.where(duals == 0, 0, jnp.abs(duals * slack)), jnp.nan)
        )
        g, g_terms = g + pull, g_terms + jnp.abs(pull)
        g_noise += noise * jnp.abs(duals).max() * (jnp.ones_like(duals) @ abs(G))
        if is_equality:
            drift = jnp.sum((slack / jnp.where(row_sizes > 0, row_sizes, 1)) ** 2)

    sloped = jnp.abs(g) > relative * g_terms + g_noise
    pull, room, inside = jnp.abs(g), jnp.where(g > 0, x - lb, ub - x), (lb <= x) & (x <= ub)
    unmet = rows_gap + jnp.sum(jnp.where(inside, jnp.where(sloped, pull * room, 0), jnp.nan))
    stationary = unmet <= relative * size + x.size * x_noise * verifier.typical_gradient

    assert verifier.curvature is not None
    value = value if qp.offset is None else value + qp.offset
    gap = rows_gap + _descent(verifier.curvature, pull, room, ub - lb, drift)
    gap += tolerances(x.dtype).rounding * (size + jnp.abs(value) + gap)
    proven = gap <= tol * jnp.where(value <= 0, -value, value - gap)
    sound = verifier.curvature.convex & jnp.isfinite(value) & ~jnp.isnan(unmet + gap)
    verified = sound & (stationary | proven)
    # An interior point method stops short of its bounds, so there the slope alone decides.
    binding = jnp.where((room <= x_noise) | (sloped & jnp.isfinite(room)), g, 0)
    return {
        "value": value,
        "gap_bound": gap,
        "status": first_status((verified, Status.SOLVED), otherwise=Status.ILL_CONDITIONED),
        "dual_lb": None if qp.lb is None else jnp.maximum(binding, 0),
        "dual_ub": None if qp.ub is None else jnp.maximum(-binding, 0),
    }


def _descent(curvature: Curvature, pull: Array, room: Array, widths: Array, drift: Array) -> Array:
    """The most that a move within the bounds can gain, if each variable has this slope and room."""
    bend = curvature.diagonal
    step = jnp.where(bend > 0, jnp.minimum(room, pull / bend), room)
    loose = jnp.isinf(step)
    gains = jnp.where(loose, 0, step * (pull - jnp.maximum(bend, 0) * step / 2))
    gains = gains + jnp.where(bend < 0, -bend * widths**2 / 2, 0)
    rest = jnp.sum(jnp.where(loose, pull**2, 0))
    reach = jnp.sum(jnp.where(curvature.boxed, widths**2, 0)) + drift
    coupled = jnp.sqrt(rest * reach / curvature.coupling)
    coupled += rest / (2 * curvature.coupling * curvature.scale)
    return jnp.sum(gains) + jnp.where(
        rest == 0, 0, jnp.where(curvature.coupling > 0, coupled, jnp.inf)
    )
