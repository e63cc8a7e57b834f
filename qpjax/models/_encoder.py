"""An instance as a short vector of features."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qpjax._principal import principal_directions
from qpjax.problem import (
    INFINITY,
    QP,
    axes_of,
    batched_leaves,
    dense_if_small,
    is_structured,
    named_leaves,
    sparse_fields,
    times,
)

Layout = tuple[tuple[str, tuple[int, ...]], ...]

# A limit stands for none if it is this large, and this many times its entry's next smaller one.
LARGE_LIMIT, LIMIT_GAP = 1e3, 100.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Encoder:
    """Flattens some fields, and maps them linearly to features of mean 0 and variance 1."""

    layout: Layout = dataclasses.field(metadata={"static": True})
    mean: Float[Array, " entries"]
    # A matrix whitens the entries, and a vector only rescales them.
    transform: Float[Array, "entries features"] | Float[Array, " entries"]
    # From this size on, an entry stands for no limit. None if the family has no such numbers.
    cutoffs: Float[Array, " entries"] | None = None

    @classmethod
    def whitening(cls, train: QP, max_features: int) -> Self:
        """The principal components of the data that varies."""
        # The place of a large sparse matrix's value means nothing once its pattern changes.
        varying = batched_leaves(dense_if_small(train)).items()
        leaves = {k: v for k, v in varying if not k.endswith(("offset", "values"))} or {
            "c": train.c
        }
        blocks, cutoffs = _blocks(leaves, train.batch_size or 1)
        # Each field counts equally, whatever its units and its size.
        scales = [np.full(b.shape[1], 1 / (np.linalg.norm(b.std(axis=0)) or 1)) for b in blocks]
        data, scale = np.hstack(blocks), np.concatenate(scales)
        mean = data.mean(axis=0)
        directions, spreads = principal_directions((data - mean) * scale, max_features)
        transform = scale[:, None] * directions / spreads[None, :]
        return cls(_layout(leaves), jnp.asarray(mean), jnp.asarray(transform), cutoffs)

    @classmethod
    def standardising(cls, train: QP) -> Self:
        """Every entry of every field."""
        leaves = named_leaves(dense_if_small(train))
        blocks, cutoffs = _blocks(leaves, train.batch_size or 1)
        data = np.hstack(blocks)
        spreads = np.where(np.ptp(data, axis=0) > 0, data.std(axis=0), 1)
        mean, transform = jnp.asarray(data.mean(axis=0)), jnp.asarray(1 / spreads)
        return cls(_layout(leaves), mean, transform, cutoffs)

    @property
    def size(self) -> int:
        return self.transform.shape[-1]

    def __call__(self, qp: QP) -> Float[Array, " features"]:
        leaves = named_leaves(qp)
        leaves |= {k: v.todense() for k, v in sparse_fields(qp).items() if k in dict(self.layout)}
        if "Q" in dict(self.layout) and is_structured(qp.Q):
            leaves["Q"] = times(qp.Q, jnp.eye(qp.n, dtype=qp.c.dtype))
        for name, shape in self.layout:
            found = leaves[name].shape if name in leaves else None
            if found != shape:
                raise ValueError(
                    f"the model reads {name} with shape {shape}, but here it is {found}"
                )
        data = jnp.concatenate([leaves[name].ravel() for name, _ in self.layout])
        cutoffs = INFINITY if self.cutoffs is None else self.cutoffs
        centred = jnp.where(jnp.abs(data) < cutoffs, data, 0) - self.mean
        return centred * self.transform if self.transform.ndim == 1 else centred @ self.transform


def _layout(leaves: dict[str, Array]) -> Layout:
    return tuple(
        (name, leaf.shape[leaf.ndim - len(axes_of(name)) :]) for name, leaf in leaves.items()
    )


def _blocks(leaves: dict[str, Array], count: int) -> tuple[list[np.ndarray], Array | None]:
    """Each field's entries, with zero where there is no limit, and the cutoffs that say so."""
    blocks = [_flat(leaf, name, count) for name, leaf in leaves.items()]
    cutoffs = [
        _cutoffs(block) if name in ("b", "lb", "ub") else np.full(block.shape[1], INFINITY)
        for name, block in zip(leaves, blocks, strict=True)
    ]
    blocks = [np.where(abs(b) < c, b, 0) for b, c in zip(blocks, cutoffs, strict=True)]
    joined = np.concatenate(cutoffs)
    return blocks, jnp.asarray(joined) if (joined < INFINITY).any() else None


def _cutoffs(limits: Float[np.ndarray, "count entries"]) -> Float[np.ndarray, " entries"]:
    """For each entry, the middle of the first wide gap between its ordinary and its large sizes."""
    sizes = np.sort(np.abs(limits), axis=0)
    below, above = sizes[:-1], sizes[1:]
    is_gap = (above >= LARGE_LIMIT) & (above >= LIMIT_GAP * below) & (below > 1e-12 * LARGE_LIMIT)
    return np.min(np.sqrt(below * above), axis=0, where=is_gap, initial=INFINITY)


def _flat(leaf: Array, name: str, count: int) -> Float[np.ndarray, "count entries"]:
    shape = leaf.shape[leaf.ndim - len(axes_of(name)) :]
    data = np.broadcast_to(np.asarray(leaf, float), (count, *shape)).reshape(count, -1)
    return np.where(np.abs(data) < INFINITY, data, 0)
