"""Timing a peer, and judging answers against PIQP's, or for an LP against HiGHS's."""

import functools
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import by_hand
import numpy as np
from real import Fields, count_of, filled, take

import qpjax
from qpjax.problem import SparseForms
from qpjax.runs.peers import ESTABLISHED, FIRST_ORDER, NAMES, SolveOne, established

# From a tolerance to a solver that is ready, by name.
Peers = Mapping[str, Callable[[float], SolveOne]]

# A peer counts if it is this close, in gap and in violation, on this share of the instances.
ACCURACY, SHARE = 1e-5, 0.95
_TOLERANCES = [10.0**-power for power in range(2, 10)]
_STEPS = [round(10 * 1.25**power) for power in range(25)]
_REFERENCE_SECONDS, _PASS_SECONDS, _PASSES = 4.0, 0.3, 3


class Timed(NamedTuple):
    seconds: float  # For an instance.
    name: str
    setting: float  # A tolerance, or a number of steps.


def stock_peers(fields: Fields) -> Peers:
    forms = list(SparseForms(qpjax.QP(**fields)))
    return {NAMES[name]: ready for name in ESTABLISHED if (ready := established(name, forms))}


def reference(fields: Fields) -> SolveOne:
    return stock_peers(fields)["HiGHS" if fields["Q"] is None else "PIQP"](1e-10)


def _specialists(family: str, test: Fields) -> Peers:
    return {
        "coding": {"NNLS": lambda _: by_hand.with_nnls(test)},
        "svm": {"libsvm": functools.partial(by_hand.with_libsvm, test)},
    }.get(family, {})


def seconds_of(call: Callable[[], Any]) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def _answers(solve: SolveOne, indices: Iterable[int], seconds: float) -> tuple[list, float]:
    """As many as fit in the time, and the time of each."""
    found, began = [], time.perf_counter()
    for index in indices:
        found.append(solve(index))
        if time.perf_counter() - began > seconds:
            break
    return found, (time.perf_counter() - began) / len(found)


class Judge:
    """Of the first test instances: as many as the reference solves in a few seconds."""

    def __init__(self, test: Fields) -> None:
        self.test = test
        found, _ = _answers(reference(test), range(count_of(test)), _REFERENCE_SECONDS)
        self.optima = self._values(self._stacked(found, test))
        self._scale = np.maximum(abs(self.optima), 1e-3 * np.nanmedian(abs(self.optima)))

    @staticmethod
    def _stacked(found: list, fields: Fields) -> np.ndarray:
        failure = np.full(np.shape(fields["c"])[-1], np.nan)
        return np.array([failure if x is None else x for x in found])

    def _values(self, X: np.ndarray) -> np.ndarray:
        ones = (filled(take(self.test, index)) for index in range(len(X)))
        pairs = zip(ones, X, strict=True)
        return np.array([x @ (p["Q"] @ x) / 2 + p["c"] @ x + p["offset"] for p, x in pairs])

    def gaps(self, X: np.ndarray) -> np.ndarray:
        """In either direction, and infinite for a failure, wherever the optimum is known."""
        count = min(len(X), len(self.optima))
        gaps = abs(self._values(X[:count]) - self.optima[:count]) / self._scale[:count]
        return np.nan_to_num(gaps, nan=np.inf, posinf=np.inf)[np.isfinite(self.optima[:count])]

    def violations(self, X: np.ndarray) -> np.ndarray:
        return by_hand.violations(take(self.test, slice(len(X))), X)

    def _is_accurate(self, X: np.ndarray) -> bool:
        return all(np.mean(e <= ACCURACY) >= SHARE for e in (self.gaps(X), self.violations(X)))

    def _fastest(self, peers: Peers, fields: Fields, back: Callable = lambda X: X) -> Timed | None:
        """Each at its loosest accurate tolerance: the median of passes over new instances."""
        count, best = count_of(fields), None
        for name, ready in peers.items():
            for tolerance in _TOLERANCES:
                solve = ready(tolerance)
                found, times = [solve(0)], []
                for left in range(_PASSES, 0, -1):
                    indices = range(len(found), len(found) + (count - len(found)) // left)
                    more, seconds = _answers(solve, indices, _PASS_SECONDS)
                    found, times = found + more, [*times, seconds]
                seconds = float(np.median(times))
                if best and seconds > 1.5 * best.seconds:  # A tighter tolerance would be no faster.
                    break
                if self._is_accurate(back(self._stacked(found, fields))):
                    best = min(filter(None, [best, Timed(seconds, name, tolerance)]))
                    break
        return best

    def best_stock(self) -> Timed:
        best = self._fastest(stock_peers(self.test), self.test)
        assert best is not None
        return best

    def best_by_hand(self, family: str, past: Fields, X: np.ndarray) -> Timed | None:
        """Reducing the batch, mapping it back and checking it count towards the time."""
        found = [self._fastest(_specialists(family, self.test), self.test)]
        for label, reduce in by_hand.reductions(past, X).items():
            small, back = reduce(self.test)
            blank = np.zeros((count_of(self.test), np.shape(small["c"])[-1]))

            def around(reduce: by_hand.Reduction = reduce, Y: np.ndarray = blank) -> None:
                self.violations(reduce(self.test)[1](Y))

            extra = float(np.median([seconds_of(around) for _ in range(_PASSES)])) / len(blank)
            if best := self._fastest(stock_peers(small), small, back):
                found.append(Timed(best.seconds + extra, f"{best.name}, {label}", best.setting))
        return min(filter(None, found), default=None)

    def best_first_order(self, within: float) -> Timed | None:
        """With the fewest accurate steps, if an instance then takes at most `within` seconds."""
        found, count = [], count_of(self.test)
        for name, make in FIRST_ORDER.items():
            if (solve := make(qpjax.QP(**self.test))) is None:
                continue
            solve(1)
            for steps in _STEPS:
                began = time.perf_counter()
                X = solve(steps)
                if (seconds := (time.perf_counter() - began) / count) > within:
                    break
                if self._is_accurate(X):
                    again = [seconds_of(functools.partial(solve, steps)) / count for _ in range(2)]
                    found.append(Timed(float(np.median([seconds, *again])), NAMES[name], steps))
                    break
        return min(found, default=None)
