"""The dictionary that needs no factorisation, for a Q or an A that varies.

Its reference face pins every variable and no row, so its directions are the variables themselves,
and its matrix is `[[Q, Cᵀ], [C, 0]]` on the candidates. The unknowns are the free variables and
the active rows.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from qpjax.faces._candidates import LARGEST_SCALE, Candidates
from qpjax.faces._complementarity import Complementarity, Point
from qpjax.faces._constraints import Constraints, Places, Selection, places_in, take
from qpjax.faces._reference import Reference
from qpjax.faces._verification import Answer
from qpjax.problem import (
    QP,
    Diagonal,
    Hessian,
    LowRank,
    Sparse,
    equilibrating,
    rank_of,
    split_hessian,
    symmetric_times,
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DirectDictionary:
    candidates: Candidates
    # The variables that are no candidates, and where each one belongs in x.
    at_lower: Selection
    at_upper: Selection
    to_variables: Places
    input_units: Float[Array, " candidates"]
    output_units: Float[Array, " candidates"]

    @classmethod
    def of(
        cls,
        first: QP,
        constraints: Constraints,
        reference: Reference,
        chosen: Int[np.ndarray, " candidates"],
    ) -> Self:
        variables, rows, _ = constraints.split(chosen)
        sparse, factor = split_hessian(first)
        hessian = (
            sparse[variables][:, variables].toarray() + factor[variables] @ factor[variables].T
        )
        units = reference.value_units[variables]
        hessian *= np.outer(units, units) / reference.objective_unit
        normals = reference.normals(first, constraints)[chosen[len(variables) :]][:, variables]
        matrix = scipy.sparse.block_array([[hessian, normals.T], [normals, None]], format="csr")
        scales, pinned = equilibrating(matrix, LARGEST_SCALE), chosen < constraints.n
        candidates = Candidates.of(constraints, reference, chosen, pinned, scales, rows)
        others = np.setdiff1d(np.arange(constraints.n), variables)
        at_lower, at_upper = others[reference.side[others] < 0], others[reference.side[others] > 0]
        value_units, multiplier_units = candidates.value_units, candidates.multiplier_units
        return cls(
            candidates,
            constraints.select(at_lower),
            constraints.select(at_upper),
            places_in(np.r_[at_lower, at_upper], constraints.n),
            np.where(pinned, value_units, multiplier_units),  # type: ignore[arg-type]
            np.where(pinned, multiplier_units, value_units),  # type: ignore[arg-type]
        )

    def _others(self, qp: QP) -> Float[Array, " n"]:
        limits = jnp.concatenate([self.at_lower.lower(qp), self.at_upper.upper(qp)])
        return take(limits, self.to_variables)

    def reduce(self, qp: QP) -> Complementarity:
        candidates, selection = self.candidates, self.candidates.selection
        x = self._others(qp) + take(candidates.origin, candidates.to_variables)
        w = selection.values(qp, x, symmetric_times(qp.Q, x) + qp.c)
        q = (w - jnp.where(candidates.pinned, 0, candidates.origin)) / self.output_units
        units = self.input_units, 1 / self.output_units
        return candidates.problem(qp, _matrix(selection, qp.Q, qp.A, qp.A_eq, *units), q)

    def lift(self, qp: QP, problem: Complementarity, point: Point) -> Answer:
        zero = jnp.zeros((), qp.c.dtype)
        return self.candidates.answer(qp, problem, point, Answer(self._others(qp), zero, zero))


def _matrix(
    selection: Selection, Q: Hessian, A: Any, A_eq: Any, by_column: Array, by_row: Array
) -> Float[Array, "candidates candidates"]:
    variables, dtype = selection.variables, by_row.dtype
    blocks = (A, selection.upper_rows), (A_eq, selection.equalities)
    normals = jnp.concatenate(
        [jnp.zeros((0, variables.size), dtype)]
        + [_block(matrix, rows, variables) for matrix, rows in blocks if matrix is not None]
    )
    corner = jnp.zeros((len(normals),) * 2, dtype)
    matrix = jnp.block([[_hessian_block(Q, variables, dtype), normals.T], [normals, corner]])
    return matrix * by_column[None, :] * by_row[:, None]


def _hessian_block(Q: Hessian, variables: Places, dtype: np.dtype) -> Float[Array, "chosen chosen"]:
    if Q is None:
        return jnp.zeros((variables.size,) * 2, dtype)
    if isinstance(Q, Diagonal | LowRank):
        block = jnp.diag(Q.diagonal[variables])
        if isinstance(Q, Diagonal) or not rank_of(Q):
            return block
        return block + Q.factor[variables] @ Q.factor[variables].T
    block = _block(Q, variables, variables)
    return (block + block.T) / 2


def _block(matrix: Any, rows: Places, columns: Places) -> Float[Array, "rows columns"]:
    if not isinstance(matrix, Sparse):
        return matrix[rows][:, columns]

    def position(taken: Places, size: int) -> Array:
        """Past the end for one that is not taken."""
        return jnp.full(size, taken.size).at[taken].set(jnp.arange(taken.size))

    places = (
        position(rows, len(matrix))[matrix.rows],
        position(columns, len(matrix.T))[matrix.columns],
    )
    block = jnp.zeros((rows.size, columns.size), matrix.dtype)
    return block.at[places].add(matrix.values, mode="drop")
