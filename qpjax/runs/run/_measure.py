"""The quality and the time of one way of solving the test instances."""

import dataclasses
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from qpjax.learning import relative_gap
from qpjax.problem import QP, Status
from qpjax.runs.data import Dataset, Peer, Points, Problems, as_points, size

_LONG_PASS_SECONDS = 2.0


@dataclasses.dataclass(frozen=True, kw_only=True)
class Measurement:
    """Quality is over the solved instances, and None if there are none. Times are in seconds."""

    method: str
    solved_share: float
    gap: float | None = None
    worst_gap: float | None = None
    ratio: float | None = None
    violation: float | None = None
    gaps: tuple[float, ...] = ()
    seconds_per_instance: float
    compile_seconds: float
    # The rest is for fitted models.
    k: int | None = None
    dimension: int | None = None  # Less than k if the family has fewer directions.
    fallback_share: float | None = None
    speed_up: float | None = None
    fair_speed_up: float | None = None  # Over `fair_peer`, which stops at this model's gap.
    fair_peer: str | None = None
    fit_seconds: float | None = None
    break_even_solves: int | None = None


def measure(method: str, solve: Callable[[], Any], dataset: Dataset, repeats: int) -> Measurement:
    """The first call compiles `solve` and gives the answers. Up to `repeats` more are timed."""
    answer, first = _timed(solve)
    # A solver outside JAX compiles nothing, so its first pass counts if it is long.
    is_enough = isinstance(answer, Points) and first > _LONG_PASS_SECONDS
    typical = first if is_enough else statistics.median(_passes(solve, repeats))
    points = as_points(answer)
    return Measurement(
        method=method,
        seconds_per_instance=typical / size(dataset.test),
        compile_seconds=max(first - typical, 0.0),
        fallback_share=None if isinstance(answer, Points) else _fallback_share(answer),
        **_quality(points, dataset),
    )


def origin_gap(dataset: Dataset) -> float | None:
    """How far from optimal the origin is. The larger this is, the more a ratio flatters."""
    if dataset.origin is None:
        return None
    return float(np.mean(np.asarray(relative_gap(_origin_values(dataset), _optima(dataset)))))


def _passes(solve: Callable[[], Any], repeats: int) -> Iterator[float]:
    """A long pass is steady enough without repeats."""
    for _ in range(repeats):
        yield (seconds := _timed(solve)[1])
        if seconds > _LONG_PASS_SECONDS:
            return


def _timed(solve: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    answer = solve()
    if not isinstance(answer, Points):
        jax.block_until_ready(answer)
    return answer, solve.seconds if isinstance(solve, Peer) else time.perf_counter() - start


def _fallback_share(answer: Any) -> float:
    solutions = answer if isinstance(answer, list) else [answer]
    return float(np.mean([np.asarray(solution.fell_back) for solution in solutions]))


def _quality(points: Points, dataset: Dataset) -> dict[str, Any]:
    """Everything is computed afresh from x, so that no solver grades itself."""
    solved = points.status == Status.SOLVED
    if not solved.any():
        return {"solved_share": 0.0}
    values, optima = evaluated(QP.objective, dataset.test, points.x), _optima(dataset)
    gaps = np.asarray(relative_gap(values, optima))[solved]
    quality = {
        "solved_share": float(solved.mean()),
        "gap": float(gaps.mean()),
        "worst_gap": float(gaps.max()),
        "gaps": tuple(gaps.tolist()),
        "violation": float(evaluated(QP.violation, dataset.test, points.x)[solved].max()),
    }
    if dataset.origin is not None:
        start = _origin_values(dataset)
        # Where the origin is optimal already, there is nothing to gain and the ratio is 1.
        ratios = np.divide(
            start - values, start - optima, out=np.ones_like(start), where=start > optima
        )
        quality["ratio"] = float(ratios[solved].mean())
    return quality


def _optima(dataset: Dataset) -> Float[np.ndarray, " count"]:
    return evaluated(QP.objective, dataset.test, dataset.test_x)


def _origin_values(dataset: Dataset) -> Float[np.ndarray, " count"]:
    return evaluated(QP.objective, dataset.test, [dataset.origin] * size(dataset.test))


def evaluated(
    function: Callable[[QP, Any], Any], instances: Problems, x: Sequence[Any]
) -> Float[np.ndarray, " count"]:
    if isinstance(instances, list):
        return np.array([function(qp, point) for qp, point in zip(instances, x, strict=True)])
    return np.asarray(function(instances, np.stack(x)))
