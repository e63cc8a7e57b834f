"""Building each form of the exact method that has a chance, and timing it on validation."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from qpjax import faces
from qpjax.faces import Blueprint, Complementarity, Nearest, Observations, Stage, train_step_sizes
from qpjax.learning.exact._chunks import cutter, groups, rows_of
from qpjax.learning.exact._engine import DEFAULT_TOL
from qpjax.learning.exact._neighbours import neighbours
from qpjax.learning.exact._timing import Timing, Validation

# The rough cost of pivots, per unknown squared and candidate. It only rules out hopeless trials.
_SECONDS_PER_ENTRY = 1e-10
_SLOW_PIVOTS = 5e-3
# Splitting steps are tried where pivots number more than this, and other methods above this k.
_MANY_PIVOTS = 6
_MANY_UNKNOWNS = 64
_STEP_COUNTS = (2, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
_MOST_STEPS = 400
# What an instance costs in a second stage, in first passes.
_SECOND_PASS = 30


class Trial(NamedTuple):
    blueprints: tuple[Any, ...]
    stages: tuple[Any, ...]  # The first few, built.
    seconds: float  # For an instance, with an estimate for those that the first stage leaves.
    timing: Timing
    past: faces.Past | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Selector:
    validation: Validation
    full_seconds: float
    faces_only: bool  # Whether to build the face method even if a full solver must be faster.
    seed: int
    say: Callable[[str], None]
    progress: bool

    def trials(self, seen: Observations) -> Iterator[Trial]:
        self.say("choosing the reference face")
        wide, to_beat = faces.sizing.wide(seen), np.inf if self.faces_only else self.full_seconds
        k = np.inf if wide is None else float(faces.sizing.unknowns(seen, wide).mean())
        if k > _MANY_UNKNOWNS and not self.faces_only:
            banded = faces.BandedBlueprint.if_suited(seen.structure, faces.Reference.usual(seen))
            if banded is not None:
                self.say("timing a banded interior point method")
                yield (found := self._trial((banded,), (banded.build(seen.structure),)))
                to_beat = min(to_beat, found.seconds)
        if wide is None:
            return
        seconds = _SECONDS_PER_ENTRY * k**2 * max(k, int(np.sum(seen.remoteness() == 0)))
        # Splitting steps alone meet bounds exactly, but rows only in the limit.
        alone = wide.factorised and k > _MANY_UNKNOWNS and seen.constraints.count == seen.first.n
        pivots = seconds < (min(to_beat, _SLOW_PIVOTS) if alone else to_beat)
        if pivots or alone:
            yield from self._of_faces(seen, wide, pivots=pivots, alone=alone)

    def _of_faces(
        self, seen: Observations, wide: Blueprint, *, pivots: bool, alone: bool
    ) -> Iterator[Trial]:
        backup: tuple[Stage, ...] = ()
        if pivots:
            self.say("finding the training instances' multipliers")
            backup = (wide.build(seen.structure),)
            seen = self._polished(seen, *backup)
        self.say("building the dictionary")
        narrow = faces.sizing.narrow(seen) or wide
        stage = narrow.build(seen.structure)
        nearest, past, problems = neighbours(seen, self.validation.problems, narrow, stage)
        kept = faces.Past.of(seen, self.validation.problems)
        narrow, held_out = narrow.replace(nearest=nearest), np.isin(past, self.validation.places)

        def trial(first: Blueprint, second: Blueprint) -> Trial:
            # A validation instance must not be its own neighbour.
            blind = first.replace(nearest=nearest.without(held_out & ~held_out.all()))
            built = blind.build(seen.structure, stage), *(backup if second is wide else ())
            return self._trial((first, second), built)._replace(past=kept)

        if pivots:
            self.say("timing pivots from the nearest instance's face")
            yield (plain := trial(narrow, wide))
            if not narrow.factorised or plain.timing.iterations <= _MANY_PIVOTS:
                return
        self.say("training step sizes")
        narrow = narrow.replace(
            step_sizes=self._step_sizes(seen, narrow, stage, problems, held_out)
        )
        if pivots:
            self.say("timing splitting steps before the pivots")
            yield from _with_more_steps(lambda count: trial(narrow.replace(most_steps=count), wide))
        if alone:
            self.say("timing splitting steps alone")
            yield _stopping_early(narrow.replace(most_steps=_MOST_STEPS, capacity=0), trial)

    def _trial(self, blueprints: tuple[Any, ...], stages: tuple[Any, ...]) -> Trial:
        timing, rest = self.validation.of_stage(stages[0]), self.full_seconds
        if len(blueprints) > 1:
            rest = min(rest, _SECOND_PASS * timing.seconds) if timing.verified > 0.5 else rest
        return Trial(blueprints, stages, timing.seconds + (1 - timing.verified) * rest, timing)

    def _polished(self, seen: Observations, stage: Stage) -> Observations:
        """A solver's x is only near its face. Pivots put it there, and give its multipliers."""
        problems = self.validation.problems
        rough, cut = seen.as_solution(problems), cutter(self.validation.with_shared_on_device)

        def polish(group: np.ndarray) -> Any:
            return faces.run_stage(stage, cut(group), rows_of(rough, group), self.validation.tol)

        parts = map(polish, groups(np.arange(seen.count)))
        found = jax.tree.map(lambda *rows: np.concatenate(rows)[: seen.count], *parts)
        failed = np.flatnonzero(found.status)
        for new, old in zip(*map(jax.tree.leaves, (found, rough)), strict=True):
            new[failed] = old[failed]
        return Observations.of(
            seen.structure, problems, found.x, seen.constraints.multipliers_of(found)
        )

    def _step_sizes(
        self,
        seen: Observations,
        blueprint: Blueprint,
        stage: Any,
        problems: Complementarity,
        held_out: np.ndarray,
    ) -> faces.StepSizes:
        chosen, dictionary = np.flatnonzero(~held_out | held_out.all()), stage.dictionary
        starts = _from_another(
            blueprint.nearest, part := rows_of(problems, chosen), chosen.astype(np.int32)
        )
        part = part._replace(matrix=dictionary.matrix, pinned=dictionary.candidates.pinned)
        log_units = blueprint.natural_units(stage)
        bar = functools.partial(tqdm, desc="step sizes", disable=not self.progress, mininterval=1)
        return train_step_sizes(part, starts, log_units, seed=self.seed, watched=bar)


def _with_more_steps(trial: Callable[[int], Trial]) -> Iterator[Trial]:
    """Until they stop paying for themselves."""
    best = np.inf
    for count in _STEP_COUNTS:
        yield (found := trial(count))
        best = min(best, found.seconds)
        if found.seconds > 1.2 * best or found.timing.iterations < count + 1:
            return


def _stopping_early(alone: Blueprint, trial: Callable[[Blueprint, Blueprint], Trial]) -> Trial:
    """Finds the residual at which the steps prove the gap, with a margin for unseen instances."""

    def at(enough: float) -> Trial:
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
