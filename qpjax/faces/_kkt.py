"""The optimality conditions on one face, factorised once on the host."""

import functools
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Bool, Float

from qpjax.problem import QP, split_hessian, symmetric_pivots

# It holds still a direction that neither Q nor any constraint sees.
_REGULARISATION = 1e-14
_DEPENDENT = 1e-11
_DENSE_SHARE = 0.03
_EXACT = 1e-8


class FaceSystem:
    """`[[Q + added, Gᵀ], [G, 0]]`, in the given units of x and of the objective."""

    def __init__(
        self,
        first: QP,
        units: Float[np.ndarray, " n"],
        objective_unit: float,
        G: scipy.sparse.csr_array,
        added: scipy.sparse.csr_array | None = None,
    ) -> None:
        sparse, factor = split_hessian(first)
        scale = scipy.sparse.diags_array(units / np.sqrt(objective_unit))
        hessian, factor = scale @ sparse @ scale, scipy.sparse.csr_array(scale @ factor)
        self._rank = factor.shape[1]
        blocks = [
            [hessian if added is None else hessian + added, G.T, factor],
            [G, scipy.sparse.csr_array((G.shape[0],) * 2), None],
            [factor.T, None, -scipy.sparse.eye_array(self._rank)],
        ]
        matrix = scipy.sparse.block_array(blocks, format="csc")
        signs = np.where(np.arange(matrix.shape[0]) < first.n, 1, -1)
        shifted = matrix + scipy.sparse.diags_array(_REGULARISATION * signs)
        if matrix.nnz > _DENSE_SHARE * matrix.shape[0] ** 2:
            lu = scipy.linalg.lu_factor(shifted.toarray())
            self._matrix, self._solve = matrix.toarray(), lambda r: scipy.linalg.lu_solve(lu, r)
        else:
            self._matrix, self._solve = matrix.tocsr(), _sparse_lu(shifted).solve

    @functools.cached_property
    def exact_factors(self) -> Any:
        """SuperLU's, which need no refinement. None if the matrix is dense or nearly singular."""
        if isinstance(self._matrix, np.ndarray):
            return None
        try:
            factors = _sparse_lu(self._matrix)
        except RuntimeError:
            return None
        x = np.random.default_rng(0).normal(size=self._matrix.shape[0])
        return factors if abs(factors.solve(self._matrix @ x) - x).max() < _EXACT else None

    def solve(self, rhs: scipy.sparse.sparray) -> Float[np.ndarray, "size columns"]:
        rhs, answer = scipy.sparse.csc_array(rhs), np.empty(rhs.shape)
        for start in range(0, rhs.shape[1], 256):
            part = np.pad(rhs[:, start : start + 256].toarray(), ((0, self._rank), (0, 0)))
            found = self._solve(part)
            found += self._solve(part - self._matrix @ found)
            answer[:, start : start + 256] = found[: rhs.shape[0]]
        return answer


def _sparse_lu(matrix: Any) -> Any:
    from scipy.sparse.linalg import splu

    trials = (splu(matrix.tocsc(), order, diag_pivot_thresh=0.1) for order in ("COLAMD", "MMD_ATA"))
    return min(trials, key=lambda lu: lu.L.count_nonzero() + lu.U.count_nonzero())


def independent_rows(rows: scipy.sparse.csr_array) -> Bool[np.ndarray, " rows"]:
    """For rows of length one: a set that spans them all."""
    if rows.shape[0] == 0:
        return np.zeros(0, bool)
    gram = rows @ rows.T + _REGULARISATION * scipy.sparse.eye_array(rows.shape[0])
    return symmetric_pivots(gram) > _DEPENDENT
