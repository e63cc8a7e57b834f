"""Instances of many sizes as a few batches, so that they compile a few times only."""

import collections
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from qpjax.problem._matrices import Diagonal, Hessian, LowRank
from qpjax.problem._matrix_forms import dense_if_small
from qpjax.problem._qp import QP, require_qp
from qpjax.problem._solution import Solution
from qpjax.problem._sparse_algebra import has_sparse


class Bucket(NamedTuple):
    places: list[int]  # In the list of instances.
    batch: QP


def _rounded_up(size: int) -> int:
    """The next of 0, 8, 12, 16, 24, 32, 48, ..."""
    power = 1 << max(size - 1, 7).bit_length()
    return 0 if size == 0 else 3 * power // 4 if 8 < size <= 3 * power // 4 else power


def _rows(matrix: jax.Array | None) -> int:
    return 0 if matrix is None else len(matrix)


def buckets(instances: Sequence[QP]) -> list[Bucket]:
    """New variables are fixed at zero, and new rows are empty, so no answer changes."""
    groups = collections.defaultdict(list)
    for place, qp in enumerate(instances):
        require_qp(qp)
        if qp.batch_size is not None:
            raise ValueError(f"instance {place} of the list is a batch: list single instances")
        if has_sparse(dense_if_small(qp)):
            raise ValueError(f"instance {place} is too large for the graph network, which is dense")
        groups[_rounded_up(qp.n), qp.Q is None].append(place)
    result = []
    for (n, _), places in groups.items():
        members = [instances[place] for place in places]
        m = _rounded_up(max(_rows(qp.A) for qp in members))
        p = _rounded_up(max(_rows(qp.A_eq) for qp in members))
        padded = [_padded(qp, n, m, p) for qp in members]
        fields = {name: np.stack([one[name] for one in padded]) for name in padded[0]}
        result.append(Bucket(places, QP(**{"Q": None, **fields})))
    return result


def _padded(qp: QP, n: int, m: int, p: int) -> dict[str, np.ndarray]:
    def grown(array: Any, *shape: int, fill: float = 0.0) -> np.ndarray:
        result = np.full(shape, fill)
        if array is not None:
            result[tuple(map(slice, np.shape(array)))] = array
        return result

    fields = {
        "c": grown(qp.c, n),
        "lb": grown(np.full(qp.n, -np.inf) if qp.lb is None else qp.lb, n),
        "ub": grown(np.full(qp.n, np.inf) if qp.ub is None else qp.ub, n),
        "offset": grown(qp.offset),
    }
    if qp.Q is not None:
        Q = _dense(qp.Q)
        fields["Q"] = grown(Q, n, n)
        np.fill_diagonal(fields["Q"][qp.n :, qp.n :], np.diagonal(Q).mean())
    if m:
        fields |= {"A": grown(qp.A, m, n), "b": grown(qp.b, m, fill=np.inf)}
    if p:
        fields |= {"A_eq": grown(qp.A_eq, p, n), "b_eq": grown(qp.b_eq, p)}
    return fields


def _dense(Q: Hessian) -> np.ndarray:
    if isinstance(Q, LowRank):
        return np.asarray(Q.factor) @ np.asarray(Q.factor).T + np.diag(Q.diagonal)
    return np.diag(Q.diagonal) if isinstance(Q, Diagonal) else np.asarray(Q)


def unpadded(solution: Solution, qp: QP) -> Solution:
    """The part of one padded solution, held in NumPy arrays, that belongs to `qp`."""
    sources = {"x": qp.c, "dual_ineq": qp.b, "dual_eq": qp.b_eq, "dual_lb": qp.lb, "dual_ub": qp.ub}
    padded = {name: getattr(solution, name) for name in sources}
    vectors: dict[str, Any] = {
        name: None
        if source is None
        else np.resize([] if padded[name] is None else padded[name], source.size)
        for name, source in sources.items()
    }
    return jax.device_put(dataclasses.replace(solution, **vectors))
