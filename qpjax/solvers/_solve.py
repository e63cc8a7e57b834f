"""The public solver."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from qpjax.problem import (
    QP,
    Pair,
    Solution,
    Status,
    blank_failure,
    check_operand,
    joined_duals,
    own_floats,
    perturbed,
    require_qp,
    unwrapped,
)
from qpjax.solvers._core import visible_form
from qpjax.solvers._derivatives import differentiable_solve
from qpjax.solvers._devices import has_mesh, may_spread, on_any_mesh, spread_batch
from qpjax.solvers._direct import cpu_place, solve_directly
from qpjax.solvers._dispatch import compiling_on_demand, starts_with_active_set, valued
from qpjax.solvers._host_path import solve_on_host
from qpjax.solvers._options import Options, Solver
from qpjax.solvers._precision import full_precision
from qpjax.solvers._storage import suitably_stored
from qpjax.solvers._tracing import in_a_trace, is_traced


class Smoothing(NamedTuple):
    """The weights that change the problem. They are traced, so a schedule does not recompile."""

    gamma: Float[Array, ""] | None = None
    barrier: Float[Array, ""] | None = None

    @classmethod
    def checked(cls, *, gamma: ArrayLike | None, barrier: ArrayLike | None) -> "Smoothing":
        return cls(_weight("gamma", gamma), _weight("barrier", barrier))


def _weight(name: str, value: ArrayLike | None) -> Float[Array, ""] | None:
    if value is None:
        return None
    weight = own_floats(name, value)
    if weight.ndim != 0:
        raise ValueError(f"{name} must be one number, not an array of shape {weight.shape}")
    if is_traced(value):
        return weight
    if not 0 <= float(np.asarray(value)) < np.inf:
        raise ValueError(f"{name} must be finite and not negative, not {value}")
    return None if np.asarray(value) == 0 else weight


def solve(
    qp: QP,
    *,
    tol: float | None = None,
    solver: Solver = "auto",
    max_iterations: int | None = None,
    warm_start: Solution | None = None,
    gamma: ArrayLike | None = None,
    barrier: ArrayLike | None = None,
    pure_jax: bool = False,
) -> Solution:
    """Solves a QP, or a batch of them.

    It is closed under `jit`, `vmap`, `grad` and `jvp`. The value, x and the duals are
    differentiable in every field of `qp`, and an unsolved instance has zero derivatives. A matrix
    that stays sparse is differentiable in its stored entries.

    On a CPU, "auto" runs in qpjax's C core. Outside a trace that compiles nothing, and PIQP and
    HiGHS are offered any instance that is too ill-conditioned for it. The core finds the zeros of a
    dense array itself, unless the array is traced: pass such a matrix as a `Sparse`.

    >>> qp = qpjax.QP(jnp.eye(2), [-2.0, -2.0], [[1.0, 1.0]], [2.0])
    >>> qpjax.solve(qp).x.round(4).tolist()
    [1.0, 1.0]

    Args:
        qp: The problem.
        tol: The relative error allowed in each row, in each variable's stationarity, and in the
            duality gap. By default, in float64, the core allows 1e-9 in each, and the
            solvers in JAX aim at 1e-11 and accept 1e-8. "osqp" accepts 1e-4.
        solver: "auto" takes the path that should be fastest: the core on a CPU, and elsewhere the
            active set or the interior point method. Naming a solver keeps the work in JAX. For a
            definite Q, "active_set" compiles fastest. "osqp" is jaxopt's. Those two make a sparse
            matrix dense.
        max_iterations: The limit for each algorithm that runs. The default suits the algorithm.
        warm_start: The solution of a similar problem: one for each instance, or one for all. The
            active set tries its active rows first, and the interior point method starts near it.
            That helps only if the problems are close.
        gamma: Adds the Tikhonov term `gamma ‖x‖² / 2` to the objective, and to the value.
        barrier: Returns the minimiser of `f(x) − barrier · Σ log(slack)`, which is smooth in the
            data, and f there. It needs a point with every inequality strictly met.
        pure_jax: Uses JAX's own operations alone, on a CPU too.

    Returns:
        A `Solution`. A numerical failure shows in its `status`, and never raises. Its `gap_bound`
        is infinite, since none is computed.
    """
    require_qp(qp := unwrapped(qp))
    smoothing = Smoothing.checked(gamma=gamma, barrier=barrier)
    pure_jax = pure_jax or smoothing.barrier is not None
    options = Options(
        solver=solver, max_iterations=max_iterations, tol=tol, strict=True, pure_jax=pure_jax
    )
    if warm_start is not None:
        check_warm_start(warm_start, qp)
    place = cpu_place(qp, warm_start, smoothing.gamma) if options.allows_core else None
    # The core uses every core of this machine, but only JAX can reach the other hosts.
    if place is not None and not (jax.process_count() > 1 and may_spread(qp, warm_start)):
        solution = solve_directly(qp, warm_start, smoothing.gamma, options, place)
        return _rescued(qp, solution, smoothing, options)
    if options.allows_core:
        form = visible_form(qp, is_shifted=smoothing.gamma is not None)
        options = dataclasses.replace(options, form=form)
    else:
        qp = suitably_stored(qp, solver)

    def solve_placed(qp: QP, warm_start: Solution | None) -> Solution:
        spread = may_spread(qp, warm_start, smoothing)
        run = functools.partial(_solve, qp, warm_start, smoothing, spread)
        if starts_with_active_set(qp, options):
            solution = compiling_on_demand(run, options, qp, warm_start, smoothing)
        else:
            solution = run(options)
        if solver == "auto" and not pure_jax and not in_a_trace(solution):
            return _rescued(qp, solution, smoothing, options)
        return solution

    return on_any_mesh(solve_placed, qp, warm_start)


def _rescued(qp: QP, solution: Solution, smoothing: Smoothing, options: Options) -> Solution:
    """Outside a trace it costs nothing to offer PIQP and HiGHS what the core left open."""
    if not np.count_nonzero(np.asarray(solution.status) == Status.ILL_CONDITIONED.value):
        return solution
    return _finish_on_host(qp, solution, smoothing, options)


@jax.jit(static_argnames="options")
@full_precision
def _finish_on_host(qp: QP, solution: Solution, smoothing: Smoothing, options: Options) -> Solution:
    def one(qp: QP, first: Solution) -> Solution:
        qp, stuck = perturbed(qp, smoothing.gamma), first.status == Status.ILL_CONDITIONED.value
        outcome, value = valued(qp, solve_on_host(qp, stuck, options.max_iterations, options.tol))
        second = blank_failure(outcome.to_solution(qp, value))
        return jax.tree.map(functools.partial(jnp.where, stuck), second, first)

    axes = qp.batch_axes, None if qp.batch_size is None else 0
    run = one if qp.batch_size is None else jax.vmap(one, axes)
    return (spread_batch(run, axes) if has_mesh(qp, solution) else run)(qp, solution)


def check_warm_start(warm_start: Solution, qp: QP) -> None:
    if not isinstance(warm_start, Solution):
        raise TypeError(f"warm_start must be a qpjax.Solution, not {type(warm_start).__name__}")
    if qp.batch_size is None and warm_start.x.ndim > 1:
        raise ValueError("warm_start is a batch, but the QP is a single instance")
    check_operand("warm_start.x", warm_start.x, (qp.n,), qp)
    for name, limits in (
        ("dual_ineq", qp.b),
        ("dual_eq", qp.b_eq),
        ("dual_lb", qp.lb),
        ("dual_ub", qp.ub),
    ):
        dual = getattr(warm_start, name)
        if (dual is None) != (limits is None):
            raise ValueError(f"warm_start has other kinds of constraint than the QP: see {name}")
        if limits is not None:
            check_operand(f"warm_start.{name}", dual, limits.shape[-1:], qp)


@full_precision
def solve_one(qp: QP, warm: Pair | None, smoothing: Smoothing, options: Options) -> Solution:
    """One instance, with zeros and not NaN for a failure, so that it can be computed with."""
    qp = perturbed(qp, smoothing.gamma)
    outcome, value = differentiable_solve(qp, warm, smoothing.barrier, options)
    return outcome.to_solution(qp, value)


@jax.jit(static_argnames=("spread", "options"))
def _solve(
    qp: QP,
    warm_start: Solution | None,
    smoothing: Smoothing,
    spread: bool,
    options: Options,
) -> Solution:
    def solve_from(qp: QP, previous: Solution | None, smoothing: Smoothing) -> Solution:
        warm = None if previous is None else Pair(previous.x, joined_duals(previous))
        return blank_failure(solve_one(qp, warm, smoothing, options))

    warm_axis = 0 if warm_start is not None and warm_start.x.ndim == 2 else None
    axes = (qp.batch_axes, warm_axis, None)
    run = solve_from if qp.batch_size is None else jax.vmap(solve_from, axes)
    return (spread_batch(run, axes) if spread else run)(qp, warm_start, smoothing)
