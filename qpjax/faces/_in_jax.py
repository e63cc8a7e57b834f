"""An exact model in pure JAX: its dictionaries' stages in turn, and then the full solver."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from qpjax.faces._curvature import Curvature
from qpjax.faces._stage import Stage
from qpjax.faces._verification import Answer, Verifier
from qpjax.problem import QP, Rows, Solution, Status, first_status
from qpjax.solvers import Options, solve_instance, where_needed


def solve_in_jax(
    stages: Sequence[Stage],
    verifier: Verifier,
    qp: QP,
    is_familiar: Bool[Array, ""],
    tol: Float[Array, ""],
) -> Solution:
    """One instance, which `is_familiar` if its shared matrices are the fitted ones."""
    if not stages:
        return _solve_in_full(verifier, is_familiar, qp, tol)
    solution = stages[0](qp, None, tol)
    status = first_status((~is_familiar, Status.ILL_CONDITIONED), otherwise=solution.status)
    solution = dataclasses.replace(solution, status=status)
    for stage in stages[1:]:
        needed = is_familiar & ~solution.solved
        solution = where_needed(Stage.__call__)(needed, solution, stage, qp, solution, tol)
    return where_needed(_solve_in_full)(~solution.solved, solution, verifier, is_familiar, qp, tol)


def _solve_in_full(
    verifier: Verifier, is_familiar: Bool[Array, ""], qp: QP, tol: Array
) -> Solution:
    """The full solver's answer counts as solved only once it is verified."""
    curvature = Curvature.of_nearly_convex(qp)
    if verifier.curvature is not None:
        choose = functools.partial(jnp.where, is_familiar)
        curvature = jax.tree.map(choose, verifier.curvature, curvature)
    elif qp.Q is not None:  # It may be as curved as those in the fit, which proves more.
        curved = Curvature.of_varying(qp, verifier.curved_share.astype(qp.c.dtype))
        curvature = jax.tree.map(functools.partial(jnp.where, curved.convex), curved, curvature)
    outcome = solve_instance(qp, None, None, Options(pure_jax=True))
    of_A, _, _, of_A_eq = Rows.of(qp).split(outcome.z)
    answer = Answer(jnp.clip(outcome.x, qp.lb, qp.ub), jnp.maximum(of_A, 0), of_A_eq)
    verify = verifier.replace(curvature=curvature)
    solution, yes = verify(qp, answer, outcome.iterations, tol, iterative=True), jnp.array(True)
    status = jnp.where(outcome.status == Status.SOLVED.value, solution.status, outcome.status)
    return dataclasses.replace(solution, status=status, fell_back=yes, retried=yes)
