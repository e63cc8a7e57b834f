"""All of one instance's constraints as a single operator, with the bounds left implicit."""

import dataclasses
import itertools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from qpjax.problem._qp import QP
from qpjax.problem._solution import Solution

# Many formats write this for infinity.
INFINITY = 1e20


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rows:
    """The matrix G of `G x ≤ h`: the rows of A, then −I for lb, I for ub, and A_eq last.

    An absent block has no rows, and the last block holds with equality.
    """

    A: Float[Array, "m n"]
    A_eq: Float[Array, "p n"]
    has_lb: bool = dataclasses.field(metadata={"static": True})
    has_ub: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, qp: QP) -> Self:
        empty = jnp.zeros((0, qp.n), qp.c.dtype)
        A, A_eq = (empty if matrix is None else matrix for matrix in (qp.A, qp.A_eq))
        return cls(A, A_eq, qp.lb is not None, qp.ub is not None)

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        m, n = self.A.shape
        return m, n * self.has_lb, n * self.has_ub, self.A_eq.shape[0]

    @property
    def count(self) -> int:
        return sum(self.sizes)

    @property
    def is_equality(self) -> Bool[np.ndarray, " rows"]:
        return np.arange(self.count) >= self.count - self.A_eq.shape[0]

    def split(self, z: Float[Array, " rows"]) -> list[Array]:
        """The four blocks of a vector that has an entry for each row."""
        edges = itertools.accumulate(self.sizes, initial=0)
        return [z[start:stop] for start, stop in itertools.pairwise(edges)]

    def join(self, of_A: Array, of_lb: Array, of_ub: Array, of_A_eq: Array) -> Array:
        """The inverse of `split`, leaving out the bounds that are absent."""
        return jnp.concatenate([of_A, *[of_lb] * self.has_lb, *[of_ub] * self.has_ub, of_A_eq])

    def times(self, x: Float[Array, " n"]) -> Float[Array, " rows"]:
        return self.join(self.A @ x, -x, x, self.A_eq @ x)

    def absolute_times(self, x: Float[Array, " n"]) -> Float[Array, " rows"]:
        """The product with every coefficient made positive."""
        return self.join(abs(self.A) @ x, x, x, abs(self.A_eq) @ x)

    def transposed_times(self, z: Float[Array, " rows"]) -> Float[Array, " n"]:
        of_A, of_lb, of_ub, of_A_eq = self.split(z)
        # With the vector on the left, JAX would make a sparse matrix dense.
        return self.A.T @ of_A + self.A_eq.T @ of_A_eq + self.sum_bounds(-of_lb, of_ub)

    def absolute_transposed_times(self, z: Float[Array, " rows"]) -> Float[Array, " n"]:
        of_A, of_lb, of_ub, of_A_eq = self.split(z)
        return abs(self.A).T @ of_A + abs(self.A_eq).T @ of_A_eq + self.sum_bounds(of_lb, of_ub)

    def sum_bounds(self, of_lb: Array, of_ub: Array) -> Float[Array, " n"]:
        zero = jnp.zeros(self.A.shape[1], self.A.dtype)
        return (of_lb if self.has_lb else zero) + (of_ub if self.has_ub else zero)


def block_sizes(qp: QP) -> tuple[int, ...]:
    """`Rows.of(qp).sizes`, for a batch too, and with no work in JAX."""
    return tuple(0 if v is None else v.shape[-1] for v in (qp.b, qp.lb, qp.ub, qp.b_eq))


def with_true_infinities(limits: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.where(limits >= INFINITY, jnp.inf, jnp.where(limits <= -INFINITY, -jnp.inf, limits))


def right_hand_side(qp: QP) -> Float[Array, " rows"]:
    """The vector h of `G x ≤ h`, with true infinities."""
    blocks = [qp.b, None if qp.lb is None else -qp.lb, qp.ub]
    limits = [with_true_infinities(h) for h in blocks if h is not None]
    return jnp.concatenate([qp.c[:0], *limits, *([] if qp.b_eq is None else [qp.b_eq])])


def joined_duals(solution: Solution) -> Float[Array, " rows"]:
    """The duals in the order of `Rows`."""
    blocks = [solution.dual_ineq, solution.dual_lb, solution.dual_ub, solution.dual_eq]
    return jnp.concatenate([solution.x[:0], *(z for z in blocks if z is not None)])


def split_duals(qp: QP, z: Float[Array, " rows"]) -> dict[str, Any]:
    """The inverse of `joined_duals`, under the names that `Solution` uses."""
    fields = {"dual_ineq": qp.A, "dual_lb": qp.lb, "dual_ub": qp.ub, "dual_eq": qp.A_eq}
    blocks = zip(fields.items(), Rows.of(qp).split(z), strict=True)
    return {name: None if field is None else block for (name, field), block in blocks}


class Pair(NamedTuple):
    """Variables and duals, or anything of their shapes."""

    x: Float[Array, " n"]
    z: Float[Array, " rows"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Outcome:
    """Where an algorithm stopped on one instance, with the duals in the order of `Rows`."""

    x: Float[Array, " n"]
    z: Float[Array, " rows"]
    status: Int[Array, ""]
    iterations: Int[Array, ""]

    def to_solution(self, qp: QP, value: Float[Array, ""]) -> Solution:
        return Solution(
            x=self.x,
            value=value,
            status=self.status,
            iterations=self.iterations,
            gap_bound=jnp.full((), jnp.inf, self.x.dtype),
            fell_back=jnp.array(False),
            **split_duals(qp, self.z),
        )
