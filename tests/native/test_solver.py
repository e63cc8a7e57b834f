"""`Solver`: one instance after another."""

import threading
import time

import forms
import jax
import numpy as np
import pytest
import scipy.sparse
from exact_forms import every_form
from reference import piqp_solve, stationarity

import qpjax
from qpjax import Status
from qpjax.problem import varying_fields

pytestmark = pytest.mark.sanitized


def changes(batch, index):
    one = jax.tree.map(np.asarray, batch[index])
    return {name: getattr(one, name) for name in varying_fields(batch)}


def assert_optimal(qp, solution, accuracy=2e-6):
    assert solution.status == Status.SOLVED
    optimum = piqp_solve(qp)[1]
    assert solution.value == pytest.approx(optimum, rel=accuracy, abs=1e-8)
    assert solution.value - optimum <= solution.gap_bound + 1e-9 * (1 + abs(optimum))
    assert qp.violation(solution.x) < 1e-7


def drifting(count=40):
    """An instance of the sparse family, whose costs walk towards those of another."""
    two, shares = forms.sparse()[:2], np.linspace(0, 0.1, count)
    first, second = np.asarray(two.c)
    return two[0].replace(c=first + np.outer(shares, second - first))


@pytest.mark.parametrize("family", forms.FAMILIES)
def test_each_step_agrees_with_piqp(family):
    batch = family(8)
    solver = qpjax.Solver(batch[0])
    for index in range(8):
        solution = solver.solve(**changes(batch, index))
        assert_optimal(batch[index], solution, 1e-8)
        np.testing.assert_allclose(stationarity(batch[index], solution), 0, atol=1e-6)
        assert type(solution.x) is np.ndarray
        assert not solution.fell_back


@pytest.mark.parametrize("family", [forms.shared, forms.sparse])
def test_every_form_of_model_solves_and_compiles_nothing(family, compilations):
    batch = family(48)
    steps, first = [changes(batch, index) for index in range(40, 48)], batch[40]
    for model in every_form(batch[:40]):
        compilations.clear()
        solver = qpjax.Solver(first, model)
        solutions = [solver.solve(**step) for step in steps]
        assert not compilations
        for index, solution in enumerate(solutions, 40):
            assert_optimal(batch[index], solution)
            assert not solution.fell_back


def test_a_model_is_set_aside_while_its_shared_matrix_is_changed():
    batch = forms.shared(41)
    qp, solver = batch[40], qpjax.Solver(batch[40], qpjax.fit(batch[:40], progress=False))
    solution = solver.solve(Q=3 * np.asarray(qp.Q))
    assert_optimal(qp.replace(Q=3 * qp.Q), solution)
    assert solution.fell_back
    assert solver.solve().fell_back
    assert_optimal(qp, solution := solver.solve(Q=qp.Q))
    assert not solution.fell_back


def test_a_subspace_model_gives_the_optimum_and_says_that_it_fell_back():
    batch = forms.shared()
    model = qpjax.fit(batch, k=1, method="pca", progress=False)
    assert_optimal(batch[0], solution := qpjax.Solver(batch[0], model).solve())
    assert solution.fell_back


def test_the_last_answer_saves_iterations_where_instances_are_close():
    batch = drifting()
    solver = qpjax.Solver(batch[0])
    warm = [solver.solve(**changes(batch, index)).iterations for index in range(40)]
    assert np.mean(warm) < 0.5 * np.mean(np.asarray(qpjax.solve(batch).iterations))


def test_a_change_lasts_and_neither_side_sees_the_other_change_an_array():
    qp = forms.dense()[0]
    solver, c = qpjax.Solver(qp), -np.asarray(qp.c)
    first = solver.solve(c=c)
    x = first.x.copy()
    c[:] = np.nan
    assert_optimal(qp.replace(c=-qp.c, b=qp.b + 1), solver.solve(b=qp.b + 1))
    np.testing.assert_array_equal(first.x, x)


def test_a_matrix_may_change_once_and_then_stand_still():
    batch = forms.dense()
    solver, qp = qpjax.Solver(batch[0]), batch[0].replace(Q=batch.Q[1])
    solver.solve()
    assert_optimal(qp, solver.solve(Q=qp.Q))
    assert_optimal(qp.replace(c=batch.c[2]), solver.solve(c=batch.c[2]))


def test_a_dense_array_may_fill_in_its_zeros():
    n = 40
    qp = qpjax.QP(np.eye(n), -np.ones(n), np.eye(n)[:10], np.zeros(10))
    solver, A = qpjax.Solver(qp), np.eye(n)[:10]
    solver.solve()
    A[0, 20] = np.nan
    assert solver.solve(A=A).status == Status.INVALID_DATA
    A[0, 20] = 5.0
    assert_optimal(qp.replace(A=A), solver.solve(A=A))


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "lil", "dense", "values", "list"])
def test_a_sparse_field_in_any_form(form):
    batch = forms.sparse()
    qp, matrix = batch[0].replace(A_eq=batch.A_eq[1]), batch.A_eq.to_scipy(1)
    values = np.asarray(qp.A_eq.values)
    others = {"dense": matrix.toarray(), "values": values, "list": values.tolist()}
    given = others[form] if form in others else matrix.asformat(form)
    assert_optimal(qp, qpjax.Solver(batch[0]).solve(A_eq=given))


def test_vectors_in_the_forms_that_a_qp_takes():
    qp = forms.dense()[0]
    c = np.arange(qp.n)
    solution = qpjax.Solver(qp).solve(c=c[:, None], lb=-2, ub=[None] * qp.n, offset=3)
    assert_optimal(qp.replace(c=c, lb=-2, ub=np.inf, offset=3), solution)


def test_a_refused_change_leaves_the_solver_as_it_was():
    qp = forms.sparse()[0]
    outside = scipy.sparse.csr_array(np.ones(qp.A_eq.shape))
    solver, c = qpjax.Solver(qp), np.zeros(qp.n)
    for change, error, words in [
        ({"A_eq": outside}, ValueError, "A_eq has an entry at .* outside the pattern"),
        ({"A_eq": outside[1:]}, ValueError, "A_eq has shape"),
        ({"A_eq": np.ones(3)}, ValueError, r"A_eq has shape \(3,\), .* its values"),
        ({"b_eq": np.ones(1)}, ValueError, "b_eq has shape"),
        ({"b_eq": np.ones((2, len(qp.b_eq)))}, ValueError, "b_eq has shape"),
        ({"b_eq": None}, ValueError, "cannot add or remove b_eq"),
        ({"b_eq": "x"}, TypeError, "b_eq must hold real numbers"),
        ({"lb": 1j * c}, TypeError, "lb must hold real numbers"),
        ({"Q": qpjax.LowRank(c[:, None])}, TypeError, "cannot be a LowRank"),
        ({"factor": c}, TypeError, "no field 'factor'"),
    ]:
        with pytest.raises(error, match=words):
            solver.solve(c=c, **change)
    assert_optimal(qp, solver.solve())


def test_what_cannot_be_set_up():
    batch = forms.dense()
    with pytest.raises(ValueError, match="one instance, not a batch of 19"):
        qpjax.Solver(batch)
    with pytest.raises(TypeError, match="works outside JAX"):
        jax.eval_shape(qpjax.Solver, batch[0])
    for name in ("time_limit", "max_iterations", "tol"):
        with pytest.raises(ValueError, match=f"{name} must be"):
            qpjax.Solver(batch[0], **{name: -1})


@pytest.mark.parametrize("family", [forms.dense, forms.low_rank, forms.sparse])
def test_a_failure_does_not_outlast_its_step(family):
    qp = family()[0]
    solver, good = qpjax.Solver(qp), {"c": qp.c, "ub": qp.ub, "Q": qp.Q}
    spoilt = jax.tree.map(lambda leaf: np.nan * leaf, qp.Q)
    for change, status in [
        ({"c": np.nan * qp.c}, Status.INVALID_DATA),
        ({"Q": spoilt}, Status.INVALID_DATA),
        ({"ub": -50.0}, Status.INFEASIBLE),
    ]:
        assert_optimal(qp, solver.solve(**good))
        failed = solver.solve(**change)
        assert failed.status == status
        assert np.isnan(failed.x).all()
        assert failed.gap_bound == np.inf
    assert_optimal(qp, solver.solve(**good))


@pytest.mark.parametrize("family", [forms.dense, forms.sparse])
def test_an_iteration_limit_gives_the_point_so_far(family):
    qp = family()[0]
    whole = qpjax.Solver(qp).solve()
    limits = 1, int(whole.iterations) - 2
    early, late = (qpjax.Solver(qp, max_iterations=most).solve() for most in limits)
    assert early.status == Status.ITERATION_LIMIT
    assert early.iterations == 1
    assert late.iterations <= limits[1]
    assert np.all((early.x >= qp.lb) & (early.x <= qp.ub))
    assert early.value == pytest.approx(qp.objective(early.x))
    assert abs(late.x - whole.x).max() < abs(early.x - whole.x).max()


@pytest.mark.parametrize("family", [forms.dense, forms.sparse])
def test_a_time_limit_gives_the_point_so_far(family):
    qp = family()[0]
    solution = qpjax.Solver(qp, time_limit=1e-9).solve()
    assert solution.status == Status.TIME_LIMIT
    assert "time_limit" in solution.message
    assert solution.value == pytest.approx(qp.objective(solution.x))
    assert_optimal(qp, qpjax.Solver(qp, time_limit=60).solve())


def test_python_runs_during_a_solve():
    solver, ticks, span = qpjax.Solver(forms.sparse(1, hours=4000)[0]), [], []

    def solve():
        span.extend([time.perf_counter(), solver.solve(), time.perf_counter()])

    (thread := threading.Thread(target=solve)).start()
    while thread.is_alive():
        ticks.append(time.perf_counter())
        time.sleep(1e-5)
    began, solution, ended = span
    assert solution.solved
    assert sum(began < tick < ended for tick in ticks) > 2


@pytest.mark.usefixtures("float32")
def test_in_float32():
    qp = forms.dense()[0]
    solution = qpjax.Solver(qp).solve(c=np.ones(qp.n))
    assert solution.x.dtype == np.float32
    assert solution.value == pytest.approx(piqp_solve(qp.replace(c=np.ones(qp.n)))[1], rel=1e-5)
