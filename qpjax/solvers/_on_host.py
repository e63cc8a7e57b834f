"""Full solves that leave the device, for problems that PIQP, HiGHS or DAQP solves far faster."""

import dataclasses
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from qpjax._callback import numpy_callback
from qpjax._processes import end_with_parent
from qpjax.problem import QP, Outcome, SparseForm, SparseForms, Status, block_sizes
from qpjax.solvers._careful import Careful
from qpjax.solvers._daqp import MOST_VARIABLES_FOR_DAQP, Daqp
from qpjax.solvers._highs import Highs
from qpjax.solvers._piqp import Piqp
from qpjax.solvers._precision import tolerances
from qpjax.solvers._session import Session

HostSolver = Literal["PIQP", "HiGHS", "DAQP"]
SESSIONS: dict[HostSolver, Callable[[], Session]] = {"PIQP": Piqp, "HiGHS": Highs, "DAQP": Daqp}

_ACCEPTED = tolerances(np.float64).accepted
# Worker processes take seconds to start, so they are for many instances of a large problem.
_WORTH_PROCESSES = 32
_MANY_VARIABLES = 4000


def suitable_solvers(form: SparseForm) -> list[HostSolver]:
    if form.matrices.Q.count_nonzero() == 0:
        return ["HiGHS", "PIQP"]
    return ["PIQP", "DAQP"] if len(form.c) <= MOST_VARIABLES_FOR_DAQP else ["PIQP"]


def blank_outcome(qp: QP) -> Outcome:
    z = jnp.zeros(sum(block_sizes(qp)), qp.c.dtype)
    return Outcome(jnp.zeros_like(qp.c), z, jnp.int32(0), jnp.int32(0))


def call_back(
    function: Callable[..., PyTree],
    like: PyTree,
    qp: QP,
    needed: Bool[Array, ""],
    *more: PyTree,
) -> PyTree:
    """For one instance, or under `vmap` in one call: `function(batch, the indices needed, *more)`.

    It gets NumPy arrays, with a row of `more` for each index, and returns such rows. The other
    instances get zeros.
    """
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), like)

    def on_host(qp: QP, needed: np.ndarray, more: PyTree) -> PyTree:
        # Every array has an axis in front for each `vmap`, of length one where it is shared.
        depth = needed.ndim
        batch = np.broadcast_shapes(*(leaf.shape[:depth] for leaf in jax.tree.leaves((qp, needed))))

        def flat(leaf: np.ndarray) -> np.ndarray:
            inner = leaf.shape[depth:]
            if np.prod(leaf.shape[:depth]) == 1:
                return leaf.reshape(inner)
            return np.broadcast_to(leaf, batch + inner).reshape(-1, *inner)

        wanted = np.broadcast_to(needed, batch)
        results = jax.tree.map(lambda leaf: np.zeros(batch + leaf.shape, leaf.dtype), shapes)
        if wanted.any():
            more = jax.tree.map(lambda v: np.broadcast_to(v, batch + v.shape[depth:])[wanted], more)
            found = function(jax.tree.map(flat, qp), np.flatnonzero(wanted), *more)
            for result, rows in zip(*map(jax.tree.leaves, (results, found)), strict=True):
                result[wanted] = rows
        return results

    return numpy_callback(on_host, shapes, qp, needed, more, vmap_method="expand_dims")


def suits_processes(count: int, n: int) -> bool:
    return count >= _WORTH_PROCESSES and n >= _MANY_VARIABLES


def solve_forms(
    session: Session, forms: SparseForms, indices: Iterable[int], sizes: tuple[int, ...]
) -> Iterator[Outcome]:
    indices = [index % len(forms) for index in indices]
    if not suits_processes(len(indices), forms[0].n):
        return (solve_form(session, forms[index], sizes) for index in indices)
    from joblib import Parallel, delayed

    # PIQP holds the interpreter's lock, so threads would not help.
    watch = {"initializer": end_with_parent, "initargs": (os.getpid(),)}
    tasks = (delayed(solve_form)(session, forms[index], sizes) for index in indices)
    return Parallel(-1, return_as="generator", max_nbytes=None, **watch)(tasks)


def solve_form(session: Session, form: SparseForm, sizes: tuple[int, ...]) -> Outcome:
    """In NumPy. `sizes` are those of `Rows`."""
    lower, upper = map(np.concatenate, zip((form.lb, form.ub), form.row_limits(), strict=True))
    if np.any((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
        with np.errstate(invalid="ignore"):
            crossed = (lower - upper > _ACCEPTED * (abs(lower) + abs(upper))).any()
        if crossed or np.inf in lower or -np.inf in upper:
            return failure(Status.INFEASIBLE, form.n, sizes)
        pairs, b = form.matrices.pairs, form.b.copy()  # Limits that cross only by rounding meet.
        b[pairs[0]] = np.maximum(*form.row_limits())
        form = dataclasses.replace(form, b=b, ub=np.maximum(form.lb, form.ub))
    found = session(form)
    if found.status != Status.SOLVED and not isinstance(session, Careful):
        found = Careful(None, None, _ACCEPTED)(form)  # A solver's own claim proves nothing.
    if found.status != Status.SOLVED:
        return failure(found.status, form.n, sizes, found.iterations)
    return as_outcome(form, found.point, found.iterations, sizes)


def as_outcome(
    form: SparseForm, point: Sequence[np.ndarray], iterations: Any, sizes: tuple[int, ...]
) -> Outcome:
    """Of one solved instance, or of several together."""
    x, bounds, rows, equalities = point
    # The last place takes the rows with no pair.
    of_A, (upper, lower) = np.zeros((*x.shape[:-1], form.b.shape[-1] + 1)), form.matrices.pairs
    of_A[..., upper], of_A[..., lower] = rows, -rows
    blocks = of_A.clip(min=0), (-bounds).clip(min=0), bounds.clip(min=0), equalities
    z = np.concatenate([block[..., :size] for block, size in zip(blocks, sizes, strict=True)], -1)
    iterations = np.asarray(iterations, np.int32)
    return Outcome(x.clip(form.lb, form.ub)[..., : form.n], z, 0 * iterations, iterations)  # type: ignore[arg-type]


def failure(status: Status, n: int, sizes: tuple[int, ...], iterations: int = 0) -> Outcome:
    codes: Any = np.array([status, iterations], np.int32)
    return Outcome(np.zeros(n), np.zeros(sum(sizes)), *codes)  # type: ignore[arg-type]


def stacked(rows: Iterable[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
