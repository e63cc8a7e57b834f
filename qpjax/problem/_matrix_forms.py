"""The same problem with its sparse matrices in another form: dense, or as a model knows them."""

import math
from typing import Any, TypeVar

import jax
import numpy as np

from qpjax.problem._arrays import MAX_DENSIFIED_ENTRIES
from qpjax.problem._like_an_array import stays_sparse
from qpjax.problem._pattern import Pattern, positions, union
from qpjax.problem._qp import QP, amended
from qpjax.problem._sparse import Sparse, on_pattern
from qpjax.problem._sparse_algebra import restricted, symmetric_part

T = TypeVar("T")


def sparse_fields(qp: QP) -> dict[str, Sparse]:
    return {name: field for name, field in vars(qp).items() if isinstance(field, Sparse)}


def densely(qp: QP) -> QP:
    """With no `Sparse` matrix, for the solvers in JAX."""
    return amended(qp, **{name: matrix.todense() for name, matrix in sparse_fields(qp).items()})


def dense_if_small(qp: T) -> T:
    """A QP in which only matrices that are too large stay sparse, and anything else as it is."""
    if not isinstance(qp, QP):
        return qp
    small = {k: v.todense() for k, v in sparse_fields(qp).items() if not stays_sparse(v.shape)}
    return amended(qp, **small) if small else qp  # type: ignore[return-value]


def in_form_of(qp: QP, fitted: QP) -> QP:
    """With each matrix dense, or on the fitted pattern, as far as that leaves the problem alone."""
    changed: dict[str, Any] = {}
    for name in ("Q", "A", "A_eq"):
        matrix, model = getattr(qp, name), getattr(fitted, name)
        if isinstance(model, Sparse):
            if name == "Q" and _needs_symmetry(matrix, model):
                matrix = changed[name] = symmetric_part(matrix)
            is_known = isinstance(matrix, Sparse) and matrix.pattern == model.pattern
            if not is_known and getattr(matrix, "shape", ())[-2:] == model.pattern.shape:
                changed[name] = _moved(matrix, model.pattern)
        elif isinstance(matrix, Sparse):
            was_dense = np.ndim(model) == 2 and math.prod(model.shape) <= MAX_DENSIFIED_ENTRIES
            if was_dense or not stays_sparse(matrix.shape):
                changed[name] = matrix.todense()
    return amended(qp, **changed) if changed else qp


def _moved(matrix: Any, pattern: Pattern) -> Any:
    """Onto the pattern, unless an entry outside it is nonzero, or is traced and might be."""
    is_traced = isinstance(jax.tree.leaves(matrix)[0], jax.core.Tracer)
    own = matrix if is_traced else jax.tree.map(np.asarray, matrix)
    if isinstance(own, Sparse):
        (outside,) = np.nonzero(positions(own.pattern, pattern) == len(pattern))
        fits = not outside.size or (not is_traced and not own.values[..., outside].any())
        moved = restricted(own, pattern)
    else:
        moved = on_pattern(own[..., pattern.rows, pattern.columns], pattern)
        fits = not is_traced and np.count_nonzero(own) == np.count_nonzero(moved.values)
    if not fits:
        return matrix
    with jax.ensure_compile_time_eval():
        return moved if is_traced else jax.device_put(moved)


def _needs_symmetry(Q: Any, fitted: Sparse) -> bool:
    """A stored model may hold only the symmetric part of a large Q."""
    if not isinstance(Q, Sparse) or (Q.pattern == fitted.pattern and not stays_sparse(Q.shape)):
        return False
    return not _is_symmetric(Q) and _is_symmetric(fitted)


def _is_symmetric(Q: Sparse) -> bool:
    """False if it is traced."""
    if isinstance(Q.values, jax.core.Tracer):
        return False
    Q = on_pattern(np.asarray(Q.values), Q.pattern)
    return np.array_equal(restricted(Q.mT, Q.pattern).values, Q.values)


def canonical(name: str, matrix: Sparse) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values, rows and columns that stored digests are of: row by row, and Q symmetric."""
    matrix = jax.device_get(matrix)
    matrix = symmetric_part(matrix) if name == "Q" else matrix
    matrix = restricted(matrix, union([matrix.pattern]))
    return np.asarray(matrix.values), matrix.rows, matrix.columns
