"""A stage for banded families with so many changes of state that no face is a good start."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from qpjax.faces._blueprint import on_device
from qpjax.faces._constraints import Places, RowPairs, Selection
from qpjax.faces._reference import Reference
from qpjax.faces._structure import Structure
from qpjax.faces._verification import Answer, Verifier
from qpjax.problem import QP, Solution, rank_of, split_hessian
from qpjax.solvers import Band, BandedInstance, solve_banded

WIDEST_BAND = 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class BandedStage:
    """Its unknowns are x, each row's value, and a multiplier for each row and each equality."""

    band: Band
    verifier: Verifier
    limited: Selection  # The variables and the rows.
    pairs: RowPairs
    units: Float[Array, " size"]
    objective_unit: Float[Array, ""]
    into_band: Places
    out_of_band: Places

    def __call__(self, qp: QP, earlier: Solution | None, tol: Float[Array, ""]) -> Solution:
        lower, upper, b_eq = (
            self.limited.lower(qp),
            self.limited.upper(qp),
            qp.c[:0] if qp.b_eq is None else qp.b_eq,
        )
        size, rows = self.units.size, lower.size - qp.n
        h = jnp.concatenate([qp.c, jnp.zeros(2 * rows, qp.c.dtype), -b_eq])
        lower, upper = (
            (jnp.pad(limits, (0, size - limits.size), constant_values=free) / self.units)[
                self.into_band
            ]
            for limits, free in ((lower, -np.inf), (upper, np.inf))
        )
        h = (h * self.units / self.objective_unit)[self.into_band]
        offset = (0 if qp.offset is None else qp.offset) / self.objective_unit
        u, iterations = solve_banded(self.band, BandedInstance(h, lower, upper, offset, tol))
        x, _, of_rows, of_equalities = jnp.split(
            u[self.out_of_band] * self.units, qp.n + rows * np.arange(3)
        )
        answer = Answer(
            jnp.clip(x, qp.lb, qp.ub), jnp.maximum(self.pairs(of_rows), 0), of_equalities
        )
        return self.verifier(qp, answer, iterations, tol, iterative=True)


@dataclasses.dataclass(frozen=True, kw_only=True)
class BandedBlueprint:
    reference: Reference  # It gives the units and the starting point.

    @classmethod
    def if_suited(cls, structure: Structure, reference: Reference) -> Self | None:
        if structure.varying or rank_of(structure.first.Q):
            return None
        blueprint = cls(reference=reference)
        return blueprint if _bandwidth(blueprint._ordered(structure)[0]) <= WIDEST_BAND else None

    def _ordered(self, structure: Structure) -> tuple[scipy.sparse.coo_array, np.ndarray]:
        """The KKT matrix in the reference's units, in the order that makes its band narrow."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        first, constraints, reference = structure.first, structure.constraints, self.reference
        units = scipy.sparse.diags_array(reference.value_units[: first.n])
        hessian = units @ split_hessian(first)[0] @ units / reference.objective_unit
        normals = reference.normals(first, constraints)[first.n :]
        values = -scipy.sparse.eye_array(
            normals.shape[0], len(constraints.upper_rows), format="csr"
        )
        blocks = [[hessian, None, normals.T], [None, None, values.T], [normals, values, None]]
        matrix = scipy.sparse.block_array(blocks, format="csr")
        order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
        return scipy.sparse.triu(matrix[order][:, order], format="coo"), order

    def build(self, structure: Structure, like: object = None) -> BandedStage:
        constraints, reference = structure.constraints, self.reference
        (matrix, order), limited = self._ordered(structure), constraints.first_equality
        entries = np.zeros((len(order), max(_bandwidth(matrix), 1) + 1))
        entries[matrix.row, matrix.col - matrix.row] = matrix.data
        multipliers = reference.objective_unit / reference.value_units[constraints.n :]
        units = np.r_[reference.value_units[:limited], multipliers]
        start = np.r_[reference.origin[:limited], 0 * multipliers] / units
        parts = {
            "band": Band(entries, np.where(order < limited, 1.0, -1.0), start[order]),  # type: ignore[arg-type]
            "verifier": structure.verifier,
            "limited": constraints.select(np.arange(limited)),
            "pairs": constraints.pairs(np.arange(limited - constraints.n)),
            "units": units,
            "objective_unit": float(reference.objective_unit),
            "into_band": order,
            "out_of_band": np.argsort(order),
        }
        return BandedStage(**on_device(parts))


def _bandwidth(upper: scipy.sparse.coo_array) -> int:
    return int(np.max(upper.col - upper.row, initial=0))
