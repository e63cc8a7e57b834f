"""A proposal: Douglas-Rachford steps, whose sizes are learned.

A step clips each value to its limits, and then solves the dictionary's linear equations with one
shared inverse. So it is one matrix product for the whole batch. With z a value plus its multiplier,

    v = clip(z),    z ← z + relaxation (R (2v − z) + g − v) + momentum (z − the z before).

Reference: R. Sambharya and B. Stellato, "Learning algorithm hyperparameters for fast parametric
convex optimization", 2024, for step sizes that vary at first and then settle.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from qpjax._lapack import solve
from qpjax.faces._complementarity import Complementarity, Point

# This many steps have sizes of their own, and the last of them is repeated.
SCHEDULE = 12


class StepSizes(NamedTuple):
    log_units: Float[Array, " candidates"]  # Each constraint's balance of value and multiplier.
    relaxation: Float[Array, " schedule"]
    momentum: Float[Array, " schedule"]

    @classmethod
    def plain(cls, log_units: Float[Array, " candidates"]) -> "StepSizes":
        ones = jnp.ones(SCHEDULE, jnp.result_type(log_units))
        return cls(log_units, 1.6 * ones, 0 * ones)


class Iterate(NamedTuple):
    z: Float[Array, " candidates"]
    change: Float[Array, " candidates"]
    step: Int[Array, ""]


class Prepared(NamedTuple):
    """An instance in the splitting's units and precision."""

    g: Float[Array, " candidates"]
    lower: Float[Array, " candidates"]
    upper: Float[Array, " candidates"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Splitting:
    sizes: StepSizes
    resolvent: Float[Array, "candidates candidates"]  # The steps are taken in its precision.
    inverse: Float[Array, "candidates candidates"]
    most_steps: Int[Array, ""]
    # An instance stops once its squared residual is below this times `tol`.
    enough: Float[Array, ""]

    @classmethod
    def of(
        cls,
        matrix: Array,
        pinned: Array,
        sizes: StepSizes,
        dtype: jnp.dtype,
        steps: int,
        enough: float,
    ) -> Self:
        """In JAX for training, and in NumPy for a NumPy matrix, which compiles nothing."""
        xp: Any = np if isinstance(matrix, np.ndarray) else jnp
        units = xp.exp(xp.where(pinned, sizes.log_units, -sizes.log_units))
        signs = xp.diag(xp.where(pinned, 1, -1).astype(matrix.dtype))
        identity = xp.eye(len(matrix), dtype=matrix.dtype)
        shifted = units[:, None] * matrix * units[None, :] + signs
        inverse = np.linalg.inv(shifted) if xp is np else solve(shifted, identity)
        return cls(
            sizes=sizes,
            resolvent=(inverse + (identity - signs) / 2).astype(dtype),
            inverse=-units[:, None] * inverse,
            most_steps=xp.asarray(steps, np.int32),
            enough=xp.asarray(enough, dtype),
        )

    def begin(self, problem: Complementarity, start: Array) -> tuple[Prepared, Iterate]:
        units, point = jnp.exp(self.sizes.log_units), Point.of(problem, start)
        # The division keeps an infinite limit out of the gradient.
        lower, upper = (
            jnp.where(jnp.isinf(limit), limit, jnp.where(jnp.isinf(limit), 0, limit) / units)
            for limit in (problem.lower, problem.upper)
        )
        arrays = (
            problem.q @ self.inverse,
            lower,
            upper,
            point.value / units + point.multiplier * units,
        )
        g, lower, upper, z = (array.astype(self.resolvent.dtype) for array in arrays)
        first = Iterate(z, jnp.zeros_like(z), jnp.int32(0))
        return Prepared(g, lower, upper), first

    def step(self, instance: Prepared, iterate: Iterate) -> tuple[Iterate, Array]:
        """The next iterate, and this one's residual."""
        z, place = iterate.z, jnp.minimum(iterate.step, SCHEDULE - 1)
        relaxation, momentum = (size[place].astype(z.dtype) for size in self.sizes[1:])
        value = jnp.clip(z, instance.lower, instance.upper)
        residual = (2 * value - z) @ self.resolvent + instance.g - value
        change = relaxation * residual + momentum * iterate.change
        return Iterate(z + change, change, iterate.step + 1), residual

    def __call__(
        self, problem: Complementarity, start: Float[Array, " candidates"], tol: Float[Array, ""]
    ) -> tuple[Float[Array, " candidates"], Int[Array, ""]]:
        """A better value plus multiplier, and the steps that it took."""
        instance, first = self.begin(problem, start)
        goal = self.enough * tol.astype(self.enough.dtype)

        def step(carry: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
            following, residual = self.step(instance, carry[0])
            return following, jnp.sum(residual**2)

        (z, _, steps), _ = lax.while_loop(
            lambda carry: (carry[0].step < self.most_steps) & (carry[1] > goal),
            step,
            (first, jnp.full_like(goal, jnp.inf)),
        )
        units, value = jnp.exp(self.sizes.log_units), jnp.clip(z, instance.lower, instance.upper)
        multiplier = (z - value).astype(start.dtype) / units
        value = jnp.where(z >= instance.upper, problem.upper, value.astype(start.dtype) * units)
        return jnp.where(z <= instance.lower, problem.lower, value) + multiplier, steps
