"""One fitted model, with every kind of constraint and vector varying. The reference is PIQP."""

import dataclasses
import json

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import piqp_optima, piqp_solve, stationarity

import qpjax
from qpjax import Status

N, BATCH = 8, 8


def family(count, seed, spread=1.0):
    """Its rows come in pairs, and its Q is singular."""
    fixed, rng = np.random.default_rng(0), np.random.default_rng(seed)
    factor, rows, A_eq = (fixed.normal(size=(size, N)) for size in (6, 5, 2))

    def around(centre, size):
        return centre + spread * 0.1 * rng.normal(size=(count, size))

    return qpjax.QP(
        factor.T @ factor,
        10 * around(0.3 * fixed.normal(size=N), N),
        np.vstack([rows, -rows]),
        np.abs(around(1.0, 10)) + 0.2,
        A_eq=A_eq,
        b_eq=around(0.0, 2) / spread,
        lb=-np.abs(around(0.6, N)) - 0.2,
        ub=np.abs(around(0.6, N)) + 0.2,
        offset=rng.normal(size=count),
    )


@pytest.fixture(scope="module")
def model():
    return qpjax.fit(family(60, seed=1), method="face", progress=False)


@pytest.fixture(scope="module")
def test():
    return family(BATCH, seed=2)


def assert_optimal(qp, solution, atol=1e-8):
    optima = piqp_optima(qp)
    assert solution.solved.all()
    np.testing.assert_allclose(solution.value, optima, rtol=atol, atol=atol)
    np.testing.assert_allclose(solution.value, qp.objective(solution.x), atol=1e-11)
    assert qp.violation(solution.x).max() <= atol
    assert np.all(solution.gap_bound >= solution.value - optima - 1e-10)
    assert solution.gap_bound.max() <= 100 * atol
    for index in range(qp.batch_size):
        np.testing.assert_allclose(stationarity(qp[index], solution[index]), 0, atol=10 * atol)
    assert min(z.min() for z in (solution.dual_ineq, solution.dual_lb, solution.dual_ub)) >= 0


def test_new_instances_are_solved_with_their_duals_and_no_fallback(model, test):
    solution = model.solve(test)
    assert_optimal(test, solution)
    assert not solution.fell_back.any()
    assert (solution.dual_ineq > 0.1).any()
    chex.assert_trees_all_equal(model.solve(test, tol=1e-6), solution)
    assert np.all(model.solve(test, tol=1e-2).iterations <= solution.iterations)


def test_one_instance_and_a_list(model, test):
    np.testing.assert_allclose(model.solve(test[3]).x, model.solve(test).x[3], atol=1e-10)
    np.testing.assert_allclose(model.solve(list(test))[3].x, model.solve(test).x[3], atol=1e-10)


def test_new_batch_sizes_compile_nothing_and_give_the_same_answers(model, compilations):
    many = jax.device_get(family(600, seed=3))
    whole = model.solve(many)
    assert whole.solved.all()
    ends = np.r_[:2, 255:257, 511:513, 598:600]
    np.testing.assert_allclose(np.asarray(whole.value)[ends], piqp_optima(many[ends]), rtol=1e-8)
    model.solve(many[0])
    compilations.clear()
    for size in (1, 2, 3, 7, 31, 32, 33, 100, 200, 256, 257, 300, 513):
        found = model.solve(many[-size:])
        np.testing.assert_allclose(found.x, whole[-size:].x, atol=1e-9)
    assert not compilations
    jax.jit(lambda x: x + 1)(0)
    assert compilations


def test_instances_unlike_the_training_set_need_no_fallback(model):
    strange = family(BATCH, seed=4, spread=20.0)
    solution = model.solve(strange)
    assert_optimal(strange, solution)
    assert not solution.fell_back.any()


def test_an_answer_does_not_depend_on_its_neighbours_in_the_batch(model, test):
    strange = family(BATCH, seed=4, spread=20.0)[np.zeros(BATCH, int)]
    log = strange.replace(c=strange.c * np.linspace(1, 1.001, BATCH)[:, None])
    solution = model.solve(log)
    assert_optimal(log, solution)
    assert solution.iterations.all()
    mixed = jax.tree.map(lambda own, other: own.at[:-1].set(other[:-1]), log, test)
    shared = {name: getattr(log, name) for name in ("Q", "A", "A_eq")}
    chex.assert_trees_all_equal(model.solve(mixed.replace(**shared))[-1], solution[-1])


@pytest.mark.parametrize("field", ["Q", "A", "A_eq"])
def test_a_changed_shared_matrix_is_still_right(model, test, field):
    model.solve(test)
    changed = test.replace(**{field: 1.001 * getattr(test, field)})
    assert_optimal(changed, model.solve(changed), atol=1e-7)


def test_matrices_that_differ_only_by_rounding_need_no_fallback(model, test):
    rebuilt = test.replace(Q=test.Q + 1e-15, A_eq=test.A_eq * (1 + 1e-15))
    solution = model.solve(rebuilt)
    assert_optimal(rebuilt, solution)
    assert not solution.fell_back.any()


def test_a_numpy_matrix_that_changes_in_place_is_noticed(model, test):
    own = jax.tree.map(np.array, test)
    assert not model.solve(own).fell_back.any()
    own.Q[:] *= 2
    assert_optimal(test.replace(Q=own.Q), model.solve(own), atol=1e-7)


@pytest.fixture(scope="module")
def faulty(test):
    b, c, lb, ub, b_eq = (np.array(v) for v in (test.b, test.c, test.lb, test.ub, test.b_eq))
    b_eq[0], c[1, 0], lb[2, 0], b[3, 0], b[4, 1] = 100.0, np.nan, 5.0, -np.inf, np.nan
    b[5], ub[5, :2] = np.inf, 1e20
    return test.replace(b=b, c=c, lb=lb, ub=ub, b_eq=b_eq)


def test_each_fault_gets_its_status_and_disturbs_no_other(model, test, faulty):
    solution = model.solve(faulty)
    names = [Status(code).name for code in solution.status.tolist()]
    infeasible, invalid = "INFEASIBLE", "INVALID_DATA"
    assert names == [infeasible, invalid, infeasible, infeasible, invalid, *["SOLVED"] * 3]
    assert np.isnan(solution.x[:5]).all()
    assert solution.value[0] == np.inf
    assert not solution.fell_back[5:].any()
    assert solution.retried.tolist() == [True] * 5 + [False] * 3
    assert model.solve(faulty[0]).status == Status.INFEASIBLE
    np.testing.assert_allclose(solution.x[6:], model.solve(test).x[6:], rtol=0, atol=1e-14)
    free = faulty[5].replace(A=None, b=None, ub=np.where(faulty.ub[5] > 9, np.inf, faulty.ub[5]))
    np.testing.assert_allclose(solution.value[5], piqp_solve(free)[1], rtol=1e-8)


def test_an_indefinite_hessian_and_an_unbounded_problem(model, test):
    assert set(model.solve(test.replace(Q=-test.Q)).status.tolist()) == {Status.NON_CONVEX}
    endless = {name: np.sign(getattr(test, name)) * np.inf for name in ("b", "lb", "ub")}
    open_ended = test.replace(Q=test.Q * 0, **endless)
    assert set(model.solve(open_ended).status.tolist()) == {Status.UNBOUNDED}


def test_jit_gives_the_same_answers_with_no_callback(model, test, faulty):
    traced = jax.jit(model.solve)
    assert "callback" not in traced.lower(test).as_text()
    for qp in (test, faulty, test.replace(Q=2 * test.Q)):
        expected, found = model.solve(qp), traced(qp)
        chex.assert_trees_all_equal(
            *((s.status, s.fell_back, s.retried) for s in (found, expected))
        )
        np.testing.assert_allclose(found.x, expected.x, atol=1e-9)


def test_derivatives_under_vmap_match_finite_differences(model, test):
    rng = np.random.default_rng(0)
    weights = rng.normal(size=N)
    direction = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), test)
    direction = direction.replace(Q=test.Q)  # Any other might leave it indefinite.

    def loss(qp):
        solution = jax.vmap(model.solve, (qp.batch_axes,))(qp)
        return jnp.sum(solution.x @ weights + solution.value)

    def independent(step):
        moved = jax.tree.map(lambda leaf, change: leaf + step * change, test, direction)
        return sum(x @ weights + value for x, value in map(piqp_solve, moved))

    products = jax.tree.map(jnp.vdot, jax.grad(loss)(test), direction)
    difference = (independent(1e-5) - independent(-1e-5)) / 2e-5
    assert sum(jax.tree.leaves(products)) == pytest.approx(difference, rel=1e-4)


def test_pure_jax_is_right_and_has_no_callback(model, test):
    text = jax.jit(lambda qp: model.solve(qp, pure_jax=True)).lower(test).as_text()
    assert "callback" not in text
    assert "qpjax_core" not in text
    changed = test.replace(A=1.001 * test.A)
    solution = model.solve(changed, pure_jax=True)
    assert solution.fell_back.all()
    assert_optimal(changed, solution, atol=1e-7)


def test_the_dictionary_in_jax_agrees_with_the_core_s(model, test):
    for qp in (test, family(BATCH, seed=4, spread=20.0)):
        found, expected = model.solve(qp, pure_jax=True), model.solve(qp)
        assert_optimal(qp, found)
        assert not found.fell_back.any()
        for name in ("x", "dual_ineq", "dual_eq", "dual_lb", "dual_ub"):
            np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-8)


def test_it_lowers_for_accelerators(model, test):
    solve = jax.jit(lambda qp: model.solve(qp, pure_jax=True))
    module = solve.trace(test)
    text = module.lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert "xla_cpu_small_call" not in text
    assert "lapack" not in text


def test_the_report(model):
    report = model.report
    assert report.speed_up == pytest.approx(report.speed.full_seconds / report.speed.seconds)
    assert "speed-up of" in str(report)
    assert "breaks even" in str(report)
    with pytest.raises(ValueError, match="fit with a k"):
        model.subspace(family(1, seed=0))


def test_saving_and_loading(model, test, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path.parent))
    dataclasses.replace(model, variable_names=tuple("abcdefgh")).save(f"~/{tmp_path.name}")
    loaded = qpjax.load(f"~/{tmp_path.name}")
    chex.assert_trees_all_close(loaded.solve(test), model.solve(test), atol=1e-10)
    assert (loaded.report, loaded.method, loaded.k) == (model.report, "face", model.k)
    assert loaded._engine.structure.varying_fields == ("c", "b", "b_eq", "lb", "ub", "offset")

    arrays = dict(np.load(tmp_path / "arrays.npz"))
    for name in ("stage0.candidates", "past.data.c"):
        np.savez(tmp_path / "arrays.npz", **arrays | {name: np.array([0, 999])})
        with pytest.raises(ValueError, match="damaged"):
            qpjax.load(tmp_path)
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 2


def test_export_writes_the_names_and_the_prefix(model, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    named = dataclasses.replace(model, variable_names=tuple(f"valve{i}" for i in range(N)))
    named.export("~/c", prefix="plant")
    assert "plant_solve" in (tmp_path / "c" / "solver.h").read_text()
    assert "valve7" in (tmp_path / "c" / "solver.c").read_text()
    with pytest.raises(FileExistsError):
        model.export("~/c")
    model.export("~/c", overwrite=True)
    assert "qpjax_solve" in (tmp_path / "c" / "solver.h").read_text()


def test_in_float32_it_is_right_to_that_precision(model, test):
    optima = piqp_optima(test)
    with jax.enable_x64(False):
        solution = model.solve(family(BATCH, seed=2))
    assert solution.x.dtype == np.float32
    assert not np.asarray(solution.fell_back).any()
    np.testing.assert_allclose(np.asarray(solution.value), optima, rtol=2e-5, atol=2e-5)
