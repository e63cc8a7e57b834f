"""Timing a stage, or a whole engine, on the validation instances."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from qpjax import faces
from qpjax.learning.exact._chunks import cutter, goes_whole, in_chunks
from qpjax.learning.exact._engine import DEFAULT_TOL, ExactEngine
from qpjax.problem import QP, Solution, map_leaves, taken

_MOST_CALLS = 9
_ENOUGH_SECONDS = 0.4


class Timing(NamedTuple):
    seconds: float  # For an instance.
    solution: Solution  # In NumPy.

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
    def with_shared_on_device(self) -> QP:
        return map_leaves(lambda leaf, own: leaf if own else jax.device_put(leaf), self.problems)

    @functools.cached_property
    def _batch(self) -> QP:
        return jax.device_put(taken(self.with_shared_on_device, self.places))

    @property
    def tol(self) -> Any:
        return np.asarray(DEFAULT_TOL, self.problems.c.dtype)

    def of_stage(self, stage: Any) -> Timing:
        def run(part: QP) -> Solution:
            return faces.run_stage(stage, part, None, self.tol)

        batch = self._batch
        return timed(lambda: run(batch) if goes_whole(batch.batch_size) else in_chunks(run, batch))

    def of_engine(self, engine: ExactEngine, most: int | None = None) -> Timing:
        batch = cutter(self._batch)(slice(most))
        return timed(lambda: engine.solve(batch, None))


def timed(call: Callable[[], Solution]) -> Timing:
    """The median of a few calls, after one that compiles."""
    solution = jax.device_get(call())
    times: list[float] = []
    while len(times) < _MOST_CALLS and sum(times) < _ENOUGH_SECONDS:
        began = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - began)
    return Timing(float(np.median(times)) / len(solution.status), solution)
