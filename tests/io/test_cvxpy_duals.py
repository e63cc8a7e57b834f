"""A family's duals. `test_cvxpy.py` compares them with CVXPY's own on every kind of problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qpjax

cp = pytest.importorskip("cvxpy")
problems = pytest.importorskip("cvxpy_problems")


def test_a_dispatch_s_prices_need_no_parameters_and_are_nan_where_it_fails():
    power, demand, cap = cp.Variable(2, nonneg=True), cp.Parameter(), cp.Parameter(2)
    balance, capacity = demand == cp.sum(power), 2 * power <= 2 * cap
    cost = cp.Minimize(np.array([10.0, 30.0]) @ power + cp.sum_squares(power) / 2)
    history = {demand: np.array([1.0, 3.0, 9.0]), cap: np.full((3, 2), 2.0)}
    family = qpjax.from_cvxpy(cp.Problem(cost, [balance, capacity]), parameters=history)

    def duals(demands):
        return family.duals(qpjax.solve(family.at(history | {demand: demands})))

    for found in (duals(history[demand]), jax.jit(duals)(history[demand])):
        np.testing.assert_allclose(found[balance], [11, 31, np.nan], atol=1e-6)
        np.testing.assert_allclose(found[capacity], [[0, 0], [9.5, 0], [np.nan] * 2], atol=1e-6)
    slopes = jax.jit(jax.grad(lambda demands: jnp.nansum(duals(demands)[balance])))(history[demand])
    np.testing.assert_allclose(slopes, [1, 1, 0], atol=1e-6)


@pytest.mark.filterwarnings("ignore:You are solving a parameterized problem that is not DPP")
@pytest.mark.parametrize("make", [problems.parameters_in_the_bounds, problems.not_dpp])
def test_duals_that_depend_on_the_parameters_ask_for_them(make):
    problem, history = make(np.random.default_rng(0))
    family = qpjax.from_cvxpy(problem, parameters=history)
    solution = qpjax.solve(family)
    with pytest.raises(ValueError, match=r"call duals\(solution, parameters\)"):
        family.duals(solution)
    with pytest.raises(ValueError, match="a batch of 3, but x has shape"):
        family.duals(solution[0], history)
    with pytest.raises(ValueError, match=r"solution's dual_\w+ has 0 entries"):
        family.duals(qpjax.solve(qpjax.QP(np.eye(family.qp.n), np.ones((3, family.qp.n)))), history)


def test_every_kind_of_constraint_has_cvxpy_s_sign_and_shape():
    X, z = cp.Variable((3, 3)), cp.Variable(2, imag=True)
    constraints = [
        cp.NonNeg(X[0] - 1),
        cp.Zero(X[1, :2] - 0.3),
        cp.sum(X[2:], axis=1, keepdims=True) == -1,
        cp.abs(X[1:, 1:]) <= 0.5,
        X[:, :0] <= 1,
        z == np.array([1j, 2j]),
    ]
    target = 3 * np.random.default_rng(0).normal(size=X.shape)
    cost = cp.sum_squares(X - target) + cp.sum_squares(cp.imag(z))
    problem = cp.Problem(cp.Maximize(-cost), constraints)
    family = qpjax.from_cvxpy(problem)
    duals = family.duals(qpjax.solve(family))
    problem.solve(solver="CLARABEL")
    for constraint in constraints:
        np.testing.assert_allclose(duals[constraint], constraint.dual_value, atol=1e-5, strict=True)


def test_the_tighter_of_a_ramp_and_a_capacity_gets_the_dual():
    x, before = cp.Variable(nonneg=True), cp.Parameter()
    ramp, capacity = x <= before + 1, x <= 2
    history = {before: np.array([0.0, 3.0])}
    problem = cp.Problem(cp.Maximize(5 * x), [ramp, capacity])
    family = qpjax.from_cvxpy(problem, parameters=history)
    solution = qpjax.solve(family)
    with pytest.raises(ValueError, match="depends on this problem's parameters"):
        family.duals(solution)
    one = jax.vmap(lambda solution, value: family.duals(solution, {before: value}))
    for duals in (family.duals(solution, history), jax.jit(one)(solution, history[before])):
        np.testing.assert_allclose([duals[ramp], duals[capacity]], 5 * np.eye(2), atol=1e-7)
