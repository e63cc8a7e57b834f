"""What the core can prove and solve where sizes span many orders."""

import jax
import numpy as np
import pytest
import scipy.optimize
from reference import piqp_optima

import qpjax

pytestmark = pytest.mark.sanitized


def transport(count, side, Q=None):
    """Its masses span twenty orders."""
    rng, eye, ones = np.random.default_rng(0), np.eye(side), np.ones(side)
    masses = 10 ** rng.uniform(-20, 0, (count, 2, side))
    masses /= masses.sum(axis=2, keepdims=True)
    rows = np.vstack([np.kron(eye, ones), np.kron(ones, eye)])
    costs = rng.random((count, side**2))
    return qpjax.QP(Q, costs, A_eq=rows, b_eq=masses.reshape(count, -1), lb=0)


@pytest.mark.parametrize("Q", [None, 0.1 * np.eye(100)])
def test_every_transport_problem_is_solved_by_the_core_alone(Q):
    qp = transport(200, 10, Q)
    solution = jax.device_get(jax.jit(qpjax.solve)(qp))
    assert solution.solved.all()
    assert np.max(qp.violation(solution.x)) < 1e-9
    np.testing.assert_allclose(solution.value[:10], piqp_optima(qp[:10]), atol=1e-7)


@pytest.mark.parametrize("limit", [1e3, 1e9, 1e14, np.inf])
def test_rows_bound_the_gap_where_bounds_do_not(limit):
    rng = np.random.default_rng(0)
    A_eq, c = rng.uniform(0.1, 1, (3, 8)), rng.uniform(1, 2, (40, 8))
    b_eq = rng.uniform(0.1, 1, (40, 8)) @ A_eq.T
    qp = qpjax.QP(None, c, A_eq=A_eq, b_eq=b_eq, lb=0, ub=limit)
    solution = jax.device_get(qpjax.fit(qp, progress=False).solve(qp, tol=1e-6))
    best = [scipy.optimize.linprog(c[k], A_eq=A_eq, b_eq=b_eq[k]).fun for k in range(40)]
    assert solution.solved.all()
    assert np.all(solution.gap_bound <= 1e-6 * solution.value)
    assert np.all(solution.value - best <= solution.gap_bound + 1e-12)


@pytest.mark.parametrize("limit", [1e3, 1e12, 1e18])
def test_a_bound_is_within_the_tolerance_or_infinite(limit):
    rng = np.random.default_rng(1)
    A = rng.normal(size=(30, 5))
    qp = qpjax.QP(None, rng.normal(size=(40, 5)), A, np.ones(30), lb=-limit, ub=limit)
    solution = jax.device_get(qpjax.fit(qp, progress=False).solve(qp, tol=1e-6))
    assert solution.solved.all()
    is_tight = solution.gap_bound <= 1e-6 * abs(solution.value)
    assert np.all(is_tight | (np.isinf(solution.gap_bound) & (limit > 1e3)))


def test_an_optimum_at_which_every_term_is_zero():
    rows = [[-1.0, 0, 1, 0], [0, -1, 0, 1]]
    Q, ub = np.diag([2.0, 2, 0, 0]), [np.inf, np.inf, 2.5, np.inf]
    qp = qpjax.QP(Q, np.zeros(4), [[0, 0, -0.5, 1]], [1.0], A_eq=rows, b_eq=[1.5, 1.5], ub=ub)
    np.testing.assert_allclose(qpjax.Solver(qp).solve().x, [0, 0, 1.5, 1.5], atol=1e-12)


@pytest.mark.parametrize(("n", "curved"), [(8, True), (8, False), (60, True)])
def test_a_redundant_equality_stays_redundant_in_float32(n, curved):
    rng = np.random.default_rng(0)
    rows, c = rng.normal(size=(20, 3, n)), 2 * rng.normal(size=(20, n))
    rows[:, 2] = rows[:, 0] + rows[:, 1]
    fields = {"A_eq": rows, "b_eq": rows @ rng.uniform(0.5, 2, n), "lb": 0, "ub": 4}
    Q = np.eye(n) if curved else None
    best = piqp_optima(qpjax.QP(Q, c, **fields))
    with jax.enable_x64(False):
        solution = jax.device_get(qpjax.solve(qpjax.QP(Q, c, **fields)))
    np.testing.assert_allclose(solution.value, best, atol=1e-3)
    assert abs(solution.dual_eq).max() < 100
