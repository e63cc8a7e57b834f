"""Verifying what the solvers outside JAX call solved, as the core does its own answers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from qpjax import native
from qpjax.problem import QP, Outcome, SparseForm, SparseForms, Status, block_sizes, taken
from qpjax.solvers._careful import Careful
from qpjax.solvers._core import accuracy_for
from qpjax.solvers._on_host import as_outcome, stacked
from qpjax.solvers._precision import tolerances
from qpjax.solvers._session import Found

_AGREEMENT = 1e-6


def checked_in_core(qp: QP, outcome: Outcome, accuracy: native.Accuracy) -> native.Found:
    """A batch's answers in NumPy, with the core's status for each that was called solved."""
    of_A, of_lb, of_ub, of_A_eq = np.split(outcome.z, np.cumsum(block_sizes(qp))[:-1], axis=1)
    point = (v if v.size else None for v in (outcome.x, of_A, of_A_eq, of_lb, of_ub))
    start: Any = native.Found(*point, *[None] * 5)
    found = native.call_directly([native.checking_plan(native.Form.of(qp))], qp, accuracy, start)
    found.status[outcome.status != 0] = outcome.status[outcome.status != 0]
    return found


def proven(qp: QP, answers: Sequence[Found]) -> Bool[np.ndarray, " answers"]:
    """Which answers to the first instances the core finds optimal. `qp` is in NumPy."""
    passed = np.array([found.status == Status.SOLVED for found in answers]) & native.is_available()
    if len(claimed := np.flatnonzero(passed)):
        forms, sizes, accuracy = SparseForms(qp), block_sizes(qp), accuracy_for(qp.c.dtype)
        places = claimed.tolist()
        outcome = stacked(as_outcome(forms[i], answers[i].point, 0, sizes) for i in places)
        passed[claimed] = checked_in_core(taken(qp, claimed), outcome, accuracy).status == 0
    return passed


def verified(qp: QP, answers: Sequence[Found]) -> Bool[np.ndarray, " answers"]:
    """Those that are proven, or as good as an answer that is.

    At its own tolerances, a solver may have the right x and multipliers that do not prove it.
    """
    passed, forms = proven(qp, answers), SparseForms(qp)
    careful = Careful(None, None, tolerances(qp.c.dtype).accepted)
    for index, found in enumerate(answers):
        if found.status == Status.SOLVED and not passed[index]:
            best = careful(form := forms[index])
            is_known = best.status == Status.SOLVED and careful.judge_of(form).is_convex
            passed[index] = is_known and _is_as_good(form, found.point[0], best.point[0])
    return passed


def _is_as_good(
    form: SparseForm, x: Float[np.ndarray, " variables"], best: Float[np.ndarray, " variables"]
) -> bool:
    """In value, and in each row by its own terms."""
    x, Q, rows = x.clip(form.lb, form.ub), form.matrices.Q, form.matrices.all_rows
    (lower, upper), sizes = form.all_row_limits(), abs(best) + _AGREEMENT * abs(best).max()
    excess = np.maximum(lower - rows @ x, rows @ x - upper)
    value, optimum = (point @ (Q @ point / 2 + form.c) for point in (x, best))
    scale = abs(optimum) + 1e-3 * abs(best) @ abs(form.c)  # The terms may cancel.
    is_feasible = np.all(excess <= _AGREEMENT * (abs(rows) @ sizes))
    return bool(is_feasible and abs(value - optimum) <= _AGREEMENT * scale)
