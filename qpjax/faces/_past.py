"""A sample of solved instances, which a model keeps so that it can learn more."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from qpjax.faces._observations import Observations
from qpjax.faces._structure import Structure
from qpjax.problem import QP, amended, named_leaves

_MOST_BYTES = 2**24
_COUNT_LIMITS = (8, 1024)


@dataclasses.dataclass(frozen=True)
class Past:
    # The arrays that differ from those of the structure's instance, named as in `named_leaves`.
    data: dict[str, Float[np.ndarray, "count ..."]]
    x: Float[np.ndarray, "count n"]
    multipliers: Float[np.ndarray, "count constraints"]

    @classmethod
    def of(cls, seen: Observations, problems: QP) -> Self:
        """An even sample of those that were `seen`, within a limit on its size."""
        x, multipliers = seen.values[:, : problems.n], seen.forces.astype(np.float32)
        data = own_data(seen.structure, problems, seen.count)
        size = sum(rows[0].nbytes for rows in (x, multipliers, *data.values()))
        chosen = evenly(seen.count, int(np.clip(_MOST_BYTES // size, *_COUNT_LIMITS)))
        return cls({k: rows[chosen] for k, rows in data.items()}, x[chosen], multipliers[chosen])

    def followed_by(self, later: "Past", structure: Structure) -> "Past":
        first, parts = named_leaves(structure.first), (self, later)

        def joined(name: str) -> np.ndarray:
            own = first[name]
            shaped = ((part.data.get(name, own), (len(part.x), *own.shape)) for part in parts)
            return np.concatenate([np.broadcast_to(*pair) for pair in shaped])

        return Past(
            {name: joined(name) for name in first if name in self.data or name in later.data},
            np.concatenate([part.x for part in parts]),
            np.concatenate([part.multipliers for part in parts]),
        )

    def problems(self, structure: Structure) -> QP:
        """A batch in NumPy, with no offset."""
        first = amended(structure.first, offset=None)
        leaves: dict[str, Any] = named_leaves(first) | self.data
        if not self.data:
            leaves["c"] = np.broadcast_to(first.c, self.x.shape)
        return jax.tree.unflatten(jax.tree.structure(first), list(leaves.values()))


def own_data(structure: Structure, problems: QP, count: int) -> dict[str, np.ndarray]:
    """`Past.data` for instances in NumPy, which must have the structure's shared matrices."""
    first, data = named_leaves(structure.first), {}
    for name, leaf in named_leaves(amended(problems, offset=None)).items():
        own = name.split(".")[0] not in structure.shared
        if own and np.any(leaf != first[name].astype(leaf.dtype)):
            data[name] = np.broadcast_to(leaf, (count, *first[name].shape))
    return data


def evenly(count: int, most: int) -> Int[np.ndarray, " chosen"]:
    return np.linspace(0, count - 1, min(most, count)).round().astype(int)
