"""Units for an instance on the host that owe nothing to the user's.

`_scaling` does the same in JAX, for dense matrices and inside a kernel.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from jaxtyping import Float

from qpjax.problem import Matrices, SparseForm
from qpjax.solvers._session import Found

_BALANCING_SWEEPS = 12
_SWEEPS = 30
_NEGLIGIBLE = 1e-5
_SLIGHT = 1e-2
_FAR = 1e7


def _logs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    counted = np.isfinite(values) & (values != 0)
    return np.log(np.abs(np.where(counted, values, 1))), counted.astype(float)


def _ordinary(sizes: np.ndarray) -> float:
    """A low quantile of the positive ones, so that huge ones do not set it."""
    sizes = sizes[(sizes > 0) & np.isfinite(sizes)]
    return float(np.quantile(sizes, 0.25, method="lower")) if sizes.size else 1.0


def balanced_units(matrices: Matrices) -> Float[np.ndarray, " variables"]:
    """In them, each variable's largest share of a row is about one, or else its curvature is."""
    sizes, bends = abs(matrices.all_rows).tocoo(), np.sqrt(abs(matrices.Q.diagonal()))
    units = np.ones(len(bends))
    for _ in range(_BALANCING_SWEEPS):
        entries, peaks, shares = sizes.data * units[sizes.col], np.zeros(sizes.shape[0]), 0 * units
        np.maximum.at(peaks, sizes.row, entries)
        np.maximum.at(shares, sizes.col, entries / peaks[sizes.row])
        shares = np.where(shares > 0, shares, bends * units / ((bends * units).max() or 1))
        units = units / np.where(shares > 0, shares, 1) ** 0.75
    return units


def column_units(form: SparseForm) -> Float[np.ndarray, " variables"]:
    """They bring the logarithms of the entries and limits near zero (Curtis and Reid, 1972)."""
    rows, n = form.matrices.all_rows, len(form.c)
    owners, balanced = (
        np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr)),
        balanced_units(form.matrices),
    )
    # Entries that fade away, as those of a matrix exponential do, would outvote the real ones.
    counts = abs(rows.data) * balanced[rows.indices] > _NEGLIGIBLE * (abs(rows) @ balanced)[owners]
    entries, present = _logs(rows.data * counts)
    pattern = scipy.sparse.csr_array((present, rows.indices, rows.indptr), rows.shape)
    ends, has_end = _logs(
        np.fmin(*(np.where(v == 0, np.nan, abs(v)) for v in form.all_row_limits()))
    )
    (slopes, has_slope), (bends, has_bend) = _logs(form.c), _logs(form.matrices.Q.diagonal())
    bounds, has_bound = (sum(pair) for pair in zip(_logs(form.lb), _logs(form.ub), strict=True))
    of_rows, in_rows = np.bincount(owners, entries, len(ends)) + ends, pattern.sum(1) + has_end
    # The costs and the bounds decide only what the rows leave open.
    of_columns = np.bincount(rows.indices, entries, n) - _SLIGHT * bounds
    in_columns = pattern.sum(0) + _SLIGHT * (has_slope + 2 * has_bend + has_bound)
    columns, end, transposed = np.zeros(n), 0.0, pattern.T
    for _ in range(_SWEEPS):
        units = -(of_rows + pattern @ columns + has_end * end) / in_rows.clip(min=1)
        end = -has_end @ (ends + units) / max(has_end.sum(), 1)
        costs = slopes + bends + (has_slope + 2 * has_bend) * columns
        value = costs.sum() / max(np.sum(has_slope + has_bend), 1)
        pull = _SLIGHT * (slopes + bends - (has_slope + has_bend) * value - end * has_bound)
        columns = -(of_columns + transposed @ units + pull) / in_columns.clip(min=_SLIGHT)
    return np.exp(columns - end)


def in_even_units(
    form: SparseForm, most_cost: float
) -> tuple[SparseForm, Callable[[Found], Found]]:
    """The instance rescaled, and the way back.

    With a finite `most_cost`, it guesses that a variable of a huge cost is tiny, and that a huge
    limit stands for none.
    """
    old, x = form.matrices, column_units(form)
    linear, quadratic = abs(form.c) * x, abs(old.Q.diagonal()) * x**2
    unit = _ordinary(np.maximum(linear, quadratic))
    with np.errstate(all="ignore"):
        x = x * np.fmin(
            np.fmin(most_cost * unit / linear, (most_cost * unit / quadratic) ** 0.5), 1
        )
    of_A, of_A_eq = (1 / np.where((s := abs(M) @ x) > 0, s, 1) for M in (old.A, old.A_eq))
    diagonal = scipy.sparse.diags_array
    Q, A, A_eq = (
        scipy.sparse.csc_matrix(diagonal(left) @ M @ diagonal(x))
        for left, M in ((x / unit, old.Q), (of_A, old.A), (of_A_eq, old.A_eq))
    )
    matrices = old.paired_alike(Q=Q, A=A, A_eq=A_eq)
    limits = [form.b * of_A, -form.lb / x, form.ub / x]
    if most_cost < np.inf:
        far = _FAR * _ordinary(abs(np.concatenate([*limits, form.b_eq * of_A_eq])))
        limits = [np.where(limit > far, np.inf, limit) for limit in limits]
    vectors = {"b": limits[0], "lb": -limits[1], "ub": limits[2], "b_eq": form.b_eq * of_A_eq}
    scaled = SparseForm(n=form.n, matrices=matrices, c=form.c * x / unit, **vectors)
    units = x, unit / x, unit * of_A[old.pairs[0]], unit * of_A_eq

    def unscaled(found: Found) -> Found:
        return found._replace(point=tuple(v * u for v, u in zip(found.point, units, strict=False)))

    return scaled, unscaled
