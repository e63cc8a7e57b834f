"""Judging the answers of solvers on the host, each row and variable on its own scale.

`_termination` does the same in JAX, for dense matrices and inside a kernel.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Float

from qpjax.problem import (
    CONVEXITY_TOLERANCE,
    Matrices,
    SparseForm,
    largest_eigenvalue,
    symmetric_pivots,
)
from qpjax.solvers._host_units import balanced_units

_FLOOR = 1e-3
_NEAR = 30.0
_WHOLE = 4e7  # Four over the error that is accepted.
_EPS = np.finfo(float).eps


class Judge:
    """For instances with these matrices."""

    def __init__(self, matrices: Matrices) -> None:
        self.matrices, self._units = matrices, balanced_units(matrices)
        self._rows, self._Q = map(_fastest_form, (matrices.all_rows, matrices.Q))
        self._sizes, self._curvatures = abs(self._rows), abs(matrices.Q.diagonal())
        self._lengths = np.where((lengths := self._sizes @ self._units) > 0, lengths, 1)

    @functools.cached_property
    def is_convex(self) -> bool:
        largest = largest_eigenvalue(self._Q)
        if largest <= 0:
            return not self.matrices.Q.count_nonzero()
        return self._is_definite(np.full(len(self._units), CONVEXITY_TOLERANCE * largest))

    @functools.cached_property
    def concavity(self) -> float:
        """`negative_curvature`, on the host."""
        own, shift = self._curvatures, 0.0
        rounding = 8 * len(own) ** 0.5 * _EPS * np.where(own > 0, own, _EPS * own.max())
        while shift < own.sum() and not self._is_definite(rounding + shift):
            shift = max(4 * shift, 1e-12 * own.max())
        return shift

    def _is_definite(self, shift: np.ndarray) -> bool:
        if scipy.sparse.issparse(self._Q):
            return bool(np.all(symmetric_pivots(self._Q + scipy.sparse.diags_array(shift)) > 0))
        return scipy.linalg.lapack.dpotrf(self._Q + np.diag(shift))[1] == 0

    @np.errstate(all="ignore")
    def error(self, form: SparseForm, point: Sequence[np.ndarray]) -> Float[np.ndarray, "*count"]:
        """The largest of the relative violation, stationarity residual and duality gap.

        The vectors of `form` and `point` may have a row for each of several instances.
        """
        x, z, units = point[0].clip(form.lb, form.ub), np.concatenate(point[2:], -1), self._units
        (lower, upper), size, values = form.all_row_limits(), abs(x), _times(self._rows, x)
        z, of_bounds = _with_limits(z, lower, upper), _with_limits(point[1], form.lb, form.ub)
        extent = np.maximum((size / units).max(-1, keepdims=True), _EPS**2)
        distances = np.minimum(abs(lower), abs(upper)) / self._lengths
        least = _least(distances, 1e3 * _EPS * extent)
        least = np.minimum(least, _least(np.minimum(abs(form.lb), abs(form.ub)) / units, 0) * 1e3)
        # Where the answer is zero, only the data can say what counts as small.
        extent = np.maximum(extent, _FLOOR * np.where(np.isinf(least), 1, least))
        noise, limits = np.minimum(extent, _NEAR * least), distances * self._lengths
        # Only a term that is itself noise may be off by all of its size: a big M excuses nothing.
        own = _times(self._sizes, size + np.minimum(noise * units, _WHOLE * size))
        own += np.minimum(noise * self._lengths, _WHOLE * limits)
        excess = np.maximum(lower - values, values - upper)
        primal = np.where(excess <= 0, 0, excess / own)

        Qx = _times(self._Q, x)
        terms, residual = abs(form.c) + abs(Qx), abs(Qx + form.c + z @ self._rows + of_bounds)
        costs = np.maximum(abs(form.c) * units, self._curvatures * units**2 * extent)
        floor = _FLOOR * _least(costs, _EPS**2 * costs.max(-1, keepdims=True))
        paid, cancelled = _dot(size, terms), 1e-7 * (abs(z) @ self._sizes)
        slope = np.minimum(_NEAR * paid / extent, _NEAR**2 * _least(costs, _EPS * paid / extent))
        dual = residual / (terms + cancelled + (slope + floor) / units)

        gap = _dot(residual, size)
        for duals, at, low, high in ((z, values, lower, upper), (of_bounds, x, form.lb, form.ub)):
            slack = np.where(duals > 0, high, low) - at
            gap += _dot(abs(duals), abs(np.where(duals == 0, 0, slack)))
        value = (
            abs(_dot(x, Qx / 2 + form.c)) + 10 * _FLOOR * paid + floor * np.minimum(least, extent)
        )
        return np.concatenate([primal, dual, gap / value], -1).max(-1)


def _with_limits(duals: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """A dual whose sign points at no limit holds nothing back."""
    return np.where(np.isinf(np.where(duals > 0, upper, lower)), 0, duals)


def _fastest_form(matrix: Any) -> Any:
    is_dense = matrix.nnz > 0.15 * np.prod(matrix.shape)
    return matrix.toarray() if is_dense else scipy.sparse.csr_array(matrix)


def _times(matrix: Any, points: np.ndarray) -> np.ndarray:
    return (matrix @ points.T).T


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.vecdot(first, second)[..., None]


def _least(sizes: np.ndarray, above: Any) -> np.ndarray:
    return np.where(sizes > above, sizes, np.inf).min(-1, keepdims=True, initial=np.inf)
