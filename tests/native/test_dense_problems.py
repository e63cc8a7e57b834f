"""The dense kernels, the active set's shortcuts, and what is too large for the lanes."""

import numpy as np
import pytest
from reference import piqp_optima

import qpjax
from qpjax import Status, native
from qpjax.solvers import accuracy_for

COUNT = 5


def random_problems(n, m, rank=None):
    rng = np.random.default_rng(n)
    root = rng.normal(size=(COUNT, n, rank or 2 * n))
    c, b = 3 * rng.normal(size=(COUNT, n)), rng.uniform(0.5, 1.5, (COUNT, m))
    return qpjax.QP(root @ root.mT / n, c, rng.normal(size=(COUNT, m, n)), b, lb=-1, ub=1)


def assert_proven(qp, strategy):
    plan = native.sparse_plan(native.Layout(native.Form.of(qp)), strategy)
    found = native.call_directly([plan], qp, accuracy_for(qp.c.dtype))
    assert not found.status.any()
    np.testing.assert_allclose(found.value, piqp_optima(qp), rtol=1e-8)
    assert np.max(qp.violation(found.x)) <= 1e-9
    assert np.all(found.gap_bound <= 1e-8 * abs(found.value))


@pytest.mark.sanitized
@pytest.mark.parametrize("lanes", [1, 4, 8])
@pytest.mark.parametrize(("n", "m"), [(19, 70), (150, 9)])
def test_groups_of_panels(n, m, lanes, monkeypatch):
    """Tall rows make groups of twins, and a large Q a chain that spans two slabs."""
    monkeypatch.setenv("QPJAX_LANES", str(lanes))
    assert_proven(random_problems(n, m, rank=n // 2), native.Strategy())


@pytest.mark.sanitized
@pytest.mark.parametrize("lanes", [2, 8])
@pytest.mark.parametrize("m", [15, 400])
@pytest.mark.parametrize("shared", [False, True])
def test_the_active_set_with_fixed_and_unbounded_variables(m, shared, lanes, monkeypatch):
    monkeypatch.setenv("QPJAX_LANES", str(lanes))
    qp, rng = random_problems(21, m), np.random.default_rng(0)
    fixed, values = rng.random((COUNT, 21)) < 0.4, rng.uniform(-0.03, 0.03, (COUNT, 21))
    fixed[0], fixed[1], fixed[2] = True, False, fixed[3]
    qp = qp.replace(lb=np.where(fixed, values, -np.inf), ub=np.where(fixed, values, 1))
    qp = qp.replace(Q=qp.Q[0], A=qp.A[0]) if shared else qp
    assert_proven(qp, native.Strategy(by_active_set=True))


def test_what_outgrows_the_lanes_is_solved_and_diagnosed():
    qp = random_problems(410, 3)
    Q, c = np.array(qp.Q), np.array(qp.c)
    Q[1], c[2, 0] = -Q[1], np.nan
    assert native.outgrows_lanes(native.Form.of(qp))
    solution = qpjax.solve(qp.replace(Q=Q, c=c))
    assert solution.status[1:3].tolist() == [Status.NON_CONVEX, Status.INVALID_DATA]
    np.testing.assert_allclose(solution.value[3:], piqp_optima(qp[3:]), rtol=1e-8)
