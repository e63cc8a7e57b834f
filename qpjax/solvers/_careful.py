"""PIQP and HiGHS, with each answer checked, and other attempts at what they get wrong.

Their tolerances are absolute, or relative to the largest entry. So on badly scaled data they may
say "solved" of a wrong point. An attempt that fails the check is followed by one in better units.
"""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse

from qpjax.problem import SparseForm, Status
from qpjax.solvers._daqp import MOST_VARIABLES_FOR_DAQP, Daqp
from qpjax.solvers._diagnosis import has_ray, least_violation
from qpjax.solvers._highs import Highs
from qpjax.solvers._host_units import in_even_units
from qpjax.solvers._judge import Judge
from qpjax.solvers._piqp import Piqp
from qpjax.solvers._session import Found, Session

_ACCEPTED = 1e-7
# The most by which a variable's cost may exceed the ordinary ones, in the second set of units.
_MOST_COST = 1e3


class Careful:
    def __init__(self, max_iterations: int | None, tol: float | None, data_error: float) -> None:
        """`data_error` is how far limits may be moved so that they agree."""
        self._limit, self._data_error = max_iterations, data_error
        self.accepted, self._aim = tol or _ACCEPTED, tol / 100 if tol else 5e-10
        self._piqp, self._highs = Piqp(max_iterations, self._aim), Highs()
        self._judge: Judge | None = None

    def judge_of(self, form: SparseForm) -> Judge:
        """Instances that share their matrices share what is worked out from them."""
        if self._judge is None or self._judge.matrices is not form.matrices:
            self._judge = Judge(form.matrices)
        return self._judge

    def __call__(self, form: SparseForm) -> Found:
        is_lp, judge = not form.matrices.Q.nnz and self._limit is None, self.judge_of(form)
        first = (self._highs if is_lp else self._piqp)(form)
        if self._limit and first.status == Status.ITERATION_LIMIT:
            return first
        if self._passes(judge, form, first):
            return first._replace(status=Status.SOLVED)
        shift = judge.concavity
        # Without its slight negative curvature, Q is the matrix that it was rounded from.
        if shift:
            Q = scipy.sparse.csc_matrix(
                form.matrices.Q + shift * scipy.sparse.eye_array(len(form.c))
            )
            judge = Judge(dataclasses.replace(form.matrices, Q=Q))
            form = dataclasses.replace(form, matrices=judge.matrices)
        is_near = shift or first.status == Status.SOLVED
        closer = Piqp(self._limit, min(self._aim, 1e-12))(form) if is_near else first
        if self._passes(judge, form, closer):
            return Found(Status.SOLVED, first.iterations + closer.iterations, closer.point)
        with np.errstate(all="ignore"):
            excess, consistent = least_violation(form, self._data_error)
            if excess > self._data_error:
                return Found(Status.INFEASIBLE, first.iterations)
            for task in (form, consistent) if excess > 0 else (form,):
                for found in self._further_attempts(task):
                    if self._passes(judge, task, found):
                        return Found(
                            Status.SOLVED, first.iterations + found.iterations, found.point
                        )
            is_unbounded = excess <= self._data_error and has_ray(form)
        status = Status.UNBOUNDED if is_unbounded else Status.ILL_CONDITIONED
        return Found(status, first.iterations)

    def _passes(self, judge: Judge, form: SparseForm, found: Found) -> bool:
        return bool(found.point) and bool(judge.error(form, found.point) <= self.accepted)

    def _further_attempts(self, form: SparseForm) -> Iterator[Found]:
        aim, is_lp = min(self._aim, 1e-12), not form.matrices.Q.nnz
        form, restored = _without_fixed_terms(form)
        for most_cost in (np.inf, _MOST_COST):
            scaled, unscaled = in_even_units(form, most_cost)
            solvers: list[Session] = [Piqp(self._limit, aim)]
            if is_lp or len(form.c) <= MOST_VARIABLES_FOR_DAQP:
                solvers = [Highs(), *solvers] if is_lp else [*solvers, Daqp()]
            yield from (restored(unscaled(solver(scaled))) for solver in solvers)


def _without_fixed_terms(form: SparseForm) -> tuple[SparseForm, Callable[[Found], Found]]:
    """A fixed variable's terms join the limits, which takes the M out of a big-M row."""
    old, fixed = form.matrices, form.lb == form.ub
    values, kept = np.where(fixed, form.lb, 0), scipy.sparse.diags_array(1.0 - fixed)
    A, A_eq = (scipy.sparse.csc_matrix(matrix @ kept) for matrix in (old.A, old.A_eq))
    limits = {"b": form.b - old.A @ values, "b_eq": form.b_eq - old.A_eq @ values}

    def restored(found: Found) -> Found:
        if not found.point:
            return found
        x, bounds, *rows = found.point
        bounds = bounds - fixed * (np.concatenate(rows) @ old.all_rows)
        return found._replace(point=(x, bounds, *rows))

    matrices = old.paired_alike(Q=old.Q, A=A, A_eq=A_eq)
    return dataclasses.replace(form, matrices=matrices, **limits), restored
