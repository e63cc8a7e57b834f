"""Timing some stages, or a whole engine, on the validation instances."""

import dataclasses
import functools
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from qpjax import native
from qpjax.learning.exact._engine import DEFAULT_TOL, ExactEngine, model_accuracy
from qpjax.problem import QP, taken

_MOST_CALLS = 7
_ENOUGH_SECONDS = 0.2


class Timing(NamedTuple):
    seconds: float  # For an instance.
    solution: Any  # In NumPy.

    @property
    def verified(self) -> float:
        return float(np.mean(self.solution.status == 0))

    @property
    def iterations(self) -> float:
        return float(np.mean(self.solution.iterations))


@dataclasses.dataclass(frozen=True)
class Validation:
    problems: QP  # Every past instance, in NumPy.
    places: Int[np.ndarray, " batch"]  # With repeats if there are few, so that a batch is timed.

    @functools.cached_property
    def _batch(self) -> QP:
        return taken(self.problems, self.places)

    @functools.cached_property
    def form(self) -> native.Form:
        return native.Form.of(self.problems)

    @property
    def accuracy(self) -> native.Accuracy:
        return model_accuracy(self.problems.c.dtype, DEFAULT_TOL)

    def of_plans(self, plans: Sequence[native.Plan], most: int | None = None) -> Timing:
        batch = self._batch if most is None else taken(self._batch, np.arange(most))
        # The fastest call is the one that other processes disturbed least.
        return timed(lambda: native.call_directly(plans, batch, self.accuracy), min)

    def of_engine(self, engine: ExactEngine, most: int) -> Timing:
        batch = jax.device_put(taken(self.problems, self.places[:most]))
        return timed(lambda: engine.solve(batch, None))


def timed(call: Callable[[], Any], summary: Callable[[list[float]], Any] = np.median) -> Timing:
    """A few calls, after one that plans or compiles."""
    solution = jax.device_get(call())
    times: list[float] = []
    while len(times) < _MOST_CALLS and sum(times) < _ENOUGH_SECONDS:
        began = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - began)
    return Timing(float(summary(times)) / len(solution.status), solution)
