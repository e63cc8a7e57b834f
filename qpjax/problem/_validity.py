"""Whether an instance's numbers make a convex QP at all."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from qpjax._lapack import cholesky
from qpjax._reductions import largest, peak
from qpjax.problem import _matrices
from qpjax.problem._like_an_array import stays_sparse
from qpjax.problem._qp import QP
from qpjax.problem._shapes import first_instance, named_leaves
from qpjax.problem._solution import Status, first_status
from qpjax.problem._sparse import Sparse
from qpjax.problem._sparse_algebra import is_positive_definite, plus_diagonal

# Q counts as convex while no eigenvalue is below minus this times the largest.
CONVEXITY_TOLERANCE = 1e-5
_MAY_BE_INFINITE = ("b", "lb", "ub")
_POWER_STEPS = 30

# Whether a sparse `Q + shift I` is positive definite. The default asks the host.
SparseTest = Callable[[Sparse, Float[Array, ""]], Bool[Array, ""]]


def invalid_entries(qp: QP) -> dict[str, Bool[Array, "..."]]:
    """For each field, where it holds a NaN or an infinity that has no meaning."""
    return {
        name: jnp.isnan(leaf) if name in _MAY_BE_INFINITE else ~jnp.isfinite(leaf)
        for name, leaf in named_leaves(qp).items()
    }


def has_valid_data(qp: QP) -> Bool[Array, ""]:
    # Field by field, so that under `vmap` a shared one is looked at once.
    return ~functools.reduce(jnp.logical_or, map(jnp.any, invalid_entries(qp).values()))


def sanitised(qp: QP) -> QP:
    """`qp` with zeros for its invalid entries, which would spread through a shared gradient."""
    leaves, structure = jax.tree.flatten(qp)
    masks = invalid_entries(qp).values()
    cleaned = [jnp.where(mask, 0, leaf) for mask, leaf in zip(masks, leaves, strict=True)]
    return jax.tree.unflatten(structure, cleaned)


def is_convex(
    Q: _matrices.Hessian,
    like: Float[Array, " n"],
    *,
    is_definite: SparseTest = is_positive_definite,
) -> Bool[Array, ""]:
    """Decided by a shifted Cholesky factorisation, which is far cheaper than the eigenvalues."""
    if Q is None:
        return jnp.array(True)
    Q = jax.lax.stop_gradient(_matrices.symmetric(Q))
    shift = CONVEXITY_TOLERANCE * _largest_eigenvalue(Q, like)
    if _matrices.is_structured(Q):
        return ~jnp.any(_matrices.as_low_rank(Q, like).diagonal < -shift)
    if isinstance(Q, Sparse):
        return jnp.where(shift > 0, is_definite(Q, shift), ~jnp.any(Q.values != 0))
    unit = jnp.where(shift > 0, shift, 1)
    has_factor = _has_factor(Q / unit, jnp.ones_like(like))
    return jnp.where(shift > 0, has_factor, ~jnp.any(Q != 0))


def _has_factor(Q: Array, shift: Float[Array, " n"]) -> Bool[Array, ""]:
    return jnp.isfinite(cholesky(Q + jnp.diag(shift))[-1, -1])


def negative_curvature(
    Q: _matrices.Hessian,
    like: Float[Array, " n"],
    *,
    is_definite: SparseTest = is_positive_definite,
) -> Float[Array, ""]:
    """A δ that makes `Q + δ I` semidefinite, to rounding. It is at most four times the least one.

    It is zero for a convex Q, which costs one factorisation.
    """
    if Q is None:
        return jnp.zeros((), like.dtype)
    Q = jax.lax.stop_gradient(_matrices.symmetric(Q))
    if _matrices.is_structured(Q):
        return peak(jnp.minimum(_matrices.as_low_rank(Q, like).diagonal, 0))
    eps, own = float(jnp.finfo(like.dtype).eps), jnp.abs(_matrices.diagonal_of(Q))
    top = jnp.maximum(peak(own), jnp.finfo(like.dtype).tiny ** 0.5)
    rounding = 8 * like.size**0.5 * eps * jnp.where(own > 0, own, eps * top)

    def falls_short(shift: Array) -> Array:
        if isinstance(Q, Sparse):
            holds = is_definite(plus_diagonal(Q, rounding), shift)
        else:
            holds = _has_factor(Q / top, (rounding + shift) / top)
        return ~holds & (shift < like.size * top)

    return jax.lax.while_loop(falls_short, lambda shift: jnp.maximum(4 * shift, eps * top), 0 * top)


def _largest_eigenvalue(Q: _matrices.Hessian, like: Float[Array, " n"]) -> Float[Array, ""]:
    """An estimate from below, by the power method."""

    def step(_: int, vector: Array) -> Array:
        image = _matrices.times(Q, vector)
        return image / jnp.maximum(peak(image), jnp.finfo(like.dtype).tiny)

    start = jnp.asarray(np.random.default_rng(0).normal(size=like.size), like.dtype)
    vector = jax.lax.fori_loop(0, _POWER_STEPS, step, start)
    quotient = vector @ _matrices.times(Q, vector) / jnp.maximum(vector @ vector, 1)
    return jnp.maximum(quotient, largest(_matrices.diagonal_of(Q)))


def diagnose(qp: QP, *, is_definite: SparseTest = is_positive_definite) -> Int[Array, ""]:
    """INVALID_DATA, NON_CONVEX, or SOLVED for an instance with neither fault."""
    return first_status(
        (~has_valid_data(qp), Status.INVALID_DATA),
        (~is_convex(qp.Q, qp.c, is_definite=is_definite), Status.NON_CONVEX),
        otherwise=Status.SOLVED,
    )


def has_definite_hessian(problems: QP, gamma: float | None) -> bool:
    """Judged on the host, from the first instance."""
    Q = first_instance(problems).Q
    if gamma or Q is None:
        return bool(gamma)
    if isinstance(Q, Sparse):
        with jax.ensure_compile_time_eval():
            return bool(is_positive_definite(Q, -100 * np.finfo(Q.dtype).eps * abs(Q.values).max()))
    if isinstance(Q, _matrices.Diagonal | _matrices.LowRank):
        if (
            np.all(Q.diagonal > 0)
            or isinstance(Q, _matrices.Diagonal)
            or stays_sparse((problems.n,) * 2)
        ):
            return bool(np.all(Q.diagonal > 0))
        Q = Q.factor @ Q.factor.T + np.diag(Q.diagonal)
    eigenvalues = np.linalg.eigvalsh((Q + Q.T).astype(float))
    return bool(eigenvalues[0] > 100 * np.finfo(Q.dtype).eps * eigenvalues[-1])
