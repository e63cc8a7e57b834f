"""The affine hull of a family's solutions, as far as constraints that always bind define it.

A solver returns a point a rounding error away from its active constraints. Left in a basis, those
errors become real constraints through the origin, and can shrink the subspace to a point.
"""

import dataclasses
import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Float

from qpjax.problem import MAX_DENSIFIED_ENTRIES, Block
from qpjax.solvers import Inverse, onto_rows, pseudo_inverse


class Tangent(NamedTuple):
    """`AffineHull.along` in JAX."""

    free: Bool[Array | np.ndarray, " n"]
    rows: Float[Array | np.ndarray, "rows n"]
    inverse: Float[Array | np.ndarray, "n rows"]

    def __call__(self, P: Float[Array, "n k"]) -> Float[Array, "n k"]:
        return onto_rows(jnp.where(self.free[:, None], P, 0), self.rows, lambda r: self.inverse @ r)

    def on_host(self, P: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n k"]:
        return onto_rows(np.where(self.free[:, None], P, 0), self.rows, lambda r: self.inverse @ r)


@dataclasses.dataclass(frozen=True)
class AffineHull:
    """The x with `x[~free] = fixed[~free]` and `rows @ x = targets`. Equalities come first."""

    free: Bool[np.ndarray, " n"]
    fixed: Float[np.ndarray, " n"]
    rows: scipy.sparse.csr_array
    targets: Float[np.ndarray, " rows"]
    inverse: Inverse  # Of `rows`, on the free variables.

    @classmethod
    def holding(
        cls, blocks: list[Block], n: int, point_sets: list[np.ndarray], tolerance: float = 0.0
    ) -> Self:
        """The shared equalities, and each constant inequality that is tight at all the points."""
        free, fixed = np.ones(n, bool), np.zeros(n)
        rows, targets = [scipy.sparse.csr_array((0, n))], [np.zeros(0)]
        for block in sorted(blocks, key=lambda block: not block.is_equality):
            limits = np.atleast_2d(block.limits)
            if block.is_equality:
                tight = block.constant_matrix
            else:
                tight = block.constant & bool(point_sets)
                for points in point_sets:
                    distances = block.slack(points) / block.lengths
                    tight &= (distances.max(axis=0) <= tolerance) | (distances.mean(axis=0) < 0)
            if block.name in ("lb", "ub"):
                free &= ~tight
                fixed[tight] = (-1 if block.name == "lb" else 1) * limits[0, tight]
            else:
                rows.append(scipy.sparse.csr_array(block.matrices[0][np.flatnonzero(tight)]))
                targets.append(limits[:, tight].mean(axis=0))
        matrix = scipy.sparse.vstack(rows, format="csr")
        inverse = pseudo_inverse(matrix @ scipy.sparse.diags_array(free.astype(float)))
        return cls(free, fixed, matrix, np.concatenate(targets), inverse)

    def along(self, directions: Float[np.ndarray, "n count"]) -> Float[np.ndarray, "n count"]:
        """The parts of some directions that stay in the hull."""
        return onto_rows(np.where(self.free[:, None], directions, 0), self.rows, self.inverse)

    def tangent(self) -> Tangent:
        if math.prod(self.rows.shape) > MAX_DENSIFIED_ENTRIES:
            raise ValueError("a P with free entries needs A_eq dense, and it is too large for that")
        return Tangent(self.free, self.rows.toarray(), self.response(np.arange(len(self.targets))))

    def response(self, rows: np.ndarray) -> Float[np.ndarray, "n chosen"]:
        """For each of some rows, the shortest move that raises it by one and leaves the others."""
        amounts = np.zeros((len(self.targets), len(rows)))
        amounts[rows, np.arange(len(rows))] = 1
        return self.inverse(amounts)

    def onto(self, point: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        point = np.where(self.free, point, self.fixed)
        return onto_rows(point, self.rows, self.inverse, self.targets)

    def basis(self, directions: Float[np.ndarray, "n count"]) -> Float[np.ndarray, "n rank"]:
        """Orthonormal columns in the hull, made in order, less those that add nothing."""
        units, rank = np.zeros(directions.T.shape), 0
        lengths = np.linalg.norm(directions, axis=0)
        for column, length in zip(self.along(directions).T, lengths, strict=True):
            for _ in range(2):
                column = column - (units[:rank] @ column) @ units[:rank]
            if np.linalg.norm(column) > 1e-3 * length:
                units[rank], rank = column / np.linalg.norm(column), rank + 1
        return self.along(units[:rank].T)
