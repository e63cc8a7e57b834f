import re
import types
from pathlib import Path

import numpy as np
import piqp
import pytest
import scipy.sparse

import qpjax


def solve_with_piqp(qp):
    """Stands in for `qpjax.solve`, which would compile anew for every shape here."""
    if qp.batch_size is not None:
        each = [solve_with_piqp(qp[index]) for index in range(qp.batch_size)]
        return types.SimpleNamespace(
            x=np.array([one.x for one in each]), value=np.array([one.value for one in each])
        )
    f = {key: None if a is None else np.array(a, order="F") for key, a in vars(qp).items()}
    solver = piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-10
    solver.setup(f["Q"], f["c"], f["A_eq"], f["b_eq"], f["A"], None, f["b"], f["lb"], f["ub"])
    assert solver.solve() == piqp.PIQP_SOLVED
    offset = 0.0 if f["offset"] is None else f["offset"]
    return types.SimpleNamespace(
        x=solver.result.x.copy(), value=solver.result.info.primal_obj + offset
    )


@pytest.fixture
def cp():
    return pytest.importorskip("cvxpy")


def test_qpsolvers_arguments(arrays, assert_fields):
    Q, c, A, b, A_eq, b_eq, lb, ub = arrays.values()
    qp = qpjax.from_qpsolvers(scipy.sparse.csc_matrix(Q), c, A, b, A_eq[0], b_eq[0], lb, ub)
    assert_fields(qp, arrays)


@pytest.mark.parametrize("seed", range(5))
def test_osqp_rows_allow_the_same_points(seed):
    rng = np.random.default_rng(seed)
    A = np.vstack([rng.integers(-2, 3, (3, 2)), np.eye(2)])
    lower = rng.choice([-np.inf, -2, 0], (6, 5))
    upper = rng.choice([np.inf, 2, 0], (6, 5))
    lower[:, 0] = upper[:, 0] = 0
    qp = qpjax.from_osqp(None, [1, 1], scipy.sparse.csc_matrix(A) if seed % 2 else A, lower, upper)
    for x in rng.integers(-2, 3, (20, 2)):
        excess = np.maximum(A @ x - upper, lower - A @ x).max(axis=1)
        np.testing.assert_array_equal(qp.violation(x), np.maximum(excess, 0))


def test_osqp_takes_the_upper_triangle_only():
    upper = np.array([[[4, 1], [0, 2]], [[3, 2], [0, 5]]])
    np.testing.assert_array_equal(
        qpjax.from_osqp(upper, [0, 0]).Q, [[[4, 1], [1, 2]], [[3, 2], [2, 5]]]
    )
    with pytest.raises(ValueError, match="P is triangular"):
        qpjax.from_osqp(upper[0].T, [0, 0])
    with pytest.raises(ValueError, match="symmetric or upper triangular"):
        qpjax.from_osqp([[4, 1], [2, 2]], [0, 0])


def test_cvxpy_agrees_with_its_own_solve(cp):
    x, y = cp.Variable(3, nonneg=True), cp.Variable(bounds=[-1, 0.25])
    X = cp.Variable((2, 2), symmetric=True)
    target, cap = cp.Parameter(3), cp.Parameter(value=0.7)
    penalty = cp.sum_squares(x - target) + cp.sum_squares(X - np.array([[1, 2], [0, 3]]))
    problem = cp.Problem(
        cp.Maximize(5 + cp.sum(target) + y - penalty),
        [cp.sum(x) == 1, 2 * x <= 2 * cap, x[0] <= 0.5, X[0, 1] + x[1] <= 0.8],
    )
    targets = np.random.default_rng(0).normal(size=(4, 3))
    converted = qpjax.from_cvxpy(problem, parameters={target: targets})
    assert target.value is None
    assert (converted.qp.Q.ndim, converted.qp.A.shape[0], converted.qp.batch_size) == (2, 1, 4)

    solution = solve_with_piqp(converted.qp)
    variables = converted.variables(solution)
    for index, target.value in enumerate(targets):
        value = problem.solve(cp.OSQP, eps_abs=1e-10, eps_rel=1e-10)
        assert converted.value(solution)[index] == pytest.approx(value, abs=1e-7)
        for variable in (x, y, X):
            np.testing.assert_allclose(variables[variable][index], variable.value, atol=1e-6)

    solution.x[1] = np.nan
    assert np.isnan(converted.variables(solution)[y]).tolist() == [False, True, False, False]


def test_cvxpy_without_parameters_or_constraints(cp):
    x = cp.Variable()
    converted = qpjax.from_cvxpy(cp.Problem(cp.Minimize(cp.square(x) - 6 * x)))
    assert converted.qp.batch_size is None
    assert converted.variables(solve_with_piqp(converted.qp))[x] == pytest.approx(3)


def test_the_examples_in_the_manual(monkeypatch):
    monkeypatch.setattr(qpjax, "solve", solve_with_piqp)
    page = (Path(__file__).parents[2] / "docs" / "converting.md").read_text(encoding="utf-8")
    examples = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    assert len(examples) == 3
    for example in examples:
        exec(example, {})
