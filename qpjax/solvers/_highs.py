"""HiGHS: for LPs, and as a peer in runs.

Reference: Q. Huangfu and J. A. J. Hall, "Parallelizing the dual revised simplex method", 2018.
"""

from typing import Any

import numpy as np

from qpjax.problem import Matrices, SparseForm, Status
from qpjax.solvers._session import Found, objective_unit

# Its QP method can cycle, and has no limit of its own.
_QP_ITERATIONS_PER_ROW_AND_COLUMN = 20
_TRIANGULAR = 1
_STRICT = {
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}


class Highs:
    """If `warm`, it starts from its last basis. Unless `strict`, it has HiGHS's own tolerances."""

    def __init__(self, *, warm: bool = True, strict: bool = True, seconds: float = np.inf) -> None:
        self._warm, self._strict, self._seconds = warm, strict, seconds
        self._matrices: Matrices | None = None
        self._region: list[np.ndarray] = []
        self._highs: Any = None

    def __call__(self, form: SparseForm) -> Found:
        import highspy

        if self._highs is None:
            self._highs = highspy.Highs()
            self._highs.silent()
            options = {"qp_allow_hot_start": self._warm, **(_STRICT if self._strict else {})}
            for option in (*options.items(), ("time_limit", self._seconds)):
                self._highs.setOptionValue(*option)
        lower, upper = form.all_row_limits()
        n, m, unit = len(form.c), len(lower), objective_unit(form)
        if self._warm and form.matrices is self._matrices and not form.matrices.Q.nnz:
            # This keeps the factorisation of the basis, which a new model would drop.
            self._highs.changeRowsBounds(m, np.arange(m, dtype=np.int32), lower, upper)
            self._highs.changeColsBounds(n, np.arange(n, dtype=np.int32), form.lb, form.ub)
            self._highs.changeColsCost(n, np.arange(n, dtype=np.int32), form.c / unit)
        else:
            self._load(form, lower, upper, unit)
        # It leaves out all the rows, or Q, if an entry is too large for it.
        has_Q = self._highs.getHessianNumNz() > 0 or not form.matrices.Q.nnz
        if (self._highs.getNumCol(), self._highs.getNumRow()) == (n, m) and has_Q:
            self._highs.run()
        status = {
            highspy.HighsModelStatus.kOptimal: Status.SOLVED,
            highspy.HighsModelStatus.kInfeasible: Status.INFEASIBLE,
            highspy.HighsModelStatus.kUnbounded: Status.UNBOUNDED,
            highspy.HighsModelStatus.kIterationLimit: Status.ITERATION_LIMIT,
        }.get(self._highs.getModelStatus(), Status.ILL_CONDITIONED)
        if status != Status.SOLVED:
            self._matrices = self._highs = None
            return Found(status)
        found, iterations = self._highs.getSolution(), self._highs.getInfo().simplex_iteration_count
        of_rows = np.split(-unit * np.array(found.row_dual), [m - len(form.b_eq)])
        of_bounds = -unit * np.array(found.col_dual)
        return Found(status, iterations, (np.array(found.col_value), of_bounds, *of_rows))

    def _load(self, form: SparseForm, lower: np.ndarray, upper: np.ndarray, unit: float) -> None:
        highs, self._matrices = self._highs, form.matrices
        start, basis = highs.getSolution(), highs.getBasis()
        rows, Q, n = form.matrices.all_rows, form.matrices.lower_Q, len(form.c)
        highs.clearModel()
        highs.addVars(n, form.lb, form.ub)
        highs.addRows(len(lower), lower, upper, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
        highs.changeColsCost(n, np.arange(n, dtype=np.int32), form.c / unit)
        if Q.nnz:
            highs.passHessian(n, Q.nnz, _TRIANGULAR, Q.indptr, Q.indices, Q.data / unit)
            limit = _QP_ITERATIONS_PER_ROW_AND_COLUMN * (n + len(lower))
            highs.setOptionValue("qp_iteration_limit", limit)
        # Its QP method takes a start to be feasible, and calls whatever follows from it optimal.
        region = [form.lb, form.ub, lower, upper, rows.indptr, rows.indices, rows.data]
        is_feasible = all(map(np.array_equal, region, self._region))
        self._region = region
        # HiGHS refuses a start of another size, and starts cold.
        if self._warm and basis.valid and (is_feasible or not Q.nnz):
            if Q.nnz:
                highs.setSolution(start)
            highs.setBasis(basis)
