"""PIQP as the full solver of large sparse problems. It runs on the host, on every core.

Reference: R. Schwan, Y. Jiang, D. Kuhn and C. N. Jones, "PIQP: a proximal interior-point quadratic
programming solver", CDC 2023.
"""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from qpjax._processes import end_with_parent
from qpjax.problem._host import SparseForm, SparseForms
from qpjax.problem._qp import QP
from qpjax.problem._rows import Outcome, Rows
from qpjax.problem._solution import Status

_DEFAULT_ITERATIONS = 250
_WORTH_PROCESSES = 32


def solve(qp: QP, needed: Bool[Array, ""], max_iterations: int | None) -> Outcome:
    """One instance, or under `vmap` one call for the batch. It skips what is not `needed`."""
    sizes = Rows.of(qp).sizes
    blank = Outcome(jnp.zeros_like(qp.c), jnp.zeros(sum(sizes), qp.c.dtype), *[jnp.int32(0)] * 2)
    on_host = functools.partial(
        _solve_all, sizes=sizes, limit=max_iterations or _DEFAULT_ITERATIONS
    )
    return jax.pure_callback(on_host, blank, qp, needed, vmap_method="expand_dims")


def _solve_all(qp: QP, needed: np.ndarray, *, sizes: tuple[int, ...], limit: int) -> Outcome:
    """Every array has an axis in front for each `vmap`, of length one where it is shared."""
    from joblib import Parallel, delayed

    qp, depth = jax.tree.map(np.asarray, qp), np.ndim(needed)
    batch = np.broadcast_shapes(*(leaf.shape[:depth] for leaf in jax.tree.leaves((qp, needed))))

    def flat(leaf: np.ndarray) -> np.ndarray:
        inner = leaf.shape[depth:]
        if np.prod(leaf.shape[:depth]) == 1:
            return leaf.reshape(inner)
        return np.broadcast_to(leaf, batch + inner).reshape(-1, *inner)

    forms, wanted = SparseForms(jax.tree.map(flat, qp)), np.broadcast_to(needed, batch).ravel()
    count = len(wanted)
    x, z = np.zeros((count, qp.n), qp.c.dtype), np.zeros((count, sum(sizes)), qp.c.dtype)
    status, iterations = np.zeros((2, count), np.int32)

    indices = np.flatnonzero(wanted).tolist()
    tasks = (delayed(_solve_one)(forms[index % len(forms)], sizes, limit) for index in indices)
    # PIQP holds the interpreter's lock, so it needs processes, and they take seconds to start.
    workers = -1 if len(indices) >= _WORTH_PROCESSES else 1
    watch = {"initializer": end_with_parent, "initargs": (os.getpid(),)}
    answers = Parallel(workers, return_as="generator", max_nbytes=None, **watch)(tasks)
    for index, answer in zip(indices, answers, strict=True):
        x[index], z[index], status[index], iterations[index] = answer
    return Outcome(*(a.reshape(batch + a.shape[1:]) for a in (x, z, status, iterations)))  # type: ignore[arg-type]


def _solve_one(form: SparseForm, sizes: tuple[int, ...], limit: int) -> tuple:
    import piqp

    if np.any(form.b == -np.inf) or np.any(
        (form.lb > form.ub) | (form.lb == np.inf) | (form.ub == -np.inf)
    ):
        return 0, 0, Status.INFEASIBLE, 0
    finite, matrices = np.isfinite(form.b), form.matrices
    # PIQP's tolerances are partly absolute, so the objective's units must not be tiny.
    unit = max(np.abs(form.c).max(), np.abs(matrices.Q.data).max(initial=0)) or 1.0
    unit = min(unit, 1.0)
    solver = piqp.SparseSolver()
    solver.settings.max_iter, solver.settings.eps_abs, solver.settings.eps_rel = limit, 1e-9, 1e-11
    A = matrices.A if finite.all() else matrices.A[finite]
    solver.setup(
        matrices.Q / unit,
        form.c / unit,
        matrices.A_eq,
        form.b_eq,
        A,
        None,
        form.b[finite],
        form.lb,
        form.ub,
    )
    status = {
        piqp.PIQP_SOLVED: Status.SOLVED,
        piqp.PIQP_PRIMAL_INFEASIBLE: Status.INFEASIBLE,
        piqp.PIQP_DUAL_INFEASIBLE: Status.UNBOUNDED,
        piqp.PIQP_MAX_ITER_REACHED: Status.ITERATION_LIMIT,
    }.get(solver.solve(), Status.ILL_CONDITIONED)
    result, of_A = solver.result, np.zeros(len(finite))
    of_A[finite] = result.z_u
    blocks = zip((of_A, result.z_bl, result.z_bu, result.y), sizes, strict=True)
    z = unit * np.concatenate([block[:size] for block, size in blocks])
    return np.clip(result.x, form.lb, form.ub)[: form.n], z, status, result.info.iter
