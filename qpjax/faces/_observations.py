"""What solved instances show about a family: which constraints bind, and the size of things."""

import dataclasses
from typing import Any, Self

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from qpjax.faces._constraints import Constraints
from qpjax.faces._structure import Structure
from qpjax.problem import (
    INFINITY,
    QP,
    Diagonal,
    LowRank,
    Solution,
    Sparse,
    block_sizes,
    equilibrating,
    split_hessian,
    typical,
)

# A constraint is active if its slack is below this share of its size. Keyed by the float's bits.
_ACTIVE = {64: 1e-7, 32: 1e-5}
# A constraint whose margin is normal and this many deviations wide changes once in 10^5 instances.
_SAFE_DEVIATIONS = 4.3
_SUSPECT = 0.25  # A remoteness that is always within reach.

Table = Float[np.ndarray, "count constraints"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Observations:
    """A row for each instance, and a column for each of `constraints`."""

    structure: Structure
    c: Float[np.ndarray, "count n"]
    lower: Float[np.ndarray, "count constraints"]
    upper: Float[np.ndarray, "count constraints"]
    values: Float[np.ndarray, "count constraints"]
    multipliers: Float[np.ndarray, "count constraints"] | None
    side: Int[np.ndarray, "count constraints"]  # -1 at the lower limit, 1 at the upper, or 0.
    value_units: Float[np.ndarray, " constraints"]
    objective_unit: float
    # The candidates of an earlier fit, which may have changed in instances that are forgotten.
    suspects: Int[np.ndarray, " suspects"] | None = None

    @classmethod
    def of(
        cls,
        structure: Structure,
        problems: QP,
        x: Float[np.ndarray, "count n"],
        multipliers: Float[np.ndarray, "count constraints"] | None = None,
    ) -> Self:
        first, constraints = structure.first, structure.constraints
        points = x.astype(problems.c.dtype)
        lower, upper, values = limits_and_values(constraints, problems, points)
        slopes = gradients(problems, points)

        normals = constraints.normals(first)
        columns, curvatures = _column_units(first, normals)
        lengths = np.sqrt(normals**2 @ columns**2)
        lengths[lengths == 0] = 1
        size = typical(x / columns) or 1.0
        near = _ACTIVE[np.finfo(values.dtype).bits] * size * lengths
        at_upper = (upper - values <= near) | (lower >= upper)
        side = np.where(at_upper, 1, np.where(values - lower <= near, -1, 0)).astype(np.int8)

        move = max(typical(np.std(x, axis=0) / columns), 1e-3 * size)
        slope, curvature = _low(slopes * columns, 0.5), _low(curvatures * columns**2, 0.5)
        c = np.broadcast_to(np.asarray(problems.c, float), x.shape)
        typical_x = float(np.median(np.abs(x).max(axis=1))) or 1.0
        gradient = _low(abs(c) + abs(slopes - c), 0.25)
        return cls(
            structure=dataclasses.replace(
                structure, typical_x=typical_x, typical_gradient=gradient
            ),
            c=c,
            lower=lower,
            upper=upper,
            values=values,
            # An interior point method leaves a little on every constraint.
            multipliers=None if multipliers is None else np.where(side != 0, multipliers, 0),
            side=side,
            value_units=move * lengths,
            objective_unit=max(move * slope, move**2 * curvature) or 1.0,
        )

    @property
    def count(self) -> int:
        return len(self.side)

    @property
    def reach(self) -> float:
        """How many standard deviations a later instance may go beyond all of these."""
        reached = 0.87 * np.sqrt(2 * np.log(self.count))  # The expected extreme of so many normals.
        return max(_SAFE_DEVIATIONS - reached, 0.5)

    @property
    def first(self) -> QP:
        return self.structure.first

    @property
    def constraints(self) -> Constraints:
        return self.structure.constraints

    @property
    def forces(self) -> Float[np.ndarray, "count constraints"]:
        """The multipliers, or else a guess with the right signs."""
        guess = self.objective_unit / self.value_units
        return self.side * guess if self.multipliers is None else self.multipliers

    def as_solution(self, problems: QP) -> Solution:
        """In NumPy, as the start of a stage."""
        constraints, dtype = self.constraints, self.values.dtype
        edges = [constraints.n, constraints.first_equality]
        bounds, rows, equalities = np.split(self.forces.astype(dtype), edges, axis=1)
        of_A = np.zeros((self.count, block_sizes(problems)[0] + 1), dtype)
        of_A[:, constraints.upper_rows], of_A[:, constraints.lower_rows] = rows, -rows
        number, code = np.zeros(self.count, dtype), np.zeros(self.count, np.int32)
        fields: dict[str, Any] = {
            "x": self.values[:, : constraints.n],
            "dual_ineq": None if problems.A is None else of_A[:, :-1].clip(min=0),
            "dual_eq": None if problems.A_eq is None else equalities,
            "dual_lb": None if problems.lb is None else (-bounds).clip(min=0),
            "dual_ub": None if problems.ub is None else bounds.clip(min=0),
        }
        fields |= {"value": number, "gap_bound": number, "status": code, "iterations": code}
        return Solution(**fields | {"fell_back": code != 0, "retried": code != 0})

    def remoteness(self) -> Float[np.ndarray, " constraints"]:
        """How far each constraint stayed from changing state, in standard deviations.

        It is zero for one that changed, and infinite for one that cannot.
        """
        active = self.side[0] != 0
        margins = np.minimum(self.upper - self.values, self.values - self.lower)
        has_limit = np.isfinite(margins).any(axis=0)
        margins[:, active] = 0 if self.multipliers is None else abs(self.multipliers[:, active])
        least = margins.min(axis=0)
        margins[~np.isfinite(margins)] = 0
        units = np.where(active, self.objective_unit / self.value_units, self.value_units)
        distance = np.maximum(least, 1e-9 * units) / (margins.std(axis=0) + 1e-3 * units)
        if self.suspects is not None:
            distance[self.suspects] = np.minimum(distance[self.suspects], _SUSPECT)
        can_change = has_limit & (self.lower < self.upper).any(axis=0)
        changed = (self.side != self.side[0]).any(axis=0)
        return np.where(changed, 0, np.where(can_change, np.minimum(distance, 1e30), np.inf))


def limits_and_values(
    constraints: Constraints, problems: QP, x: Float[np.ndarray, "count n"]
) -> tuple[Table, Table, Table]:
    def rows(field: Any, size: int, absent: float = 0.0) -> np.ndarray:
        field = np.asarray(absent if field is None else field, x.dtype)
        if (endless := abs(field) >= INFINITY).any():
            field = np.where(endless, np.copysign(np.inf, field), field)
        return np.broadcast_to(field, (len(x), size))

    lb, ub = rows(problems.lb, problems.n, -np.inf), rows(problems.ub, problems.n, np.inf)
    Ax, A_eq_x = _times(problems.A, x), _times(problems.A_eq, x)
    b, b_eq = rows(problems.b, Ax.shape[1]), rows(problems.b_eq, constraints.equalities)
    below = np.where(constraints.lower_rows < 0, -np.inf, -b[:, constraints.lower_rows])
    return (
        np.hstack([lb, below, b_eq]),
        np.hstack([ub, b[:, constraints.upper_rows], b_eq]),
        np.hstack([x, Ax[:, constraints.upper_rows], A_eq_x]),
    )


def gradients(problems: QP, x: Float[np.ndarray, "count n"]) -> Float[np.ndarray, "count n"]:
    Q, c = problems.Q, np.asarray(problems.c)
    if Q is None:
        return np.broadcast_to(c, x.shape)
    if not isinstance(Q, Diagonal | LowRank):
        return c + (_times(Q, x) + _times(Q.mT, x)) / 2
    slopes = c + np.asarray(Q.diagonal) * x
    return slopes if isinstance(Q, Diagonal) else slopes + _times(Q.factor, _times(Q.factor.mT, x))


def _times(matrix: Any, x: Float[np.ndarray, "count n"]) -> Float[np.ndarray, "count rows"]:
    if matrix is None:
        return x[:, :0]
    if not isinstance(matrix, Sparse):
        matrix = np.asarray(matrix)
        return x @ matrix.T if matrix.ndim == 2 else (matrix @ x[:, :, None])[:, :, 0]
    if matrix.ndim == 2:
        return (x @ matrix.to_scipy().T).astype(x.dtype)
    return np.array([matrix.to_scipy(index) @ row for index, row in enumerate(x)], x.dtype)


def _low(values: np.ndarray, share: float) -> float:
    """A quantile of the sizes that are not zero. A few huge costs must not set the scale."""
    sizes = np.abs(values[values != 0])
    return float(np.quantile(sizes, share)) if sizes.size else 0.0


def _column_units(first: QP, normals: scipy.sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """A unit for each variable that evens out Q and the rows, and Q's diagonal."""
    sparse, factor = split_hessian(first)
    curvatures = np.maximum(sparse.diagonal() + np.sum(factor**2, axis=1), 0)
    rows = normals[first.n :]
    hessian = scipy.sparse.diags_array(curvatures / (typical(curvatures) or 1.0))
    system = scipy.sparse.block_array([[hessian, rows.T], [rows, None]], format="csr")
    return equilibrating(system)[: first.n], curvatures
