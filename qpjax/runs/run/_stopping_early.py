"""Peers that stop early, so that a model is compared with them at its own accuracy."""

import dataclasses
import functools
import statistics
import time
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
from jaxtyping import Float

from qpjax.learning import relative_gap
from qpjax.problem import QP, SparseForm, SparseForms
from qpjax.runs.data import Dataset, Problems
from qpjax.runs.peers import FIRST_ORDER, SolveAll, SolveOne, established
from qpjax.runs.run._measure import evaluated

# No peer is asked for more than this, however exact the model is.
EXACT_ENOUGH = 1e-5
_TOLERANCES = tuple(10.0**-power for power in range(10))
_STEPS = tuple(sorted({round(2 ** (half / 2)) for half in range(27)}))
# A setting is timed on as many instances as fit in the first time, or on a few within the second.
_USUAL_SECONDS, _MOST_SECONDS, _FEW, _PASSES = 0.3, 1.5, 8, 3
# A peer's last setting is the one that takes it beyond this multiple of the full solver's time.
_SLOWEST = 2
_LEAST_SOLVED = 0.95

_Answers = list[Float[np.ndarray, " n"] | None]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stop:
    """One peer at one setting. Its answers are clipped to the bounds, at no cost."""

    peer: str
    setting: float  # A tolerance, or a first-order method's steps.
    instances: int
    gap: float  # The mean of its size, since an answer that is not feasible can be below f*.
    violation: float  # The mean of each answer's worst.
    seconds_per_instance: float

    @property
    def error(self) -> float:
        return max(self.gap, self.violation)


def as_accurate(stops: Iterable[Stop], gap: float, violation: float = 0.0) -> Stop | None:
    """The fastest whose gap is within `gap`, and whose violation is within that or `violation`."""
    gap = max(gap, EXACT_ENOUGH)
    enough = (s for s in stops if s.gap <= gap and s.violation <= max(gap, violation))
    return min(enough, key=lambda stop: stop.seconds_per_instance, default=None)


def stop_early(peers: Sequence[str], dataset: Dataset, full_seconds: float) -> tuple[Stop, ...]:
    """Each peer that suits the family, from its loosest setting until it is exact or slow."""
    if not peers:
        return ()
    batches = dataset.test if isinstance(dataset.test, list) else [dataset.test]
    forms = [form for batch in batches for form in SparseForms(batch)]
    optima, stops = evaluated(QP.objective, dataset.test, dataset.test_x), []
    for peer in peers:
        for setting, answers, seconds in _settings(peer, dataset.test, forms):
            if not (errors := _errors(answers, dataset, forms, optima)):
                continue
            stop = Stop(peer=peer, setting=setting, seconds_per_instance=seconds, **errors)
            stops.append(stop)
            if stop.error < EXACT_ENOUGH / 100 or seconds > _SLOWEST * full_seconds:
                break
    return tuple(stops)


def _settings(
    peer: str, test: Problems, forms: Sequence[SparseForm]
) -> Iterator[tuple[float, _Answers, float]]:
    """Each with the answers to the first instances, and the time of one."""
    if peer not in FIRST_ORDER:
        if ready := established(peer, forms):
            for tolerance in _TOLERANCES:
                answers, seconds = _in_turn(functools.partial(ready, tolerance), len(forms))
                yield tolerance, answers, seconds
                if len(answers) < min(_FEW, len(forms)):
                    break
    elif isinstance(test, QP) and (solve := FIRST_ORDER[peer](test)):
        solve(1)  # It compiles.
        for steps in _STEPS:
            yield float(steps), *_together(solve, steps)


def _in_turn(ready: Callable[[], SolveOne], count: int) -> tuple[_Answers, float]:
    if count == 1:  # A warm start would be from its own answer.
        return _passes(lambda: [ready()(0)])
    solve = ready()
    solve(count - 1)  # So that the first instance starts warm too.

    def one_pass() -> _Answers:
        answers, began = [], time.perf_counter()
        for index in range(count):
            answers.append(solve(index))
            limit = _USUAL_SECONDS if len(answers) >= _FEW else _MOST_SECONDS
            if time.perf_counter() - began > limit:
                break
        return answers

    return _passes(one_pass)


def _together(solve: SolveAll, steps: int) -> tuple[_Answers, float]:
    return _passes(lambda: list(solve(steps)))


def _passes(one_pass: Callable[[], _Answers]) -> tuple[_Answers, float]:
    """The median over as many as there is time for."""
    times: list[float] = []
    start = time.perf_counter()
    while not times or (len(times) < _PASSES and time.perf_counter() - start < _USUAL_SECONDS):
        began = time.perf_counter()
        answers = one_pass()
        times.append((time.perf_counter() - began) / len(answers))
    return answers, statistics.median(times)


def _errors(
    answers: _Answers,
    dataset: Dataset,
    forms: Sequence[SparseForm],
    optima: Float[np.ndarray, " count"],
) -> dict | None:
    """None if too many failed."""
    found = {i: x for i, x in enumerate(answers) if x is not None and np.isfinite(x).all()}
    if len(found) < _LEAST_SOLVED * len(answers):
        return None
    points, solved = list(dataset.test_x), list(found)
    for index, x in found.items():
        points[index] = x.clip(forms[index].lb[: len(x)], forms[index].ub[: len(x)])
    values = evaluated(QP.objective, dataset.test, points)
    return {
        "instances": len(solved),
        "gap": float(np.abs(relative_gap(values, optima))[solved].mean()),
        "violation": float(evaluated(QP.violation, dataset.test, points)[solved].mean()),
    }
