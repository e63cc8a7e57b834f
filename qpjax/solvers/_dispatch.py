"""Choosing the algorithm for one instance, and a second one if the first fails."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from qpjax.problem import (
    QP,
    Outcome,
    Pair,
    Rows,
    Solution,
    Status,
    block_sizes,
    diagnose,
    first_status,
    has_sparse,
    objective,
)
from qpjax.solvers import _active_set, _barrier, _interior_point, _kkt, _ldl, _osqp
from qpjax.solvers._batching import per_instance, where_needed
from qpjax.solvers._core import core_or_jax, solve_in_core
from qpjax.solvers._options import Options
from qpjax.solvers._precision import tolerances
from qpjax.solvers._storage import suitably_stored
from qpjax.solvers._termination import is_lost_in_rounding
from qpjax.solvers._tracing import in_a_trace

# "auto" tries the active set up to these numbers of variables.
_ACTIVE_SET_LIMIT = 200
_ACTIVE_SET_LIMIT_IF_FEW_ROWS = 50
_INTERIOR_POINT_ITERATIONS = 750


def compiling_on_demand(
    run: Callable[[Options], Solution], options: Options, *args: Any
) -> Solution:
    """`run(options)`. Outside a trace, the fallback is compiled only once an instance needs it.

    It is most of the compile time, and most problems never reach it. The core has every
    stage from the start.
    """
    is_in_core = options.allows_core and jax.default_backend() == "cpu"
    if not is_in_core and not in_a_trace(args):
        solution = run(dataclasses.replace(options, fallback=False))
        if not np.asarray(solution.status).any():
            return solution
    return run(options)


def starts_with_active_set(qp: QP, options: Options) -> bool:
    few_rows = _kkt.has_few_rows(qp.Q, Rows.of(qp))
    small = qp.n <= (_ACTIVE_SET_LIMIT_IF_FEW_ROWS if few_rows else _ACTIVE_SET_LIMIT)
    chosen = options.solver == "active_set" or (options.solver == "auto" and small)
    return chosen and not has_sparse(qp)


def solve_instance(
    qp: QP, warm: Pair | None, barrier: Float[Array, ""] | None, options: Options
) -> Outcome:
    """Not differentiable. Under `vmap`, what depends on shared fields alone is computed once."""
    return solve_with_value(qp, warm, barrier, options)[0]


def solve_with_value(
    qp: QP, warm: Pair | None, barrier: Float[Array, ""] | None, options: Options
) -> tuple[Outcome, Float[Array, ""]]:
    """The outcome and the value, with zeros for a failure."""

    def in_jax(qp: QP, warm: Pair | None) -> tuple[Outcome, Array]:
        return valued(qp, _solve_in_jax(qp, warm, barrier, options))

    if barrier is not None or not options.allows_core:
        return in_jax(qp, warm)
    x, z, value = (
        jax.ShapeDtypeStruct(shape, qp.c.dtype) for shape in ((qp.n,), (sum(block_sizes(qp)),), ())
    )
    code: Any = jax.ShapeDtypeStruct((), np.int32)
    result = Outcome(x, z, code, code), value  # type: ignore[arg-type]
    in_core = functools.partial(solve_in_core, options=options)
    return core_or_jax((qp, warm), core=in_core, otherwise=in_jax, result=result)


def valued(qp: QP, outcome: Outcome) -> tuple[Outcome, Float[Array, ""]]:
    unreliable = (outcome.status == Status.SOLVED.value) & is_lost_in_rounding(qp, outcome.x)
    status = first_status((unreliable, Status.ILL_CONDITIONED), otherwise=outcome.status)
    solved = status == Status.SOLVED.value
    x, z = jnp.where(solved, outcome.x, 0), jnp.where(solved, outcome.z, 0)
    return Outcome(x, z, status, outcome.iterations), jnp.where(solved, objective(qp, x), 0)


def _solve_in_jax(
    qp: QP, warm: Pair | None, barrier: Float[Array, ""] | None, options: Options
) -> Outcome:
    qp = suitably_stored(qp, options.solver)
    if starts_with_active_set(qp, options):
        tol = tolerances(qp.c.dtype, options.tol).accepted if options.strict else None
        outcome = _active_set.solve(qp, warm, options.max_iterations, tol, options.solver != "auto")
        if options.fallback:
            fallback = functools.partial(_fallback, options=options)
            failed = outcome.status != Status.SOLVED.value
            outcome = where_needed(fallback)(failed, outcome, qp, outcome)
    else:
        run = functools.partial(_run_if_sound, options=options)
        fault = diagnose(qp, is_definite=_ldl.is_positive_definite)
        outcome = per_instance(run)(qp, warm, fault)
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
