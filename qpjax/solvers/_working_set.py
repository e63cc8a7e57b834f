"""The factorisation that the active-set method updates: one square matrix, and no triangles.

Each of the n rows of `basis` is a slot. The row of a free slot is orthogonal to every active
constraint, and the free rows are orthonormal in the Hessian's inner product. The row of an occupied
slot has product 1 with its own constraint and 0 with the other active ones. So one product
`basis @ a` gives both the primal and the dual direction for a new constraint a, and every change
is a dense update of rank two, which vectorises far better than Givens rotations.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from qpjax._reductions import index_of_largest, largest
from qpjax.problem import Hessian, times
from qpjax.solvers._precision import tolerances

FREE = -1


class WorkingSet(NamedTuple):
    basis: Float[Array, "n n"]
    members: Int[Array, " n"]  # The constraint in each slot, or FREE.
    duals: Float[Array, " n"]


class Step(NamedTuple):
    working: WorkingSet
    move: Float[Array, " n"]  # To add to x.
    length: Float[Array, ""]  # To add to the entering constraint's dual; infinite if infeasible.
    entered: Bool[Array, ""]


def step(
    working: WorkingSet,
    H: Hessian,
    normal: Float[Array, " n"],
    violation: Float[Array, ""],
    constraint: Int[Array, ""],
    dual_so_far: Float[Array, ""],
) -> Step:
    """Raises a violated constraint's dual until it holds and enters, or an active one leaves."""
    basis, members, duals = working
    noise = 10 * tolerances(basis.dtype).rounding
    free = members == FREE
    products = basis @ normal
    free_products = jnp.where(free, products, 0)
    direction = free_products @ basis
    curvature = free_products @ free_products

    to_hold = jnp.where(curvature > noise**2, violation / curvature, jnp.inf)
    margins = jnp.where(~free & (products > noise), -duals / products, -jnp.inf)
    margin, leaving = largest(margins), index_of_largest(margins)
    length = jnp.minimum(to_hold, -margin)
    blocked = jnp.isinf(length)  # The basis then stays as it is, since it holds the proof.
    entered = to_hold <= -margin
    slot = jnp.where(entered, index_of_largest(jnp.abs(free_products)), leaving)
    here = jnp.arange(members.size, dtype=jnp.int32) == jnp.where(blocked, FREE, slot)
    row = basis[slot]

    def enter() -> tuple[Array, Array]:
        # A Householder reflection of the free rows turns one of them into `direction`.
        pivot = products[slot]
        signed_norm = jnp.where(pivot < 0, -1, 1).astype(basis.dtype) * jnp.sqrt(curvature)
        reflected = free_products / (curvature + pivot * signed_norm)
        of_direction = jnp.where(free, reflected, products / curvature)
        of_row = reflected * signed_norm
        return jnp.where(here, -1 / curvature, of_direction), jnp.where(here, 0, of_row)

    def leave() -> tuple[Array, Array]:
        overlaps = basis @ times(H, row)
        own = overlaps[slot]
        return jnp.zeros_like(row), jnp.where(here, -lax.rsqrt(own), overlaps / own)

    of_direction, of_row = (jnp.where(blocked, 0, v) for v in lax.cond(entered, enter, leave))
    kept = jnp.where(here[:, None], 0, basis)
    basis = kept - of_direction[:, None] * direction[None, :] - of_row[:, None] * row[None, :]
    duals = jnp.where(free, 0, jnp.maximum(duals - length * products, 0))
    duals = jnp.where(here, jnp.where(entered, dual_so_far + length, 0), duals)
    members = jnp.where(here, jnp.where(entered, constraint, FREE), members)
    return Step(WorkingSet(basis, members, duals), -length * direction, length, entered)
