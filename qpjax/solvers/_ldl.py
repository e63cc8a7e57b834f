"""The LDLᵀ factorisation of a sparse quasi-definite matrix, from the tables of `_ldl_plan`.

Such a matrix has a factor in any order, so nothing depends on its values. The factorisation and
each substitution are one loop over a table, and the program does not grow with the matrix.

Reference: R. J. Vanderbei, "Symmetric quasidefinite matrices", SIAM J. Optimization 5, 1995.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from qpjax._lapack import cholesky
from qpjax.problem import Sparse
from qpjax.solvers._ldl_plan import Plan, plan_for


class Entries(NamedTuple):
    """Of a symmetric matrix. Each also stands for its mirror image, and repeated ones add up."""

    values: Float[Array, " entries"]
    rows: Int[np.ndarray, " entries"]
    columns: Int[np.ndarray, " entries"]

    @classmethod
    def of_diagonal(cls, diagonal: Float[Array, " size"]) -> "Entries":
        return cls(diagonal, np.arange(diagonal.size), np.arange(diagonal.size))

    @classmethod
    def of_block(cls, block: Float[Array, "m n"] | Sparse, *, first_row: int = 0) -> "Entries":
        if isinstance(block, Sparse):
            return cls(block.values, first_row + block.rows, block.columns)
        rows, columns = np.indices(block.shape).reshape(2, -1)
        return cls(block.ravel(), first_row + rows, columns)

    @classmethod
    def of_symmetric_part(cls, matrix: Float[Array, "n n"] | Sparse) -> "Entries":
        values, rows, columns = cls.of_block(matrix)
        return cls(jnp.where(rows == columns, values, values / 2), rows, columns)


class Factor(NamedTuple):
    """The head's columns of L and D, and the Schur complement that they leave."""

    plan: Plan
    below: Float[Array, " below"]
    pivots: Float[Array, " head"]
    tail: Float[Array, "tail tail"]


def factorise(size: int, *parts: Entries) -> Factor:
    """Of the sum of the parts."""
    values, rows, columns = zip(*parts, strict=True)
    plan = plan_for(size, np.concatenate(rows), np.concatenate(columns))
    head, tail, end = plan.head, size - plan.head, plan.head + len(plan.columns)

    def update(work: Array, step: Int[Array, "4 width"]) -> tuple[Array, None]:
        left, right, pivot = work.at[step[1:]].get(mode="clip")
        return work.at[step[0]].add(-left / pivot * right, mode="drop"), None

    work = jnp.zeros(end + tail**2, values[0].dtype).at[plan.slots].add(jnp.concatenate(values))
    work, _ = lax.scan(update, work, jnp.asarray(plan.updates))
    pivots, lower = work[:head], work[end:].reshape(tail, tail)
    border = work.at[plan.border].get(mode="fill", fill_value=0)
    schur = lower + jnp.tril(lower, -1).T - (border / pivots[None, plan.wide]) @ border.T
    return Factor(plan, work[head:end] / pivots[plan.columns], pivots, schur)


def solve(
    factor: Factor, solve_tail: Callable[[Array], Array], rhs: Float[Array, " size"]
) -> Float[Array, " size"]:
    """`solve_tail` applies the inverse of `factor.tail`."""
    plan = factor.plan

    def substitute(x: Array, *, transposed: bool) -> Array:
        def subtract(x: Array, step: Int[Array, "3 width"]) -> tuple[Array, None]:
            entry, row, column = step
            target, source = (column, row) if transposed else (row, column)
            terms = factor.below.at[entry].get(mode="clip") * x.at[source].get(mode="clip")
            return x.at[target].add(-terms, mode="drop"), None

        if not factor.below.size:
            return x
        return lax.scan(subtract, x, jnp.asarray(plan.substitutions), reverse=transposed)[0]

    x = substitute(rhs[plan.order], transposed=False)
    x = jnp.concatenate([x[: plan.head] / factor.pivots, solve_tail(x[plan.head :])])
    return substitute(x, transposed=True)[np.argsort(plan.order)]


def is_positive_definite(Q: Sparse, shift: Float[Array, ""]) -> Bool[Array, ""]:
    """Of the symmetric part of `Q + shift I`."""
    n = Q.shape[-1]
    factor = factorise(n, Entries.of_symmetric_part(Q), Entries.of_diagonal(jnp.full(n, shift)))
    return jnp.all(factor.pivots > 0) & jnp.all(cholesky(factor.tail).diagonal() > 0)
