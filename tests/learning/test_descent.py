"""The network whose columns respect each instance's own bounds and equalities."""

import jax
import numpy as np
import pytest
from reference import piqp_optima, piqp_solve

import qpjax
from qpjax.learning.methods._box import onto_box

QUICK = {"hidden": [4], "solver": "active_set", "progress": False}


def test_the_nearest_point_of_a_box_on_a_row():
    rng = np.random.default_rng(0)
    points, row = rng.normal(size=(6, 9)) * np.logspace(-1, 3, 6)[:, None], rng.normal(size=9)
    lower, upper = np.zeros(9), np.r_[0, np.inf, rng.random(7)]
    found = jax.jit(jax.vmap(onto_box, (0, None, None, None)))(points, lower, upper, row)
    nearest = qpjax.QP(np.eye(9), -points, A_eq=row[None], b_eq=[0.0], lb=lower, ub=upper)
    np.testing.assert_allclose(found, [piqp_solve(qp)[0] for qp in nearest], atol=1e-5)


def test_it_follows_bounds_beside_equalities_and_is_stored(tmp_path):
    problems = qpjax.families.control(40, states=2, inputs=2, horizon=6, condensed=False)
    train, test = problems[:32], problems[32:]
    solutions, optima = [piqp_solve(qp)[0] for qp in train], piqp_optima(test)
    model = qpjax.fit(train, 3, method="descent", steps=20, solutions=solutions, **QUICK)
    assert model.report.best.gap < model.report.curve[0].gap
    model.save(tmp_path)
    loaded = qpjax.load(tmp_path)
    solution = loaded.solve(test, certify=False)
    assert not solution.fell_back.any()
    assert test.violation(solution.x).max() < 1e-9
    assert np.mean(1 - solution.value / optima) < 0.01
    np.testing.assert_allclose(solution.x, model.solve(test, certify=False).x, atol=1e-9)

    assert model.report.best.gap > 1e-7  # So the subspace's own bound is skipped.
    exact = model.solve(test, tol=1e-9)
    assert not exact.fell_back.any()
    np.testing.assert_allclose(exact.value, optima, rtol=1e-7)


def test_several_equalities_must_be_shared():
    rows = np.random.default_rng(0).normal(size=(4, 2, 5))
    problems = qpjax.QP(np.eye(5), np.zeros(5), A_eq=rows, b_eq=np.zeros(2))
    with pytest.raises(ValueError, match="an A_eq that the instances share"):
        qpjax.fit(problems, 2, method="descent", solutions=np.zeros((4, 5)), **QUICK)


def test_steps_with_a_shared_hessian_beat_gradient_steps_when_it_is_ill_conditioned():
    problems = qpjax.families.deblur(6, image=np.random.default_rng(0).random((12, 12)), side=5)
    solutions, optima = [piqp_solve(qp)[0] for qp in problems], piqp_optima(problems)
    unshared = problems.replace(Q=problems.Q[None] * (1 + 1e-12 * np.arange(6))[:, None, None])

    def gap(family):
        model = qpjax.fit(family, 20, method="descent", steps=0, solutions=solutions, **QUICK)
        first = model.subspace(family)
        return np.mean(problems.objective(first["origin"] + first["P"][..., 0]) / optima - 1)

    assert 0 < gap(problems) < gap(unshared) / 3
