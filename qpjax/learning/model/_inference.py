"""A fitted model's compiled stages: the subspace solve, and the full solve where it is needed."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from qpjax.learning.methods import Projector
from qpjax.problem import (
    QP,
    Pair,
    Solution,
    Status,
    amended,
    batched_leaves,
    first_status,
    is_convex,
    joined_duals,
    objective,
)
from qpjax.projection import (
    InverseHessian,
    ReducedMatrices,
    gap_bound,
    judged,
    refine,
    solve_restricted,
    suits_newton,
)
from qpjax.solvers import (
    Options,
    Smoothing,
    any_in_batch,
    core_or_jax,
    full_precision,
    in_chunks,
    solve_in_core,
    solve_one,
    spread_batch,
    starts_with_active_set,
    where_needed,
    with_derivatives,
)

# On a CPU, instances go through in chunks whose working set is about this many numbers.
_CHUNK_NUMBERS = 2**18
_CHUNK_LIMITS = (4, 256)


class Prepared(NamedTuple):
    """The work that depends only on the fields that a family shares. None means not done."""

    projector: Projector
    known: ReducedMatrices | None = None
    inverse_hessian: InverseHessian | None = None
    convex: Bool[Array, ""] | None = None
    concavity: Float[Array, ""] | None = None


@jax.jit(static_argnames=("options", "certify", "spread"))
@full_precision
def solve_in_subspace(
    prepared: Prepared,
    qp: QP,
    tol: Float[Array, ""] | None,
    options: Options,
    certify: bool,
    spread: bool,
) -> Solution:
    """A batch. An instance that needs the full solver has some status other than SOLVED."""

    def solve_part(shared: Any, indices: Array) -> Solution:
        prepared, qp, tol = shared

        def one(index: Array) -> Solution:
            return _solve_instance(prepared, qp[index], tol, options, certify)

        return in_chunks(one, (0,), _chunk_size(qp, len(indices)))(indices)

    solve = spread_batch(solve_part, (None, 0)) if spread else solve_part
    return solve((prepared, qp, tol), jnp.arange(qp.batch_size or 1))


def _chunk_size(qp: QP, count: int) -> int:
    if jax.default_backend() != "cpu":
        return count
    numbers = 4 * qp.n + sum(leaf[:1].size for leaf in batched_leaves(qp).values())
    return min(max(_CHUNK_NUMBERS // numbers, _CHUNK_LIMITS[0]), _CHUNK_LIMITS[1])


def _solve_instance(
    prepared: Prepared, qp: QP, tol: Array | None, options: Options, certify: bool
) -> Solution:
    projector, one = prepared.projector, jnp.ones(1, qp.c.dtype)

    def amend(reduced: QP) -> QP:
        return amended(reduced, Q=jnp.diag(one), c=-one) if projector.shrinks else reduced

    subspace = projector(qp).subspace
    solution, _ = solve_restricted(
        qp, subspace, options, known=prepared.known, may_clip=True, amend=amend
    )
    if projector.shrinks:  # Its reduced objective is not the user's.
        solution = dataclasses.replace(solution, value=objective(qp, solution.x))
    solution = judged(qp, solution)
    convex = prepared.convex
    if convex is None:
        convex = is_convex(qp.Q, qp.c) if certify else jnp.array(True)
    status = first_status(
        (~convex, Status.NON_CONVEX),
        (~jnp.isfinite(solution.value), Status.INVALID_DATA),
        otherwise=solution.status,
    )
    solution = dataclasses.replace(solution, status=status)
    if tol is not None and suits_newton(qp):
        refined = refine(*lax.stop_gradient((qp, solution)), tol)
        solution = dataclasses.replace(solution, gap_bound=refined.gap_bound)
        is_refined = refined.iterations > solution.iterations
        return optimal_where(is_refined, qp, refined, solution, options)
    if not certify:
        return solution
    bound = gap_bound(qp, solution, prepared.inverse_hessian, prepared.concavity)
    return dataclasses.replace(solution, gap_bound=bound)


def optimal_where(
    chosen: Array, qp: QP, optimum: Solution, otherwise: Solution, options: Options | None = None
) -> Solution:
    """The optimum's derivatives need the whole problem, so they are found only if it is chosen."""

    def choose() -> Solution:
        found = with_derivatives(qp, lax.stop_gradient(optimum), options)
        return jax.tree.map(functools.partial(jnp.where, chosen), found, otherwise)

    return lax.cond(any_in_batch(chosen), choose, lambda: otherwise)


@jax.jit(static_argnames=("options", "certify", "mostly_needed", "spread"))
@full_precision
def fall_back(
    prepared: Prepared,
    qp: QP,
    solution: Solution,
    needed: Bool[Array, " batch"],
    options: Options,
    certify: bool,
    mostly_needed: bool,
    spread: bool,
) -> Solution:
    """A batch, with the full solver's answer in the places that need it."""

    def finished(known: tuple[Any, Any], qp: QP, start: Solution, full: Solution) -> Solution:
        bound = gap_bound(qp, full, *known) if certify else full.gap_bound
        steps, yes = start.iterations + full.iterations, jnp.array(True)
        return dataclasses.replace(full, iterations=steps, gap_bound=bound, fell_back=yes)

    def in_core(known: tuple[Any, Any], qp: QP, start: Solution, needed: Array) -> Solution:
        def attempt() -> Solution:
            outcome, value = solve_in_core(qp, None, options, needed)
            return finished(known, qp, start, outcome.to_solution(qp, value))

        return lax.cond(any_in_batch(needed), attempt, lambda: start)

    def solved_in_jax(known: tuple[Any, Any], qp: QP, start: Solution) -> Solution:
        # The subspace's duals name some active rows, but would mislead an interior point method.
        warm = Pair(start.x, joined_duals(start)) if starts_with_active_set(qp, options) else None
        pure = dataclasses.replace(options, pure_jax=True)
        return finished(known, qp, start, solve_one(qp, warm, Smoothing(), pure))

    def in_jax(known: tuple[Any, Any], qp: QP, start: Solution, needed: Array) -> Solution:
        if mostly_needed:  # Solving them all is then cheaper, since it shares the factorisation.
            return solved_in_jax(known, qp, start)
        return where_needed(solved_in_jax)(needed, start, known, qp, start)

    def one(known: tuple[Any, Any], live: QP, kept: Solution, needed: Array) -> Solution:
        args = lax.stop_gradient((known, live, kept, needed))
        if options.allows_core:
            full = core_or_jax(args, core=in_core, otherwise=in_jax, result=kept)
        else:
            full = in_jax(*args)
        return optimal_where(needed, live, full, kept, options)

    axes = (None, qp.batch_axes, 0, 0)
    solve = spread_batch(jax.vmap(one, axes), axes) if spread else jax.vmap(one, axes)
    return solve((prepared.inverse_hessian, prepared.concavity), qp, solution, needed)
