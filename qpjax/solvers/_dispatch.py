"""Choosing the algorithm for one instance, and a second one if the first fails."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from qpjax.problem import QP, Outcome, Pair, Rows, Solution, Status, diagnose, has_sparse
from qpjax.solvers import _active_set, _barrier, _interior_point, _kkt, _osqp
from qpjax.solvers._batching import per_instance, where_needed
from qpjax.solvers._cost import host_is_faster
from qpjax.solvers._host_path import solve_on_host
from qpjax.solvers._precision import tolerances

Solver = Literal["auto", "active_set", "interior_point", "osqp"]

# "auto" tries the active set up to these numbers of variables.
_ACTIVE_SET_LIMIT = 200
_ACTIVE_SET_LIMIT_IF_FEW_ROWS = 50
_INTERIOR_POINT_ITERATIONS = 750


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    solver: Solver = "auto"
    max_iterations: int | None = None
    # Without it, an instance that the active set cannot solve keeps a provisional status.
    fallback: bool = True
    tol: float | None = None
    # Whether the active set's answers are checked term by term. A reduced problem is held to the
    # whole problem's terms instead.
    strict: bool = False
    on_host: bool = False  # A QP that is kept sparse goes there anyway.

    def __post_init__(self) -> None:
        if self.solver not in get_args(Solver):
            raise ValueError(f"solver must be one of {get_args(Solver)}, not {self.solver!r}")
        limit = self.max_iterations
        if limit is not None and (not isinstance(limit, int | np.integer) or limit < 1):
            raise ValueError(f"max_iterations must be a positive integer, not {limit!r}")
        is_number = isinstance(self.tol, int | float | np.floating) and not isinstance(
            self.tol, bool
        )
        if self.tol is not None and not (is_number and 0 < self.tol < 1):
            raise ValueError(f"tol must be a number between 0 and 1, not {self.tol!r}")


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def in_a_trace(*trees: Any) -> bool:
    """Whether work on these would be traced. Under `jit` it is, even if they are all constants."""
    return is_traced(trees, jax.device_put(0))


def compiling_on_demand(
    run: Callable[[Options], Solution], options: Options, *args: Any
) -> Solution:
    """`run(options)`. Outside a trace, the fallback is compiled only once an instance needs it.

    It is most of the compile time, and most problems never reach it.
    """
    if not in_a_trace(args):
        solution = run(dataclasses.replace(options, fallback=False))
        if not np.asarray(solution.status).any():
            return solution
    return run(options)


def starts_with_active_set(qp: QP, options: Options) -> bool:
    few_rows = _kkt.has_few_rows(qp.Q, Rows.of(qp))
    small = qp.n <= (_ACTIVE_SET_LIMIT_IF_FEW_ROWS if few_rows else _ACTIVE_SET_LIMIT)
    chosen = options.solver == "active_set" or (options.solver == "auto" and small)
    return chosen and not has_sparse(qp) and not options.on_host


def suits_host(qp: QP) -> bool:
    """Whether PIQP or HiGHS should be faster than our own algorithms, which are dense."""
    if has_sparse(qp) or jax.default_backend() != "cpu":
        return has_sparse(qp)
    return host_is_faster(qp, by_active_set=starts_with_active_set(qp, Options()))


def solve_instance(
    qp: QP, warm: Pair | None, barrier: Float[Array, ""] | None, options: Options
) -> Outcome:
    """Not differentiable. Under `vmap`, what depends on shared fields alone is computed once."""
    if has_sparse(qp) or options.on_host:
        if options.solver != "auto" or barrier is not None:
            raise ValueError(
                "a QP that is kept sparse goes to PIQP, so it takes no solver or barrier"
            )
        return solve_on_host(qp, jnp.array(True), options.max_iterations, options.tol)
    if starts_with_active_set(qp, options):
        tol = tolerances(qp.c.dtype, options.tol).accepted if options.strict else None
        outcome = _active_set.solve(qp, warm, options.max_iterations, tol, options.solver != "auto")
        if options.fallback:
            fallback = functools.partial(_fallback, options=options)
            failed = outcome.status != Status.SOLVED.value
            outcome = where_needed(fallback)(failed, outcome, qp, outcome)
    else:
        run = functools.partial(_run_if_sound, options=options)
        outcome = per_instance(run)(qp, warm, diagnose(qp))
    if barrier is None:
        return outcome
    return per_instance(_barrier.relax)(qp, outcome, barrier)


def _fallback(qp: QP, first: Outcome, *, options: Options) -> Outcome:
    """Names the fault of an instance that the active set failed on, or solves it another way."""
    fault = diagnose(qp)
    if options.solver == "active_set":
        return _overruled(first, fault)
    second = _run_if_sound(qp, None, fault, options=options)
    return dataclasses.replace(second, iterations=first.iterations + second.iterations)


def _run_if_sound(qp: QP, warm: Pair | None, fault: Int[Array, ""], *, options: Options) -> Outcome:
    sound = fault == Status.SOLVED.value
    if options.solver == "osqp":
        most = options.max_iterations or _osqp.DEFAULT_ITERATIONS
        outcome = _osqp.solve(qp, warm, most, sound, options.tol)
    else:
        limit = jnp.int32(options.max_iterations or _INTERIOR_POINT_ITERATIONS)
        outcome = _interior_point.solve(qp, warm, jnp.where(sound, limit, 0), options.tol)
    return _overruled(outcome, fault)


def _overruled(outcome: Outcome, fault: Int[Array, ""]) -> Outcome:
    status = jnp.where(fault == Status.SOLVED.value, outcome.status, fault)
    return dataclasses.replace(outcome, status=status)
