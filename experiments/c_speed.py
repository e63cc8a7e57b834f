"""The exported C solver, one instance at a time, beside the fastest established solver.

    taskset -c 0 python experiments/c_speed.py DATA NAME...

The arguments are as for headline.py, whose models it shares. The C is compiled by `cc -O2`, and
called through ctypes, whose overhead counts.
"""

import ctypes
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from judge import Judge
from real import TRAIN, fitted, instances, take, varies

import qpjax

PASSES = 5
VECTORS = ("c", "b", "b_eq", "lb", "ub", "offset")
HEADINGS = (
    "family, proven, gap, violation, mean µs, median, 99th percentile, "
    "best peer, speed-up, solver.c MB, compile s"
)


def compiled(model: qpjax.Model, folder: Path) -> tuple[Any, float]:
    """`qpjax_solve`, and the seconds that it took to compile."""
    model.export(folder)
    began = time.perf_counter()
    command = "cc -std=c99 -O2 -fPIC -shared solver.c -lm -o solver.so"
    subprocess.run(command.split(), cwd=folder, check=True)
    solve = ctypes.CDLL(str(folder / "solver.so")).qpjax_solve
    solve.argtypes = ctypes.c_void_p, ctypes.c_void_p
    return solve, time.perf_counter() - began


def one_pass(solve: Any, data: np.ndarray, X: np.ndarray) -> tuple[list[int], list[float]]:
    """Each instance's status and microseconds."""
    statuses, times = [], []
    for row, x in zip(data, X, strict=True):
        addresses, began = (row.ctypes.data, x.ctypes.data), time.perf_counter()
        statuses.append(solve(*addresses))
        times.append(1e6 * (time.perf_counter() - began))
    return statuses, times


def measured(folder: str, name: str, scratch: Path) -> list[str]:
    fields = instances(folder, name)
    model, test = fitted(name, fields), take(fields, slice(TRAIN, None))
    data = np.column_stack([test[key] for key in VECTORS if varies(test, key)])
    data, X = np.ascontiguousarray(data, float), np.zeros((len(data), model.n))

    solve, compile_seconds = compiled(model, scratch)
    passes = [one_pass(solve, data, X) for _ in range(PASSES)]
    proven, judge = np.flatnonzero(np.equal(passes[-1][0], 0)), Judge(test)
    times = np.median([times for _, times in passes], axis=0)
    errors = judge.gaps(X).max(), judge.violations(X).max()
    peer_seconds, peer, _ = judge.best_stock()
    return [
        name,
        f"{len(proven)} of {len(X)}",
        *(f"{error:.0e}" for error in errors),
        *(f"{value:.0f}" for value in (times.mean(), *np.percentile(times, [50, 99]))),
        peer,
        f"{1e6 * peer_seconds / times.mean():.0f}",
        f"{(scratch / 'solver.c').stat().st_size / 1e6:.1f}",
        f"{compile_seconds:.1f}",
    ]


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    print(HEADINGS)
    for name in sys.argv[2:]:
        with tempfile.TemporaryDirectory() as scratch:
            row = measured(sys.argv[1], name, Path(scratch))
        print(", ".join(row), flush=True)
