"""Streams beside PIQP and untrained, how their time scales, and what fitting and loading cost.

    python experiments/stream_speed.py WORKLOADS [NAME...] [--parts PART...]

WORKLOADS is the folder of streams.py, workloads.py, peers.py and score.py. It needs Linux.
Everything runs on the first core that is allowed, but for the columns that say two. Times are the
median of five, for an instance, from NumPy. Untrained, a model has none of its own stages: it runs
those of `qpjax.solve`, to its own tolerance.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import dataclasses
import functools
import importlib
import multiprocessing
import re
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from real import TEST, TRAIN, Fields

import qpjax
from qpjax.learning.exact import ExactEngine

NAMES = "racing", "trot", "trot-condensed", "factor", "arbitrage", "swarm", "battery", "rebalance"
# The argument, and the shorter length. Racing is usually 30, but cannot be generated at 300.
HORIZONS = {
    "racing": ("horizon", 20),
    "trot": ("horizon", 10),
    "arbitrage": ("hours", 168),
    "battery": ("hours", 168),
}
REPEATS, LARGE_BATCH = 5, 4096
FEW_TRAIN, FEW_TEST = 128, 64  # Long horizons are slow to generate.
CORES = sorted(os.sched_getaffinity(0))

Row = dict[str, str]
Solve = Callable[[qpjax.QP], qpjax.Solution]


def take(fields: Fields, index: Any) -> Fields:
    return importlib.import_module("peers").take(fields, index)


def builder(fields: Fields) -> Callable[[], qpjax.QP]:
    """From the arrays that a user would hold."""
    arrays, build = importlib.import_module("score").split(fields)
    return functools.partial(build, arrays)


@dataclasses.dataclass
class Stream:
    name: str
    generate: Callable[..., Fields]
    trained: int
    tested: int

    def __post_init__(self) -> None:
        fields = self.generate(self.trained + self.tested)
        self.train = take(fields, slice(self.trained))
        self.test = take(fields, slice(self.trained, None))

    @functools.cached_property
    def model(self) -> qpjax.Model:
        return qpjax.fit(builder(self.train)(), progress=False)

    def tiled(self, size: int) -> Callable[[], qpjax.QP]:
        return builder(take(self.test, np.arange(size) % self.tested))


def median_seconds(call: Callable[[], Any]) -> tuple[float, Any]:
    """With the last result."""
    times = []
    for _ in range(REPEATS):
        began = time.perf_counter()
        result = jax.block_until_ready(call())
        times.append(time.perf_counter() - began)
    return float(np.median(times)), result


def timed(solve: Solve, build: Callable[[], qpjax.QP]) -> tuple[float, float]:
    """Microseconds for an instance, and the share that is solved."""
    seconds, solution = median_seconds(lambda: solve(build()))
    return 1e6 * seconds / len(solution.x), float(np.mean(solution.solved))


def speed(stream: Stream) -> Row:
    peers, test, model = importlib.import_module("peers"), stream.test, stream.model
    peer, build = peers.with_piqp(test, sparse=peers.is_sparse(test)), builder(test)
    seconds, _ = median_seconds(lambda: [peer(index) is None for index in range(stream.tested)])
    piqp = 1e6 * seconds / stream.tested
    bare = ExactEngine(model._engine.planner, (), model._engine.solvers)
    solves = qpjax.solve, dataclasses.replace(model, _engine=bare).solve, model.solve
    (plain, untrained, fitted), solved = zip(*(timed(each, build) for each in solves), strict=True)
    return {
        "PIQP, µs": f"{piqp:,.0f}",
        "qpjax.solve, µs": f"{plain:,.1f}",
        "times PIQP": f"{piqp / plain:.1f}",
        "untrained, µs": f"{untrained:,.1f}",
        "fitted, µs": f"{fitted:,.1f}",
        "times untrained": f"{untrained / fitted:.1f}",
        "solved by each": ", ".join(f"{share:.1%}" for share in solved),
    }


def cores(stream: Stream) -> Row:
    """Building the `QP` uses one core, so the solve is also timed alone."""
    build, solve, times = stream.tiled(LARGE_BATCH), stream.model.solve, []
    built = jax.block_until_ready(build())
    for allowed in (CORES[:2], CORES[:1]):
        os.sched_setaffinity(0, allowed)
        times.append((timed(solve, build)[0], timed(solve, lambda: built)[0]))
    (two, two_alone), (one, one_alone) = times
    return {
        f"{LARGE_BATCH:,} on one core, µs": f"{one:,.1f}",
        "on two, µs": f"{two:,.1f}",
        "speed-up": f"{one / two:.2f}",
        "of the solve alone": f"{one_alone / two_alone:.2f}",
    }


def batch(stream: Stream) -> Row:
    sizes = stream.tested, 10 * stream.tested
    small, large = (timed(stream.model.solve, stream.tiled(size))[0] for size in sizes)
    return {
        f"batch of {sizes[0]:,}, µs": f"{small:,.1f}",
        f"of {sizes[1]:,}, µs": f"{large:,.1f}",
        "ratio": f"{large / small:.2f}",
    }


def horizon(stream: Stream) -> Row:
    """Both horizons are fitted on few instances, and tested on few that are repeated."""
    if stream.name not in HORIZONS:
        return {}
    (key, shorter), found = HORIZONS[stream.name], []
    for length in (shorter, 10 * shorter):
        generate = functools.partial(stream.generate, **{key: length})
        few = Stream(stream.name, generate, FEW_TRAIN, FEW_TEST)
        found += [timed(solve, few.tiled(TEST)) for solve in (few.model.solve, qpjax.solve)]
    (short, plain_short, long, plain_long), solved = zip(*found, strict=True)
    return {
        "horizon": f"{shorter}",
        "fitted, µs": f"{short:,.1f}",
        "at ten times, µs": f"{long:,.1f}",
        "ratio": f"{long / short:.1f}",
        "qpjax.solve's ratio": f"{plain_long / plain_short:.1f}",
        "least solved": f"{min(solved):.1%}",
    }


def fit_and_save(train: Fields, path: Path) -> Row:
    qp, began = builder(train)(), time.perf_counter()
    model = qpjax.fit(qp, progress=False)
    seconds = time.perf_counter() - began
    # `getrusage` would count the parent's peak too.
    (peak,) = re.findall(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
    model.save(path)
    return {"fit, s": f"{seconds:.1f}", "peak memory, GiB": f"{int(peak) / 2**20:.2f}"}


def load_and_solve(test: Fields, path: Path) -> Row:
    qp, load = jax.block_until_ready(builder(test)()), qpjax.load
    began = time.perf_counter()
    model = load(path)
    loaded = time.perf_counter()
    jax.block_until_ready(model.solve(qp))
    first = time.perf_counter() - loaded
    return {"load, s": f"{loaded - began:.3f}", "first solve of the batch, s": f"{first:.3f}"}


def start(stream: Stream) -> Row:
    """Each half has a new process. The other parts then use the model that this one fitted."""
    row: Row = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model")
        for half, fields in ((fit_and_save, stream.train), (load_and_solve, stream.test)):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                row |= pool.submit(half, fields, path).result()
        stream.model = qpjax.load(path)
    return row


def main() -> None:
    parts = {part.__name__: part for part in (start, speed, cores, batch, horizon)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("workloads", type=Path, metavar="WORKLOADS")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--train", type=int, default=TRAIN, help="instances to fit on")
    arguments = parser.parse_args()
    if not (arguments.workloads / "streams.py").exists():
        parser.error(f"{arguments.workloads} has no streams.py")
    sys.path.insert(0, str(arguments.workloads))
    score = importlib.import_module("score")
    generators = score.STREAMS | score.WORKLOADS
    if unknown := set(arguments.names) - set(generators):
        parser.error(f"{', '.join(sorted(unknown))} is not one of {', '.join(generators)}")
    tables: dict[str, list[Row]] = {part: [] for part in parts if part in arguments.parts}
    if len(CORES) < 2 and tables.pop("cores", None) is not None:
        print("Only one core is allowed, so two are not timed.", file=sys.stderr)

    os.sched_setaffinity(0, CORES[:1])
    for name in arguments.names or NAMES:
        print(f"Timing {name}", file=sys.stderr)
        stream = Stream(name, generators[name], arguments.train, TEST)
        for part, rows in tables.items():
            if row := parts[part](stream):
                rows.append({"family": name} | row)
    for rows in filter(None, tables.values()):
        for line in (rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)):
            print(f"| {' | '.join(line)} |")
        print()


if __name__ == "__main__":
    main()
