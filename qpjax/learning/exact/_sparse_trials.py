"""The forms of a stage that factorises each instance's own matrix."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from qpjax import native
from qpjax.faces import Observations, SparseBlueprint
from qpjax.learning.exact._neighbours import kept_instances
from qpjax.learning.exact._trial import Bench, Trial

# The interior point method's own answers are verified, with no crossover.
_PLAIN = native.Strategy(crossover_rounds=0, first_goal=0.0)
# Each setting is chosen in turn, with the others at their best so far.
_CHOICES = (
    ({"regularisation": 1e-11},),
    ({"start_mu": 0.01}, {"start_mu": 10.0}, {"start_mu": 100.0}),
    ({"equal_steps": True},),
)
_CROSSOVERS = tuple({"crossover_rounds": 3, "first_goal": goal} for goal in (1e-2, 1e-4))
_LANES, _FAILURE = 8, 100  # The second is what an open instance costs, in iterations.
_ROUNDS = (12, 8, 6, 4)
# A guessed face is worth pursuing if this share of the guesses end within the most rounds.
_PROMISING = 0.4


def sparse_trials(bench: Bench, seen: Observations) -> Iterator[Trial]:
    form = bench.validation.form
    if seen.multipliers is None:
        bench.say("finding the training instances' multipliers")
        seen = bench.observed(seen, native.untrained_plans(form))
    taught, past = SparseBlueprint.of(seen), kept_instances(seen, seen.constraints.count)

    def trial(*first: SparseBlueprint) -> Trial:
        blueprints = with_last_stage(*first)
        timing = bench.time([each.blind_to(bench.held_out(past)) for each in blueprints])
        seconds = timing.seconds + (1 - timing.verified) * bench.full_seconds
        return Trial(blueprints, seconds, timing, seen)

    def with_options(blueprint: Any, **options: Any) -> SparseBlueprint:
        return blueprint.replace(strategy=dataclasses.replace(blueprint.strategy, **options))

    bench.say("timing the interior point method")
    best = trial(taught.replace(strategy=_PLAIN))
    # A crossover's rounds cost less than iterations, so only it is chosen by the clock.
    for choices, cost in (*((each, _iterations) for each in _CHOICES), (_CROSSOVERS, _seconds)):
        others = (trial(with_options(best.blueprints[0], **options)) for options in choices)
        best = min(best, *others, key=cost)
    interior: Any = best.blueprints[0]
    yield best
    if native.allows_active_set(form):
        yield trial(with_options(taught, by_active_set=True), interior)

    bench.say("timing pivots from the nearest instance's face")
    guessing = with_options(taught, most_iterations=0).replace(
        nearest=taught.neighbours(seen, past)
    )
    for rounds in _ROUNDS:
        yield (found := trial(with_options(guessing, rounds=rounds), interior))
        if found.timing is None or np.mean(found.timing.solution.stage == 0) < _PROMISING:
            return


def _iterations(trial: Trial) -> float:
    """Those of the slowest in each vector. Unlike a time, this is the same on a busy machine."""
    assert trial.timing is not None
    counts = trial.timing.solution.iterations
    slowest = np.maximum.reduceat(counts, np.arange(0, len(counts), _LANES))
    return float(slowest.mean()) + _FAILURE * (1 - trial.timing.verified)


def _seconds(trial: Trial) -> float:
    return trial.seconds


def with_last_stage(*first: SparseBlueprint) -> tuple[SparseBlueprint, ...]:
    """One that leaves no limit out follows the others, if they do."""
    last = first[-1]
    return (*first, last.replace(ignored=0 * last.ignored)) if last.ignored.any() else first
