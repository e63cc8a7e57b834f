"""Every attempt at an instance in one function, for use under `jit`, `vmap` and `grad`."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from qpjax.faces._blueprint import on_device
from qpjax.faces._curvature import Curvature
from qpjax.faces._full_solve import solve_in_full
from qpjax.faces._passes import is_open, judge, run_stage
from qpjax.faces._stage import Stage
from qpjax.faces._structure import Structure, has_form_of, has_matrices
from qpjax.faces._verification import Verifier
from qpjax.problem import QP, Solution, Status, densely
from qpjax.solvers import (
    HostSolver,
    Options,
    any_in_batch,
    blank_outcome,
    call_back,
    full_precision,
    solve_instance,
    where_needed,
    with_derivatives,
)


@jax.jit(static_argnames=("structure", "solvers"))
@full_precision
def solve_traced(
    stages: Sequence[Stage],
    verifier: Verifier,
    shared: dict[str, Any],
    qp: QP,
    tol: Float[Array, ""],
    structure: Structure,
    solvers: tuple[HostSolver, ...],
) -> Solution:
    """With no `solvers`, the last resort is `qpjax.solve`, and nothing leaves the device."""
    if not all(has_form_of(getattr(qp, name), matrix) for name, matrix in shared.items()):
        stages, verifier = (), verifier.replace(curvature=None)
    first = run_stage(stages[0], lax.stop_gradient(qp), None, tol) if stages else None

    def finish(live: QP, solution: Solution | None) -> Solution:
        qp = lax.stop_gradient(live)
        familiar = has_matrices(qp, shared) if stages else jnp.array(False)
        if solution is None:
            shapes = jax.eval_shape(judge, verifier, qp, blank_outcome(qp), _flat(qp), tol)
            solution = jax.tree.map(jnp.zeros_like, shapes)
        status = jnp.where(familiar, solution.status, Status.ILL_CONDITIONED.value)
        solution = dataclasses.replace(solution, status=status)
        for stage in stages[1:]:
            needed = familiar & ~solution.solved
            solution = where_needed(Stage.__call__)(needed, solution, stage, qp, solution, tol)
        for solver in solvers:
            attempt = functools.partial(_through_host, structure, solver, verifier, qp, tol)
            needed = is_open(solution.status)
            solution = lax.cond(any_in_batch(needed), attempt, lambda kept: kept, solution)
        if not solvers:
            arguments = verifier, familiar, qp, tol
            solution = where_needed(_on_device)(~solution.solved, solution, *arguments)
        return with_derivatives(live if solvers else densely(live), solution)

    return (finish if qp.batch_size is None else jax.vmap(finish, (qp.batch_axes, 0)))(qp, first)


def _flat(qp: QP) -> Curvature:
    return on_device(Curvature.flat(qp.n))


def _through_host(
    structure: Structure, solver: HostSolver, verifier: Verifier, qp: QP, tol: Array, kept: Solution
) -> Solution:
    needed = is_open(kept.status)
    on_host = functools.partial(solve_in_full, structure, solver)
    outcome, curvature = call_back(on_host, (blank_outcome(qp), _flat(qp)), qp, needed)
    found = judge(verifier, qp, outcome, curvature, tol)
    return jax.tree.map(functools.partial(jnp.where, needed), found, kept)


def _on_device(verifier: Verifier, familiar: Bool[Array, ""], qp: QP, tol: Array) -> Solution:
    qp = densely(qp)
    curvature = Curvature.of_nearly_convex(qp)
    if verifier.curvature is not None:
        choose = functools.partial(jnp.where, familiar)
        curvature = jax.tree.map(choose, verifier.curvature, curvature)
    return judge(verifier, qp, solve_instance(qp, None, None, Options()), curvature, tol)
