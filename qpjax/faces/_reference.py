"""The reference face, from which every instance's face is a few changes away."""

import dataclasses
from typing import Self

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

from qpjax.faces._constraints import Constraints
from qpjax.faces._kkt import FaceSystem, independent_rows
from qpjax.faces._observations import Observations
from qpjax.problem import QP

# A state whose pivot is below this would leave the face's system ill-conditioned.
_LEAST_PIVOT = 1e-4
_LEAST_GIVE = 1e-10


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reference:
    """A face with independent constraints and no flat direction, and the data that moves it."""

    side: Int[np.ndarray, " constraints"]
    origin: Float[np.ndarray, " constraints"]  # The mean limit if pinned, or else the mean value.
    limit_varies: Bool[np.ndarray, " constraints"]
    c_origin: Float[np.ndarray, " n"]
    c_varies: Bool[np.ndarray, " n"]
    value_units: Float[np.ndarray, " constraints"]
    objective_unit: float

    @classmethod
    def usual(cls, seen: Observations) -> Self:
        """Each constraint in its most common state, which need not make a usable face."""
        return cls._on(seen, np.mean(seen.side != 0, axis=0) > 0.5)

    @classmethod
    def nonsingular(cls, seen: Observations, open_to_change: Int[np.ndarray, " chosen"]) -> Self:
        """The usual face, except where one of these constraints would make it singular."""
        usual, constraints = cls.usual(seen), seen.constraints
        normals, share = usual.normals(seen.first, constraints), np.mean(seen.side != 0, axis=0)
        pinned = usual.side != 0
        pinned[constraints.first_equality :] = independent_rows(
            normals[constraints.first_equality :]
        )
        # Rows that never bind are needed for nothing, but any variable may have to stop a drift.
        soft = open_to_change[(open_to_change < constraints.n) | (share[open_to_change] > 0)]
        soft = soft[np.argsort(-abs(share[soft] - 0.5), kind="stable")]
        wanted, pinned[soft] = pinned[soft], False
        springs, hard = normals[soft], normals[np.flatnonzero(pinned)]
        units = usual.value_units[: constraints.n]
        system = FaceSystem(seen.first, units, usual.objective_unit, hard, springs.T @ springs)
        forces = scipy.sparse.vstack(
            [springs.T, scipy.sparse.csr_array((hard.shape[0], len(soft)))]
        )
        pinned[soft] = _harden(springs @ system.solve(forces)[: constraints.n], wanted)
        return cls._on(seen, pinned)

    @classmethod
    def _on(cls, seen: Observations, pinned: Bool[np.ndarray, " constraints"]) -> Self:
        side = np.where(pinned, np.where(seen.side.sum(axis=0, dtype=int) > 0, 1, -1), 0)
        limits = np.where(side > 0, seen.upper, seen.lower)
        limited = pinned & np.isfinite(limits).all(axis=0)
        limits[:, ~limited] = 0
        limit_varies, c_varies = (np.ptp(array, axis=0) > 0 for array in (limits, seen.c))
        mean_limit = np.where(limit_varies, limits.mean(axis=0, dtype=float), limits[0])
        return cls(
            side=side.astype(np.int8),
            origin=np.where(limited, mean_limit, seen.values.mean(axis=0, dtype=float)),
            limit_varies=limit_varies,
            c_origin=np.where(c_varies, seen.c.mean(axis=0), seen.c[0]),
            c_varies=c_varies,
            value_units=seen.value_units,
            objective_unit=seen.objective_unit,
        )

    def normals(self, first: QP, constraints: Constraints) -> scipy.sparse.csr_array:
        """The matrix C in this reference's units, where its rows have length one."""
        rows, columns = 1 / self.value_units, self.value_units[: constraints.n]
        scaled = scipy.sparse.diags_array(rows) @ constraints.normals(first)
        return scipy.sparse.csr_array(scaled @ scipy.sparse.diags_array(columns))


def _harden(give: Float[np.ndarray, "soft soft"], wanted: np.ndarray) -> Bool[np.ndarray, " soft"]:
    """Pins or frees, in turn, constraints that are each held by a spring of stiffness one.

    `give` is how far they move under unit forces. Pinning one divides by its own give, and freeing
    it by one minus that. So one of the two is always safe, and the system stays nonsingular.
    """
    pinned, pivots, rows = wanted.copy(), np.ones(len(wanted)), np.zeros_like(give)
    for index in range(len(wanted)):
        row = give[index, index:] - (rows[:index, index] / pivots[:index]) @ rows[:index, index:]
        if wanted[index]:
            pinned[index] = row[0] > max(_LEAST_PIVOT * give[index, index], _LEAST_GIVE)
        else:
            pinned[index] = 1 - row[0] < _LEAST_PIVOT
        rows[index, index:], pivots[index] = row, row[0] - (not pinned[index])
    return pinned
