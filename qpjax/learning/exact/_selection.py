"""Deciding which forms of the exact method have a chance, and are worth building and timing."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from qpjax import faces, native
from qpjax.faces import Observations
from qpjax.learning.exact._dictionary_trials import dictionary_trials
from qpjax.learning.exact._neighbours import with_neighbours
from qpjax.learning.exact._sparse_trials import sparse_trials, with_last_stage
from qpjax.learning.exact._trial import Bench, Trial

# The rough cost of pivots, per unknown squared and candidate. It only rules out hopeless trials.
_SECONDS_PER_ENTRY = 1e-10
_SLOW_PIVOTS = 5e-3
# Past so many unknowns, other methods may beat pivots.
_MANY_UNKNOWNS = 64
# A sparse stage is seldom more than so many times as fast as a full solver, or as it is untrained.
_OVER_FULL, _OVER_UNTRAINED = 15, 4
_PROBE = 8


def trials(bench: Bench, seen: Observations, *, faces_only: bool) -> Iterator[Trial]:
    """With `faces_only`, a dictionary is built wherever there is one, however slow it must be."""
    bench.say("choosing the reference face")
    wide = faces.sizing.wide(seen)
    if not native.is_available():
        yield _untimed(bench, seen, wide)
        return
    best, untrained = np.inf, functools.cache(lambda: _untrained_seconds(bench))
    if wide is not None:
        k = float(faces.sizing.unknowns(seen, wide).mean())
        to_beat = np.inf if faces_only else bench.full_seconds
        if k > _MANY_UNKNOWNS and not faces_only:
            to_beat = min(to_beat, 3 * untrained())
        seconds = _SECONDS_PER_ENTRY * k**2 * max(k, int(np.sum(seen.remoteness() == 0)))
        # Splitting steps alone meet bounds exactly, but rows only in the limit.
        alone = k > _MANY_UNKNOWNS and seen.constraints.count == seen.first.n
        pivots = seconds < (min(to_beat, _SLOW_PIVOTS) if alone else to_beat)
        if pivots or alone:
            for trial in dictionary_trials(bench, seen, wide, pivots=pivots, alone=alone):
                best, seen = min(best, trial.seconds), trial.seen
                yield trial
        if faces_only or best < bench.full_seconds / _OVER_FULL:
            return
    if native.outgrows_lanes(bench.validation.form):
        if best > bench.full_seconds:
            yield from sparse_trials(bench.with_few(_PROBE), seen)
    elif best == np.inf or untrained() < _OVER_UNTRAINED * best:
        yield from sparse_trials(bench, seen)


def _untrained_seconds(bench: Bench) -> float:
    if native.outgrows_lanes(bench.validation.form):
        return bench.full_seconds
    plans = itertools.islice(native.untrained_plans(bench.validation.form), 2)
    return bench.validation.of_plans(list(plans), _PROBE).seconds


def _untimed(bench: Bench, seen: Observations, wide: faces.Blueprint | None) -> Trial:
    """Without the core there is nothing to time, so this is the form that suits most families."""
    if wide is None:
        return Trial(with_last_stage(faces.SparseBlueprint.of(seen)), 0.0, None, seen)
    narrow = with_neighbours(seen, faces.sizing.narrow(seen) or wide, bench.planner)
    return Trial((narrow, wide), 0.0, None, seen)
