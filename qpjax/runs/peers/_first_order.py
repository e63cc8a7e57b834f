"""Textbook first-order methods, on a whole batch at once, with nothing learned or tuned."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax import lax
from jaxtyping import Array, Float, Int

from qpjax.learning import onto_box
from qpjax.problem import (
    QP,
    SparseForm,
    SparseForms,
    symmetric,
    times,
    varying_fields,
    with_true_infinities,
)
from qpjax.solvers import full_precision, is_dense

# From a number of steps to x for every instance.
SolveAll: TypeAlias = Callable[[int], Float[np.ndarray, "count n"]]

_POWER_STEPS, _POWER_MARGIN = 20, 1.05
_RELAXATION, _REGULARISATION = 1.6, 1e-9
_MOST_FOR_AN_INVERSE = 1000  # Variables. Up to this many, a dense product beats a sparse solve.


def _gradient(qp: QP) -> SolveAll | None:
    """Beck and Teboulle's FISTA. It needs a cheap projection: bounds, and at most one equality."""
    if qp.Q is None or qp.A is not None or (qp.b_eq is not None and qp.b_eq.shape[-1] > 1):
        return None
    steps_on_batch = jax.jit(jax.vmap(_accelerated_steps, (qp.batch_axes, None)))
    return lambda steps: np.asarray(steps_on_batch(qp, np.int32(steps)))


@full_precision
def _accelerated_steps(qp: QP, steps: Int[Array, ""]) -> Float[Array, " n"]:
    Q, dtype = symmetric(qp.Q), qp.c.dtype
    row = None if qp.A_eq is None else jnp.ones(1, dtype) @ qp.A_eq
    unit: Any = jnp.zeros(qp.n, dtype) if row is None else row / (row @ row)
    origin = unit if qp.b_eq is None else unit * qp.b_eq
    lower, upper = (
        (absent if limit is None else with_true_infinities(limit)) - origin
        for limit, absent in ((qp.lb, -jnp.inf), (qp.ub, jnp.inf))
    )

    def power(_: Array, vector: Array) -> Array:
        image = times(Q, vector / jnp.linalg.norm(vector))
        return image if row is None else image - unit * (row @ image)

    noise = jnp.asarray(np.random.default_rng(0).normal(size=qp.n), dtype)
    curvature = _POWER_MARGIN * jnp.linalg.norm(lax.fori_loop(0, _POWER_STEPS, power, noise))

    def step(index: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        (move, before), count = last, index.astype(dtype)
        ahead = move + count / (count + 3) * (move - before)
        slope = times(Q, origin + ahead) + qp.c
        return onto_box(ahead - slope / curvature, lower, upper, row), move

    first = onto_box(jnp.zeros_like(qp.c), lower, upper, row)
    return origin + lax.fori_loop(jnp.int32(0), steps, step, (first, first))[0]


def _admm(qp: QP) -> SolveAll | None:
    """One factorisation, which holds the equalities, serves a batch that shares its matrices."""
    if varying_fields(qp) & {"Q", "A", "A_eq"}:
        return None
    forms = SparseForms(qp)
    batch, matrices = forms.together(np.arange(len(forms))), forms[0].matrices
    bounded = np.flatnonzero(np.isfinite([batch.lb, batch.ub]).any(axis=(0, 1)))
    lengths = scipy.sparse.linalg.norm(matrices.two_sided, axis=1) if batch.b.size else np.ones(0)
    scales, size = 1 / np.where(lengths > 0, lengths, 1), batch.c.shape[1]
    lower, upper = (
        np.vstack([bounds.T[bounded], (limits * scales).T])
        for bounds, limits in zip((batch.lb, batch.ub), batch.row_limits(), strict=True)
    )
    identity = scipy.sparse.eye_array(size, format="csr")
    rows = scipy.sparse.vstack([identity[bounded], matrices.two_sided.multiply(scales[:, None])])
    rows, penalty = rows.tocsr(), _penalty(forms[0], (upper - lower)[:, 0])
    hessian = matrices.Q / penalty + rows.T @ rows + _REGULARISATION * identity
    slack = -_REGULARISATION * scipy.sparse.eye_array(batch.b_eq.shape[1])
    kkt = scipy.sparse.block_array([[hessian, matrices.A_eq.T], [matrices.A_eq, slack]])
    rows = rows.toarray() if is_dense(forms[0]) and batch.b.size else rows
    minimiser = _minimiser(kkt, size, dense=is_dense(forms[0]) or size <= _MOST_FOR_AN_INVERSE)

    def solve(steps: int) -> Float[np.ndarray, "count n"]:
        point, start = np.zeros_like(lower), minimiser(-batch.c.T / penalty, batch.b_eq.T)
        clipped = point.clip(lower, upper)
        for _ in range(steps):
            x = start + minimiser(rows.T @ (2 * clipped - point))
            point += _RELAXATION * (rows @ x - clipped)
            clipped = point.clip(lower, upper)
        x[bounded] = clipped[: len(bounded)]
        return x[: qp.n].T

    return solve


def _minimiser(kkt: Any, size: int, *, dense: bool) -> Callable[..., np.ndarray]:
    """From the leading parts of the right-hand side, the rest being zero, to x."""
    factor = np.linalg.inv(kkt.toarray()) if dense else scipy.sparse.linalg.splu(kkt.tocsc())

    def minimise(*parts: np.ndarray) -> Float[np.ndarray, "size count"]:
        given = np.vstack(parts)
        if isinstance(factor, np.ndarray):
            return factor[:size, : len(given)] @ given
        return factor.solve(np.pad(given, ((0, kkt.shape[0] - len(given)), (0, 0))))[:size]

    return minimise


def _penalty(form: SparseForm, widths: Float[np.ndarray, " rows"]) -> float:
    """The mean curvature. Where some variable has none, at least a typical cost over a range."""
    curvatures, widths = form.matrices.Q.diagonal()[: form.n], widths[np.isfinite(widths)]
    linear = np.abs(form.c).mean() / (np.median(widths[widths > 0]) if widths.any() else 1)
    return float(max(curvatures.mean(), 0 if curvatures.all() else linear)) or 1.0


# Each gives None for a family that it does not suit.
FIRST_ORDER: dict[str, Callable[[QP], SolveAll | None]] = {"gradient": _gradient, "admm": _admm}
