"""Restricting one instance to `x = origin + basis @ y`, and carrying the answer back.

The costly part, reducing each matrix, is separate from the rest, so that a caller
can compute it once for a matrix that many instances share.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from qpjax.problem import (
    BLOCKS,
    QP,
    Hessian,
    Solution,
    diagonal_of,
    present_blocks,
    symmetric,
    times,
    unchecked,
    with_true_infinities,
)
from qpjax.solvers import REACH, tolerances


class Subspace(NamedTuple):
    """The origin is `anchors @ weights`, so it can follow the instance while the matrices stay."""

    basis: Float[Array, "n k"]
    anchors: Float[Array, "n a"]
    weights: Float[Array, " a"]

    @classmethod
    def through(cls, origin: Float[Array, " n"], basis: Float[Array, "n k"]) -> "Subspace":
        return cls(basis, origin[:, None], jnp.ones(1, origin.dtype))

    def point(self, y: Float[Array, " k"]) -> Float[Array, " n"]:
        return self.anchors @ self.weights + self.basis @ y


class ReducedHessian(NamedTuple):
    Q: Float[Array, "k k"]
    mixed: Float[Array, "k a"]
    of_anchors: Float[Array, "a a"]


class ReducedRows(NamedTuple):
    normals: Float[Array, "kept k"]
    of_anchors: Float[Array, "rows a"]
    noise: Float[Array, "rows a"]  # The error allowed in `of_anchors`.
    kept: Int[Array, " kept"] | None = None  # None if every row is kept.
    dropped: Bool[Array, " rows"] | None = None  # The rows that only the origin has to meet.


class ReducedMatrices(NamedTuple):
    """Those that are known. The rest are computed when they are needed."""

    hessian: ReducedHessian | None
    rows: dict[str, ReducedRows]


def _zeroed(values: Array, is_noise: Array) -> Array:
    """Rounding error replaced by zero, with the derivative left alone."""
    return values - lax.stop_gradient(jnp.where(is_noise, values, 0))


def reduced_hessian(Q: Hessian, subspace: Subspace) -> ReducedHessian:
    columns, k = jnp.hstack([subspace.basis, subspace.anchors]), subspace.basis.shape[1]
    products = symmetric(columns.T @ times(Q, columns))
    assert isinstance(products, Array)
    # Along Q's null space, rounding could otherwise pass for negative curvature.
    # Errors add up as a random walk does. A bound on their sum would swallow real curvature.
    sizes = lax.stop_gradient(jnp.sqrt(jnp.abs(diagonal_of(Q)) @ columns**2))
    noise = 16 * jnp.finfo(sizes.dtype).eps * jnp.outer(sizes, sizes)
    products = _zeroed(products, jnp.abs(products) < noise)
    # A zero column moves nothing, so any curvature will do, and some keeps the Hessian definite.
    filler = jnp.where(
        subspace.basis.any(axis=0), 0, lax.stop_gradient(jnp.trace(products[:k, :k]))
    )
    return ReducedHessian(products[:k, :k] + jnp.diag(filler), products[:k, k:], products[k:, k:])


def reduced_rows(qp: QP, block: str, subspace: Subspace) -> ReducedRows:
    basis, anchors, _ = subspace
    tolerance, columns = tolerances(basis.dtype), _lengths(lax.stop_gradient(basis))
    shares = jnp.max(jnp.abs(lax.stop_gradient(basis)) / columns[None, :], axis=1, initial=0)
    is_moved = shares >= tolerance.rounding
    # A row that is only rounding error would act as a real constraint, in a random direction.
    if block in ("lb", "ub"):
        sign = -1 if block == "lb" else 1
        normals, of_anchors, terms = sign * basis, sign * anchors, jnp.abs(anchors)
        vanishes = ~is_moved
    else:
        matrix = getattr(qp, block)
        normals, of_anchors = matrix @ basis, matrix @ anchors
        terms, sizes = abs(matrix) @ jnp.abs(anchors), abs(lax.stop_gradient(matrix))
        # A big M on a variable that the basis hardly moves adds hardly any rounding error.
        lengths = jnp.sqrt(sizes**2 @ jnp.minimum(REACH * shares, 1) ** 2)
        noise = tolerance.rounding * jnp.outer(lengths, columns)
        vanishes = jnp.all(jnp.abs(normals) < noise, axis=1)
        vanishes |= sizes @ is_moved.astype(basis.dtype) == 0
    return ReducedRows(_zeroed(normals, vanishes[:, None]), of_anchors, tolerance.target * terms)


def _lengths(basis: Float[Array, "n k"]) -> Float[Array, " k"]:
    lengths = jnp.linalg.norm(basis, axis=0)
    return jnp.where(lengths > 0, lengths, 1)


def limits_of(qp: QP, block: str) -> Float[Array, " rows"]:
    limits = getattr(qp, BLOCKS[block][0])
    return limits if block == "A_eq" else with_true_infinities(-limits if block == "lb" else limits)


def reduce(qp: QP, subspace: Subspace, known: ReducedMatrices | None = None) -> QP:
    """The QP in y, with the same objective values. Its bounds have become rows of A."""
    basis, anchors, weights = subspace
    known = known or ReducedMatrices(None, {})
    c = qp.c @ basis
    c = _zeroed(c, jnp.abs(c) < _slope_noise(qp, basis))
    Q, offset = None, qp.c @ anchors @ weights + (0 if qp.offset is None else qp.offset)
    if qp.Q is not None:
        Q, mixed, of_anchors = known.hessian or reduced_hessian(qp.Q, subspace)
        c, offset = c + mixed @ weights, offset + weights @ of_anchors @ weights / 2

    normals, limits, worst_dropped = {}, {}, []
    for block in present_blocks(qp):
        rows = known.rows.get(block) or reduced_rows(qp, block, subspace)
        slack = limits_of(qp, block) - rows.of_anchors @ weights
        # An origin on the boundary must not be cut off by rounding.
        slack = _zeroed(slack, jnp.abs(slack) < rows.noise @ jnp.abs(weights))
        if rows.kept is not None:
            margin = -jnp.abs(slack) if block == "A_eq" else slack
            worst_dropped.append(jnp.min(margin, where=rows.dropped, initial=0))
            slack = slack[rows.kept]
        if slack.size:
            normals[block], limits[block] = rows.normals, slack
    A_eq, b_eq = normals.pop("A_eq", None), limits.pop("A_eq", None)
    if worst_dropped:  # One empty row stands for all that were dropped.
        normals["dropped"] = jnp.zeros_like(basis[:1])
        limits["dropped"] = jnp.min(jnp.stack(worst_dropped), keepdims=True)
    A, b = (jnp.concatenate(list(d.values())) if d else None for d in (normals, limits))
    fields = {"Q": Q, "c": c, "A": A, "b": b, "A_eq": A_eq, "b_eq": b_eq, "offset": offset}
    return unchecked(QP, {**fields, "lb": None, "ub": None})


def _slope_noise(qp: QP, basis: Float[Array, "n k"]) -> Float[Array, " k"] | float:
    """In an LP, a slope that is only rounding error could pass for a ray of descent."""
    if qp.Q is not None:
        return 0.0
    return lax.stop_gradient(4 * jnp.finfo(basis.dtype).eps * (jnp.abs(qp.c) @ jnp.abs(basis)))


def recover(
    qp: QP, subspace: Subspace, reduced: Solution, known: ReducedMatrices | None = None
) -> Solution:
    """The solution of `reduce(qp, subspace, known)`, in the variables and rows of `qp`."""
    duals: dict[str, Any] = {dual: None for _, dual in BLOCKS.values()}
    start = 0
    for block in present_blocks(qp):
        limits = getattr(qp, BLOCKS[block][0])
        kept = known.rows[block].kept if known and block in known.rows else None
        count = limits.size if kept is None else kept.size
        z = reduced.dual_eq if block == "A_eq" else reduced.dual_ineq
        z = limits[:0] if z is None else z if block == "A_eq" else z[start : start + count]
        if kept is not None:
            z = jnp.zeros_like(limits).at[kept].set(z, unique_indices=True, indices_are_sorted=True)
        duals[BLOCKS[block][1]] = z
        start += count
    return dataclasses.replace(
        reduced, x=subspace.point(reduced.x[: subspace.basis.shape[1]]), **duals
    )
