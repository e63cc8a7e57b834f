"""One form of an exact model, timed on validation."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from qpjax import faces, native
from qpjax.learning.exact._engine import AnyBlueprint
from qpjax.learning.exact._timing import Timing, Validation


class Trial(NamedTuple):
    blueprints: tuple[AnyBlueprint, ...]
    seconds: float  # For an instance, with an estimate for those that the timed stages leave.
    timing: Timing | None
    seen: faces.Observations  # With the multipliers.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Bench:
    """What every trial of one fit uses."""

    validation: Validation
    planner: faces.Planner
    full_seconds: float
    seed: int
    say: Callable[[str], None]
    progress: bool

    def time(self, blueprints: Sequence[AnyBlueprint]) -> Timing:
        return self.validation.of_plans([self.plan(blueprint) for blueprint in blueprints])

    def plan(self, blueprint: AnyBlueprint) -> native.Plan:
        varies = bool(self.planner.structure.varying)
        return self.planner(blueprint, self.validation.form if varies else None)

    def with_few(self, count: int) -> "Bench":
        """It times only so many instances."""
        few = Validation(self.validation.problems, self.validation.places[-count:])
        return dataclasses.replace(self, validation=few)

    def held_out(self, past: Int[np.ndarray, " past"]) -> np.ndarray:
        """Those of some past instances that must not be a validation instance's neighbour."""
        held_out = np.isin(past, self.validation.places)
        return held_out & ~held_out.all()

    def observed(
        self, seen: faces.Observations, plans: Any, start: Any = None
    ) -> faces.Observations:
        """With the core's answers and their multipliers, wherever it finds them."""
        problems, constraints = self.validation.problems, seen.constraints
        found: Any = native.call_directly(plans, problems, self.validation.accuracy, start)
        solved = (found.status == 0)[:, None]
        x = np.where(solved, found.x, seen.values[:, : constraints.n])
        multipliers = np.where(solved, constraints.multipliers_of(found), seen.forces)
        return faces.Observations.of(seen.structure, problems, x, multipliers)
