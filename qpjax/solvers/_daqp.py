"""DAQP, a dual active-set method for small dense QPs. It starts from its last working set.

Reference: D. Arnström, A. Bemporad and D. Axehill, "A dual active-set solver for embedded quadratic
programming using recursive LDLᵀ updates", IEEE Transactions on Automatic Control, 2022.
"""

from typing import Any

import numpy as np

from qpjax.problem import Matrices, SparseForm, Status
from qpjax.solvers._session import Found, objective_unit

MOST_VARIABLES_FOR_DAQP = 1000
DAQP_EQUALITY = 5
DAQP_INFINITY = 1e30


class Daqp:
    def __init__(self) -> None:
        self._matrices: Matrices | None = None
        self._unit = 1.0
        self._model: Any = None

    def __call__(self, form: SparseForm) -> Found:
        import daqp

        (lower, upper), unit, matrices = form.row_limits(), objective_unit(form), form.matrices
        vectors = {
            "f": form.c / unit,
            "bupper": np.concatenate([form.ub, upper, form.b_eq]).clip(max=DAQP_INFINITY),
            "blower": np.concatenate([form.lb, lower, form.b_eq]).clip(min=-DAQP_INFINITY),
        }
        edges = len(form.c), len(form.c) + len(lower)
        if matrices is self._matrices and unit == self._unit:
            flag = self._model.update(**vectors)
        else:
            self._matrices, self._unit, self._model = matrices, unit, daqp.Model()
            sense = np.zeros(len(vectors["bupper"]), np.intc)
            sense[edges[1] :] = DAQP_EQUALITY
            A = np.vstack([matrices.two_sided.toarray(order="C"), matrices.A_eq.toarray(order="C")])
            self._model.settings = {**self._model.settings, "primal_tol": 1e-9}
            H = matrices.Q.toarray(order="C") / unit
            flag, _ = self._model.setup(H=H, A=A, sense=sense, **vectors)
        if flag >= 0:
            x, _, flag, info = self._model.solve()
        if flag <= 0:  # It says "infeasible" of hard problems too, so another solver must judge.
            self._matrices = None
            return Found(Status.ILL_CONDITIONED)
        return Found(Status.SOLVED, info["iterations"], (x, *np.split(unit * info["lam"], edges)))
