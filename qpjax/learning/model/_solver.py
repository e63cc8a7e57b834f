"""A solver that is set up once, for one instance after another."""

import math
import threading
from typing import Any

import numpy as np

from qpjax import native
from qpjax.learning.exact import DEFAULT_TOL, ExactEngine, model_accuracy
from qpjax.learning.model._changes import TRACED, Fields
from qpjax.learning.model._model import Model
from qpjax.problem import QP, Solution, Status, in_form_of, require_qp, unchecked, unwrapped
from qpjax.solvers import Options, accuracy_for, finish_on_host, is_traced

_LIMITS = Status.ITERATION_LIMIT, Status.TIME_LIMIT
_FAILED_VALUES = {Status.INFEASIBLE: np.inf, Status.UNBOUNDED: -np.inf}
_FLAGS = np.False_, np.True_


class Solver:
    """Solves one instance after another, as a controller or a back-test meets them.

    It calls the C core directly, with NumPy arrays in and out, so nothing compiles. It starts from
    the last answer where that has been saving iterations. It releases the GIL, so threads that each
    have their own run side by side.

    >>> solver = qpjax.Solver(qpjax.QP(np.eye(2), [-2.0, -2.0], [[1.0, 1.0]], [2.0]))
    >>> solver.solve().x.round(4).tolist(), solver.solve(b=[1.0]).x.round(4).tolist()
    ([1.0, 1.0], [0.5, 0.5])

    Args:
        qp: One instance. It fixes the shapes, the sparse patterns and the precision.
        model: An exact model of this family makes it faster. The core cannot run a subspace, so
            with a subspace model each instance is solved in full, and is marked `fell_back`.
        tol: As for `Model.solve` if there is a model, and otherwise as for `qpjax.solve`.
        max_iterations: The limit for one solve, over all the algorithms that it tries.
        time_limit: The seconds for one solve. The clock is read between iterations.

    At a limit, the status is `ITERATION_LIMIT` or `TIME_LIMIT`, and the solution holds the best
    point so far. That x is within its bounds. It also meets the rows if `gap_bound` is finite.
    """

    def __init__(
        self,
        qp: QP,
        model: Model | None = None,
        *,
        tol: float | None = None,
        max_iterations: int | None = None,
        time_limit: float | None = None,
    ) -> None:
        qp = unwrapped(qp)
        _check(qp, model, time_limit)
        Options(tol=None if model and tol == 0 else tol, max_iterations=max_iterations)
        if model is None:
            self._accuracy = accuracy_for(qp.c.dtype, tol, max_iterations)
        else:
            goal = DEFAULT_TOL if tol is None else tol
            self._accuracy = model_accuracy(qp.c.dtype, goal, max_iterations)
        engine = model and model._engine
        self._engine = engine if isinstance(engine, ExactEngine) else None
        self._has_model, self._lock = model is not None, threading.Lock()
        self._seconds = math.inf if time_limit is None else float(time_limit)
        self._fields = Fields(qp)
        self._set_up()

    def _set_up(self) -> None:
        qp, form, engine = self._fields.qp, self._fields.form, self._engine
        self._route = engine.loop_plans(form) if engine else native.untrained_loop_plans(form)
        self._loop = native.Loop(qp, self._route.plans, self._route.openings, self._accuracy)
        self._watched = frozenset(engine.structure.shared if engine else ())
        self._choose_first_stage()

    def _choose_first_stage(self) -> None:
        """A model's own stages hold the matrices that were shared in its fit."""
        is_familiar = self._engine is None or self._engine.is_familiar(
            in_form_of(self._fields.qp, self._engine.structure.first)
        )
        self._first = 0 if is_familiar else self._route.learned

    def solve(self, **changes: Any) -> Solution:
        """Changes the named fields, for this solve and all later ones, and solves.

        A sparse field is given as its values, in the order of its pattern, or as a SciPy matrix or
        a `Sparse`. A failure shows in the status, and does not affect the next solve.

        Returns:
            A `Solution` of NumPy arrays, which later solves leave alone.

        Raises:
            ValueError: For a wrong shape, an entry outside a sparse field's pattern, or a field
                that the QP lacks. The solver is then as it was.
        """
        with self._lock:
            form = self._fields.form
            changed = self._fields.change(changes)
            if self._fields.form is not form:
                self._set_up()
            elif not self._watched.isdisjoint(changes):
                self._choose_first_stage()
            status = self._loop.solve(changed, self._first, self._seconds)
            if status:
                self._handle_failure(status)
            return self._solution()

    def _handle_failure(self, status: int) -> None:
        loop = self._loop
        if status == Status.ILL_CONDITIONED and self._seconds == math.inf:
            finish_on_host(self._fields.qp, self._accuracy, loop.found)
            status = loop.counts[0]
        if status and status not in _LIMITS:
            loop.numbers[:-2] = np.nan
            loop.numbers[-2:] = _FAILED_VALUES.get(Status(status), np.nan), np.inf

    def _solution(self) -> Solution:
        numbers, counts, route = self._loop.numbers.copy(), self._loop.counts, self._route
        x, ineq, eq, lb, ub, _, _ = self._loop.places
        status, stage = counts[0], counts.item(2)
        is_retried = stage > route.openings or not route.learned or bool(status)
        fields = {
            "x": numbers[x],
            "value": numbers[-2],
            "status": status,
            "iterations": counts[1],
            "dual_ineq": ineq and numbers[ineq],
            "dual_eq": eq and numbers[eq],
            "dual_lb": lb and numbers[lb],
            "dual_ub": ub and numbers[ub],
            "gap_bound": numbers[-1],
            "fell_back": _FLAGS[self._has_model and stage >= route.learned],
            "retried": self._engine and _FLAGS[is_retried],
        }
        return unchecked(Solution, fields)


def _check(qp: QP, model: Model | None, time_limit: Any) -> None:
    require_qp(qp)
    if is_traced(qp):
        raise TypeError(TRACED)
    if qp.batch_size is not None:
        raise ValueError(f"a Solver takes one instance, not a batch of {qp.batch_size}: pass qp[0]")
    if model is not None and not isinstance(model, Model):
        raise TypeError(f"model must be a qpjax.Model or None, not {type(model).__name__}")
    if model is not None:
        model._check(qp)
    is_number = isinstance(time_limit, int | float | np.integer | np.floating)
    if time_limit is not None and not (is_number and time_limit > 0):
        raise ValueError(f"time_limit must be a positive number of seconds, not {time_limit!r}")
    if not native.is_available():
        raise RuntimeError("a Solver needs qpjax's C core, which is absent: install qpjax again")
