"""Established solvers in their best form: set up once, given only what varies, and warm.

Unlike the sessions of `qpjax.solvers`, these check nothing and convert every instance beforehand,
so that none of their time is ours.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float

from qpjax.problem import Matrices, SparseForm
from qpjax.solvers import DAQP_EQUALITY, DAQP_INFINITY, MOST_VARIABLES_FOR_DAQP, is_dense

# From an instance's index to its x, or to None if the solver fails.
SolveOne: TypeAlias = Callable[[int], Float[np.ndarray, " n"] | None]
Arrays: TypeAlias = dict[str, Any]


class _Solver(Protocol):
    """Its arrays have the names of its library's arguments."""

    def matrices(self, form: SparseForm) -> Arrays: ...
    def vectors(self, form: SparseForm) -> Arrays: ...
    def set_up(self, arrays: Arrays, form: SparseForm, accuracy: float) -> None: ...
    def solve(self, changed: Arrays) -> Float[np.ndarray, " variables"] | None: ...

    def suits(self, form: SparseForm) -> bool:
        return True

    def can_update(self, name: str) -> bool:
        return True


class _Piqp(_Solver):
    def matrices(self, form: SparseForm) -> Arrays:
        # PIQP would erase a row that has no limit, and not bring it back for the next instance.
        rows = form.matrices.two_sided[np.flatnonzero(_limited(form))]
        named = {"P": form.matrices.Q, "A": form.matrices.A_eq, "G": rows}
        return {k: v.toarray(order="F") for k, v in named.items()} if is_dense(form) else named

    def vectors(self, form: SparseForm) -> Arrays:
        lower, upper = np.array(form.row_limits())[:, _limited(form)]
        bounds = {"x_l": form.lb, "x_u": form.ub}
        return {"c": form.c, "b": form.b_eq, "h_l": lower, "h_u": upper} | bounds

    def set_up(self, arrays: Arrays, form: SparseForm, accuracy: float) -> None:
        import piqp

        is_sparse = scipy.sparse.issparse(arrays["P"])
        self._solver: Any = piqp.SparseSolver() if is_sparse else piqp.DenseSolver()
        self._solved, settings = piqp.PIQP_SOLVED, self._solver.settings
        settings.eps_abs = settings.eps_duality_gap_abs = accuracy
        settings.eps_rel = settings.eps_duality_gap_rel = accuracy / 10
        self._solver.setup(**arrays)

    def solve(self, changed: Arrays) -> Float[np.ndarray, " variables"] | None:
        self._solver.update(**changed)
        return np.array(self._solver.result.x) if self._solver.solve() == self._solved else None


class _Daqp(_Solver):
    def suits(self, form: SparseForm) -> bool:
        return form.n <= MOST_VARIABLES_FOR_DAQP

    def matrices(self, form: SparseForm) -> Arrays:
        named = {"H": form.matrices.Q, "A": form.matrices.all_rows}
        return {name: matrix.toarray(order="C") for name, matrix in named.items()}

    def vectors(self, form: SparseForm) -> Arrays:
        limits = np.array(form.all_row_limits())
        if _bounded(form).any():
            limits = np.hstack([[form.lb, form.ub], limits])
        lower, upper = limits.clip(-DAQP_INFINITY, DAQP_INFINITY)
        return {"f": form.c, "blower": lower, "bupper": upper}

    def set_up(self, arrays: Arrays, form: SparseForm, accuracy: float) -> None:
        import daqp

        sense = np.zeros(len(arrays["bupper"]), np.intc)
        sense[len(sense) - len(form.b_eq) :] = DAQP_EQUALITY
        self._model = daqp.Model()
        self._model.settings |= {"iter_limit": 100_000, "primal_tol": accuracy}
        if not form.matrices.largest_curvature:
            self._model.settings |= {"eps_prox": 1e-2}  # Its default leaves an LP's rows 1e-3 out.
        self._is_set_up = self._model.setup(**arrays, sense=sense)[0] >= 0

    def solve(self, changed: Arrays) -> Float[np.ndarray, " variables"] | None:
        if not self._is_set_up or self._model.update(**changed) < 0:
            return None
        x, _, flag, _ = self._model.solve()
        return np.array(x) if flag > 0 else None


class _Osqp(_Solver):
    def suits(self, form: SparseForm) -> bool:
        """On an LP, or many dense rows, an instance takes it seconds."""
        has_dense_rows = len(form.b) > form.n and is_dense(form)
        return form.matrices.largest_curvature > 0 and not has_dense_rows

    def can_update(self, name: str) -> bool:
        return name in ("q", "l", "u", "P")

    def matrices(self, form: SparseForm) -> Arrays:
        bounds = scipy.sparse.eye(len(form.c), format="csr")[_bounded(form)]
        rows = scipy.sparse.vstack([bounds, form.matrices.all_rows], format="csc")
        return {"P": scipy.sparse.triu(form.matrices.Q, format="csc"), "A": rows}

    def vectors(self, form: SparseForm) -> Arrays:
        (lower, upper), bounded = form.all_row_limits(), _bounded(form)
        limits = {"l": np.r_[form.lb[bounded], lower], "u": np.r_[form.ub[bounded], upper]}
        return {"q": form.c} | limits

    def set_up(self, arrays: Arrays, form: SparseForm, accuracy: float) -> None:
        import osqp

        self._solver = osqp.OSQP()
        settings = {"eps_abs": accuracy, "eps_rel": accuracy, "max_iter": 20_000}
        # By default it takes 25 steps between checks, which is more than a loose answer needs.
        every = 25 if accuracy < 1e-3 else 5
        self._solver.setup(**arrays, **settings, check_termination=every, verbose=False)

    def solve(self, changed: Arrays) -> Float[np.ndarray, " variables"] | None:
        if "P" in changed:
            changed = {k: v for k, v in changed.items() if k != "P"} | {"Px": changed["P"].data}
        self._solver.update(**changed)
        result = self._solver.solve(raise_error=False)
        return result.x.copy() if result.info.status == "solved" else None


class _Highs(_Solver):
    """Simplex, from the last basis."""

    def suits(self, form: SparseForm) -> bool:
        return form.matrices.largest_curvature == 0

    def can_update(self, name: str) -> bool:
        return name != "A"

    def matrices(self, form: SparseForm) -> Arrays:
        return {"A": form.matrices.all_rows}

    def vectors(self, form: SparseForm) -> Arrays:
        bounds, limits = np.array([form.lb, form.ub]), np.array(form.all_row_limits())
        return {"c": form.c, "bounds": bounds, "limits": limits}

    def set_up(self, arrays: Arrays, form: SparseForm, accuracy: float) -> None:
        import highspy

        highs, A = highspy.Highs(), arrays["A"]
        self._highs: Any = highs
        self._optimal = highspy.HighsModelStatus.kOptimal
        self._rows, self._columns = (np.arange(size, dtype=np.int32) for size in A.shape)
        highs.silent()
        highs.setOptionValue("primal_feasibility_tolerance", max(accuracy, 1e-10))
        highs.addVars(A.shape[1], form.lb, form.ub)
        highs.changeColsCost(A.shape[1], self._columns, form.c)
        highs.addRows(A.shape[0], *form.all_row_limits(), A.nnz, A.indptr[:-1], A.indices, A.data)

    def solve(self, changed: Arrays) -> Float[np.ndarray, " variables"] | None:
        highs, rows, columns = self._highs, self._rows, self._columns
        if "c" in changed:
            highs.changeColsCost(len(columns), columns, changed["c"])
        if "bounds" in changed:
            highs.changeColsBounds(len(columns), columns, *changed["bounds"])
        if "limits" in changed:
            highs.changeRowsBounds(len(rows), rows, *changed["limits"])
        highs.run()
        solved = highs.getModelStatus() == self._optimal
        return np.array(highs.getSolution().col_value) if solved else None


ESTABLISHED: dict[str, Callable[[], _Solver]] = {
    "piqp": _Piqp,
    "daqp": _Daqp,
    "osqp": _Osqp,
    "highs": _Highs,
}


def established(name: str, forms: Sequence[SparseForm]) -> Callable[[float], SolveOne] | None:
    """From a tolerance to a solver that is ready. None if it does not suit these instances."""
    if not all(map(ESTABLISHED[name]().suits, forms)):
        return None
    named = _converted(ESTABLISHED[name](), forms)
    moving = [key for key in named[0] if not all(_same(one[key], named[0][key]) for one in named)]
    changes = [{key: one[key] for key in moving} for one in named]
    updates = all(map(ESTABLISHED[name]().can_update, moving)) and all(
        _same_layout(value, named[0][key]) for one in changes for key, value in one.items()
    )

    def ready(accuracy: float) -> SolveOne:
        solver = ESTABLISHED[name]()
        # A solver may keep these arrays, and write later instances into them.
        solver.set_up(copy.deepcopy(named[0]), forms[0], accuracy)

        def solve(index: int) -> Float[np.ndarray, " n"] | None:
            if not updates:
                solver.set_up(named[index], forms[index], accuracy)
            x = solver.solve(changes[index] if updates else {})
            return None if x is None else x[: forms[index].n]

        return solve

    return ready


def _converted(solver: _Solver, forms: Sequence[SparseForm]) -> list[Arrays]:
    named: list[Arrays] = []
    last: tuple[Matrices, bytes] | None = None
    for form in forms:
        finite = _bounded(form).tobytes() + _limited(form).tobytes()
        if last is None or last[0] is not form.matrices or last[1] != finite:
            last, matrices = (form.matrices, finite), solver.matrices(form)
        # OSQP misreads an array that is not contiguous.
        named.append(matrices | {name: v.copy() for name, v in solver.vectors(form).items()})
    return named


def _bounded(form: SparseForm) -> Bool[np.ndarray, " variables"]:
    return np.isfinite(form.lb) | np.isfinite(form.ub)


def _limited(form: SparseForm) -> Bool[np.ndarray, " rows"]:
    lower, upper = form.row_limits()
    return np.isfinite(lower) | np.isfinite(upper)


def _same_layout(a: Any, b: Any) -> bool:
    if type(a) is not type(b) or a.shape != b.shape:
        return False
    parts = ("indices", "indptr") if scipy.sparse.issparse(a) else ()
    return all(np.array_equal(getattr(a, part), getattr(b, part)) for part in parts)


def _same(a: Any, b: Any) -> bool:
    entries = (a.data, b.data) if scipy.sparse.issparse(a) else (a, b)
    return a is b or (_same_layout(a, b) and np.array_equal(*entries))
