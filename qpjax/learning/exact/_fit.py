"""From past instances to an engine that gives exact answers, and a report of what it found."""

import functools
import math
import sys
import time
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from qpjax import faces
from qpjax.learning.data import Group, listed, require_solved
from qpjax.learning.exact._engine import ExactEngine
from qpjax.learning.exact._selection import trials
from qpjax.learning.exact._timing import Validation
from qpjax.learning.exact._trial import Bench
from qpjax.learning.report import Report, Speed
from qpjax.learning.settings import Settings
from qpjax.problem import QP, Status, batched_leaves, block_sizes, taken
from qpjax.solvers import FullSolvers, race, solve_each

# Past this, the fit learns from the instances solved so far, and its model checks the others.
_SECONDS_OF_FULL_SOLVES = 40
# It learns from at most so many instances, and fewer if their vectors hold this many numbers.
_LEARNED_LIMITS = (30, 4096)
_MOST_ENTRIES = 2**24
_VALIDATION_BATCH = 256
# These are a solver's fault and not the data's, so they do not stop a fit.
UNFINISHED = (Status.ITERATION_LIMIT, Status.ILL_CONDITIONED)


class ExactFit(NamedTuple):
    engine: ExactEngine
    report: Report


def fit_exact(
    group: Group, names: Sequence[str], settings: Settings, *, faces_only: bool
) -> ExactFit:
    """For a batch of valid, convex instances. With `faces_only`, a dictionary always wins."""
    began, problems = time.perf_counter(), jax.tree.map(np.asarray, group.problems)
    solutions, seed, progress = group.solutions, settings.seed, settings.progress

    def say(doing: str) -> None:
        if progress:
            print(f"[{time.perf_counter() - began:3.0f} s] {doing}", file=sys.stderr, flush=True)

    require = functools.partial(
        require_solved, drop_infeasible=settings.drop_infeasible, excused=UNFINISHED
    )
    say("timing the full solvers")
    solvers, rng = race(problems), np.random.default_rng(seed)
    order, status = rng.permutation(len(names)), np.full(len(names), Status.SOLVED.value)
    most = most_to_learn_from(problems)
    known, unchecked = np.sort(order[:most]), order[:0]
    if solutions is None:
        most = min(most, max(int(_SECONDS_OF_FULL_SOLVES / solvers.seconds), _LEARNED_LIMITS[0]))
        # In their own order, since neighbours in a log are alike, which helps a warm start.
        known, unchecked = np.sort(order[:most]), order[most:]
        x, status[known] = _solve_in_full(problems, known, solvers, progress)
        require(status[known], [names[i] for i in known])
        x, known = x[status[known] == 0], known[status[known] == 0]
    else:
        x = solutions[known]
    past = problems if len(known) == len(names) else taken(problems, known)

    entries = sum(leaf[0].size for leaf in batched_leaves(problems).values())
    size = int(np.clip(_MOST_ENTRIES // entries, 8, _VALIDATION_BATCH))
    # The last ones validate. In a stream, any others would have a neighbour on either side.
    held_out = np.arange(len(x))[-np.clip(len(x) // 3, 1, size) :]
    validation = Validation(past, np.resize(held_out, size))
    seen = faces.Observations.of(faces.Structure.of(problems), past, x)
    bench = Bench(
        validation=validation,
        planner=faces.Planner(seen.structure),
        full_seconds=solvers.seconds,
        seed=seed,
        say=say,
        progress=progress,
    )
    best = min(trials(bench, seen, faces_only=faces_only), key=lambda trial: trial.seconds)
    say("timing the whole model")
    kept = faces.Past.of(best.seen, past)
    engine = ExactEngine(bench.planner, best.blueprints, solvers.order, past=kept)
    timing = validation.of_engine(engine, max(int(1 / max(best.seconds, 1e-6)), 8))

    for start in tqdm(
        range(0, len(unchecked), size),
        "checking the rest",
        disable=not (progress and len(unchecked)),
    ):
        part = np.resize(unchecked[start : start + size], size)
        status[part] = engine.solve(jax.device_put(taken(problems, part)), None).status
    require(status, names)
    notes = [_described(engine)]
    if (unfinished := np.isin(status, UNFINISHED)).any():
        notes += [f"No full solver could finish {listed(names, unfinished)}."]
    saving, share = solvers.seconds - timing.seconds, float(np.mean(timing.solution.fell_back))
    report = Report(
        instances=len(names),
        dropped=int(np.count_nonzero(status == Status.INFEASIBLE)),
        origin="the solution on the reference face" if engine.uses_faces else "not used",
        fallback_share=share,
        speed=Speed(timing.seconds, solvers.order[0], solvers.seconds),
        iterations=(best.timing or timing).iterations,
        speed_up=solvers.seconds / timing.seconds,
        break_even=math.ceil((time.perf_counter() - began) / saving) if saving > 0 else None,
        notes=tuple(notes),
    )
    return ExactFit(engine, report)


def most_to_learn_from(problems: QP) -> int:
    entries = problems.n + sum(block_sizes(problems))
    return int(np.clip(_MOST_ENTRIES // entries, *_LEARNED_LIMITS))


def _solve_in_full(
    problems: QP, chosen: np.ndarray, solvers: FullSolvers, progress: bool
) -> tuple[np.ndarray, np.ndarray]:
    outcomes = tqdm(
        solve_each(problems, chosen, solvers.order),
        f"solving with {solvers.order[0]}",
        len(chosen),
        disable=not progress,
        mininterval=1,
    )
    x, status = zip(*((outcome.x, outcome.status) for outcome in outcomes), strict=True)
    return np.array(x), np.array(status)


def _described(engine: ExactEngine) -> str:
    if isinstance(first := engine.blueprints[0], faces.SparseBlueprint):
        parts = ["a dual active set"] * first.strategy.by_active_set
        parts += ["block pivots from the nearest past instance's face"] * bool(
            first.strategy.rounds
        )
        parts += ["an interior point method from the mean solution"]
        rows = first.kept_rows(engine.structure)
        left_out = f" It leaves out {np.sum(~rows)} of {len(rows)} rows." * (not rows.all())
        return (
            f"Each instance has its own factorisation. It uses {', then '.join(parts)}.{left_out}"
        )
    steps = f"{first.most_steps} " if first.capacity else ""
    parts = ["the nearest past instance's face"]
    parts += [f"{steps}splitting steps of learned sizes"] * (first.step_sizes is not None)
    parts += ["pivots"] * (first.capacity > 0)
    return f"The dictionary has {len(first.candidates)} columns. It uses {', then '.join(parts)}."
