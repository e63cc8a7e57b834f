"""Growing a subspace along the residual, for wide problems with a structured Q.

The residual picks the variables that leave their bounds, and the problem is solved over those. A
few rounds of this usually end at the optimum, each for the price of a pass over the variables.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qpjax.problem import QP, Rows, Solution, rank_of, split_duals
from qpjax.projection.certificates import _separable
from qpjax.projection.certificates._gap_bound import is_within, lost_to_concavity, with_rounding
from qpjax.solvers import is_feasible

_MAX_ROUNDS = 40


def refine(qp: QP, solution: Solution, tol: Float[Array, ""]) -> Solution:
    """The optimum if it is needed and found, and otherwise `solution`. Both have a gap bound."""
    (dual, start), lost = _separable.around(qp, solution), lost_to_concavity(qp, solution.x)
    bound = with_rounding(start.gap + lost, qp, solution)
    solution = dataclasses.replace(solution, gap_bound=bound)
    needed = solution.solved & ~is_within(solution, tol)
    # An infinite gap ends the loop at once.
    start = start._replace(gap=jnp.where(needed, start.gap, jnp.inf))
    top, rounds, converged = _separable.newton(dual, start, _MAX_ROUNDS)

    rows, rank = Rows.of(qp), rank_of(qp.Q)
    x = jnp.clip(dual.x + top.move, dual.lower, dual.upper)
    converged &= is_feasible(qp, x)
    slope = dual.gradient + dual.curvatures * top.move + top.w @ dual.C
    of_A, of_A_eq = jnp.split(top.w[rank:], [len(rows.A)])
    z = rows.join(of_A, jnp.maximum(slope, 0), jnp.maximum(-slope, 0), of_A_eq)
    before = dual.excess[:rank]
    after = before + dual.C[:rank] @ top.move
    change = top.move @ (dual.gradient + dual.curvatures * top.move / 2)
    change = change + (after - before) @ (after + before) / 2
    refined = dataclasses.replace(
        solution,
        x=x,
        value=solution.value + change,
        # The first multipliers may be right already. The move to their x is still a step.
        iterations=solution.iterations + jnp.maximum(rounds, 1),
        **split_duals(qp, z),
    )
    # The margin for rounding is that of the larger numbers that the bound is a difference of.
    bound = with_rounding(top.gap + change, qp, refined) + with_rounding(lost, qp, solution)
    refined = dataclasses.replace(refined, gap_bound=bound)
    solution = dataclasses.replace(
        solution,
        gap_bound=jnp.fmin(solution.gap_bound, with_rounding(top.gap + lost, qp, solution)),
    )
    return jax.tree.map(lambda new, old: jnp.where(converged, new, old), refined, solution)
