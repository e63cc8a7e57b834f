"""The compiled passes over a batch."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qpjax.faces._curvature import Curvature
from qpjax.faces._stage import Stage
from qpjax.faces._verification import Answer, Verifier
from qpjax.problem import QP, Outcome, Rows, Solution, Status, blank_failure
from qpjax.solvers import full_precision


def over_batch(function: Any, qp: QP, axes: tuple[Any, ...]) -> Any:
    """`function` of one instance, for a QP that may be a batch. `axes` are as in `vmap`."""
    return function if qp.batch_size is None else jax.vmap(function, axes)


@jax.jit
@full_precision
def run_stage(stage: Stage, qp: QP, earlier: Solution | None, tol: Float[Array, ""]) -> Solution:
    return over_batch(type(stage).__call__, qp, (None, qp.batch_axes, 0, None))(
        stage, qp, earlier, tol
    )


def judge(
    verifier: Verifier, qp: QP, outcome: Outcome, curvature: Curvature, tol: Float[Array, ""]
) -> Solution:
    """A full solver's outcome for one instance. It counts as solved only once it is verified."""
    of_A, _, _, of_A_eq = Rows.of(qp).split(outcome.z)
    answer, verifier = (
        Answer(jnp.clip(outcome.x, qp.lb, qp.ub), jnp.maximum(of_A, 0), of_A_eq),
        verifier.replace(curvature=curvature),
    )
    solution = verifier(qp, answer, outcome.iterations, tol, iterative=True)
    status = jnp.where(outcome.status == Status.SOLVED.value, solution.status, outcome.status)
    yes = jnp.array(True)
    return blank_failure(dataclasses.replace(solution, status=status, fell_back=yes, retried=yes))


@jax.jit
@full_precision
def judge_batch(
    verifier: Verifier, qp: QP, outcome: Outcome, curvature: Curvature, tol: Float[Array, ""]
) -> Solution:
    axes = None, qp.batch_axes, 0, 0 if curvature.convex.ndim else None, None
    return over_batch(judge, qp, axes)(verifier, qp, outcome, curvature, tol)


def is_open(status: Any) -> Any:
    """Whether another attempt might change this status."""
    return status >= Status.ITERATION_LIMIT.value
