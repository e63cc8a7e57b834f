"""Sums, stacks and changes of pattern for sparse matrices, and a test of definiteness."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from qpjax._callback import numpy_callback
from qpjax.problem._pattern import Pattern, assembly, positions, union
from qpjax.problem._sparse import Sparse, on_pattern, summed


def is_sparse(node: Any) -> bool:
    return isinstance(node, Sparse)


def has_sparse(tree: Any) -> bool:
    return any(map(is_sparse, jax.tree.leaves(tree, is_leaf=is_sparse)))


def _joined(parts: Sequence[tuple[Any, Any, Any]], shape: tuple[int, int]) -> Sparse:
    """The sum of some triples of values, rows and columns."""
    values, rows, columns = zip(*parts, strict=True)
    xp = np if all(isinstance(part, np.ndarray) for part in values) else jnp
    plan = assembly(np.concatenate(rows), np.concatenate(columns), shape)
    return summed(xp.concatenate(values, -1), plan)


def symmetric_part(Q: Sparse) -> Sparse:
    """It keeps a pattern that is symmetric already."""
    half = Q.values / 2
    return _joined([(half, Q.rows, Q.columns), (half, Q.columns, Q.rows)], Q.pattern.shape)


def plus_diagonal(Q: Sparse, diagonal: Float[Array, " n"]) -> Sparse:
    places = np.arange(diagonal.size)
    return _joined([(Q.values, Q.rows, Q.columns), (diagonal, places, places)], Q.pattern.shape)


def stack_rows(matrices: Sequence[Any]) -> Any:
    """`jnp.concatenate` for matrices of which some may be sparse. The result is then sparse too."""
    if not has_sparse(matrices):
        return jnp.concatenate(matrices)
    parts, start = [], 0
    for matrix in matrices:
        if isinstance(matrix, Sparse):
            parts.append((matrix.values, matrix.rows + start, matrix.columns))
        else:
            rows, columns = np.indices(matrix.shape, np.int32).reshape(2, -1)
            parts.append((matrix.ravel(), rows + start, columns))
        start += len(matrix)
    return _joined(parts, (start, matrices[0].shape[1]))


def restricted(matrix: Sparse, pattern: Pattern) -> Sparse:
    """The matrix's entries at the places of another pattern, and zero where it stores none."""
    if matrix.pattern == pattern:
        return matrix
    values: Any = matrix.values
    xp = np if isinstance(values, np.ndarray) else jnp
    padded = xp.concatenate([values, xp.zeros((*values.shape[:-1], 1), values.dtype)], -1)
    return on_pattern(xp.take(padded, positions(pattern, matrix.pattern), -1), pattern)


def as_batch(name: str, matrices: Sequence[Sparse]) -> Sparse:
    """Single matrices on the union of their patterns. It is in NumPy unless one is traced."""
    patterns = list(dict.fromkeys(matrix.pattern for matrix in matrices))
    if any(matrix.shape != patterns[0].shape for matrix in matrices):
        raise ValueError(f"the sparse matrices in {name} must be single ones, and of one shape")
    pattern = patterns[0] if len(patterns) == 1 else union(patterns)
    if any(isinstance(matrix.values, jax.core.Tracer) for matrix in matrices):
        return on_pattern(jnp.stack([restricted(m, pattern).values for m in matrices]), pattern)
    on_host = (on_pattern(np.asarray(matrix.values), matrix.pattern) for matrix in matrices)
    return on_pattern(np.array([restricted(m, pattern).values for m in on_host]), pattern)


def symmetric_pivots(matrix: Any) -> Float[np.ndarray, " n"]:
    """The D of a SciPy matrix's LDLᵀ, in the order of its rows. Zero if there is none."""
    from scipy.sparse.linalg import splu

    try:
        options = {"SymmetricMode": True}
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    except RuntimeError:  # A zero pivot.
        return np.zeros(matrix.shape[0])
    return factors.U.diagonal()[factors.perm_c] * np.all(factors.perm_r == factors.perm_c)


def is_positive_definite(Q: Sparse, shift: Float[Array, ""]) -> Array:
    """Of the symmetric part of `Q + shift I`, on the host: by dominance, or else by pivots."""

    def decide(Q: Sparse, shift: np.ndarray) -> np.bool_:
        matrix = Q.to_scipy() / 2
        matrix = matrix + matrix.T + float(shift) * scipy.sparse.eye_array(len(Q))
        if np.all(2 * matrix.diagonal() >= abs(matrix).sum(axis=1)):
            return np.True_
        return np.all(symmetric_pivots(matrix) > 0)

    return numpy_callback(
        decide, jax.ShapeDtypeStruct((), bool), Q, shift, vmap_method="sequential"
    )
