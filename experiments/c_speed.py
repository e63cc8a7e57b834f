"""The exported C, one instance after another, beside `qpjax.Solver` and CVXPYgen's code.

    taskset -c 0 python experiments/c_speed.py WORKLOADS NAME... [--cvxpygen SOLVER...]

WORKLOADS is as for stream_speed.py. All the C is compiled with the same flags, and called through
ctypes, whose overhead counts. A step's time is the median of five passes, and the first is left
out. The error is the worse of the relative gap and the violation. CVXPYgen gets the loosest
tolerance at which nineteen in twenty of its answers are within 1e-6.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import ctypes
import importlib
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from real import TEST, TRAIN, Fields

import qpjax

PASSES, ACCURACY, SHARE = 5, 1e-6, 0.95
PASS_SECONDS = 3  # A slow peer gets fewer instances.
Step = Callable[[int], np.ndarray]


def workloads(name: str) -> Any:
    return importlib.import_module(name)


def one_pass(step: Step) -> tuple[np.ndarray, np.ndarray]:
    """Each step's microseconds, and its x."""
    times, X = [], []
    while len(X) < TEST and sum(times) < PASS_SECONDS:
        began = time.perf_counter()
        x = step(len(X))
        times.append(time.perf_counter() - began)
        X.append(np.array(x))
    return 1e6 * np.array(times), np.array(X)


def errors(X: np.ndarray, test: Fields, best: np.ndarray) -> np.ndarray:
    ones = (slice(index, index + 1) for index in range(len(X)))
    score, take = workloads("score"), workloads("peers").take
    found = [np.max(score.errors(take(test, one), X[one], best[one])) for one in ones]
    return np.nan_to_num(found, nan=np.inf)


def ours(model: qpjax.Model, test: Fields, folder: Path, flags: str) -> dict[str, Callable]:
    model.export(folder)
    began, header = time.perf_counter(), (folder / "solver.h").read_text()
    command = f"cc -std=c99 {flags} -fPIC -shared solver.c -lm -o solver.so"
    subprocess.run(command.split(), cwd=folder, check=True)
    sizes = re.findall(r"([\d,]+) (?:bytes of RAM|for a solution|bytes of constants)", header)
    ram, solution_bytes, constants = (int(size.replace(",", "")) for size in sizes)
    print(
        f"RAM {ram / 1e6:.2f} MB, constants {constants / 1e6:.2f} MB, "
        f"solver.c {(folder / 'solver.c').stat().st_size / 1e6:.1f} MB, "
        f"compiled in {time.perf_counter() - began:.0f} s"
    )
    library = ctypes.CDLL(str(folder / "solver.so"))
    library.qpjax_solve.argtypes = [ctypes.c_void_p] * 2
    library.qpjax_solve_next.argtypes = [ctypes.c_void_p] * 3

    arrays, build = workloads("score").split(test)
    changes = [dict(zip(arrays, rows, strict=True)) for rows in zip(*arrays.values(), strict=True)]
    named = {name.upper(): array.reshape(len(changes), -1) for name, array in arrays.items()}
    data = np.hstack([named[name] for name in re.findall(r"#define QPJAX_(\w+)_START", header)])
    rows = [row.ctypes.data_as(ctypes.c_void_p) for row in np.ascontiguousarray(data, float)]
    workspace, solution = (ctypes.create_string_buffer(size) for size in (ram, solution_bytes))
    x = np.frombuffer(solution, count=model.n)  # A solution begins with it.

    def alone(index: int) -> np.ndarray:
        library.qpjax_solve(rows[index], solution)
        return x

    def following(index: int) -> np.ndarray:
        library.qpjax_solve_next(workspace, rows[index], solution)
        return x

    def new_stream() -> Step:
        ctypes.memset(solution, 0, solution_bytes)
        return following

    def new_solver() -> Step:
        solver = qpjax.Solver(build(changes[0]), model=model)
        return lambda index: solver.solve(**changes[index]).x

    return {"qpjax_solve_next": new_stream, "qpjax_solve": lambda: alone, "Solver": new_solver}


def generated(
    solvers: list[str], test: Fields, best: np.ndarray, folder: Path, flags: str
) -> Iterator[tuple[str, Callable]]:
    from generated_peer import Family

    peers = workloads("peers")
    family = Family([peers.filled(peers.take(test, index)) for index in range(len(best))])
    rows = [row.ctypes.data_as(ctypes.c_void_p) for row in family.data]
    x = np.zeros(family.n)
    for solver in solvers:
        library = family.compiled(solver, folder, flags)

        def step(index: int, library: Any = library, address: int = x.ctypes.data) -> np.ndarray:
            library.step(rows[index], address)
            return x

        for tolerance in 10.0 ** -np.arange(4, 12):
            library.set_tolerance(tolerance)
            if np.mean(errors(one_pass(step)[1], test, best) <= ACCURACY) >= SHARE:
                break
        yield f"CVXPYgen, {solver} at {tolerance:.0e}", lambda step=step: step


def report(name: str, arguments: argparse.Namespace, folder: Path) -> None:
    score, peers = workloads("score"), workloads("peers")
    fields, solutions = score.references((score.STREAMS | score.WORKLOADS)[name](TRAIN + TEST))
    arrays, build = score.split(peers.take(fields, slice(-TEST)))
    test, best = peers.take(fields, slice(-TEST, None)), solutions[-TEST:]
    model = qpjax.fit(build(arrays), progress=False)

    print(name, end=": ")
    contenders = ours(model, test, folder / "ours", arguments.flags)
    if arguments.cvxpygen:
        kept = arguments.keep.resolve() / name if arguments.keep else folder
        contenders.update(generated(arguments.cvxpygen, test, best, kept, arguments.flags))
    # They take turns, since a machine's speed drifts.
    passes = [{k: one_pass(begin()) for k, begin in contenders.items()} for _ in range(PASSES)]
    for label in contenders:
        count = min(len(each[label][0]) for each in passes)
        times = np.median([each[label][0][1:count] for each in passes], axis=0)
        worst = errors(passes[-1][label][1], test, best).max()
        figures = f"mean {times.mean():,.1f} µs, slowest {times.max():,.0f}"
        print(f"  {label}: {figures}, worst error {worst:.0e}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("workloads", type=Path, metavar="WORKLOADS")
    parser.add_argument("names", nargs="+", metavar="NAME")
    parser.add_argument("--cvxpygen", nargs="+", choices=("OSQP", "ECOS", "QOCOGEN"))
    parser.add_argument("--keep", type=Path, help="a folder that keeps CVXPYgen's code for reuse")
    parser.add_argument("--flags", default="-O3 -march=native", help="default: %(default)s")
    arguments = parser.parse_args()
    if not (arguments.workloads / "streams.py").exists():
        parser.error(f"{arguments.workloads} has no streams.py")
    sys.path.insert(0, str(arguments.workloads))
    known = workloads("score").STREAMS | workloads("score").WORKLOADS
    if unknown := set(arguments.names) - set(known):
        parser.error(f"{', '.join(sorted(unknown))} is not one of {', '.join(known)}")
    for name in arguments.names:
        with tempfile.TemporaryDirectory() as folder:
            report(name, arguments, Path(folder))


if __name__ == "__main__":
    main()
