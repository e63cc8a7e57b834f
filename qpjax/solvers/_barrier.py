"""The point on the central path for a given barrier weight μ.

It minimises `f(x) − μ Σ log(slack)`, and unlike the solution it is smooth in the problem's data.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from qpjax._reductions import peak
from qpjax.problem import QP, Outcome, Status, first_status, times
from qpjax.solvers._central_path import Iterate, longest_step, newton_system
from qpjax.solvers._precision import tolerances
from qpjax.solvers._scaling import equilibrate

_MAX_STEPS = 100
_TO_BOUNDARY = 0.99

_State = tuple[Array, Array, Array, Array, Array]  # x, z, the slacks, the error and the step count.


def relax(qp: QP, exact: Outcome, weight: Float[Array, ""]) -> Outcome:
    """Moves a solution onto the central path, by Newton's method."""
    problem, tolerance = equilibrate(qp), tolerances(qp.c.dtype)
    Q, c, rows, h, soft = problem.Q, problem.c, problem.rows, problem.h, problem.inequalities
    mu = weight / problem.value_unit
    x, z = exact.x / problem.x_unit, exact.z / problem.z_unit
    s = jnp.where(soft, jnp.maximum(h - rows.times(x), mu / jnp.maximum(z, jnp.sqrt(mu))), 0)
    z = jnp.where(soft, mu / s, z)

    def newton(state: _State) -> _State:
        x, z, s, _, count = state
        Qx, Gz = times(Q, x), rows.transposed_times(z)
        r_x = Qx + c + Gz
        r_z = jnp.where(problem.in_force, rows.times(x) + s - h, 0)
        excess, point = jnp.where(soft, s * z - mu, 0), Iterate(x, z, s)
        d_x, d_z, d_s = change = newton_system(problem, point, tolerance.regularisation)(
            r_x, r_z, excess
        )
        length = jnp.minimum(_TO_BOUNDARY * longest_step(problem, point, change), 1)
        error = peak(r_x / (peak(Qx, c, Gz) + mu), r_z / (1 + jnp.abs(h) + peak(x)), excess / mu)
        return x + length * d_x, z + length * d_z, s + length * d_s, error, count + 1

    solved = exact.status == Status.SOLVED.value
    x, z, _, error, count = lax.while_loop(
        lambda state: solved & (state[3] > tolerance.accepted) & (state[4] < _MAX_STEPS),
        newton,
        (x, z, s, jnp.full_like(mu, jnp.inf), jnp.int32(0)),
    )
    converged = (error <= tolerance.accepted) & jnp.isfinite(x @ x) & (mu > 0)
    status = first_status((solved & ~converged, Status.ILL_CONDITIONED), otherwise=exact.status)
    return Outcome(x * problem.x_unit, z * problem.z_unit, status, exact.iterations + count)
