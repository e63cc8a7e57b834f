"""What an expert does with a family: drop the rows that never bind, eliminate the equalities, or
call a solver that was written for it."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp
from real import Fields, count_of, dense, filled, take, varies

from qpjax.runs.peers import SolveOne

# From a family to a smaller one, and the way back for its solutions.
Reduction: TypeAlias = Callable[[Fields], tuple[Fields, Callable[[np.ndarray], np.ndarray]]]

_ON_A_ROW = 1e-6


def _batch(fields: Fields, count: int) -> Fields:
    """Every field present, and every vector with a batch axis."""
    p = filled(take(fields, 0))
    for name in ("c", "b", "b_eq", "lb", "ub"):
        p[name] = fields[name] if varies(fields, name) else np.tile(p[name], (count, 1))
    return p


def screening(past: Fields, solutions: np.ndarray) -> Reduction:
    """Keeps the rows that a past solution was on."""
    p = _batch(past, len(solutions))
    kept = np.flatnonzero((p["b"] - _ON_A_ROW < (p["A"] @ solutions.T).T).any(axis=0))
    A = p["A"][kept] if len(kept) else None
    return lambda fields: (
        fields | {"A": A, "b": fields["b"][..., kept] if len(kept) else None},
        lambda X: X,
    )


def condensing(past: Fields, solutions: np.ndarray) -> Reduction:
    """To the null space of the equalities. Bounds become rows, and are screened with the others."""
    p = _batch(past, len(solutions))
    n, equalities = solutions.shape[1], dense(p["A_eq"])
    # One QR gives both, since the equalities are independent.
    basis, R = scipy.linalg.qr(equalities.T)
    span, Z = np.hsplit(basis, [len(equalities)])
    moving = np.flatnonzero(p["b_eq"].any(axis=0))
    inverse = scipy.linalg.solve_triangular(R[: len(equalities)], span.T)[moving]
    rows = sp.vstack([sp.csr_array(p["A"]), sp.eye_array(n), -sp.eye_array(n)]).tocsr()
    limits = np.hstack([p["b"], p["ub"], -p["lb"]])
    kept = np.flatnonzero((limits - _ON_A_ROW < (rows @ solutions.T).T).any(axis=0))
    rows, Z = rows[kept], Z.copy()
    small = {"Q": Z.T @ (p["Q"] @ Z), "A": rows @ Z}

    def condense(fields: Fields) -> tuple[Fields, Callable[[np.ndarray], np.ndarray]]:
        q = _batch(fields, count_of(fields))
        origins = q["b_eq"][:, moving] @ inverse
        b = np.hstack([q["b"], q["ub"], -q["lb"]])[:, kept] - (rows @ origins.T).T
        c = (q["c"] + (q["Q"] @ origins.T).T) @ Z
        return small | {"c": c, "b": b}, lambda Y: origins[: len(Y)] + Y @ Z.T

    return condense


def reductions(past: Fields, solutions: np.ndarray) -> dict[str, Reduction]:
    """Those that apply to a family, by name."""
    found = {}
    if past.get("A") is not None:
        found["screened"] = screening(past, solutions)
    if varies(past, "b_eq") and past["A_eq"].shape[0] > solutions.shape[1] / 2:
        found["condensed"] = condensing(past, solutions)
    return found


def violations(fields: Fields, X: np.ndarray) -> np.ndarray:
    p = _batch(fields, len(X))
    rows = (p["A"] @ X.T).T - p["b"], abs((p["A_eq"] @ X.T).T - p["b_eq"])
    excess = *rows, p["lb"] - X, X - p["ub"]
    return np.max([part.max(axis=1, initial=0) for part in excess], axis=0)


def with_nnls(fields: Fields) -> SolveOne:
    """For `coding`: least squares over x ≥ 0, with the equality as one heavy row."""
    root, weight = scipy.linalg.cholesky(fields["Q"]), 1e4
    rows = np.vstack([root, weight * fields["A_eq"]])

    def solve(index: int) -> np.ndarray:
        target = scipy.linalg.solve_triangular(root, -fields["c"][index], "T", check_finite=False)
        return scipy.optimize.nnls(rows, np.r_[target, weight * fields["b_eq"]])[0]

    return solve


def with_libsvm(fields: Fields, accuracy: float) -> SolveOne:
    """For `svm`, with the kernel computed beforehand."""
    from sklearn.svm import SVC

    signs = fields["A_eq"][0]
    kernel = fields["Q"] * np.outer(signs, signs)

    def solve(index: int) -> np.ndarray:
        used, x = np.flatnonzero(fields["ub"][index]), np.zeros(len(signs))
        machine = SVC(C=fields["ub"][index].max(), kernel="precomputed", tol=accuracy)
        machine.fit(kernel[np.ix_(used, used)], signs[used])
        x[used[machine.support_]] = abs(machine.dual_coef_[0])
        return x

    return solve
