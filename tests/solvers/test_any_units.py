"""No path may be wrong, whatever the units. `rescaling` has the problems and the long run."""

import jax
import numpy as np
import pytest
import rescaling
from scipy.optimize import linprog

import qpjax
from qpjax import Status

# Each path's seeds, and the share that it must get right. Compiling is what limits them.
RUNS = {
    "default": (range(6), 0.99),
    "Solver": (range(6), 0.99),
    "pure JAX": ([0, 2, 4], 0.97),
    "active set": ([0, 2, 4], 0.3),
    "interior point": ([0, 2, 4], 0.97),
    "osqp": ([0], 0.2),
    "host": ([4, 30], 0.95),
    "exact": ([1, 2], 0.99),
    "exact in JAX": ([8], 0.95),
    "varying": ([0], 0.99),
    "exported": ([3], 0.95),
    "refined": ([3], 0.95),
    "projected": ([0, 2, 4], 0.7),
    **dict.fromkeys(rescaling.BASELINES + rescaling.TRAINED, ([8], 0.95)),
    "default, float32": (range(6), 0.95),
    "pure JAX, float32": ([0, 4, 6], 0.75),
    "exact, float32": ([8], 0.95),
    "projected, float32": ([0, 2, 4], 0.6),
    "pca, float32": ([8], 0.9),
    "pca, loaded": ([8], 0.9),
    "face, loaded": ([8], 0.95),
}


@pytest.mark.filterwarnings("ignore:float32 is accurate")
@pytest.mark.parametrize("path", RUNS)
def test_never_wrong_and_mostly_solved(path):
    seeds, least = RUNS[path]
    found = rescaling.tally(path, seeds)
    assert not rescaling.wrong(found)
    assert rescaling.share_right(found) >= least


def test_banned_routes_and_totals_that_agree_only_to_rounding():
    A_eq = np.vstack([np.kron(np.eye(3), np.ones(4)), np.kron(np.ones(3), np.eye(4))])
    costs, banned = np.random.default_rng(0).uniform(1, 2, (12, 12)), np.arange(12) % 5 == 0
    totals = np.repeat([1 / 3, 1 / 4], [3, 4])
    limits = [(0, 0 if ban else None) for ban in banned]
    optima = [linprog(c, A_eq=A_eq, b_eq=totals, bounds=limits).fun for c in costs]
    prices = np.resize([1e3, 1e10, 1e12, 1e15], (12, 1))
    b_eq = np.array([totals] * 8 + [totals.round(9), totals, totals, totals.round(4)])
    qp = qpjax.QP(None, np.where(banned, prices, costs), A_eq=A_eq, b_eq=b_eq, lb=0)
    for path in ("pure JAX", "host"):
        solution = rescaling.SOLVERS[path](qp)
        assert solution.status.tolist() == [Status.SOLVED] * 11 + [Status.INFEASIBLE]
        np.testing.assert_allclose(solution.value[:11], optima[:11], rtol=1e-7)


def test_a_covariance_that_was_rounded():
    returns = np.random.default_rng(0).normal(size=(2, 6, 24))
    Q = (returns.mT @ returns / 200).round(6)
    assert np.linalg.eigvalsh(Q)[:, 0].max() < -1e-7
    qp = qpjax.QP(Q, np.zeros(24), A_eq=np.ones((1, 24)), b_eq=[1], lb=-0.5, ub=1)
    for path in ("interior point", "host"):
        solution = jax.device_get(rescaling.SOLVERS[path](qp))
        assert solution.solved.all()
        assert qp.violation(solution.x).max() < 1e-8
        assert abs(solution.value).max() < 1e-5  # It was zero before the rounding.


def test_faint_curvature_still_stops_a_ray():
    qp, rows = rescaling._family(4, wide=True)[1][0].batch, rescaling.WIDE_ROWS
    Q = qpjax.Diagonal(qp.Q.diagonal())
    solution = qpjax.solve(qpjax.QP(Q, qp.c, qp.A[rows], qp.b[:, rows], lb=qp.lb, ub=qp.ub))
    assert solution.status[:4].tolist() == [Status.INFEASIBLE] * 4


def test_a_last_resort_in_float32_still_holds_a_big_m_row():
    assert "breaks a row" not in {key[0] for key in rescaling.tally("default, float32", [118])}
