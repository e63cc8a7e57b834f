"""A proposal: the face of the most similar past instance.

It is not a network, since an MLP from the varying data proposes no better on real families.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from qpjax._loop_ops import entry, total
from qpjax.faces._complementarity import Complementarity, Point

_COMPONENTS = 48
_DIMENSIONS = 16
_RIDGE = 1e-3
_FAR = 1e9
_INSIDE = 1e-6
_NORMAL = 1e-30  # A subnormal number would be flushed to zero.
# The previous instance leaves its factorisation behind, which makes up for being a little further.
_HEAD_START = 2


class Likeness(NamedTuple):
    place: Float[Array, " dimensions"]
    squared_distance: Float[Array, ""]  # To the nearest past instance.

    def is_nearer(self, other: Float[Array, " dimensions"]) -> Bool[Array, ""]:
        return total((other - self.place) ** 2) <= _HEAD_START * self.squared_distance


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

    def place(self, problem: Complementarity) -> Float[Array, " dimensions"]:
        limits = (jnp.where(jnp.isfinite(v), v, 0) for v in (problem.lower, problem.upper))
        pairs = zip((problem.q, *limits), self.directions, strict=True)
        return sum((part @ directions for part, directions in pairs), -self.centre)

    def closest(self, place: Float[Array, " dimensions"], but: Array | None = None) -> Array:
        """Only the order of the distances matters, so float32 will do, less a constant."""
        places, indices = self.places.astype(jnp.float32), jnp.arange(len(self.places), dtype="i4")
        distances = jnp.sum(places**2, axis=1) / 2 - place.astype(jnp.float32) @ places.T
        if but is not None:
            distances = jnp.where(indices == but, _FAR, distances)
        # A minimum is vectorised, and an argmin is not. So the last bits carry the index.
        mask = 2 ** len(places).bit_length() - 1
        tagged = (distances + _NORMAL).view(jnp.int32) & ~mask | indices
        return jnp.minimum(tagged.view(jnp.float32).min().view(jnp.int32) & mask, len(places) - 1)

    def recall(self, problem: Complementarity, index: Array) -> Float[Array, " candidates"]:
        from_upper, offsets = entry(self.from_upper, index), entry(self.offsets, index)
        limits, half = (
            jnp.where(from_upper, problem.upper, problem.lower),
            (problem.upper - problem.lower) / 2,
        )
        offsets = jnp.where(from_upper, jnp.maximum(offsets, -half), jnp.minimum(offsets, half))
        return jnp.where(jnp.isfinite(limits), limits, 0) + offsets

    def __call__(self, problem: Complementarity) -> tuple[Float[Array, " candidates"], Likeness]:
        index = self.closest(place := self.place(problem))
        squared_distance = jnp.sum((place - entry(self.places, index)) ** 2)
        return self.recall(problem, index), Likeness(place, squared_distance)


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
