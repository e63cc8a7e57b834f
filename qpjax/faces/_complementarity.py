"""The small problem that a dictionary makes of an instance.

Each candidate constraint has a value and a multiplier. One of the two is the dictionary's input t,
and the other its output `w = q + M t`:

    pinned in the reference face:   t is the value,        w is minus the multiplier
    free in the reference face:     t is the multiplier,   w is the value

At a solution each value is within its limits, and its multiplier is zero unless it is at one:
positive at the upper, and negative at the lower.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


class Complementarity(NamedTuple):
    """In the dictionary's units."""

    matrix: Float[Array, "candidates candidates"]
    pinned: Bool[Array, " candidates"]
    q: Float[Array, " candidates"]
    lower: Float[Array, " candidates"]
    upper: Float[Array, " candidates"]


class Point(NamedTuple):
    value: Float[Array, " candidates"]
    multiplier: Float[Array, " candidates"]

    @classmethod
    def of(cls, problem: Complementarity, total: Float[Array, " candidates"]) -> "Point":
        """A value plus its multiplier says which is which, since only one of them can move."""
        value = jnp.clip(total, problem.lower, problem.upper)
        return cls(value, total - value)
