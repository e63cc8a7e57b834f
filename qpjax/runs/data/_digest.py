"""A digest of a run's instances. Run folders store it, so it must never change."""

import hashlib
from collections.abc import Iterator

import jax
import numpy as np

from qpjax.problem import QP, canonical, named_leaves, sparse_fields, stays_sparse
from qpjax.runs.data._source import Problems


def digest_of(instances: Problems, negated_rows: int = 0) -> str:
    """It is of the dense bytes, in which the zeros of A's last `negated_rows` rows are negative."""
    each = instances if isinstance(instances, list) else [instances]
    text = ", ".join(map(_described, each))
    digest = hashlib.sha256((f"[{text}]" if isinstance(instances, list) else text).encode())
    for qp in each:
        for array in _arrays(jax.device_get(qp), negated_rows):
            digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:16]


def _described(qp: QP) -> str:
    shapes, sparse = {}, sparse_fields(qp)
    for name, leaf in named_leaves(qp).items():
        if (field := name.removesuffix(".values")) not in sparse:
            shapes[name] = leaf.shape
        elif stays_sparse(sparse[field].shape):
            parts = zip(("values", "rows", "columns"), canonical(field, sparse[field]), strict=True)
            shapes |= {f"{field}.{part}": array.shape for part, array in parts}
        else:
            shapes[field] = sparse[field].shape
    return f"QP({', '.join(f'{name}={shape}' for name, shape in shapes.items())})"


def _arrays(qp: QP, negated_rows: int) -> Iterator[np.ndarray]:
    sparse = sparse_fields(qp)
    for name, leaf in named_leaves(qp).items():
        array = sparse.get(field := name.removesuffix(".values"), leaf)
        if field in sparse and stays_sparse(array.shape):
            yield from canonical(field, sparse[field])
        elif field in sparse or (field == "A" and negated_rows):
            for matrix in array if array.ndim == 3 else [array]:  # Never a whole dense batch.
                dense = np.asarray(matrix) + 0.0
                if field == "A" and negated_rows:
                    dense[-negated_rows:] = -(0.0 - dense[-negated_rows:])
                yield dense
        else:
            yield np.asarray(array)
