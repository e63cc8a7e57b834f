"""The form that the paper assumes: inequalities only, with zero feasible."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from qpjax.problem import QP, as_floats, check_operand, dense_if_small, has_sparse, require_qp
from qpjax.projection._reduction import Subspace, reduce
from qpjax.solvers import full_precision, solve, tolerances, vmap_keeping_shared


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class StandardForm:
    """`qp` is in the variables y of `x = origin + basis @ y`. Its objective is the original one."""

    qp: QP
    basis: Float[Array, "*batch n free"]
    origin: Float[Array, "*batch n"]

    @full_precision
    def to_original(self, y: Any) -> Float[Array, "*batch n"]:
        moves = jnp.einsum("...nk,...k->...n", self.basis, as_floats("y", y))
        return jnp.add(*jnp.broadcast_arrays(self.origin, moves))


def to_standard_form(qp: QP, *, origin: Any = None) -> StandardForm:
    """Rewrites a QP, or a batch, as `min ½yᵀQy + cᵀy + offset` subject to `A y ≤ b`, with `b ≥ 0`.

    The basis is orthonormal and spans the null space of the equalities, and bounds become rows.

    >>> form = qpjax.to_standard_form(qpjax.QP(jnp.eye(2), [0, 0], A_eq=[[1, 1]], b_eq=[2], lb=0))
    >>> form.qp.n, form.to_original(qpjax.solve(form.qp).x).round(4).tolist()
    (1, [1.0, 1.0])

    Args:
        qp: The problem. It must not be traced, nor have a sparse matrix of over 4,000,000 entries.
        origin: A feasible point, or one for each instance. The default is zero if that is feasible,
            and otherwise a point in the relative interior.
    """
    require_qp(qp)
    qp = dense_if_small(qp)
    if has_sparse(qp):
        raise ValueError("the standard form is dense, and this QP is too large to be made dense")
    origin = _feasible_point(qp) if origin is None else as_floats("origin", origin)
    check_operand("origin", origin, (qp.n,), qp)
    allowed = tolerances(origin.dtype).accepted * max(float(jnp.abs(origin).max()), 1)
    if not np.all(qp.violation(origin) <= allowed):
        raise ValueError(f"origin is infeasible, by {np.max(qp.violation(origin)):.3g}")
    basis = _null_space(qp)

    @full_precision
    def restrict(qp: QP, origin: Array, basis: Array) -> QP:
        reduced = reduce(qp.replace(A_eq=None, b_eq=None), Subspace.through(origin, basis))
        return reduced if reduced.b is None else reduced.replace(b=jnp.maximum(reduced.b, 0))

    axes = (qp.batch_axes, 0 if origin.ndim == 2 else None, 0 if basis.ndim == 3 else None)
    if jax.tree.leaves(axes):
        restrict = vmap_keeping_shared(restrict, axes)
    return StandardForm(qp=jax.jit(restrict)(qp, origin, basis), basis=basis, origin=origin)


def _feasible_point(qp: QP) -> Float[Array, "*batch n"]:
    zero = jnp.zeros(qp.n)
    if not np.any(qp.violation(zero)):
        return zero
    solution = solve(qp.replace(Q=None, c=zero, offset=None), solver="interior_point")
    for index in np.flatnonzero(~np.asarray(solution.solved))[:1]:
        raise ValueError(f"instance {index} is {np.ravel(solution.message)[index]}")
    return solution.x


def _null_space(qp: QP) -> Float[Array, "*batch n free"]:
    if qp.A_eq is None:
        return jnp.eye(qp.n)
    matrices = np.asarray(qp.A_eq)
    lengths = np.linalg.norm(matrices, axis=-1, keepdims=True)
    unit_rows = np.array(matrices / np.where(lengths > 0, lengths, 1), ndmin=3)
    bases = [scipy.linalg.null_space(matrix) for matrix in unit_rows]
    sizes = {basis.shape[1] for basis in bases}
    if len(sizes) > 1:
        raise ValueError("the rank of A_eq differs between the instances: convert them one by one")
    if sizes == {0}:
        raise ValueError("the equalities fix every variable, so there is nothing left to optimise")
    return jnp.asarray(np.stack(bases) if matrices.ndim == 3 else bases[0])
