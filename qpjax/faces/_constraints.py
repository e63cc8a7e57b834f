"""One numbering for a family's constraints, each two-sided: `lower ≤ C x ≤ upper`.

The variables come first, then the rows of A, then the equalities. Two rows of A that are each
other's negative are one constraint. A multiplier is positive at an upper limit.
"""

import dataclasses
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from qpjax.problem import QP, Solution, pair_rows, to_scipy, with_true_infinities

ABSENT = -1
Places: TypeAlias = Int[Array, " size"]  # Indices, some of which may be `ABSENT`.


def take(vector: Float[Array, " n"], places: Places, fill: float = 0.0) -> Float[Array, " size"]:
    """`vector[places]`, with `fill` where a place is absent."""
    return jnp.pad(vector, (0, 1), constant_values=fill)[places]


def places_in(chosen: Int[np.ndarray, " chosen"], size: int) -> Any:
    """For each index below `size`, its place among the chosen. Taking these undoes the choice."""
    places = np.full(size, ABSENT)
    places[chosen] = np.arange(len(chosen))
    return places


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Selection:
    """Some of the constraints, in order. It reads their part of an instance or a solution."""

    variables: Places
    upper_rows: Places
    lower_rows: Places
    equalities: Places

    def _read(self, like: Array, *parts: tuple[Places, Array | None, float]) -> Array:
        """An absent field reads as its fill value."""
        return jnp.concatenate(
            [
                jnp.full(len(places), fill, like.dtype) if v is None else take(v, places, fill)
                for places, v, fill in parts
            ]
        )

    def lower(self, qp: QP) -> Float[Array, " chosen"]:
        limits = self._read(
            qp.c,
            (self.variables, qp.lb, -np.inf),
            (self.lower_rows, _negated(qp.b), -np.inf),
            (self.equalities, qp.b_eq, 0.0),
        )
        return with_true_infinities(limits)

    def upper(self, qp: QP) -> Float[Array, " chosen"]:
        limits = self._read(
            qp.c,
            (self.variables, qp.ub, np.inf),
            (self.upper_rows, qp.b, np.inf),
            (self.equalities, qp.b_eq, 0.0),
        )
        return with_true_infinities(limits)

    def values(self, qp: QP, x: Float[Array, " n"], own: Array) -> Float[Array, " chosen"]:
        """`C x`, with `own` in the place of x for the variables."""
        Ax, A_eq_x = (None if matrix is None else matrix @ x for matrix in (qp.A, qp.A_eq))
        parts = (self.variables, own), (self.upper_rows, Ax), (self.equalities, A_eq_x)
        return self._read(x, *((*part, 0.0) for part in parts))

    def multipliers(self, solution: Solution) -> Float[Array, " chosen"]:
        def side(bounds: Array | None, rows: Places, equalities: Array | None) -> Array:
            of_rows = (rows, solution.dual_ineq), (self.equalities, equalities)
            parts = (self.variables, bounds), *of_rows
            return self._read(solution.x, *((*part, 0.0) for part in parts))

        upper = side(solution.dual_ub, self.upper_rows, solution.dual_eq)
        return upper - side(solution.dual_lb, self.lower_rows, None)


def _negated(vector: Array | None) -> Array | None:
    return None if vector is None else -vector


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RowPairs:
    """From one number for each of some row constraints, to one for each row of A."""

    signed: Places

    def __call__(self, numbers: Float[Array, " chosen"]) -> Float[Array, " m"]:
        """A row gets its constraint's number, or the negative if it is the lower limit."""
        return take(jnp.concatenate([numbers, -numbers]), self.signed)


@dataclasses.dataclass(frozen=True)
class Constraints:
    n: int
    upper_rows: Int[np.ndarray, " rows"]  # For each row constraint, its row of A.
    lower_rows: Int[np.ndarray, " rows"]  # The row that is that one's negative, or `ABSENT`.
    equalities: int

    @classmethod
    def of(cls, first: QP, *, paired: bool) -> Self:
        m, p = (0 if limits is None else len(limits) for limits in (first.b, first.b_eq))
        if not paired:
            return cls(first.n, np.arange(m), np.full(m, ABSENT), p)
        return cls(first.n, *pair_rows(to_scipy(first.A, first.n)), p)

    @property
    def first_equality(self) -> int:
        return self.n + len(self.upper_rows)

    @property
    def count(self) -> int:
        return self.first_equality + self.equalities

    def split(self, chosen: Int[np.ndarray, " chosen"]) -> tuple[np.ndarray, ...]:
        """The variables, row constraints and equalities among them, each counted from zero."""
        edges = [self.n, self.first_equality]
        variables, rows, equalities = np.split(chosen, np.searchsorted(chosen, edges))
        return variables, rows - self.n, equalities - self.first_equality

    def select(self, chosen: Int[np.ndarray, " chosen"]) -> Selection:
        variables, rows, equalities = self.split(chosen)
        places: Any = variables, self.upper_rows[rows], self.lower_rows[rows], equalities
        return Selection(*places)

    def pairs(self, rows: Int[np.ndarray, " chosen"]) -> RowPairs:
        sources = np.full(len(self.upper_rows) + np.count_nonzero(self.lower_rows >= 0), ABSENT)
        sources[self.upper_rows[rows]] = np.arange(len(rows))
        paired = np.flatnonzero(self.lower_rows[rows] != ABSENT)
        sources[self.lower_rows[rows][paired]] = len(rows) + paired
        return RowPairs(sources)  # type: ignore[arg-type]

    def multipliers_of(self, solution: Solution) -> Float[np.ndarray, "count constraints"]:
        """From a batch's duals, in NumPy."""
        zeros = np.zeros_like(np.asarray(solution.x))
        of_lb, of_ub = (zeros if z is None else z for z in (solution.dual_lb, solution.dual_ub))
        of_A, of_A_eq = (
            zeros[:, :0] if z is None else z for z in (solution.dual_ineq, solution.dual_eq)
        )
        padded = np.pad(of_A, ((0, 0), (0, 1)))  # For `ABSENT` to read.
        rows = padded[:, self.upper_rows] - padded[:, self.lower_rows]
        return np.hstack([np.subtract(of_ub, of_lb), rows, of_A_eq])

    def normals(self, first: QP) -> scipy.sparse.csr_array:
        """The matrix C."""
        A, A_eq = (to_scipy(matrix, self.n) for matrix in (first.A, first.A_eq))
        blocks = [scipy.sparse.eye_array(self.n, format="csr"), A[self.upper_rows], A_eq]
        return scipy.sparse.vstack(blocks, format="csr")
