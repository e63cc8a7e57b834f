"""Finding the full solver that suits a family, and solving training instances with it."""

import time
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from qpjax.problem import QP, Outcome, SparseForm, SparseForms, Status, block_sizes, taken
from qpjax.solvers._on_host import SESSIONS, HostSolver, solve_form, solve_forms, suitable_solvers

_TRIALS = 32
_TRIAL_SECONDS = 1.0
_AGREEMENT = 1e-6


class FullSolvers(NamedTuple):
    order: tuple[HostSolver, ...]  # The best comes first.
    seconds: float  # The best one's time for an instance, once it is set up.


def race(problems: QP) -> FullSolvers:
    """On consecutive instances, where a warm start helps most. One that fails or errs is last."""
    forms = list(SparseForms(taken(problems, np.arange(min(_TRIALS, problems.batch_size or 1)))))
    runs = {name: _timed(name, forms) for name in suitable_solvers(forms[0])}
    surest = next(iter(runs.values()))[1]

    def rank(name: HostSolver) -> tuple[bool, float]:
        seconds, values = runs[name]
        found, right = np.array(list(zip(values, surest, strict=False))).T
        agrees = abs(found - right) <= _AGREEMENT * (abs(right) + np.nanmax(abs(right), initial=0))
        return bool(np.mean(agrees | np.isnan(right)) < 0.9), seconds

    order = sorted(runs, key=rank)
    return FullSolvers(tuple(order), runs[order[0]][0])


def _timed(name: HostSolver, forms: list[SparseForm]) -> tuple[float, list[float]]:
    session, times, values = SESSIONS[name](), [], []
    for form in forms:
        began = time.perf_counter()
        found = session(form)
        times.append(time.perf_counter() - began)
        x = found.point[0] if found.point and found.status == Status.SOLVED else form.c * np.nan
        values.append(x @ (form.matrices.Q @ x / 2 + form.c))
        if sum(times[1:]) > _TRIAL_SECONDS or times[0] > 5 * _TRIAL_SECONDS:
            break
    return float(np.mean(times[1:] or times)), values


def solve_each(
    problems: QP, indices: Iterable[int], solvers: Iterable[HostSolver]
) -> Iterator[Outcome]:
    """In turn, so that the caller can stop. What the best solver leaves open goes to the others."""
    forms, sizes, indices = SparseForms(problems), block_sizes(problems), list(indices)
    best, *others = (SESSIONS[name]() for name in solvers)
    for index, outcome in zip(indices, solve_forms(best, forms, indices, sizes), strict=True):
        for session in others:
            if outcome.status >= Status.ITERATION_LIMIT:
                outcome = solve_form(session, forms[index], sizes)
        yield outcome
