"""One pass of the face method over one instance: propose, solve and repair, verify."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qpjax.faces._complementarity import Complementarity, Point
from qpjax.faces._dictionary import Dictionary
from qpjax.faces._nearest import Nearest
from qpjax.faces._pivots import pivot
from qpjax.faces._splitting import Splitting
from qpjax.faces._verification import Verifier
from qpjax.problem import QP, Solution


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Stage:
    dictionary: Dictionary
    verifier: Verifier
    nearest: Nearest | None  # None starts from an earlier answer, or else the reference face.
    splitting: Splitting | None
    # The most unknowns that pivots can handle. Zero means no pivots.
    capacity: int = dataclasses.field(metadata={"static": True})

    def __call__(self, qp: QP, earlier: Solution | None, tol: Float[Array, ""]) -> Solution:
        problem = self.dictionary.reduce(qp)
        iterations = jnp.int32(0) if earlier is None else earlier.iterations
        if self.nearest is not None:
            start = self.nearest(problem)
        elif earlier is not None:
            start = self._resumed(qp, problem, earlier)
        else:
            start = _on_the_reference_face(problem)
        if self.splitting is not None:
            start, steps = self.splitting(problem, start, tol)
            iterations += steps
        point = Point.of(problem, start)
        if self.capacity:
            point, pivots = pivot(problem, start, self.capacity)
            iterations += pivots
        solution = self.verifier(qp, self.dictionary.lift(qp, problem, point), iterations, tol)
        return dataclasses.replace(solution, retried=jnp.array(earlier is not None))

    def _resumed(self, qp: QP, problem: Complementarity, earlier: Solution) -> Array:
        """A constraint starts active if it had a multiplier. The path finds those it broke."""
        candidates, x = self.dictionary.candidates, earlier.x
        values = candidates.selection.values(qp, x, x)
        value, multiplier = candidates.scaled(
            Point(values, candidates.selection.multipliers(earlier))
        )
        # Too few candidates leave huge multipliers, beside which any residual would pass as small.
        most = 1 + jnp.abs(problem.q).max()
        multiplier = jnp.clip(multiplier, -most, most)
        limit = jnp.where(multiplier > 0, problem.upper, problem.lower)
        start = jnp.where(multiplier == 0, _inside(problem, value), limit + multiplier)
        return jnp.where(jnp.isfinite(start).all(), start, _on_the_reference_face(problem))


def _inside(problem: Complementarity, value: Array) -> Array:
    margin = 8 * jnp.finfo(value.dtype).eps * (1 + jnp.abs(value))
    return jnp.clip(value, problem.lower + margin, problem.upper - margin)


def _on_the_reference_face(problem: Complementarity) -> Float[Array, " candidates"]:
    limit = jnp.where(
        jnp.abs(problem.lower) <= jnp.abs(problem.upper), problem.lower, problem.upper
    )
    push = jnp.where(limit == problem.lower, -1, 1) * jnp.abs(problem.q)
    return jnp.where(problem.pinned & jnp.isfinite(limit), limit + push, _inside(problem, 0 * push))
