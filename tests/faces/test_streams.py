"""A controller whose sparse matrices change at every step. The references are PIQP and HiGHS."""

import copy
import json
import pickle
import warnings
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from exact_forms import every_form
from reference import piqp_optima, piqp_solve, stationarity

import qpjax
from qpjax import Status, native
from qpjax.learning.exact import _fit
from qpjax.native import _library
from qpjax.problem import densely

STEPS, BATCH = 5, 11
N = 3 * STEPS
# Block pivots cycle on about four in ten of these, and then the next stage takes over.
MOST_RETRIED = {"interior point": 0, "active set": 0, "block pivots": 0.7}
FORMS = list(MOST_RETRIED)


def stream(count, seed, *, ceiling=9.0, top_speed=9.0):
    """A cart with a drifting drag brakes before a wall. Its speed and power limits are far off.

    The variables are the positions, the speeds and then the forces.
    """
    rng, eye, zero = np.random.default_rng(seed), np.eye(STEPS), np.zeros((STEPS, STEPS))
    drag, lead, gain = rng.uniform([0.85, 0.2, 0.4], [1, 0.4, 0.5], (count, 3)).T[:, :, None, None]
    before, zero = np.eye(STEPS, k=-1), zero + 0 * drag
    eye = eye + zero
    A_eq = np.block([[eye - before, -0.5 * eye, zero], [zero, eye - drag * before, -gain * eye]])
    A = np.block([[eye, lead * eye, zero], [zero, gain * eye, -eye]])
    b_eq = np.zeros((count, 2 * STEPS))
    b_eq[:, [0, STEPS]] = rng.uniform([-1.5, 0], [-0.5, 0.5], (count, 2))
    limits = np.repeat([np.inf, top_speed, 0.6], STEPS)

    def sparse(matrix):
        rows, columns = np.nonzero(matrix[0])
        return qpjax.Sparse(matrix[:, rows, columns], rows, columns, matrix.shape[1:])

    return qpjax.QP(
        qpjax.Diagonal(np.repeat([1.0, 0.1, 0.2], STEPS)),
        np.repeat([-1.0, 0, 0], STEPS),
        sparse(A),
        np.repeat([0.5, ceiling], STEPS),
        A_eq=sparse(A_eq),
        b_eq=b_eq,
        lb=-limits,
        ub=limits,
    )


def dense(qp):
    qp = jax.device_get(qp)
    matrices = {name: getattr(qp, name) for name in ("A", "A_eq")}
    return qp.replace(**{k: v.todense() for k, v in matrices.items() if hasattr(v, "todense")})


def assert_proven(solution, qp, *, fell_back=False):
    qp, solution = dense(qp), jax.device_get(solution)
    optima = piqp_optima(qp)
    assert solution.solved.all()
    assert np.all(solution.fell_back == fell_back)
    assert qp.violation(solution.x).max() <= 1e-8
    np.testing.assert_allclose(qp.objective(solution.x), solution.value, atol=1e-12)
    np.testing.assert_allclose(solution.value, optima, rtol=1e-6)
    assert np.all(solution.value - optima <= solution.gap_bound + 1e-10)
    assert np.all(solution.gap_bound <= 1e-6 * np.abs(optima))
    for index in range(qp.batch_size):
        np.testing.assert_allclose(stationarity(qp[index], solution[index]), 0, atol=1e-3)


def form_of(model):
    strategy = model._engine.blueprints[0].strategy
    return FORMS[1 if strategy.by_active_set else 2 if strategy.rounds else 0]


@pytest.fixture(scope="module")
def models():
    return {form_of(model): model for model in reversed(every_form(stream(60, seed=0)))}


@pytest.fixture(scope="module", params=FORMS)
def model(request, models):
    return models[request.param]


@pytest.fixture(scope="module")
def pivots(models):
    """Its stages are of the most kinds."""
    return models["block pivots"]


@pytest.fixture(scope="module")
def test():
    return stream(BATCH, seed=1)


@pytest.fixture(scope="module")
def faulty(test):
    """An infeasible instance, an invalid one, and one that needs a limit which was left out."""
    b, values = np.tile(test.b, (BATCH, 1)), np.array(test.A.values)
    b[0, 0], values[1, 0], b[2, STEPS:] = -5, np.nan, 0.3
    return test.replace(b=b, A=qpjax.Sparse(values, test.A.rows, test.A.columns, test.A.shape[1:]))


def test_each_form_proves_optima_in_its_first_stage(model, test):
    solution = model.solve(test)
    assert_proven(solution, test)
    assert solution.retried.mean() <= MOST_RETRIED[form_of(model)]
    assert (solution.dual_ineq > 0.01).any()
    assert (solution.dual_ub > 0.01).any()


@pytest.mark.parametrize("limit", ["ceiling", "top_speed"])
def test_a_limit_that_the_fit_left_out_is_still_met(model, test, limit):
    assert model._engine.blueprints[0].ignored[np.r_[STEPS : 2 * STEPS, -3 * STEPS : -10]].all()
    tight = stream(BATCH, seed=1, **{limit: 0.4})
    solution = model.solve(tight)
    assert_proven(solution, tight)
    binds = np.asarray(dense(tight).violation(model.solve(test).x)) > 1e-6
    assert binds.any()
    # The active set finds a variable's bounds for itself.
    if limit == "ceiling" or form_of(model) != "active set":
        assert np.asarray(solution.retried)[binds].all()


def test_infeasible_instances_are_those_that_highs_finds(model, test):
    walls = np.linspace(-1.5, 0.5, BATCH)[:, None]
    squeezed = test.replace(b=np.where(np.arange(2 * STEPS) < STEPS, walls, 9.0))
    codes = [
        scipy.optimize.linprog(0 * qp.c, qp.A, qp.b, qp.A_eq, qp.b_eq, np.c_[qp.lb, qp.ub]).status
        for qp in dense(squeezed)
    ]
    assert set(codes) == {0, 2}
    np.testing.assert_array_equal(model.solve(squeezed).status, np.equal(codes, 2))


def test_an_answer_does_not_depend_on_its_batch(model, test, faulty):
    whole, spoilt = model.solve(test), model.solve(faulty)
    assert spoilt.status[:3].tolist() == [Status.INFEASIBLE, Status.INVALID_DATA, Status.SOLVED]
    chex.assert_trees_all_equal(spoilt[3:], whole[3:])
    chex.assert_trees_all_equal(model.solve(test[::-1]), whole[::-1])
    chex.assert_trees_all_equal(model.solve(faulty[2]), spoilt[2])
    chex.assert_trees_all_equal(model.solve(test[5]), whole[5])


def test_jit_and_vmap_give_the_same_answers_with_no_callback(model, faulty):
    lowered = jax.jit(model.solve).lower(faulty)
    assert "callback" not in lowered.as_text()
    expected = model.solve(faulty)
    for found in (lowered.compile()(faulty), jax.vmap(model.solve, (faulty.batch_axes,))(faulty)):
        jax.tree.map(np.testing.assert_array_equal, found, expected)


def test_derivatives_match_finite_differences(pivots, test):
    rng = np.random.default_rng(0)
    weights = rng.normal(size=N)
    direction = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), test)

    def loss(qp):
        solution = pivots.solve(qp, tol=1e-10)
        return jnp.sum(solution.x @ weights + solution.value)

    def independent(step):
        moved = jax.tree.map(lambda leaf, change: leaf + step * change, test, direction)
        return sum(x @ weights + value for x, value in map(piqp_solve, dense(moved)))

    products = jax.tree.map(jnp.vdot, jax.jit(jax.grad(loss))(test), direction)
    difference = (independent(1e-5) - independent(-1e-5)) / 2e-5
    assert sum(jax.tree.leaves(products)) == pytest.approx(difference, rel=1e-4)


def test_pure_jax_agrees_with_the_core(pivots, test, faulty):
    found = pivots.solve(faulty, pure_jax=True)
    assert found.status.tolist() == pivots.solve(faulty).status.tolist()
    assert_proven(found[2:], faulty[2:])


def test_it_lowers_for_accelerators(pivots, test):
    text = jax.jit(pivots.solve).trace(test).lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert not [name for name in ("qpjax_core", "callback", "lapack") if name in text]


def test_in_float32_it_is_right_to_that_precision(model, test):
    optima = piqp_optima(dense(test))
    with jax.enable_x64(False):
        single = stream(BATCH, seed=1)
        solutions = jax.device_get([model.solve(single), jax.jit(model.solve)(single)])
    for solution in solutions:
        assert solution.x.dtype == np.float32
        assert not solution.fell_back.any()
        np.testing.assert_allclose(solution.value, optima, rtol=2e-5, atol=2e-6)


def test_another_pattern_or_a_dense_array_than_in_the_fit(model, test):
    A = np.array(dense(test).A)
    wider, narrower = A.copy(), A.copy()
    wider[:, 2, 2 * STEPS], narrower[:, 3, STEPS + 3] = 0.3, 0
    for matrix in (A, wider, narrower):
        rows, columns = np.nonzero(matrix[0])
        for given in (matrix, qpjax.Sparse(matrix[:, rows, columns], rows, columns, A.shape[1:])):
            assert_proven(model.solve(changed := test.replace(A=given)), changed)
    changed = dense(test).replace(A=wider)
    assert_proven(jax.jit(model.solve)(changed), changed)


def test_another_shared_matrix_falls_back(pivots, test):
    for Q in (qpjax.Diagonal(2 * test.Q.diagonal), np.eye(N) + 0.01):
        for solve in (pivots.solve, jax.jit(pivots.solve)):
            assert_proven(solve(changed := test.replace(Q=Q)), changed, fell_back=True)


def test_what_the_core_cannot_finish_goes_to_the_host(pivots, faulty, monkeypatch):
    def one_iteration(form, **_):
        yield native.sparse_plan(native.Layout(form), native.Strategy(most_iterations=1))

    changed = faulty.replace(Q=qpjax.Diagonal(2 * faulty.Q.diagonal))
    monkeypatch.setattr(native, "untrained_plans", one_iteration)
    found = pivots.solve(changed)
    assert found.status[:2].tolist() == [Status.INFEASIBLE, Status.INVALID_DATA]
    assert_proven(found[2:], changed[2:], fell_back=True)


def test_saving_loading_and_updating_compile_nothing(model, test, tmp_path, compilations):
    tight, later = stream(40, seed=2, ceiling=0.4), stream(BATCH, seed=3, ceiling=0.4)
    compilations.clear()
    model.save(tmp_path)
    loaded = qpjax.load(tmp_path)
    newer = loaded.update(tight[1:]).update(tight[0])
    again, before, after = loaded.solve(test), loaded.solve(later), newer.solve(later)
    assert not compilations
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 3
    chex.assert_trees_all_equal(again, model.solve(test))
    assert_proven(after, later)
    assert after.retried.mean() <= MOST_RETRIED[form_of(model)] < before.retried.mean()
    assert (form_of(newer), newer.report.instances) == (form_of(model), 100)


def test_a_stored_model_of_version_3_solves_and_learns_more(test):
    model = qpjax.load(Path(__file__).parent / "stored" / "v3" / "stream")
    assert (model.method, model.n, model.k, model.report.instances) == ("face", N, N, 24)
    assert_proven(model.solve(test), test)
    assert_proven(model.update(test).solve(test), test)


@pytest.mark.parametrize("varying", [True, False])
def test_without_the_core_a_fit_works_through_jax(varying, test, monkeypatch, tmp_path):
    train = stream(3 * BATCH, seed=0)
    monkeypatch.setattr(_fit, "_VALIDATION_BATCH", BATCH)  # So that one shape is compiled.
    if not varying:
        train, test = (qp.replace(A=test[0].A, A_eq=test[0].A_eq) for qp in (train, test))
    monkeypatch.setenv("QPJAX_CORE", str(tmp_path / "absent.so"))
    _library.library.cache_clear()
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = qpjax.fit(train, progress=False)
            solution = model.solve(test)
    finally:
        monkeypatch.undo()
        _library.library.cache_clear()
    assert ["C core is absent" in str(warning.message) for warning in caught] == [True]
    assert_proven(solution, test)
    assert_proven(model.solve(test), test)  # The same model, once the core is there.


@pytest.mark.parametrize("is_dense", [False, True])
def test_an_update_merges_patterns(is_dense):
    def family(seed, n=40):
        rng = np.random.default_rng(seed)
        rows = [rng.random((n, n)) * (rng.random((n, n)) < 0.02) for _ in range(8)]
        A = np.array(rows) if is_dense and seed else list(map(scipy.sparse.csr_array, rows))
        return qpjax.QP(np.eye(n), 3 * rng.normal(size=(8, n)), A, np.ones(n) / 4, lb=-1, ub=1)

    model = qpjax.fit(family(0), progress=False).update(family(1))
    for qp in (family(0), family(1)):
        solution = model.solve(qp)
        assert not solution.fell_back.any()
        np.testing.assert_allclose(solution.value, piqp_optima(densely(qp)), rtol=1e-6)


def test_a_model_can_be_sent_to_another_process(pivots, faulty):
    assert pickle.dumps(pivots)
    np.testing.assert_array_equal(copy.deepcopy(pivots).solve(faulty).x, pivots.solve(faulty).x)
