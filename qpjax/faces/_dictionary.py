"""The dictionary of a family whose matrices are shared.

On the reference face, the solution is affine in the data θ. Each candidate constraint adds one
direction: release it, or press on it. With D those directions,

    x = x0 + X θ + D t,

and only the k candidates that leave their reference state have an unknown t. So each instance is
projected onto its own k columns of D, and the right columns make the projection exact.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from qpjax.faces._candidates import LARGEST_SCALE, Candidates
from qpjax.faces._complementarity import Complementarity, Point
from qpjax.faces._constraints import Constraints, Places, Selection
from qpjax.faces._kkt import FaceSystem
from qpjax.faces._observations import Observations
from qpjax.faces._reference import Reference
from qpjax.faces._verification import Answer
from qpjax.problem import QP, equilibrating

_ROUNDING = 1e-16


class Response:
    """How the solution on the reference face follows one, θ and t, as sparse matrices.

    The system's unknowns are x and the face's multipliers, in the reference's units.
    """

    def __init__(
        self,
        first: QP,
        constraints: Constraints,
        reference: Reference,
        chosen: Int[np.ndarray, " candidates"],
    ) -> None:
        self.constraints, self.reference, self.chosen = constraints, reference, chosen
        n, pinned, units = constraints.n, reference.side != 0, reference.value_units
        normals, diagonal = reference.normals(first, constraints), scipy.sparse.diags_array
        costs, *limits = data_places(reference, chosen)
        self.system = FaceSystem(first, units[:n], reference.objective_unit, normals[pinned])
        self._normals = normals
        self.causes = self.causes_of(costs, np.concatenate(limits))

        on_face = scipy.sparse.eye_array(len(pinned), format="csc")[:, pinned]
        # Each candidate's w.
        self.outputs = scipy.sparse.hstack([diagonal(1.0 * ~pinned) @ normals, -on_face], "csr")[
            chosen
        ]
        # In the user's units: the free variables' values, and the other constraints' multipliers.
        is_variable = np.arange(len(pinned)) < n
        wanted = ~np.isin(np.arange(len(pinned)), chosen)
        of_x = diagonal(units * (wanted & ~pinned), format="csc")[:, :n]
        of_rows = diagonal(reference.objective_unit / units * (wanted & ~is_variable)) @ on_face
        self.answers = scipy.sparse.hstack([of_x, of_rows], "csr")

    def causes_of(self, costs: np.ndarray, limits: np.ndarray) -> scipy.sparse.csc_array:
        """The right-hand sides, if these costs and limits made up θ."""
        return _causes(self.reference, self._normals, costs, limits, self.chosen)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dictionary:
    candidates: Candidates
    matrix: Float[Array, "candidates candidates"]
    # θ is the entries of c that vary, and the varying limits of the constraints that always bind.
    costs: Places
    at_lower: Selection
    at_upper: Selection
    data_origin: Float[Array, " data"]
    # Affine maps, whose first column is the constant term.
    q: Float[Array, "candidates 1+data"]
    # Of θ and t together. The candidates' own rows are zero here.
    x: Float[Array, "n 1+data+candidates"]
    row_multipliers: Float[Array, "loaded 1+data+candidates"]
    equality_multipliers: Float[Array, "p 1+data+candidates"]

    @classmethod
    def of(cls, response: Response) -> Self:
        """In NumPy."""
        constraints, reference, chosen = response.constraints, response.reference, response.chosen
        n, side, pinned = constraints.n, reference.side, reference.side != 0
        costs, at_lower, at_upper = data_places(reference, chosen)
        limits = np.r_[at_lower, at_upper]
        data = 1 + len(costs) + len(limits)

        unknowns = response.system.solve(response.causes)
        w = response.outputs @ unknowns
        w[:, 0] -= np.where(pinned, 0, reference.origin / reference.value_units)[chosen]
        scales = equilibrating(w[:, data:], LARGEST_SCALE)
        input_units = np.r_[np.ones(data), scales]
        w *= scales[:, None] * input_units
        matrix = cleaned(w[:, data:])

        whole = response.answers @ cleaned(unknowns) * input_units
        held = np.setdiff1d(np.flatnonzero(side[:n]), chosen)
        whole[held, 0] = reference.origin[held]
        whole[limits[limits < n], 1 + len(costs) + np.flatnonzero(limits < n)] = 1
        loaded = constraints.split(np.union1d(np.flatnonzero(side), chosen))[1]
        return cls(
            Candidates.of(constraints, reference, chosen, pinned[chosen], scales, loaded),
            (matrix + matrix.T) / 2,
            costs,  # type: ignore[arg-type]
            constraints.select(at_lower),
            constraints.select(at_upper),
            np.r_[reference.c_origin[costs], reference.origin[limits]],
            cleaned(w[:, :data]),  # type: ignore[arg-type]
            whole[:n],
            whole[n + loaded],
            whole[constraints.first_equality :],
        )

    def _data(self, qp: QP) -> Float[Array, " 1+data"]:
        parts = qp.c[self.costs], self.at_lower.lower(qp), self.at_upper.upper(qp)
        return jnp.pad(jnp.concatenate(parts) - self.data_origin, (1, 0), constant_values=1)

    def reduce(self, qp: QP) -> Complementarity:
        return self.candidates.problem(qp, self.matrix, self.q @ self._data(qp))

    def reduce_seen(
        self, seen: Observations, reference: Reference, chosen: Int[np.ndarray, " candidates"]
    ) -> Complementarity:
        """`reduce` for each instance, in NumPy, and without what they share."""
        q, origin, candidates = jax.device_get((self.q, self.data_origin, self.candidates))
        pairs = zip((seen.c, seen.lower, seen.upper), data_places(reference, chosen), strict=True)
        data = np.hstack([table[:, places] for table, places in pairs]) - origin
        limits = seen.lower[:, chosen], seen.upper[:, chosen]
        parts = [
            q[:, 0] + data @ q[:, 1:].T,
            *((v - candidates.origin) / candidates.value_units for v in limits),
        ]
        return Complementarity(None, None, *(part.astype(origin.dtype) for part in parts))  # type: ignore[arg-type]

    def lift(self, qp: QP, problem: Complementarity, point: Point) -> Answer:
        t = jnp.where(problem.pinned, point.value, point.multiplier)
        inputs = jnp.concatenate([self._data(qp), t])
        maps = self.x, self.row_multipliers, self.equality_multipliers
        return self.candidates.answer(qp, problem, point, Answer(*(D @ inputs for D in maps)))


def data_places(reference: Reference, chosen: np.ndarray) -> tuple[np.ndarray, ...]:
    """The costs, the lower limits and the upper limits that make up θ."""
    moving = np.setdiff1d(np.flatnonzero((reference.side != 0) & reference.limit_varies), chosen)
    side = reference.side[moving]
    return np.flatnonzero(reference.c_varies), moving[side < 0], moving[side > 0]


def _causes(
    reference: Reference,
    normals: scipy.sparse.csr_array,
    costs: np.ndarray,
    limits: np.ndarray,
    chosen: np.ndarray,
) -> scipy.sparse.csc_array:
    """The right-hand sides of the face's system: one for the origin, each entry of θ and each t."""
    n, units, pinned = normals.shape[1], reference.value_units, reference.side != 0
    diagonal = scipy.sparse.diags_array
    by_cost = diagonal(-units[:n] / reference.objective_unit, format="csc")
    by_limit = diagonal(1 / units, format="csr")[np.flatnonzero(pinned)]
    by_value = (by_limit @ diagonal(units)).tocsc()[:, chosen]
    by_multiplier = (diagonal(-1.0 * ~pinned[chosen]) @ normals[chosen]).T
    origin = [
        scipy.sparse.csc_array(part[:, None])
        for part in (by_cost @ reference.c_origin, by_limit @ reference.origin)
    ]
    blocks = [
        [origin[0], by_cost[:, costs], None, by_multiplier],
        [origin[1], None, by_limit.tocsc()[:, limits], by_value],
    ]
    return scipy.sparse.block_array(blocks, format="csc")


def cleaned(columns: Float[np.ndarray, "outputs inputs"]) -> Float[np.ndarray, "outputs inputs"]:
    """Rounding errors would hide which entries are zero."""
    sizes = np.abs(columns)
    columns[sizes < _ROUNDING * sizes.max(axis=0, initial=0)] = 0
    return columns
