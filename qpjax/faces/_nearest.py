"""A proposal: the face of the most similar past instance.

It is not a network, since an MLP from the varying data proposes no better on real families.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from qpjax.faces._complementarity import Complementarity, Point

_COMPONENTS = 48
_DIMENSIONS = 16
_RIDGE = 1e-3
_FAR = 1e9
_INSIDE = 1e-6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Nearest:
    """Instances are compared in the directions of their data that best predict their faces."""

    directions: Float[Array, "3 candidates dimensions"]  # For q, and the lower and upper limits.
    centre: Float[Array, " dimensions"]
    places: Float[Array, "past dimensions"]
    # A past value plus its multiplier is kept relative to the nearer limit, since limits move.
    from_upper: Bool[Array, "past candidates"]
    offsets: Float[Array, "past candidates"]

    @classmethod
    def of(cls, problems: Complementarity, points: Point) -> Self:
        """From NumPy arrays with a row for each past instance."""
        from_upper: Any = problems.upper - points.value < points.value - problems.lower
        from_upper = np.where(points.multiplier == 0, from_upper, points.multiplier > 0)
        limits = np.where(from_upper, problems.upper, problems.lower)
        offsets: Any = points.value + points.multiplier - np.nan_to_num(limits, posinf=0, neginf=0)
        inside = np.where(from_upper, np.minimum(offsets, -_INSIDE), np.maximum(offsets, _INSIDE))
        offsets = np.where(points.multiplier == 0, inside, offsets)

        parts = problems.q, problems.lower, problems.upper
        features = np.nan_to_num(np.hstack(parts, dtype=float), posinf=0, neginf=0)
        mean = features.mean(axis=0)
        directions = _predictive(features - mean, np.sign(points.multiplier))
        return cls(
            directions=directions.reshape(3, offsets.shape[1], -1),  # type: ignore[arg-type]
            centre=mean @ directions,
            places=(features - mean) @ directions,
            from_upper=from_upper,
            offsets=offsets,
        )

    def without(self, excluded: Bool[np.ndarray, " past"]) -> Self:
        """The same shapes, with these past instances out of reach."""
        return dataclasses.replace(self, places=np.where(excluded[:, None], _FAR, self.places))  # type: ignore[arg-type]

    def closest(self, problem: Complementarity, but: Array | None = None) -> Int[Array, ""]:
        """The nearest past instance, other than `but`."""
        limits = (jnp.where(jnp.isfinite(v), v, 0) for v in (problem.lower, problem.upper))
        place = jnp.tensordot(jnp.stack([problem.q, *limits]), self.directions) - self.centre
        distances = jnp.sum((self.places - place[None, :]) ** 2, axis=1)
        return jnp.argmin(distances if but is None else distances.at[but].set(jnp.inf))

    def __call__(
        self, problem: Complementarity, but: Array | None = None
    ) -> Float[Array, " candidates"]:
        """The closest one's values plus multipliers, moved to this instance's limits."""
        index = self.closest(problem, but)
        from_upper, offsets = self.from_upper[index], self.offsets[index]
        limits, half = (
            jnp.where(from_upper, problem.upper, problem.lower),
            (problem.upper - problem.lower) / 2,
        )
        offsets = jnp.where(from_upper, jnp.maximum(offsets, -half), jnp.minimum(offsets, half))
        return jnp.where(jnp.isfinite(limits), limits, 0) + offsets


def _predictive(features: Float[np.ndarray, "past features"], faces: np.ndarray) -> np.ndarray:
    """A ridge regression of the faces on the features' main components, cut to a low rank."""
    varies = np.ptp(features, axis=0) > 0
    directions = np.zeros((features.shape[1], _DIMENSIONS))
    if varies.any():
        spreads = features[:, varies].std(axis=0)
        left, sizes, right = np.linalg.svd(features[:, varies] / spreads, full_matrices=False)
        left, sizes, right = left[:, :_COMPONENTS], sizes[:_COMPONENTS], right[:_COMPONENTS]
        damping = sizes / (sizes**2 + (_RIDGE * sizes[0]) ** 2)
        axes, strengths, _ = np.linalg.svd(
            left.T @ (faces - faces.mean(axis=0)), full_matrices=False
        )
        best = (right.T * damping) @ (axes * strengths)[:, :_DIMENSIONS]
        directions[varies, : best.shape[1]] = best / spreads[:, None]
    return directions
