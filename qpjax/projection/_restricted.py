"""Reduce, solve, recover: the step behind the public functions, training and a model's `solve`."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from qpjax.problem import QP, Solution, Status, first_status, objective
from qpjax.projection._clipping import clipped, relaxed
from qpjax.projection._reduction import ReducedMatrices, Subspace, recover, reduce
from qpjax.solvers import (
    Options,
    Smoothing,
    full_precision,
    is_feasible,
    is_lost_in_rounding,
    solve_one,
)

# The most that rounding may do to the value of an answer that is only nearly optimal anyway.
_VALUE_NOISE = 2e-3


class Restricted(NamedTuple):
    solution: Solution  # In the variables and rows of the whole problem.
    y: Float[Array, " reduced"]


@full_precision
def solve_restricted(
    qp: QP,
    subspace: Subspace,
    options: Options,
    *,
    known: ReducedMatrices | None = None,
    barrier: Float[Array, ""] | None = None,
    may_clip: bool = False,
    amend: Callable[[QP], QP] = lambda reduced: reduced,
) -> Restricted:
    """One instance. `amend` may change the reduced QP, and add variables and rows at its end."""
    task = relaxed(qp) if may_clip else qp
    small = amend(reduce(task, subspace, known))
    found = solve_one(small, None, Smoothing(barrier=barrier), options)
    solution = recover(task, subspace, found, known)
    return Restricted(solution if task is qp else clipped(qp, solution), found.x)


def judged(qp: QP, solution: Solution) -> Solution:
    """A restricted answer as the whole problem sees it, whatever the reduction took for noise."""
    x = _with_slope_of(solution.x, jnp.clip(solution.x, qp.lb, qp.ub))
    value = _with_slope_of(solution.value, objective(qp, x))
    is_lost = ~is_feasible(qp, x) | is_lost_in_rounding(qp, x, _VALUE_NOISE)
    status = first_status(
        (solution.solved & is_lost, Status.ILL_CONDITIONED), otherwise=solution.status
    )
    return dataclasses.replace(solution, x=x, value=value, status=status)


def _with_slope_of(smooth: Array, exact: Array) -> Array:
    """`exact`, with the derivative of a number that differs from it by rounding."""
    return lax.stop_gradient(exact) + jnp.nan_to_num(smooth - lax.stop_gradient(smooth))
