"""A network whose k columns come from a guess and k − 1 first-order steps of learned sizes.

A linear output cannot land on hundreds of bounds at once, nor tell which ones bind in an instance
unlike those that it has seen. The steps read the instance's own gradient, bounds and equality.
They are Douglas-Rachford steps where the family shares a dense Hessian, and otherwise projected
gradient steps, which its conditioning slows.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from flax import nnx
from jax import lax
from jaxtyping import Array, Float, Int

from qpjax.learning.methods._box import along_row, onto_box
from qpjax.learning.origin import Origin
from qpjax.models import MLP, Encoder
from qpjax.problem import QP, symmetric, times, with_true_infinities
from qpjax.projection import with_independent_columns

# The move within the bounds, the point that it is nearest to, and what momentum continues.
_State: TypeAlias = tuple[Array, Array, Array]

_RELAXATION = 1.6


class Constant(nnx.Variable):
    """Stored with the weights, and never trained."""


class DescentNetwork(nnx.Module):
    def __init__(
        self,
        guess: MLP,
        k: int,
        origin: Origin,
        *,
        span: Float[Array, "free rank"],
        free: Int[Array, " free"],
        lift: Float[Array, "n free"] | None,
        rate: Float[Array, ""],
        inverse: Float[Array, "free free"] | None = None,
    ) -> None:
        """The steps move the `free` variables, and `lift` has the others follow the equalities.

        `inverse` is that of `I + rate H`, where H is the Hessian in the free variables.
        """
        self.guess, self.origin, self.lift = guess, nnx.data(origin), nnx.data(lift)
        self.span, self.free, self.rate = Constant(span), Constant(free), Constant(rate)
        self.inverse = nnx.data(None if inverse is None else Constant(inverse))
        steps = jnp.arange(k - 1, dtype=jnp.float32)
        momenta = steps / (steps + 3) if inverse is None else 0 * steps
        self.log_rates, self.momenta = nnx.Param(0 * steps), nnx.Param(momenta)

    @property
    def encoder(self) -> Encoder:
        return self.guess.encoder

    @property
    def hidden(self) -> tuple[int, ...]:
        return self.guess.hidden

    def __call__(self, qp: QP) -> Float[Array, "n k"]:
        dtype, free, Q = qp.c.dtype, self.free[...], symmetric(qp.Q)
        origin = self.origin.subspace(qp, qp.c[:, None][:, :0]).point(qp.c[:0])
        lower, upper = (
            (absent - origin if limit is None else with_true_infinities(limit) - origin)[free]
            for limit, absent in ((qp.lb, -jnp.inf), (qp.ub, jnp.inf))
        )
        row = None if qp.A_eq is None or self.lift is not None else jnp.ones(1, dtype) @ qp.A_eq

        def lifted(moves: Array) -> Array:
            return moves if self.lift is None else self.lift @ moves

        def gradient(move: Array) -> Array:
            slope = qp.c if Q is None else times(Q, origin + lifted(move)) + qp.c
            return slope if self.lift is None else slope @ self.lift

        first = onto_box((self.span[...] @ self.guess(qp)[:, 0]).astype(dtype), lower, upper, row)
        rate, still = self.rate[...].astype(dtype), jnp.zeros_like(first)
        pull = rate * gradient(still)

        def descend(last: _State, sizes: tuple[Array, Array]) -> tuple[_State, Array]:
            (move, _, change), (size, momentum) = last, sizes
            ahead = move + momentum * change
            point = ahead - size * rate * gradient(ahead)
            following = onto_box(point, lower, upper, row)
            return (following, point, following - move), following - move

        def split(last: _State, sizes: tuple[Array, Array]) -> tuple[_State, Array]:
            (move, point, change), (size, momentum) = last, sizes
            assert self.inverse is not None
            nearest = (2 * move - point - pull) @ self.inverse[...].astype(dtype)
            change = _RELAXATION * size * (nearest - move) + momentum * change
            following = onto_box(point + change, lower, upper, row)
            return (following, point + change, change), following - move

        step = descend if self.inverse is None else split
        sizes = jnp.exp(self.log_rates[...].astype(dtype)), self.momenta[...].astype(dtype)
        (move, _, _), changes = lax.scan(step, (first, first, still), sizes)

        # The other columns keep off the bounds that the first is on, or those would stop them.
        inside = (lower < move) & (move < upper)

        def on_the_face(columns: Float[Array, "free steps"]) -> Float[Array, "free steps"]:
            columns = jnp.where(inside[:, None], columns, 0)
            if row is None:
                return columns
            return jax.vmap(along_row, (1, None, None), 1)(columns, row, inside)

        others = changes.T
        if len(changes):  # Parting nearly parallel steps magnifies their error in the equality.
            others = on_the_face(with_independent_columns(on_the_face(others)))
        return lifted(jnp.column_stack([move, others]))
