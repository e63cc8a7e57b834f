"""A stage that factorises each instance's own KKT matrix, and what a fit has taught it.

It suits matrices that vary, and faces that are far from any reference. The fit says which limits to
leave out, which face to guess, and where the interior point method starts.
"""

import dataclasses
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from qpjax import native
from qpjax.faces._complementarity import Complementarity, Point
from qpjax.faces._nearest import Nearest
from qpjax.faces._observations import Observations
from qpjax.faces._structure import Structure

LOWER, UPPER = 1, 2


@dataclasses.dataclass(frozen=True, kw_only=True)
class SparseBlueprint:
    strategy: native.Strategy
    value_units: Float[np.ndarray, " constraints"]
    objective_unit: float
    # The limits that are only verified: `LOWER`, `UPPER`, or their sum.
    ignored: Int[np.ndarray, " constraints"]
    mean_x: Float[np.ndarray, " n"]
    mean_multipliers: Float[np.ndarray, " constraints"]
    nearest: Nearest | None = None  # Over all constraints, in these units.

    @classmethod
    def of(cls, seen: Observations) -> Self:
        """It ignores the limits that stayed out of reach."""
        ignored = np.zeros(seen.constraints.count, np.int8)
        for bit, slack in ((LOWER, seen.values - seen.lower), (UPPER, seen.upper - seen.values)):
            is_finite = np.isfinite(slack)
            spread = np.where(is_finite, slack, 0).std(axis=0) + 1e-3 * seen.value_units
            was_active = (seen.side == (1 if bit == UPPER else -1)).any(axis=0)
            was_active |= (seen.lower >= seen.upper).any(axis=0)
            ignored[~was_active & (slack.min(axis=0) > seen.reach * spread)] += bit
        return cls(
            strategy=native.Strategy(),
            value_units=seen.value_units,
            objective_unit=seen.objective_unit,
            ignored=ignored,
            mean_x=seen.values[:, : seen.first.n].mean(axis=0, dtype=float),
            mean_multipliers=seen.forces.mean(axis=0, dtype=float),
        )

    def replace(self, **fields: Any) -> Self:
        return dataclasses.replace(self, **fields)

    def blind_to(self, excluded: Bool[np.ndarray, " past"]) -> Self:
        return self.replace(nearest=self.nearest and self.nearest.without(excluded))

    def neighbours(self, seen: Observations, past: Int[np.ndarray, " past"]) -> Nearest:
        """Instances are compared by their costs and limits."""
        costs = np.pad(seen.c[past], ((0, 0), (0, seen.constraints.count - seen.first.n)))
        lower, upper, values = (
            v[past] / self.value_units for v in (seen.lower, seen.upper, seen.values)
        )
        # A solver leaves an active value a little off its limit.
        values = np.where(seen.side[past] > 0, upper, np.where(seen.side[past] < 0, lower, values))
        multipliers = seen.forces[past] * self.value_units / self.objective_unit
        problems = Complementarity(None, None, costs, lower, upper)  # type: ignore[arg-type]
        nearest = Nearest.of(problems, Point(values, multipliers))
        return dataclasses.replace(nearest, offsets=nearest.offsets.astype(np.float32))

    def kept_rows(self, structure: Structure) -> Bool[np.ndarray, " rows"]:
        constraints = structure.constraints
        return self.ignored[constraints.n : constraints.first_equality] != LOWER + UPPER

    def plan(self, structure: Structure, layout: native.Layout) -> native.Plan:
        def kept(numbers: Any, of_factors: float = 0) -> np.ndarray:
            return layout.arranged(np.asarray(numbers), of_factors)[..., : layout.kept]

        units = layout.arranged(self.value_units, np.sqrt(self.objective_unit)).astype(float)
        own, neighbours = units[: layout.kept], None
        if (nearest := self.nearest) is not None:
            per_feature = np.stack([np.ones_like(own), 1 / own, 1 / own])[:, :, None]
            neighbours = native.Neighbours(
                kept(nearest.directions.mT).mT * per_feature,
                np.asarray(nearest.centre),
                np.asarray(nearest.places),
                kept(nearest.from_upper),
                kept(nearest.offsets) * own,
            )
        lessons = native.Lessons(
            self.objective_unit,
            own,
            np.r_[self.mean_x, kept(self.mean_multipliers)].astype(float),
            kept(self.ignored).astype(np.int32),
            neighbours,
        )
        facts = native.Facts(structure.curvature, None if structure.varying else units)
        return native.sparse_plan(layout, self.strategy, facts, lessons)
