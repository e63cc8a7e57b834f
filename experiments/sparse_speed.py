"""`qpjax.solve` and its gradient beside a PIQP that is set up once, on batches of 64.

    taskset -c 0 python experiments/sparse_speed.py DATA [NAME...]

The arguments are as for headline.py. PIQP's tolerance is 1e-8, as is that of `qpjax.solve`.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from judge import stock_peers
from real import CASES, Fields, instances

import qpjax

BATCH = 64


def milliseconds(*calls: Callable[[], Any]) -> np.ndarray:
    """For an instance. The calls take turns, up to nine times in three seconds."""
    rounds: list[list[float]] = []
    while len(rounds) < 9 and np.sum(rounds) < 3:
        rounds.append([])
        for call in calls:
            began = time.perf_counter()
            jax.block_until_ready(call())
            rounds[-1].append(time.perf_counter() - began)
    return 1e3 * np.median(rounds, axis=0) / BATCH


def row(fields: Fields) -> str:
    qp = qpjax.QP(**fields)
    peer, solution = stock_peers(fields)["PIQP"](1e-8), qpjax.solve(qp)
    gradient = jax.jit(jax.grad(lambda c, qp: (qpjax.solve(qp.replace(c=c)).x ** 2).sum()))
    gradient, answers = gradient.lower(qp.c, qp).compile(), []
    ours, both, theirs = milliseconds(
        lambda: qpjax.solve(qp),
        lambda: gradient(qp.c, qp),
        lambda: answers.append([peer(index) for index in range(BATCH)]),
    )
    known = np.flatnonzero([x is not None for x in answers[0]])
    optima = qp[known].objective(np.array([answers[0][index] for index in known]))
    error = np.max(np.abs(solution.value[known] / optima - 1))
    return f"{ours:.3g} | {ours / theirs:.2f} | {both:.3g} | {error:.0e}"


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    print("| family | qpjax, ms | ÷ PIQP's time | solve and gradient, ms | worst difference |")
    for name in sys.argv[2:] or CASES:
        print(f"| {name} | {row(instances(sys.argv[1], name, BATCH))} |", flush=True)
