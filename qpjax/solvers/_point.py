"""A primal-dual point in the parts that the core takes."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qpjax.problem import QP, Pair, joined_duals, split_duals


class Point(NamedTuple):
    """Or anything of its shapes. A part is None where the QP lacks that field.

    On a large batch, joining the duals into a `Pair` would take longer than a model's solve.
    """

    x: Float[Array, " n"]
    dual_ineq: Any
    dual_lb: Any
    dual_ub: Any
    dual_eq: Any

    @classmethod
    def of(cls, answer: Any) -> Self:
        return cls(*(getattr(answer, name) for name in cls._fields))

    @classmethod
    def split(cls, qp: QP, pair: Pair) -> Self:
        return cls(pair.x, **split_duals(qp, pair.z))

    def joined(self) -> Pair:
        return Pair(self.x, joined_duals(self))  # type: ignore[arg-type]

    def only_if(self, condition: Array) -> Self:
        return jax.tree.map(lambda part: jnp.where(condition, part, 0), self)

    def ravelled(self) -> Float[Array, " size"]:
        return jnp.concatenate(jax.tree.leaves(self))

    def unravelled(self, vector: Float[Array, " size"]) -> Self:
        """A vector in this one's parts."""
        parts, structure = jax.tree.flatten(self)
        ends = np.cumsum([len(part) for part in parts])
        return jax.tree.unflatten(structure, jnp.split(vector, ends[:-1]))
