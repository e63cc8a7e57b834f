"""An exact model in a control loop: its latency, its first answer, and updates.

    taskset -c 0 python experiments/one_at_a_time.py MEASURE DATA NAME

MEASURE is latency, start or update, and the rest is as for headline.py.
`start` needs a model that another measure, or headline.py, has left in runs/headline.
"""

import functools
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from judge import Judge, seconds_of, stock_peers
from real import MODELS, TEST, TRAIN, Fields, fitted, instances, take, varies

import qpjax

Make = Callable[[int], Fields]


def percentiles(solve: Callable[[int], Any], limit: float = 2.0) -> np.ndarray:
    """The median, 99th percentile and mean in µs, of four passes or as much as time allows."""
    solve(0)
    times: list[float] = []
    while len(times) < 4 * TEST and sum(times) < limit:
        times.append(seconds_of(lambda: solve(len(times) % TEST)))
    return 1e6 * np.array([*np.percentile(times, [50, 99]), np.mean(times)])


def latency(name: str, make: Make) -> None:
    fields = make(TRAIN + TEST)
    model, test = fitted(name, fields), take(fields, slice(TRAIN, None))
    ones = [take(test, index) for index in range(TEST)]
    changes = [{key: one[key] for key in test if varies(test, key)} for one in ones]
    first = qpjax.QP(**ones[0])
    solved = [model.solve(first.replace(**change)).status == 0 for change in changes]
    print(f"{np.mean(solved):.1%} are solved")
    _, peer, tolerance = Judge(test).best_stock()
    found = {peer: percentiles(stock_peers(test)[peer](tolerance))}
    solver = qpjax.Solver(first, model)
    found["Solver"] = percentiles(lambda index: solver.solve(**changes[index]).x)
    found["qp.replace"] = percentiles(
        lambda index: np.asarray(model.solve(first.replace(**changes[index])).x)
    )
    found["a new QP"] = percentiles(
        lambda index: np.asarray(model.solve(qpjax.QP(**ones[index])).x)
    )
    for label, (median, tail, mean) in found.items():
        print(f"{label}: median {median:,.0f} µs, 99% {tail:,.0f} µs, mean {mean:,.0f} µs")


def start(name: str, make: Make) -> None:
    one = take(make(TRAIN + TEST), -1)
    began = time.perf_counter()
    model = qpjax.load(MODELS / name)
    for call in ("first", "second"):
        solution = model.solve(qpjax.QP(**one))
        print(f"{call} answer: {solution.message}, after {time.perf_counter() - began:.3f} s")


def update(_: str, make: Make) -> None:
    """Fits on the third with the least sum of b_eq, which is a grid's load, then meets the most."""
    fields = make(3 * TRAIN)
    order = np.argsort(fields["b_eq"].sum(axis=1))
    light, heavy = np.sort(order[: TRAIN + TEST]), np.sort(order[-2 * TEST :])
    parts = light[:TRAIN], light[TRAIN:], heavy[:TEST], heavy[TEST:]
    train, usual, log, later = (qpjax.QP(**take(fields, part)) for part in parts)

    def show(label: str, model: qpjax.Model, test: qpjax.QP) -> None:
        found = jax.device_get(model.solve(test))
        times = [seconds_of(lambda: np.asarray(model.solve(test).x)) for _ in range(9)]
        print(
            f"{label}: {1e6 * np.median(times) / TEST:.0f} µs, "
            f"{np.mean(found.retried):.0%} retried, {np.mean(found.iterations):.1f} iterations, "
            f"{np.mean(found.solved):.1%} solved, "
            f"gap at most {np.nanmax(found.gap_bound / abs(found.value)):.0e}"
        )

    model = qpjax.fit(train, progress=False)
    show("light", model, usual)
    show("heavy", model, later)
    began, newer = time.perf_counter(), model.update(log)
    print(f"fit {model.report.seconds:.1f} s, update {time.perf_counter() - began:.2f} s")
    print(f"its first solve {seconds_of(lambda: np.asarray(newer.solve(later).x)):.2f} s")
    show("heavy, updated", newer, later)
    show("light, updated", newer, usual)
    both = qpjax.QP(**take(fields, np.r_[light[:TRAIN], heavy[:TEST]]))
    show("heavy, fitted again", qpjax.fit(both, progress=False), later)


if __name__ == "__main__":
    measures = {f.__name__: f for f in (latency, start, update)}
    if len(sys.argv) != 4 or sys.argv[1] not in measures:
        sys.exit(__doc__)
    measure, data, name = sys.argv[1:]
    measures[measure](name, functools.partial(instances, data, name))
