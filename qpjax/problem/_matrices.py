"""Structured Hessians, and the operations that every kind of Hessian supports."""

import dataclasses
from typing import Any, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float
from typing_extensions import TypeIs

from qpjax.problem._arrays import as_floats, checked_pytree, unchecked
from qpjax.problem._forms import as_numbers
from qpjax.problem._labels import labels_in, stacked
from qpjax.problem._sparse import Sparse, on_pattern
from qpjax.problem._sparse_algebra import plus_diagonal, symmetric_part


@checked_pytree
@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Diagonal:
    """The matrix `diag(diagonal)`. A leading axis on `diagonal` is a batch.

    >>> qp = qpjax.QP(qpjax.Diagonal([2.0, 4.0]), [-2.0, -4.0])
    """

    diagonal: Float[Array, "*batch n"]

    def __init__(self, diagonal: Any) -> None:
        _fill(self, {"Q.diagonal": diagonal})


@checked_pytree
@dataclasses.dataclass(frozen=True, eq=False, init=False)
class LowRank:
    """The matrix `factor @ factor.T + diag(diagonal)`, with a non-negative diagonal.

    Each part may have a leading batch axis. The diagonal defaults to zero.

    >>> Q = qpjax.LowRank([[1.0], [2.0]], [0.1, 0.1])
    """

    factor: Float[Array, "*batch n rank"]
    diagonal: Float[Array, "*batch n"]

    def __init__(self, factor: Any, diagonal: Any = 0.0) -> None:
        _fill(self, {"Q.factor": factor, "Q.diagonal": diagonal})
        if self.diagonal.ndim == 0 and self.factor.ndim >= 2:
            vars(self).update(diagonal=jnp.broadcast_to(self.diagonal, self.factor.shape[-2:-1]))


def _fill(Q: Diagonal | LowRank, parts: dict[str, Any]) -> None:
    """Labels stay beside the parts until a QP has matched them with its other fields."""
    if labels := labels_in(parts):
        parts |= {name: as_numbers(name, stacked(name, parts[name])) for name in labels}
        vars(Q).update(_labels=labels)
    vars(Q).update({name[2:]: as_floats(name, part) for name, part in parts.items()})


Hessian: TypeAlias = Float[Array, "n n"] | Diagonal | LowRank | Sparse | None


def as_low_rank(Q: Diagonal | LowRank | None, like: Float[Array, " n"]) -> LowRank:
    """Any structured Hessian as a `LowRank`, of rank zero if need be."""
    if isinstance(Q, LowRank):
        return Q
    diagonal = jnp.zeros_like(like) if Q is None else Q.diagonal
    factor = jnp.zeros((like.size, 0), like.dtype)
    return unchecked(LowRank, {"factor": factor, "diagonal": diagonal})


def is_structured(Q: Hessian) -> TypeIs[Diagonal | LowRank | None]:
    return Q is None or isinstance(Q, Diagonal | LowRank)


def rank_of(Q: Hessian) -> int:
    """The columns of its factor, if it has one."""
    return Q.factor.shape[-1] if isinstance(Q, LowRank) else 0


def symmetric(Q: Hessian) -> Hessian:
    """The symmetric part, which is all that the objective sees."""
    if isinstance(Q, Sparse):
        return symmetric_part(Q)
    return Q if is_structured(Q) else (Q + Q.mT) / 2


def times(Q: Hessian, x: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
    """`Q @ x`, for a vector or a matrix."""
    if Q is None:
        return jnp.zeros_like(x)
    if not isinstance(Q, Diagonal | LowRank):
        return Q @ x
    product = jnp.expand_dims(Q.diagonal, range(1, x.ndim)) * x
    return product if isinstance(Q, Diagonal) else product + Q.factor @ (Q.factor.T @ x)


def symmetric_times(Q: Hessian, x: Float[Array, " n"]) -> Float[Array, " n"]:
    """`times(symmetric(Q), x)`, without forming that matrix."""
    if isinstance(Q, Sparse):
        return (Q @ x + Q.mT @ x) / 2
    return times(Q, x) if is_structured(Q) else (Q @ x + x @ Q) / 2


def diagonal_of(Q: Hessian) -> Float[Array, " n"]:
    assert Q is not None
    if isinstance(Q, Diagonal):
        return Q.diagonal
    return Q.diagonal + jnp.sum(Q.factor**2, axis=-1) if isinstance(Q, LowRank) else Q.diagonal()


def shifted(Q: Hessian, diagonal: Float[Array, " n"]) -> Hessian:
    """`Q + diag(diagonal)`, with its structure kept."""
    if Q is None:
        return unchecked(Diagonal, {"diagonal": diagonal})
    if isinstance(Q, Diagonal | LowRank):
        return unchecked(type(Q), {**vars(Q), "diagonal": Q.diagonal + diagonal})
    return plus_diagonal(Q, diagonal) if isinstance(Q, Sparse) else Q + jnp.diag(diagonal)


def rescaled(Q: Hessian, scale: Float[Array, " n"]) -> Hessian:
    """`diag(scale) Q diag(scale)`, with its structure kept."""
    if Q is None:
        return None
    if isinstance(Q, Sparse):
        return on_pattern(scale[Q.rows] * Q.values * scale[Q.columns], Q.pattern)
    if not is_structured(Q):
        return scale[:, None] * Q * scale[None, :]
    Q = as_low_rank(Q, scale)
    parts = {"factor": scale[:, None] * Q.factor, "diagonal": scale * Q.diagonal * scale}
    return unchecked(LowRank, parts)
