"""A CVXPY family as a layer, with parameters in its matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qpjax

cp = pytest.importorskip("cvxpy")
problems = pytest.importorskip("cvxpy_problems")

pytestmark = pytest.mark.filterwarnings("ignore:.* sparse CVXPY expression")
TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-13, "tol_gap_rel": 1e-13, "tol_feas": 1e-13}
STEP = 1e-5


def direction(rng, parameter, values):
    """One that keeps the parameter's attributes."""
    along = rng.normal(size=values.shape)
    if parameter.attributes["PSD"]:
        return along + along.mT
    return along * (values != 0)


def assert_gradients_match_differences(problem, history, family, solve):
    """For each parameter and instance, of a random sum of the value, variables and duals."""
    rng, variables = np.random.default_rng(1), problem.variables()
    outputs = problem.objective.expr, *variables, *problem.constraints
    weights = [rng.normal(size=each.shape) for each in outputs]

    def loss(values):
        solution = solve(family.at(values := dict(zip(history, values, strict=True))))
        found = [family.value(solution), *map(family.variables(solution).get, variables)]
        found += family.duals(solution, values).values()
        return sum(jnp.sum(w[None] * part) for w, part in zip(weights, found, strict=True))

    def by_clarabel(index, moved, change):
        for parameter, values in history.items():
            parameter.value = values[index] + (change if parameter is moved else 0)
        found = [problem.solve(**TIGHT), *(variable.value for variable in variables)]
        found += [constraint.dual_value for constraint in problem.constraints]
        return sum(np.sum(w * part) for w, part in zip(weights, found, strict=True))

    gradients = jax.jit(jax.grad(loss))(list(history.values()))
    for (parameter, values), gradient in zip(history.items(), gradients, strict=True):
        found, expected = [], []
        for index, along in enumerate(direction(rng, parameter, values)):
            up, down = (by_clarabel(index, parameter, step * along) for step in (STEP, -STEP))
            expected.append((up - down) / (2 * STEP))
            found.append(np.sum(np.asarray(gradient)[index] * along))
        assert np.abs(expected).max() > 1e-2
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    "make",
    [
        problems.matrices_in_the_constraints,
        problems.parameters_in_the_hessian,
        problems.parameters_in_the_bounds,
        problems.linear,
        problems.structured_parameters,
    ],
)
def test_gradients_are_those_of_clarabel_s_answers(make):
    problem, history = make(np.random.default_rng(0))
    family = qpjax.from_cvxpy(problem, parameters=history)
    assert_gradients_match_differences(problem, history, family, qpjax.solve)


def test_a_matrix_that_a_parameter_enters_is_sparse_and_reads_as_the_dense_one():
    problem, history = problems.factor_model(np.random.default_rng(0))
    family = qpjax.from_cvxpy(problem, parameters=history)
    Q, A_eq = family.qp.Q, family.qp.A_eq
    assert (Q.values.shape, A_eq.values.shape) == ((3, 10), (3, 16 + 2 + 8))
    zeros = family.at({parameter: 0 * values[0] for parameter, values in history.items()})
    assert (zeros.Q.pattern, zeros.A_eq.pattern) == (Q.pattern, A_eq.pattern)

    _, loadings, aversion = history.values()
    np.testing.assert_allclose(jnp.linalg.eigvalsh(Q)[:, -1], 2 * aversion)
    np.testing.assert_allclose(abs(A_eq[:, :2]).sum((1, 2)), abs(loadings).sum((1, 2)) + 2)


@pytest.mark.parametrize("is_dense", [False, True])
def test_a_stored_model_serves_whichever_form_it_was_fitted_on(is_dense, tmp_path):
    problem, history = problems.factor_model(np.random.default_rng(0), 23)
    family = qpjax.from_cvxpy(problem, parameters={p: v[3:] for p, v in history.items()})
    qp, new = family.qp, {parameter: values[:3] for parameter, values in history.items()}
    if is_dense:
        qp = qp.replace(Q=qp.Q.toarray(), A_eq=qp.A_eq.toarray())
    qpjax.fit(qp, progress=False).save(tmp_path / "model")
    model = qpjax.load(tmp_path / "model")
    assert_gradients_match_differences(problem, new, family, model.solve)

    solutions, other = (
        model.solve(family.at(new)),
        cp.Problem(problem.objective, problem.constraints),
    )
    assert not solutions.fell_back.any()
    for index, value in enumerate(family.value(solutions)):
        for parameter, values in new.items():
            parameter.value = values[index]
        found = [value, other.solve(solver=qpjax.cvxpy_solver(model))]
        np.testing.assert_allclose(found, problem.solve(**TIGHT), rtol=1e-6)
        assert not other.solver_stats.extra_stats.fell_back
