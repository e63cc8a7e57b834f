"""The constraints that may change state, and the way between their units and the user's."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from qpjax.faces._complementarity import Complementarity, Point
from qpjax.faces._constraints import Constraints, Places, RowPairs, Selection, places_in, take
from qpjax.faces._reference import Reference
from qpjax.faces._verification import Answer
from qpjax.problem import QP

# The most by which a candidate's own unit may exceed that of the reference.
LARGEST_SCALE = 100.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Candidates:
    selection: Selection
    pinned: Bool[Array, " candidates"]
    origin: Float[Array, " candidates"]
    value_units: Float[Array, " candidates"]
    multiplier_units: Float[Array, " candidates"]
    # From a number for each candidate to one for each variable, loaded row and equality.
    to_variables: Places
    to_rows: Places
    to_equalities: Places
    pairs: RowPairs

    @classmethod
    def of(
        cls,
        constraints: Constraints,
        reference: Reference,
        chosen: Int[np.ndarray, " candidates"],
        pinned: Bool[np.ndarray, " candidates"],
        scales: Float[np.ndarray, " candidates"],
        loaded_rows: Int[np.ndarray, " loaded"],
    ) -> Self:
        """`scales` are the units of t. Only the `loaded_rows` can have a multiplier."""
        units = reference.value_units[chosen] * np.where(pinned, scales, 1 / scales)
        places = places_in(chosen, constraints.count)
        variables, rows, equalities = np.split(places, [constraints.n, constraints.first_equality])
        arrays: list = [pinned, reference.origin[chosen], units, reference.objective_unit / units]
        arrays += [variables, rows[loaded_rows], equalities, constraints.pairs(loaded_rows)]
        return cls(constraints.select(chosen), *arrays)

    def problem(self, qp: QP, matrix: Array, q: Float[Array, " candidates"]) -> Complementarity:
        limits = self.selection.lower(qp), self.selection.upper(qp)
        lower, upper = ((limit - self.origin) / self.value_units for limit in limits)
        return Complementarity(matrix, self.pinned, q, lower, upper)

    def scaled(self, point: Point) -> Point:
        value = (point.value - self.origin) / self.value_units
        return Point(value, point.multiplier / self.multiplier_units)

    def answer(self, qp: QP, problem: Complementarity, point: Point, others: Answer) -> Answer:
        """`others` is what the other constraints add to x, the loaded rows and the equalities."""
        # A value that is at its limit is the user's own number, to the last bit.
        value = self.origin + self.value_units * point.value
        value = jnp.where(point.value <= problem.lower, self.selection.lower(qp), value)
        value = jnp.where(point.value >= problem.upper, self.selection.upper(qp), value)
        multiplier = self.multiplier_units * point.multiplier
        x = others.x + take(value, self.to_variables)
        rows = others.dual_ineq + take(multiplier, self.to_rows)
        equalities = others.dual_eq + take(multiplier, self.to_equalities)
        return Answer(jnp.clip(x, qp.lb, qp.ub), jnp.maximum(self.pairs(rows), 0), equalities)
