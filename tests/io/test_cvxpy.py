import dataclasses
import pickle
import re
import sys
import types
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse

import qpjax

cp = pytest.importorskip("cvxpy")
problems = pytest.importorskip("cvxpy_problems")
standard = pytest.importorskip("cvxpy.tests.solver_test_helpers")

pytestmark = pytest.mark.filterwarnings(
    "ignore:You are solving a parameterized problem that is not DPP",
    "ignore:.* sparse CVXPY expression",
    "ignore:The problem has an expression with dimension greater than 2",
)
TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}


def dense(value):
    return value.toarray() if scipy.sparse.issparse(value) else value


def assign(history, index):
    for parameter, values in history.items():
        parameter.value = values[index]
    return {parameter: values[index] for parameter, values in history.items()}


def answer(problem, **options):
    value = problem.solve(**options)
    variables = [dense(variable.value) for variable in problem.variables()]
    return [value, *variables, *(constraint.dual_value for constraint in problem.constraints)]


def assert_close(found, expected, atol=1e-5):
    for this, that in zip(found, expected, strict=True):
        assert np.shape(this) == np.shape(that)
        np.testing.assert_allclose(this, that, atol=atol)


def assert_same(qp, other):
    assert jax.tree.structure(qp) == jax.tree.structure(other)
    assert_close(jax.tree.leaves(qp), jax.tree.leaves(other), 1e-14)


def instance(qp, index):
    return jax.device_get(qp)[index]


@pytest.mark.parametrize("make", problems.EVERY)
def test_the_family_and_the_solver_agree_with_clarabel(make):
    problem, history = make(np.random.default_rng(0))
    family = qpjax.from_cvxpy(problem, parameters=history)
    assert all(parameter.value is None for parameter in history)
    assert_same(family.at(history), family.qp)
    other = cp.Problem(problem.objective, problem.constraints)  # It keeps our solver.
    in_a_batch = family.duals(qpjax.solve(family), history)
    for index in range(problems.COUNT):
        qp = family.at(values := assign(history, index))
        assert_same(qp, instance(family.qp, index))
        expected, solution = answer(problem, **TIGHT), qpjax.solve(qp)
        variables, duals = family.variables(solution), family.duals(solution, values)
        assert_close([family.value(solution), *variables.values(), *duals.values()], expected)
        assert_close([in_a_batch[each][index] for each in problem.constraints], duals.values())
        assert_close(answer(other, solver=qpjax.cvxpy_solver()), expected)


@pytest.mark.parametrize("make", problems.TRACEABLE)
def test_tracing_gives_the_same_with_no_call_into_cvxpy(make):
    problem, history = make(np.random.default_rng(0))
    family, files = qpjax.from_cvxpy(problem, parameters=history), set()
    by_name = {parameter.name(): values for parameter, values in history.items()}
    solution = types.SimpleNamespace(x=np.linspace(0, 0.2, 2 * family.qp.n).reshape(2, -1))

    sys.setprofile(lambda frame, *_: files.add(frame.f_code.co_filename))
    try:
        family.at(history)
    finally:
        sys.setprofile(None)
    assert files
    assert not [file for file in files if Path(cp.__file__).parent in Path(file).parents]

    @jax.jit
    def traced(family, values, x):
        qp, slopes = jax.jvp(family.at, (values,), (values,))
        return qp, slopes, family.variables(types.SimpleNamespace(x=x))

    def scaled(factor):
        qp = family.at({name: factor * values for name, values in by_name.items()})
        return [np.nan_to_num(leaf) for leaf in jax.tree.leaves(qp)]

    qp, slopes, variables = traced(family, by_name, solution.x)
    assert_same(qp, family.qp)
    pairs = zip(scaled(1 + 1e-6), scaled(1 - 1e-6), strict=True)
    assert_close(jax.tree.leaves(slopes), [(up - down) / 2e-6 for up, down in pairs], 1e-7)
    expected = family.variables(solution)
    assert_close([variables[variable] for variable in expected], expected.values(), 0)


def test_what_does_not_vary_is_shared_and_single_variables_give_bounds():
    x, A, cap = cp.Variable(3, nonneg=True), cp.Parameter((2, 3)), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [A @ x >= 1, 2 * x <= cap])
    caps, matrices = np.arange(12.0).reshape(4, 3), np.ones((4, 2, 3))
    family = qpjax.from_cvxpy(problem, parameters={A: matrices, cap: caps})
    shapes = "QP(Q=(3, 3), c=(3,), A=(2, 3), b=(2,), lb=(3,), ub=(4, 3), offset=())"
    assert repr(family.qp) == repr(family.at({A: matrices, cap: caps})) == shapes
    assert family.at({A: matrices[0], cap: caps}).A.pattern is family.qp.A.pattern
    np.testing.assert_array_equal(family.qp.ub, caps / 2)


def test_a_fixed_parameter_keeps_the_value_that_it_had_unless_it_is_given():
    x, price = cp.Variable(2), cp.Parameter(2, value=[1.0, 2.0])
    family = qpjax.from_cvxpy(cp.Problem(cp.Minimize(price @ x)))
    price.value = [5.0, 5.0]
    assert family.at({}).c.tolist() == [1, 2]
    assert family.at({price: [[3, 4]]}).c.tolist() == [[3, 4]]


def test_traced_limits_may_be_infinite_and_a_wrong_sign_spoils_only_its_instance():
    x, cap, scale = cp.Variable(2), cp.Parameter(2), cp.Parameter(nonneg=True)
    mixed = np.array([[1.0, 1.0], [0.0, 1.0]])
    constraints = [scale * x <= cap, (mixed + 1) @ x <= mixed @ cap]
    cap.value, scale.value = [1, 1], 1
    family = qpjax.from_cvxpy(cp.Problem(cp.Minimize(cp.sum(x)), constraints))
    at = lambda caps, scales: family.at({cap: caps, scale: scales})  # noqa: E731
    qp = jax.jit(at)(np.array([[np.inf, 1], [1, -1], [1, 1]]), np.array([2.0, 0, -1]))
    np.testing.assert_array_equal(qp.b, [[np.inf, 1], [0, -1], [2, 1]])
    np.testing.assert_array_equal(qp.ub, [[np.inf, 0.5], [np.inf, -np.inf], [np.nan, np.nan]])
    slope = jax.jit(jax.grad(lambda scale: at(np.array([np.inf, 1]), scale).ub[1]))(2.0)
    assert slope == -0.25


def test_a_large_matrix_stays_sparse():
    n = 2100
    x, gains = cp.Variable(n), cp.Parameter(n - 1)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [x[1:] - cp.multiply(gains, x[:-1]) == 1])
    values = np.random.default_rng(0).normal(size=(2, n - 1))
    family = qpjax.from_cvxpy(problem, parameters={gains: values})
    expected = scipy.sparse.diags_array(
        [-values[1], np.ones(n - 1)], offsets=[0, 1], shape=(n - 1, n)
    )
    assert (family.qp.A_eq.to_scipy(1) != expected).nnz == 0
    assert_same(jax.jit(lambda values: family.at({gains: values}))(values), family.qp)


def test_mistakes_are_named():
    x, price = cp.Variable(2), cp.Parameter(2, name="price", nonneg=True)
    priced = cp.Minimize(price @ x)
    for objective, parameters, message in [
        (cp.Minimize(cp.Variable(integer=True)), None, "integer"),
        (cp.Minimize(cp.norm(x, 2)), None, "cannot reduce"),
        (cp.Maximize(cp.sum_squares(x)), None, "cannot reduce"),
        (cp.Minimize(1), None, "no variables"),
        (priced, None, "price has no value"),
        (priced, {price: [1, 2]}, r"price have shape \(2,\)"),
        (priced, {price: [[1, 2]], cp.Parameter(): [1]}, "not a parameter"),
        (priced, {price: [[1, 2], [1, -2]]}, "instance 1, parameter price"),
        (priced, {price: [[1, np.inf]]}, "inf in the QP's c"),
    ]:
        with pytest.raises(ValueError, match=message):
            qpjax.from_cvxpy(cp.Problem(objective), parameters=parameters)

    family = qpjax.from_cvxpy(cp.Problem(priced), parameters={price: [[1, 2]]})
    for parameters, message in [
        ({}, "price varies"),
        ({"prize": [1, 2]}, "'prize' is not a parameter of this problem, which has price"),
        ({price: [1, 2], "price": [1, 2]}, "given twice"),
        ({price: [1, 2, 3]}, r"price have shape \(3,\)"),
        ({price: np.ones((0, 2))}, "not empty"),
        ({price: [1j, 2]}, "real numbers"),
        ({price: [[1, 2], [1, -2]]}, "instance 1, parameter price: the value -2"),
    ]:
        with pytest.raises(ValueError, match=message):
            family.at(parameters)
    with pytest.raises(TypeError, match="expected a model"):
        qpjax.cvxpy_solver(family)

    problem, history = problems.not_dpp(None)
    family = qpjax.from_cvxpy(problem, parameters=history)
    with pytest.raises(ValueError, match="DPP rules"):
        jax.jit(lambda value: family.at(dict.fromkeys(history, value)))(1.0)


@pytest.mark.parametrize("name", [*(f"test_lp_{index}" for index in range(7)), "test_qp_0"])
@pytest.mark.usefixtures("float32")
def test_the_problems_that_cvxpy_sets_its_solvers(name):
    tests = standard.StandardTestLPs if "lp" in name else standard.StandardTestQPs
    getattr(tests, name)(qpjax.cvxpy_solver())


def test_a_large_problem_is_solved_in_float64_though_jax_is_set_to_float32():
    x, target = cp.Variable(2100), np.linspace(0, 1, 2100)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) - 2 * target @ x), [cp.diff(x) == 0])
    jax.config.update("jax_enable_x64", False)
    try:
        problem.solve(solver=qpjax.cvxpy_solver())
        assert not jax.config.jax_enable_x64
    finally:
        jax.config.update("jax_enable_x64", True)
    np.testing.assert_allclose(x.value, 0.5, atol=1e-6)
    assert problem.solver_stats.extra_stats.x.dtype == np.float64


def test_statuses_and_options():
    x, floor = cp.Variable(5), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [x <= 0, x >= floor])
    assert problem.solve(solver=qpjax.cvxpy_solver()) == -np.inf
    assert (problem.status, x.value) == ("infeasible", None)
    compiled, floor.value = problem._cache.param_prog, -1.0
    assert problem.solve(solver=qpjax.cvxpy_solver()) == pytest.approx(0, abs=1e-7)
    assert problem._cache.param_prog is compiled
    with pytest.raises(ValueError, match="max_iterations"):
        problem.solve(solver=qpjax.cvxpy_solver(), max_iterations=0)


@pytest.fixture
def solvers(monkeypatch):
    """Each `Solver` that `cvxpy_solver` sets up."""
    made = []

    def make(*args, **options):
        made.append(qpjax.Solver(*args, **options))
        return made[-1]

    monkeypatch.setattr("qpjax.io._cvxpy_solver.Solver", make)
    return made


@pytest.mark.parametrize("options", [{}, {"ignore_dpp": True}])
def test_a_problem_keeps_its_solver_until_it_is_asked_for_another(options, solvers):
    problem, history = problems.factor_model(np.random.default_rng(0))
    other = cp.Problem(problem.objective, problem.constraints)

    def check(problem, **more):
        found = answer(problem, solver=qpjax.cvxpy_solver(), **options, **more)
        assert_close(found, expected)
        return len(solvers)

    for index in range(problems.COUNT):
        assign(history, index)
        expected = answer(other, **TIGHT)
        assert check(problem) == 1
    assert [check(problem, warm_start=False), check(problem)] == [2, 2]
    assert [check(problem, tol=1e-10), check(problem, tol=1e-10)] == [3, 3]
    assert pickle.dumps(problem)  # As a pool of processes would.
    assert check(problem, gamma=1e-12) == 3  # A `Solver` has no such option.
    with pytest.raises(cp.SolverError, match="iteration limit"):
        check(problem, max_iterations=1)


def test_a_kept_solver_outlives_bad_values(solvers):
    x, cap = cp.Variable(2, nonneg=True), cp.Parameter()
    row = cp.Parameter(2, value=[1.0, 0.0])
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [row @ x <= cap])
    cap.value = 1.0
    assert problem.solve(solver=qpjax.cvxpy_solver()) == np.inf
    row.value = [1.0, np.inf]
    with pytest.raises(ValueError, match="inf in the QP's A"):
        problem.solve(solver=qpjax.cvxpy_solver())
    row.value = [1.0, 0.5]
    for cap.value, expected in ((-1.0, -np.inf), (1.0, 2.0)):
        assert problem.solve(solver=qpjax.cvxpy_solver()) == pytest.approx(expected)
    assert len(solvers) == 1


def test_without_dpp_a_new_sign_or_pattern_is_noticed():
    x, p = cp.Variable(2), cp.Parameter(3)
    constraints = [p[0] * p[2] * x[0] <= 1, p[1] * p[2] * x[0] + x[1] <= 1]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 3)), constraints)
    other = cp.Problem(problem.objective, constraints)
    for p.value in np.array([[1.0, 1, 1], [2, 3, 1], [-2, 3, 1], [2, 0, 1], [2, 1, 1]]):
        assert_close(answer(problem, solver=qpjax.cvxpy_solver()), answer(other, **TIGHT))


def test_cvxpy_is_imported_only_when_it_is_needed(monkeypatch):
    at_the_top = re.compile(r"^(from|import) (cvxpy|qpjax\.io\._cvxpy_solver)\b", re.MULTILINE)
    files = Path(qpjax.__file__).parent.rglob("*.py")
    assert [f.name for f in files if at_the_top.search(f.read_text("utf-8"))] == [
        "_cvxpy_solver.py"
    ]
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(ModuleNotFoundError, match="this needs CVXPY: pip install"):
        qpjax.cvxpy_solver()


@pytest.fixture(scope="module")
def manual():
    """What the manual's examples leave behind, among it a fitted model."""
    page = (Path(__file__).parents[2] / "docs" / "cvxpy.md").read_text(encoding="utf-8")
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    return types.SimpleNamespace(**names)


def test_a_stored_model_solves_for_cvxpy_with_no_fallback(manual, tmp_path):
    manual.model.save(tmp_path / "model")
    solver = qpjax.cvxpy_solver(qpjax.load(tmp_path / "model"))
    for returns in manual.history[:3] + 0.01:
        manual.returns.value = returns
        expected = answer(manual.problem, **TIGHT)
        assert_close(answer(manual.problem, solver=solver), expected)
        assert not manual.problem.solver_stats.extra_stats.fell_back
    with pytest.raises(ValueError, match="not fitted on from_cvxpy of this problem"):
        cp.Problem(manual.problem.objective).solve(solver=solver)


def test_a_family_stands_for_its_qp(manual):
    manual.returns.value = manual.today
    single = qpjax.from_cvxpy(manual.problem)
    assert_close([manual.model.solve(single).x, qpjax.solve(single).x], [manual.solution.x] * 2)


def test_a_subspace_gives_no_duals(manual):
    manual.returns.value = manual.today
    # The solver knows such a model by its method, and fitting one would take seconds.
    manual.problem.solve(solver=qpjax.cvxpy_solver(dataclasses.replace(manual.model, method="pca")))
    assert all(np.isnan(constraint.dual_value).all() for constraint in manual.problem.constraints)


def test_without_dpp_a_model_is_used_where_the_rows_match(manual):
    manual.returns.value, scale = manual.today, cp.Parameter(value=1.0)
    objective = cp.Maximize(scale * manual.returns @ manual.weights - manual.risk)
    for extra in ([], [manual.weights[0] + manual.weights[1] <= 0.5]):
        problem = cp.Problem(objective, [*manual.problem.constraints, *extra])
        expected = answer(problem, **TIGHT)
        assert_close(answer(problem, solver=qpjax.cvxpy_solver(manual.model)), expected)
        assert problem.solver_stats.extra_stats.fell_back == bool(extra)


def test_a_layer_has_the_gradient_that_finite_differences_of_clarabel_give(manual):
    def loss(forecast):
        manual.returns.value = forecast
        manual.problem.solve(**TIGHT)
        return -manual.actual @ manual.weights.value

    steps = 1e-4 * np.eye(len(manual.today))
    expected = [(loss(manual.today + step) - loss(manual.today - step)) / 2e-4 for step in steps]
    assert np.abs(expected).max() > 0.01
    np.testing.assert_allclose(manual.gradient, expected, atol=1e-6)
