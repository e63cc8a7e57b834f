"""The instances given to `fit`, as one batch, or as a padded one for each size."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from qpjax.problem import QP, buckets, dense_if_small, require_qp, with_batch_axis
from qpjax.solvers import unplaced


class Group(NamedTuple):
    """Instances of one shape."""

    places: Int[np.ndarray, " count"]  # Among all that were given.
    problems: QP
    solutions: Float[np.ndarray, "count n"] | None = None


@dataclasses.dataclass(frozen=True)
class Instances:
    groups: list[Group]
    names: list[str]  # Of all that were given, as are the sizes.
    sizes: list[int]

    @classmethod
    def of(
        cls,
        train: QP | Sequence[QP],
        names: Sequence[str] | None,
        *,
        padded: bool,
        dense: bool = True,
    ) -> Self:
        train = unplaced(train)
        if isinstance(train, Sequence) and padded:
            groups = [Group(np.array(places), batch) for places, batch in buckets(train)]
            sizes = [qp.n for qp in train]
        else:
            batch = QP.stack(train) if isinstance(train, Sequence) else train
            require_qp(batch)
            batch = with_batch_axis(dense_if_small(batch) if dense else batch)
            groups = [Group(np.arange(batch.batch_size or 0), batch)]
            sizes = [batch.n] * len(groups[0].places)
        if not sizes:
            raise ValueError("there are no training instances")
        names = [str(name) for name in (range(len(sizes)) if names is None else names)]
        if len(names) != len(sizes):
            raise ValueError(f"there are {len(names)} names for {len(sizes)} instances")
        return cls(groups, names, sizes)

    @property
    def places(self) -> Int[np.ndarray, " count"]:
        return np.concatenate([group.places for group in self.groups])

    def names_of(self, group: Group) -> list[str]:
        return [self.names[place] for place in group.places]

    def subset(self, places: Int[np.ndarray, " chosen"]) -> Self:
        groups = []
        for group in self.groups:
            chosen = np.flatnonzero(np.isin(group.places, places))
            if len(chosen) == len(group.places):
                groups.append(group)
            elif len(chosen):
                solutions = None if group.solutions is None else group.solutions[chosen]
                groups.append(Group(group.places[chosen], group.problems[chosen], solutions))
        return dataclasses.replace(self, groups=groups)


def has_one_shape(instances: QP | Sequence[QP]) -> bool:
    singles = instances if isinstance(instances, Sequence) else []
    return len({(qp.n, *row_counts(qp)) for qp in singles if isinstance(qp, QP)}) <= 1


def row_counts(qp: QP) -> tuple[int, int]:
    return 0 if qp.b is None else qp.b.shape[-1], 0 if qp.b_eq is None else qp.b_eq.shape[-1]
