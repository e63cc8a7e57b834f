"""What a solve returns."""

import dataclasses
import enum
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int


class Status(enum.IntEnum):
    """How the solve of one instance ended. `message` says what to try.

    - `INFEASIBLE`: the limits contradict each other by more than the tolerance. Those that do so by
      less are moved until they agree, and solved.
    - `NON_CONVEX`: an eigenvalue of Q is below −1e-5 times the largest. With less negative
      curvature, x is a stationary point, or the optimum once the diagonal is raised to remove it.
      Curvature below the rounding error of Q counts as none.
    - `ILL_CONDITIONED`: no attempt reached the tolerance, even in better units, or rounding could
      move the value by a share of 1e-4.

    >>> qpjax.Status(0).name, qpjax.Status.UNBOUNDED.message[:9]
    ('SOLVED', 'unbounded')
    """

    SOLVED = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    NON_CONVEX = 3
    INVALID_DATA = 4
    ITERATION_LIMIT = 5
    ILL_CONDITIONED = 6
    TIME_LIMIT = 7

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.SOLVED: "solved",
    Status.INFEASIBLE: "infeasible: no point meets every constraint; check their signs and limits",
    Status.UNBOUNDED: "unbounded: the objective falls without end; add bounds or check c's sign",
    Status.NON_CONVEX: (
        "not convex: Q is indefinite, with an eigenvalue below -1e-5 times its largest; "
        "check its sign, and that both triangles are stored"
    ),
    Status.INVALID_DATA: (
        "invalid data: it holds NaN, or infinity outside b, lb and ub; check how it was made"
    ),
    Status.ITERATION_LIMIT: "stopped at the iteration limit: raise max_iterations",
    Status.ILL_CONDITIONED: (
        "too ill-conditioned for this precision and solver: rescale the problem, use float64 "
        "(JAX_ENABLE_X64=1), or use solver='auto'"
    ),
    Status.TIME_LIMIT: "stopped at the time limit: raise time_limit",
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """The answer to a QP, with a leading batch axis on every field if the QP has one.

    The duals satisfy `Qx + c + Aᵀ dual_ineq + A_eqᵀ dual_eq − dual_lb + dual_ub = 0`, and all but
    `dual_eq` are non-negative. After a projected solve, the sum is zero along the subspace only.

    >>> qp = qpjax.QP(jnp.eye(2), [-2.0, 0.0], [[1.0, 0.0], [2.0, 0.0]], [1.0, 2.0])
    >>> solution = qpjax.solve(qp)
    >>> solution.message, round(float(solution.value), 4)
    ('solved', -1.5)

    Attributes:
        x: The minimiser, or NaN where the instance is not solved. A `Solver` that meets a limit
            gives its best point.
        value: The objective at `x`: +inf if infeasible, -inf if unbounded, NaN on other failures.
        status: A `Status` code.
        iterations: The steps that the solver took.
        dual_ineq, dual_eq, dual_lb, dual_ub: Multipliers, or None where the QP lacks that field.
        gap_bound: A proven upper bound on `f(x) − f*`, or infinity where none is known.
        fell_back: Whether a fitted model needed a solver that uses nothing it has learned.
        retried: Whether an exact model needed more than its first stage, as when a limit that the
            fit left out binds, and None from any other solve. When the share of these grows,
            `Model.update` is due.
    """

    x: Float[Array, "*batch n"]
    value: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    iterations: Int[Array, "*batch"]
    dual_ineq: Float[Array, "*batch m"] | None
    dual_eq: Float[Array, "*batch p"] | None
    dual_lb: Float[Array, "*batch n"] | None
    dual_ub: Float[Array, "*batch n"] | None
    gap_bound: Float[Array, "*batch"]
    fell_back: Bool[Array, "*batch"]
    retried: Bool[Array, "*batch"] | None = None

    @property
    def solved(self) -> Bool[Array, "*batch"]:
        return self.status == Status.SOLVED.value

    @property
    def message(self) -> str | list[str]:
        """The status in words, with advice: one string for each instance. Not traceable."""
        words = np.array([status.message for status in Status], dtype=object)
        return np.asarray(words[np.asarray(self.status)]).tolist()

    def __getitem__(self, index: Any) -> Self:
        """The solution of one instance, or of a smaller batch."""
        if self.status.ndim == 0:
            raise TypeError("this Solution is of a single instance, so it cannot be indexed")
        if not isinstance(index, slice | jax.core.Tracer):
            index = np.arange(self.status.shape[0])[np.asarray(index)]
        return jax.tree.map(lambda leaf: indexed(leaf, index), self)


def indexed(array: Any, index: Any) -> Any:
    """`array[index]`. On a CPU it is cut in NumPy, since XLA would compile for each new shape."""
    traced = isinstance(array, jax.core.Tracer) or isinstance(index, jax.core.Tracer)
    if traced or not isinstance(array, jax.Array) or array.committed:
        return array[index]
    if any(device.platform != "cpu" for device in array.devices()):
        return array[index]
    return jax.device_put(np.array(np.asarray(array)[index]))


def first_status(*cases: tuple[Bool[Array, ""], Status], otherwise: Status | Array) -> Array:
    """The status of the first case whose condition holds."""
    status = jnp.asarray(otherwise.value if isinstance(otherwise, Status) else otherwise, jnp.int32)
    for condition, outcome in reversed(cases):
        status = jnp.where(condition, outcome.value, status)
    return status


def blank_failure(solution: Solution) -> Solution:
    """Replaces the numbers of an unsolved instance, so that none can pass for an answer."""
    status, solved = solution.status, solution.solved
    value = jnp.where(status == Status.INFEASIBLE.value, jnp.inf, jnp.nan)
    value = jnp.where(status == Status.UNBOUNDED.value, -jnp.inf, value)
    vectors = {
        name: jnp.where(solved, vector, jnp.nan)
        for name in ("x", "dual_ineq", "dual_eq", "dual_lb", "dual_ub")
        if (vector := getattr(solution, name)) is not None
    }
    return dataclasses.replace(
        solution,
        value=jnp.where(solved, solution.value, value),
        gap_bound=jnp.where(solved, solution.gap_bound, jnp.inf),
        **vectors,
    )
