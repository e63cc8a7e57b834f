"""The forms of the face method with a dictionary: pivots, splitting steps, or both."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from qpjax import faces
from qpjax.faces import Blueprint, Complementarity, Nearest, Observations
from qpjax.learning.exact._engine import DEFAULT_TOL
from qpjax.learning.exact._neighbours import neighbours
from qpjax.learning.exact._trial import Bench, Trial

# Splitting steps are tried where pivots number more than this.
_MANY_PIVOTS = 6
_STEP_COUNTS = (2, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
_MOST_STEPS = 400
# What an instance costs in a second stage, in first passes.
_SECOND_PASS = 30


def dictionary_trials(
    bench: Bench, seen: Observations, wide: Blueprint, *, pivots: bool, alone: bool
) -> Iterator[Trial]:
    if pivots:
        # A solver's x is only near its face. Pivots put it there, and give its multipliers.
        bench.say("finding the training instances' multipliers")
        seen = bench.observed(seen, [bench.plan(wide)], seen.as_solution(bench.validation.problems))
    bench.say("building the dictionary")
    narrow = faces.sizing.narrow(seen) or wide
    nearest, past, problems = neighbours(seen, narrow, bench.planner.dictionary(narrow))
    narrow, held_out = narrow.replace(nearest=nearest), bench.held_out(past)

    def trial(first: Blueprint, second: Blueprint) -> Trial:
        timing, rest = (
            bench.time([first.replace(nearest=nearest.without(held_out))]),
            bench.full_seconds,
        )
        rest = min(rest, _SECOND_PASS * timing.seconds) if timing.verified > 0.5 else rest
        return Trial((first, second), timing.seconds + (1 - timing.verified) * rest, timing, seen)

    if pivots:
        bench.say("timing pivots from the nearest instance's face")
        yield (plain := trial(narrow, wide))
        if _iterations(plain) <= _MANY_PIVOTS:
            return
    bench.say("training step sizes")
    narrow = narrow.replace(step_sizes=_step_sizes(bench, narrow, problems, held_out))
    if pivots:
        bench.say("timing splitting steps before the pivots")
        yield from _with_more_steps(lambda count: trial(narrow.replace(most_steps=count), wide))
    if alone:
        bench.say("timing splitting steps alone")
        yield _stopping_early(narrow.replace(most_steps=_MOST_STEPS, capacity=0), trial)


def _iterations(trial: Trial) -> float:
    assert trial.timing is not None
    return trial.timing.iterations


def _step_sizes(
    bench: Bench, blueprint: Blueprint, problems: Complementarity, held_out: np.ndarray
) -> faces.StepSizes:
    chosen, dictionary = np.flatnonzero(~held_out), bench.planner.dictionary(blueprint)
    part = jax.tree.map(lambda rows: rows[chosen], problems)
    starts = _from_another(*faces.on_device((blueprint.nearest, part, chosen.astype(np.int32))))
    part = part._replace(matrix=dictionary.matrix, pinned=dictionary.candidates.pinned)
    log_units = blueprint.natural_units(dictionary)
    bar = functools.partial(tqdm, desc="step sizes", disable=not bench.progress, mininterval=1)
    return faces.train_step_sizes(part, starts, log_units, seed=bench.seed, watched=bar)


def _with_more_steps(trial: Callable[[int], Trial]) -> Iterator[Trial]:
    """Until they stop paying for themselves."""
    best = np.inf
    for count in _STEP_COUNTS:
        yield (found := trial(count))
        best = min(best, found.seconds)
        if found.seconds > 1.2 * best or _iterations(found) < count + 1:
            return


def _stopping_early(alone: Blueprint, trial: Callable[[Blueprint, Blueprint], Trial]) -> Trial:
    """Finds the residual at which the steps prove the gap, with a margin for unseen instances."""

    def at(enough: float) -> Any:
        second = alone.replace(nearest=None, steps_in_float32=False, enough=enough / 100)
        return trial(alone.replace(enough=enough), second)

    # The gap bound grows as the squared residual does, so one trial shows how far off it is.
    enough = 0.1
    for _ in range(2):
        solution = at(enough).timing.solution
        excess = solution.gap_bound / np.maximum(DEFAULT_TOL * np.abs(solution.value), 1e-300)
        enough /= np.clip(2 * np.nanquantile(np.nan_to_num(excess, nan=1e3), 0.99), 1e-3, 1e3)
    return at(float(enough))


@jax.jit
def _from_another(nearest: Nearest, problems: Complementarity, own: Any) -> Any:
    """Each training instance's start, if it were not among the neighbours itself."""
    return jax.vmap(nearest.__call__)(problems, own)
