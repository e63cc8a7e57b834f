"""Newton's method on the central path, for the interior point method and for the barrier."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from qpjax._reductions import smallest
from qpjax.problem import Pair
from qpjax.solvers._kkt import factorise
from qpjax.solvers._scaling import Scaled


class Iterate(NamedTuple):
    """Or a change of one. The slack of a row that is not an inequality is zero."""

    x: Float[Array, " n"]
    z: Float[Array, " rows"]
    s: Float[Array, " rows"]


def newton_system(
    problem: Scaled, point: Iterate, regularisation: Float[Array, ""] | float
) -> Callable[[Array, Array, Array], Iterate]:
    """From the residuals of stationarity, the rows and `s z`, to the change that cancels them."""
    inequalities = problem.inequalities
    z = jnp.where(inequalities, point.z, 1)
    D = jnp.where(problem.in_force, point.s / z, jnp.inf)
    solve = factorise(problem.Q, problem.rows, D, regularisation)

    def change(r_x: Array, r_z: Array, r_sz: Array) -> Iterate:
        r_sz = jnp.where(inequalities, r_sz, 0)
        d_x, d_z = solve(Pair(-r_x, r_sz / z - r_z))
        return Iterate(d_x, d_z, jnp.where(inequalities, -(r_sz + point.s * d_z) / z, 0))

    return change


def longest_step(problem: Scaled, point: Sequence[Array], change: Sequence[Array]) -> Array:
    """That keeps the inequalities' duals positive, and everything that follows z in the tuple."""
    values = jnp.hstack(point[1:])
    deltas = jnp.hstack([jnp.where(problem.inequalities, change[1], 0), *change[2:]])
    return smallest(-values / deltas, deltas < 0)
