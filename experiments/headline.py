"""The headline table: exact answers beside established solvers, and the same pipeline untrained.

    python experiments/headline.py DATA [NAME...] [--picture FILE]

Each model is fitted on every core, and everything is then timed on one core by a new process.
runs/headline keeps each family's model, and its figures as NAME.json. Whatever is there already is
not made again.
"""

import argparse
import dataclasses
import json
import math
import multiprocessing
import os
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from judge import Judge, reference, seconds_of
from real import CASES, MODELS, TEST, TRAIN, Fields, count_of, fitted, instances, source_of, take

import qpjax
from qpjax import faces
from qpjax._atomic import atomic_file
from qpjax.learning.exact import ExactEngine
from qpjax.runs.plots import look, panels, save, shared_legend

# Steps that stop on their own residual get as many as they need.
_UNLIMITED_STEPS = 5000
_RIVALS = {
    "stock": "best stock peer",
    "by hand": "reduced by hand, or a specialist",
    "first order": "untrained first-order method",
    "untrained": "qpjax untrained",
}


def fit(data: Path, name: str) -> None:
    fitted(name, instances(data, name))


def untrained(engine: ExactEngine, train: qpjax.QP) -> ExactEngine:
    """Every instance starts from the reference face, with plain step sizes and every constraint.

    With no dictionary, the stages are those of `qpjax.solve`.
    """
    learned, planner = engine.blueprints[0], engine.planner
    if not isinstance(learned, faces.Blueprint):
        return ExactEngine(planner, (), engine.solvers)
    solution = jax.device_get(engine.solve(train, None))
    multipliers = engine.structure.constraints.multipliers_of(solution)
    seen = faces.Observations.of(engine.structure, jax.device_get(train), solution.x, multipliers)
    plain = faces.sizing.untrained(seen)
    assert plain is not None
    if learned.step_sizes is not None:
        log_units = plain.natural_units(planner.dictionary(plain))
        plain = plain.replace(
            step_sizes=faces.StepSizes.plain(jax.numpy.asarray(log_units)),
            most_steps=learned.most_steps if learned.capacity else _UNLIMITED_STEPS,
            enough=learned.enough,
            capacity=plain.capacity if learned.capacity else 0,
        )
    return ExactEngine(planner, (plain,), engine.solvers)


def timed(model: qpjax.Model, test: Fields, other: Fields) -> float:
    """From NumPy to the proven answers. Another batch goes first, so that nothing carries over."""

    def solve(fields: Fields) -> qpjax.Solution:
        return jax.block_until_ready(model.solve(qpjax.QP(**fields)))

    times: list[float] = []
    while len(times) < 3 or (len(times) < 9 and sum(times) < 0.5):
        solve(other)
        times.append(seconds_of(lambda: solve(test)))
    return float(np.median(times)) / count_of(test)


def measure(data: Path, name: str) -> dict[str, Any]:
    fields, model = instances(data, name), qpjax.load(MODELS / name)
    unseen = take(fields, slice(TRAIN, None))
    first = seconds_of(lambda: jax.block_until_ready(model.solve(qpjax.QP(**unseen))))
    everything = jax.device_get(model.solve(qpjax.QP(**fields)))
    past, peer = np.flatnonzero(everything.solved[:TRAIN]), reference(unseen)
    # A test instance is left out only if the reference cannot solve it either.
    kept = [i for i in range(TEST) if everything.solved[TRAIN + i] or peer(i) is not None]
    train, test = take(fields, past), take(unseen, kept)
    other, judge = take(train, slice(len(kept))), Judge(test)
    solution = jax.device_get(model.solve(qpjax.QP(**test)))
    ours, stock = timed(model, test, other), judge.best_stock()
    engine = untrained(model._engine, qpjax.QP(**train))
    plain = timed(dataclasses.replace(model, _engine=engine), test, other), ""
    mean = np.tile(everything.x[past].mean(axis=0), (len(kept), 1))
    return {
        "n": model.n,
        "qpjax": ours,
        "stock": stock,
        "by hand": judge.best_by_hand(name, train, everything.x[past]),
        "first order": judge.best_first_order(within=stock.seconds),
        "untrained": plain,
        "gap": float(judge.gaps(solution.x).max()),
        "violation": float(judge.violations(solution.x).max()),
        "proven": float(np.mean(solution.solved & np.isfinite(solution.gap_bound))),
        "fell back": float(np.mean(solution.fell_back)),
        "tested": [len(kept), len(judge.optima)],
        "mean": [float(judge.gaps(mean).mean()), float(judge.violations(mean).max())],
        "fit": model.report.seconds,
        "first solve": first,
    }


def speed_cells(found: dict[str, Any]) -> dict[str, str]:
    def beside(seconds: float, name: str) -> str:
        ratio = seconds / found["qpjax"]
        return f"{name} {1e6 * seconds:,.0f} ({ratio:.{1 if ratio < 10 else 0}f}×)".strip()

    return {
        "n": f"{found['n']:,}",
        "qpjax, µs": f"{1e6 * found['qpjax']:,.0f}",
        **{
            heading: beside(*found[key][:2]) if found[key] else ""
            for key, heading in _RIVALS.items()
        },
    }


def quality_cells(found: dict[str, Any]) -> dict[str, str]:
    saving, cost = found["stock"][0] - found["qpjax"], found["fit"] + found["first solve"]
    return {
        "tested (gap checked)": "{} ({})".format(*found["tested"]),
        "worst gap": f"{found['gap']:.0e}",
        "worst violation": f"{found['violation']:.0e}",
        "finite bound": f"{found['proven']:.1%}",
        "fell back": f"{found['fell back']:.1%}",
        "the mean solution's gap (violation)": "{:.2%} ({:.0e})".format(*found["mean"]),
        "fit, s": f"{found['fit']:.0f}",
        "first solve, s": f"{found['first solve']:.2f}",
        "solves to break even": f"{math.ceil(cost / saving):,}" if saving > 0 else "never",
    }


def draw(results: dict[str, dict[str, Any]], picture: Path) -> None:
    figure, (panel,) = panels(1)
    figure.set_size_inches(7.5, 1.4 + 0.32 * len(results))
    labels = "qpjax", *_RIVALS.values()
    rows = [[r["qpjax"], *((r[key] or [None])[0] for key in _RIVALS)] for r in results.values()]
    for index, times in enumerate(1e6 * np.array(rows, float).T):
        style = look(index).keywords() | {"linestyle": "none", "markeredgewidth": 1.5}
        style |= {} if index else {"markerfacecolor": look(index).colour}
        panel.plot(times, list(results), label=labels[index], **style)
    panel.set(xscale="log", xlabel="µs for an exact answer, on one core")
    panel.invert_yaxis()
    shared_legend(figure)
    save(figure, picture.with_suffix(""), [picture.suffix[1:] or "png"])


def in_a_new_process(function: Callable[..., Any], cores: set[int], *arguments: Any) -> Any:
    os.sched_setaffinity(0, cores)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path, metavar="DATA", help="see docs/families.md")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(CASES))
    parser.add_argument("--picture", type=Path, default=MODELS / "headline.png", metavar="FILE")
    arguments = parser.parse_args()
    data, names = arguments.data, arguments.names or list(CASES)
    for name in names:
        source_of(data, name)
    cores, results = os.sched_getaffinity(0), {}
    for name in names:
        record = MODELS / f"{name}.json"
        if not record.exists():
            if not (MODELS / name).exists():
                print(f"Fitting {name}", file=sys.stderr)
                in_a_new_process(fit, cores, data, name)
            print(f"Timing {name}", file=sys.stderr)
            found = in_a_new_process(measure, {min(cores)}, data, name)
            with atomic_file(record, overwrite=False) as temporary:
                temporary.write_text(json.dumps(found))
        results[name] = json.loads(record.read_text())
    for cells in (speed_cells, quality_cells):
        rows = [{"family": name, **cells(found)} for name, found in results.items()]
        for line in (rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)):
            print(f"| {' | '.join(line)} |")
        print()
    draw(results, arguments.picture)


if __name__ == "__main__":
    main()
