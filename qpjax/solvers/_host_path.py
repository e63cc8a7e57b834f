"""PIQP and HiGHS, for what is too ill-conditioned, or too large and dense, for our own solvers."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from qpjax.problem import (
    QP,
    Outcome,
    Pair,
    SparseForms,
    Status,
    block_sizes,
    first_status,
    has_valid_data,
    is_convex,
    is_structured,
)
from qpjax.solvers._careful import Careful
from qpjax.solvers._on_host import blank_outcome, call_back, failure, solve_forms, stacked
from qpjax.solvers._own_terms import is_plausible
from qpjax.solvers._precision import tolerances

_MOST_RESIDUAL = 20  # In tolerances. The host accepts ten, and may move limits by one.


def solve_on_host(
    qp: QP, needed: Bool[Array, ""], max_iterations: int | None, tol: float | None
) -> Outcome:
    """One instance, with its answer checked. It skips what is not `needed`."""
    fault = first_status(
        (~has_valid_data(qp), Status.INVALID_DATA),
        # A matrix is checked on the host, and only if it is needed.
        (~is_convex(qp.Q if is_structured(qp.Q) else None, qp.c), Status.NON_CONVEX),
        otherwise=Status.SOLVED,
    )
    sound = fault == Status.SOLVED.value
    on_host = functools.partial(_solve_batch, max_iterations, tol)
    outcome = call_back(on_host, blank_outcome(qp), qp, needed & sound)
    point = Pair(jnp.clip(outcome.x, qp.lb, qp.ub), outcome.z)
    is_off = ~is_plausible(
        qp, point, max(tol or 0, _MOST_RESIDUAL * tolerances(qp.c.dtype).accepted)
    )
    status = first_status(
        (is_off & (outcome.status == Status.SOLVED.value), Status.ILL_CONDITIONED),
        otherwise=outcome.status,
    )
    return Outcome(*point, jnp.where(sound, status, fault), outcome.iterations)


def _solve_batch(limit: int | None, tol: float | None, batch: QP, indices: np.ndarray) -> Outcome:
    session, sizes = Careful(limit, tol, tolerances(batch.c.dtype).accepted), block_sizes(batch)
    forms = SparseForms(batch)
    indices = indices % len(forms)
    is_checked = is_structured(batch.Q)
    convex = [is_checked or session.judge_of(forms[index]).is_convex for index in indices]
    found = iter(solve_forms(session, forms, indices[convex], sizes))
    refused = failure(Status.NON_CONVEX, batch.n, sizes)
    return stacked(next(found) if is_sound else refused for is_sound in convex)
