"""A QP's constraints as the active-set method sees them: inequalities of unit length."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from qpjax.problem import Rows


class Selection(NamedTuple):
    """Some constraints `normals @ x ≤ limits`, each scaled to unit length."""

    normals: Float[Array, "size n"]
    limits: Float[Array, " size"]
    scales: Float[Array, " size"]


class Inequalities(NamedTuple):
    """The rows of a QP, and then its equalities again with the other sign."""

    rows: Rows
    limits: Float[Array, " count"]
    scales: Float[Array, " count"]  # One over each row's length.

    def gather(self, indices: Int[Array, " size"]) -> Selection:
        m, lower, upper, p = self.rows.sizes
        n = self.rows.A.shape[1]
        normals = jnp.zeros((indices.size, n), self.limits.dtype)
        start = 0
        for size, matrix, sign in (
            (m, self.rows.A, 1),
            (lower, None, -1),
            (upper, None, 1),
            (p, self.rows.A_eq, 1),
            (p, self.rows.A_eq, -1),
        ):
            if size:
                local = jnp.clip(indices - start, 0, size - 1)
                unit = jax.nn.one_hot(local, n, dtype=normals.dtype)
                block = sign * (unit if matrix is None else matrix[local])
                normals = jnp.where((indices >= start)[:, None], block, normals) if start else block
            start += size
        scales = self.scales[indices]
        limits = scales * self.limits[indices]
        return Selection(scales[:, None] * normals, limits, scales)

    def excess(self, x: Float[Array, " n"]) -> Float[Array, " count"]:
        return both_signs(self.rows, self.rows.times(x), -1) - self.limits

    def absolute_times(self, x: Float[Array, " n"]) -> Float[Array, " count"]:
        return both_signs(self.rows, self.rows.absolute_times(x), 1)


def duals_by_row(
    rows: Rows, members: Int[Array, " n"], duals: Float[Array, " n"]
) -> Float[Array, " rows"]:
    """Spreads the duals of some inequalities over all rows. An empty slot has a zero dual."""
    negated = members >= rows.count
    places = jnp.where(negated, members - rows.A_eq.shape[0], jnp.maximum(members, 0))
    return jnp.zeros(rows.count, duals.dtype).at[places].add(jnp.where(negated, -duals, duals))


def both_signs(rows: Rows, values: Float[Array, " rows"], sign: int) -> Float[Array, " count"]:
    """`values`, and then its entries for the equalities again, times `sign`."""
    return jnp.concatenate([values, sign * rows.split(values)[-1]])


def row_scales(rows: Rows, curvatures: Float[Array, " n"]) -> Float[Array, " count"]:
    """One over each row's length, in the variables that give the Hessian a unit diagonal."""
    weights = 1 / curvatures
    squares = rows.join(rows.A**2 @ weights, weights, weights, rows.A_eq**2 @ weights)
    # A row that is not finite must poison the solve, and an empty one must not.
    scales = jnp.where(squares == 0, 1, lax.rsqrt(squares)) + 0 * squares
    return both_signs(rows, scales, 1)
