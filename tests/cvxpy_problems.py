"""Small CVXPY problems, each with a history of three values for the parameters that vary.

Their solutions and duals are unique, so that two solvers can be compared.
"""

import cvxpy as cp
import numpy as np

COUNT = 3


def maximised_with_attributes(rng):
    x, y = cp.Variable(3, nonneg=True), cp.Variable(bounds=[-1, 0.25])
    X, D = cp.Variable((2, 2), symmetric=True), cp.Variable((2, 2), diag=True)
    target, cap = cp.Parameter(3), cp.Parameter(value=0.7)
    far = np.array([[1.0, 2.0], [0.0, 3.0]])
    penalty = cp.sum_squares(x - target) + cp.sum_squares(X - far) + cp.sum_squares(D + far)
    constraints = [cp.sum(x) == 1, 2 * x <= 2 * cap, x[0] <= 0.5, X[0, 1] + x[1] <= 0.8]
    objective = cp.Maximize(5 + cp.sum(target) + y - penalty)
    return cp.Problem(objective, constraints), {target: rng.normal(size=(COUNT, 3))}


def matrices_in_the_constraints(rng):
    X, A, B = cp.Variable((3, 2)), cp.Parameter((2, 3)), cp.Parameter((2, 2))
    row = cp.Parameter(3, value=[1.0, 0.0, 0.0])
    objective = cp.Minimize(cp.sum_squares(X - rng.normal(size=(3, 2))))
    problem = cp.Problem(objective, [A @ X <= B, row @ X[:, 0] == 0.3, X >= -0.9])
    values = rng.normal(size=(COUNT, 2, 3))
    values[0, 0, 1:] = 0  # This is no bound, though it looks like one.
    return problem, {A: values, B: rng.uniform(0.5, 1, (COUNT, 2, 2))}


def parameters_in_the_hessian(rng):
    x, risk, weight = cp.Variable(3), cp.Parameter((3, 3), PSD=True), cp.Parameter(nonneg=True)
    cost = cp.quad_form(x, risk) + weight * cp.sum_squares(x - 1) + 0.1 * cp.norm1(x)
    factors = rng.normal(size=(COUNT, 3, 3))
    history = {risk: factors @ factors.mT, weight: rng.uniform(1, 2, COUNT)}
    return cp.Problem(cp.Minimize(cost), [cp.sum(x) >= 2]), history


def parameters_in_the_bounds(rng):
    low, high, scale = cp.Parameter(3), cp.Parameter(3), cp.Parameter(3)
    x, y = cp.Variable(3), cp.Variable(3, bounds=[low, 4])
    objective = cp.Minimize(cp.sum_squares(x - np.array([3.0, -3.0, 2.0])) + cp.sum(y))
    problem = cp.Problem(objective, [cp.multiply(scale, x) <= 1, 3 * x <= high])
    scales = np.array([[2.0, -2.0, 0.0], [-1.0, 1.0, 4.0], [0.1, -0.1, 1.0]])
    highs = np.array([[9.5, 1.0, 2.0], [2.0, 1.0, 8.0], [4.0, 1.0, 2.0]])
    return problem, {low: rng.uniform(-2, -1, (COUNT, 3)), high: highs, scale: scales}


def linear(rng):
    flow, demand = cp.Variable((2, 3), nonneg=True), cp.Parameter(3, nonneg=True)
    price = cp.Parameter((2, 3))
    constraints = [cp.sum(flow, axis=0) == demand, cp.sum(flow, axis=1) <= [1.3, 9]]
    problem = cp.Problem(cp.Maximize(cp.sum(cp.multiply(price, flow))), constraints)
    return problem, {demand: rng.uniform(1, 2, (COUNT, 3)), price: rng.normal(size=(COUNT, 2, 3))}


def structured_parameters(rng):
    x, pattern = cp.Variable(2), ([0, 1], [1, 0])
    D, S = cp.Parameter((2, 2), diag=True), cp.Parameter((2, 2), sparsity=pattern)
    objective = cp.Minimize(cp.sum_squares(D @ x - 1) + cp.sum(cp.huber(S @ x + 2)))
    numbers = rng.uniform(1, 2, (COUNT, 2, 2))
    return cp.Problem(objective), {D: numbers * np.eye(2), S: numbers * (1 - np.eye(2))}


def complex_numbers(rng):
    z, target = cp.Variable(2, complex=True), cp.Parameter(2, complex=True)
    cost = cp.sum_squares(cp.real(z - target)) + cp.sum_squares(cp.imag(z - target))
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(z) == 1j])
    return problem, {target: rng.normal(size=(COUNT, 2)) + 1j * rng.normal(size=(COUNT, 2))}


def many_variables(rng):
    x, weights = cp.Variable((4, 5, 6)), cp.Parameter((4, 5, 6), nonneg=True)
    cost = cp.sum(cp.multiply(weights, cp.square(x))) + cp.sum(x)
    problem = cp.Problem(cp.Minimize(cost), [x >= -0.4, cp.sum(x) == -40])
    return problem, {weights: rng.uniform(1, 2, (COUNT, 4, 5, 6))}


def factor_model(rng, count=COUNT):
    w, exposure = cp.Variable(8), cp.Variable(2)
    returns, loadings, aversion = cp.Parameter(8), cp.Parameter((8, 2)), cp.Parameter(nonneg=True)
    risk = cp.sum_squares(exposure) + rng.uniform(0.2, 0.5, 8) @ cp.square(w)
    constraints = [exposure == loadings.T @ w, cp.sum(w) == 1, w >= 0, w <= 0.3]
    history = {
        returns: rng.normal(0, 0.5, (count, 8)),
        loadings: rng.normal(size=(count, 8, 2)),
        aversion: rng.uniform(1, 3, count),
    }
    return cp.Problem(cp.Maximize(returns @ w - aversion * risk), constraints), history


def not_dpp(rng):
    x, p, q = cp.Variable(2), cp.Parameter(), cp.Parameter(value=2.0)
    objective = cp.Minimize(cp.sum_squares(x - p * q - 2))
    problem = cp.Problem(objective, [p * q * x[0] + x[1] <= 1, x[0] <= 2.5])
    return problem, {p: np.array([0.0, 1.0, -0.25])}  # At zero the row looks like a bound.


def not_dpp_with_a_parameter_as_a_bound(rng):
    p = cp.Parameter(2)
    x = cp.Variable(2, bounds=[p, 4])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.square(p) @ x))
    return problem, {p: rng.normal(size=(COUNT, 2))}


def with_a_callback(rng):
    x, p = cp.Variable(2), cp.Parameter(2)
    squares = cp.CallbackParam(lambda: p.value**2, 2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [squares @ x <= -1])
    return problem, {p: rng.uniform(1, 2, (COUNT, 2))}


TRACEABLE = [
    maximised_with_attributes,
    matrices_in_the_constraints,
    parameters_in_the_hessian,
    parameters_in_the_bounds,
    linear,
    structured_parameters,
    complex_numbers,
    many_variables,
    factor_model,
]
EVERY = [*TRACEABLE, not_dpp, not_dpp_with_a_parameter_as_a_bound, with_a_callback]
