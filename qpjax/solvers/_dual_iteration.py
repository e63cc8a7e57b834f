"""Goldfarb and Idnani's iteration: add violated constraints, and drop those whose duals reach zero.

Reference: D. Goldfarb and A. Idnani, "A numerically stable dual method for solving strictly convex
quadratic programs", Mathematical Programming 27, 1983.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.numpy.linalg import norm
from jaxtyping import Array, Bool, Float, Int

from qpjax._reductions import index_of_largest
from qpjax.problem import Hessian, diagonal_of
from qpjax.solvers import _working_set
from qpjax.solvers._inequalities import Inequalities
from qpjax.solvers._precision import tolerances
from qpjax.solvers._working_set import FREE, WorkingSet


class State(NamedTuple):
    x: Float[Array, " n"]
    working: WorkingSet
    iterations: Int[Array, ""]
    blocking: Int[Array, ""]  # A constraint that no step can mend, or FREE.

    @property
    def blocked(self) -> Bool[Array, ""]:
        return self.blocking != FREE


class _Entering(NamedTuple):
    constraint: Int[Array, ""]
    violation: Float[Array, ""]
    dual: Float[Array, ""]


def iterate(
    state: State,
    H: Hessian,
    constraints: Inequalities,
    guess: Bool[Array, " count"],
    max_iterations: int,
) -> State:
    """From the unconstrained minimiser of a problem with Hessian H, to the constrained one.

    The inequalities in `guess` enter first, for as long as any of them is violated.
    """
    rounding, lengths = tolerances(state.x.dtype).rounding, jnp.sqrt(diagonal_of(H))
    start_size = norm(lengths * state.x)

    def most_violated(x: Array) -> _Entering:
        """Its violation is zero if there is only rounding error."""
        violations = constraints.excess(x) * constraints.scales
        violated = violations > rounding * (start_size + norm(lengths * x))
        eligible = violated & (guess | ~jnp.any(violated & guess))
        violations = jnp.where(eligible, violations, 0)
        index = index_of_largest(violations)
        return _Entering(index, violations[index], jnp.zeros_like(start_size))

    def unfinished(carry: tuple[State, _Entering]) -> Array:
        state, entering = carry
        pending = (entering.violation > 0) | (entering.dual > 0)
        return pending & ~state.blocked & (state.iterations < max_iterations)

    def step(carry: tuple[State, _Entering]) -> tuple[State, _Entering]:
        state, (index, violation, dual) = carry
        normal = constraints.gather(index[None]).normals[0]
        taken = _working_set.step(state.working, H, normal, violation, index, dual)
        x = state.x + taken.move
        same = _Entering(index, violation + normal @ taken.move, dual + taken.length)
        entering = jax.tree.map(functools.partial(jnp.where, taken.entered), most_violated(x), same)
        blocking = jnp.where(jnp.isinf(taken.length), index, FREE)
        return State(x, taken.working, state.iterations + 1, blocking), entering

    return lax.while_loop(unfinished, step, (state, most_violated(state.x)))[0]
