"""Reading a CVXPY problem's variables from the x of its QP, and its duals from the QP's."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from qpjax.io._cvxpy_parameters import dense
from qpjax.solvers import is_traced

_LIMITING_ATTRIBUTES = ("nonneg", "nonpos", "pos", "neg", "bounds")


@dataclasses.dataclass(frozen=True, eq=False)
class Variable:
    """Where a `cvxpy.Variable` lies in x."""

    leaf: Any
    # In its shape: places in x counted from one, negative for -x, and zero for an entry held at 0.
    # A complex variable has those of its imaginary part as theirs.
    places: np.ndarray

    @classmethod
    def all_of(cls, problem: Any, compiled: Any, reductions: list[Any]) -> tuple[Self, ...]:
        """Passing each entry's own number back through the reductions shows where it goes."""
        numbers = compiled.split_solution(np.arange(1.0, compiled.x.size + 1))
        for reduction in reversed(reductions):
            numbers = reduction.var_forward(numbers)
        return tuple(
            cls(leaf, np.reshape(dense(numbers[leaf.id]) if leaf.size else [], leaf.shape))
            for leaf in problem.variables()
        )

    def read(self, x: Any) -> Any:
        values = _taken(x, self.places)
        if not is_traced(x) and any(self.leaf.attributes[name] for name in _LIMITING_ATTRIBUTES):
            return np.asarray(self.leaf.project(values))  # CVXPY refuses one out by rounding.
        return values


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """Where the dual of one of the problem's constraints lies among the compiled problem's."""

    constraint: Any
    places: np.ndarray  # As a `Variable`'s.

    @classmethod
    def all_of(
        cls, problem: Any, compiled: Any, reductions: list[Any], inverses: list[Any]
    ) -> tuple[Self, ...]:
        """Here the numbers go back as the duals of a solution would."""
        import cvxpy
        from cvxpy.reductions.solution import Solution
        from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values

        numbers = np.arange(1.0, compiled.cone_dims.zero + compiled.cone_dims.nonneg + 1)
        duals = get_dual_values(numbers, extract_dual_value, compiled.constraints)
        solution = Solution(cvxpy.OPTIMAL, 0, {compiled.x.id: np.zeros(compiled.x.size)}, duals, {})
        for reduction, inverse in zip(reductions[::-1], inverses[::-1], strict=True):
            solution = reduction.invert(solution, inverse)
        return tuple(
            cls(each, np.reshape(solution.dual_vars[each.id] if each.size else [], each.shape))
            for each in problem.constraints
            if each.id in solution.dual_vars or not each.size
        )

    def read(self, duals: Any) -> Any:
        return _taken(duals, self.places)


def _taken(vector: Any, places: np.ndarray) -> Any:
    xp = jnp if is_traced(vector) else np
    if np.iscomplexobj(places):
        real, imaginary = _taken(vector, places.real), _taken(vector, places.imag)
        return np.asarray(real + 1j * imaginary) if xp is np else jax.lax.complex(real, imaginary)
    values = vector[..., np.maximum(abs(places).astype(int) - 1, 0)]
    return xp.asarray(values * xp.broadcast_to(np.sign(places), values.shape))


@dataclasses.dataclass(frozen=True)
class _Keys:
    ids: tuple[int, ...]
    leaves: tuple[Any, ...] = dataclasses.field(compare=False)


@jax.tree_util.register_pytree_node_class
class ByIdentity(dict[Any, Any]):
    """A dictionary that can leave `jit`. JAX would sort a plain one's keys, which CVXPY forbids."""

    def tree_flatten(self) -> tuple[list[Any], _Keys]:
        return list(self.values()), _Keys(tuple(map(id, self)), tuple(self))

    @classmethod
    def tree_unflatten(cls, keys: _Keys, values: list[Any]) -> Self:
        return cls(zip(keys.leaves, values, strict=True))
