"""Finding the full solver that suits a family, and solving training instances with it."""

import itertools
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qpjax import native
from qpjax.problem import QP, Outcome, SparseForms, Status, block_sizes, taken
from qpjax.solvers._careful import Careful
from qpjax.solvers._core import accuracy_for
from qpjax.solvers._on_host import (
    SESSIONS,
    HostSolver,
    solve_form,
    solve_forms,
    stacked,
    suitable_solvers,
)
from qpjax.solvers._precision import tolerances
from qpjax.solvers._verifying import checked_in_core, verified

_TRIALS = 32
_TRIAL_SECONDS = 1.0
_VERIFIED_TOGETHER = 32


class FullSolvers(NamedTuple):
    order: tuple[HostSolver, ...]  # The best comes first.
    seconds: float  # The best one's time for an instance, once it is set up.


def race(problems: QP) -> FullSolvers:
    """On consecutive instances, where a warm start helps most. One that fails or errs is last."""
    trials = taken(problems, np.arange(min(_TRIALS, problems.batch_size or 1)))
    runs = {name: _timed(name, trials) for name in suitable_solvers(SparseForms(trials)[0])}
    best_share = max(share for _, share in runs.values())  # Some instances may have no optimum.
    order = sorted(runs, key=lambda name: (runs[name][1] < 0.9 * best_share, runs[name][0]))
    return FullSolvers(tuple(order), runs[order[0]][0])


def _timed(name: HostSolver, trials: QP) -> tuple[float, float]:
    """The solver's own time for an instance, and the share of its answers that are verified."""
    session, times, answers = SESSIONS[name](), [], []
    for form in SparseForms(trials):
        began = time.perf_counter()
        answers.append(session(form))
        times.append(time.perf_counter() - began)
        if sum(times[1:]) > _TRIAL_SECONDS or times[0] > 5 * _TRIAL_SECONDS:
            break
    share = verified(trials, answers).mean()
    return float(np.mean(times[1:] or times)), float(share)


def solve_each(
    problems: QP, indices: Sequence[int] | np.ndarray, solvers: Iterable[HostSolver]
) -> Iterator[Outcome]:
    """Verified answers. One that fails the check, or that no core can check, is found again."""
    forms, sizes, dtype = SparseForms(problems), block_sizes(problems), problems.c.dtype
    careful = Careful(None, None, tolerances(dtype).accepted)
    claims = claimed_answers(problems, indices, solvers)
    for start in range(0, len(indices), _VERIFIED_TOGETHER):
        part = np.asarray(indices[start : start + _VERIFIED_TOGETHER])
        outcomes, passed = list(itertools.islice(claims, len(part))), np.zeros(len(part), bool)
        if native.is_available():
            found = checked_in_core(taken(problems, part), stacked(outcomes), accuracy_for(dtype))
            passed = found.status == Status.SOLVED
        for index, outcome, is_optimal in zip(part, outcomes, passed, strict=True):
            is_in_doubt = outcome.status == Status.SOLVED and not is_optimal
            yield solve_form(careful, forms[index], sizes) if is_in_doubt else outcome


def claimed_answers(
    problems: QP, indices: Iterable[int], solvers: Iterable[HostSolver]
) -> Iterator[Outcome]:
    """Still to be verified. What the best solver leaves open goes to the others."""
    forms, sizes, indices = SparseForms(problems), block_sizes(problems), list(indices)
    best, *others = (SESSIONS[name]() for name in solvers)
    for index, outcome in zip(indices, solve_forms(best, forms, indices, sizes), strict=True):
        for session in others:
            if outcome.status >= Status.ITERATION_LIMIT:
                outcome = solve_form(session, forms[index], sizes)
        yield outcome
