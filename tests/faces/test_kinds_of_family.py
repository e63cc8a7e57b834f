"""Each kind of family, and each form of the exact method, against PIQP or a closed form."""

import dataclasses

import jax
import numpy as np
import scipy.sparse
from exact_forms import every_form
from reference import piqp_optima, random_fields

import qpjax
from qpjax import faces
from qpjax.learning.exact import _dictionary_trials, _selection
from qpjax.learning.exact._engine import ExactEngine
from qpjax.learning.exact._storage import restored, stored

COUNT, TESTS = 40, 8


def fitted(problems, **options):
    return qpjax.fit(problems[:-TESTS], progress=False, **options), problems[-TESTS:]


def assert_proven(solution, test, optima, *, rtol=1e-8):
    assert solution.solved.all()
    assert not solution.fell_back.any()
    assert test.violation(solution.x).max() <= 1e-8
    np.testing.assert_allclose(solution.value, optima, rtol=rtol)
    assert np.all(solution.value - optima <= solution.gap_bound + 1e-10)
    assert np.all(solution.gap_bound <= 1e-6 * np.abs(optima))


def reloaded(engine):
    return restored(*stored(engine))


def test_a_degenerate_lp_with_ties_and_a_redundant_equality():
    rng, ones, eye = np.random.default_rng(0), np.ones((1, 4)), np.eye(4)
    supply = rng.integers(1, 4, (COUNT, 4))
    problems = qpjax.QP(
        None,
        rng.integers(1, 4, (COUNT, 16)),
        A_eq=np.vstack([np.kron(eye, ones), np.kron(ones, eye)]),
        b_eq=np.hstack([supply, rng.permuted(supply, axis=1)]),
        lb=0,
        ub=3,
    )
    model, test = fitted(problems, method="face")
    assert_proven(model.solve(test), test, piqp_optima(test))


def test_matrices_that_vary():
    model, test = fitted(qpjax.QP(**random_fields(0, batch=(COUNT,))), method="face")
    assert_proven(model.solve(test), test, piqp_optima(test))
    assert len(model.update(test)._engine.past.data["A"]) == COUNT
    solution = model.solve(test.replace(Q=test.Q.at[0].add(-2 * np.eye(test.n))))
    assert solution.status.tolist() == [qpjax.Status.NON_CONVEX] + [0] * (TESTS - 1)


def test_in_jax_a_hessian_that_varies_proves_the_gap_of_free_variables():
    problems = qpjax.QP(**random_fields(0, batch=(COUNT,)) | {"lb": None, "ub": None})
    model, test = fitted(problems)
    assert_proven(model.solve(test, pure_jax=True), test, piqp_optima(test))


def chain(count, nodes):
    """Three plants feed the loads along a line. The flows have neither bounds nor costs."""
    rng, sites = np.random.default_rng(0), np.eye(nodes)[:, [0, nodes // 2, -1]]
    lines = scipy.sparse.eye_array(nodes, nodes - 1) - scipy.sparse.eye_array(
        nodes, nodes - 1, k=-1
    )
    loads, flows = (
        rng.uniform(0.5, 1, (count, 1)) * rng.uniform(0, 5 / nodes, (count, nodes)),
        nodes - 1,
    )
    fields = {"Q": qpjax.Diagonal(np.r_[np.ones(3), np.zeros(flows)]), "b_eq": loads}
    fields |= {
        "c": np.r_[1.0, 1.5, 2.0, np.zeros(flows)],
        "A_eq": scipy.sparse.hstack([sites, lines]),
    }
    bounds = np.r_[np.zeros(3), np.full(flows, -np.inf)], np.r_[np.ones(3), np.full(flows, np.inf)]
    total = loads.sum(axis=1, keepdims=True)
    merged = qpjax.QP(np.eye(3), [1.0, 1.5, 2.0], A_eq=np.ones((1, 3)), b_eq=total, lb=0, ub=1)
    return qpjax.QP(**fields, lb=bounds[0], ub=bounds[1]), merged


def test_thousands_of_sparse_equalities_with_free_variables_and_a_gradient():
    problems, merged = chain(COUNT, 2100)
    model, test = fitted(problems, method="face")
    assert_proven(reloaded(model._engine).solve(test, None), test, piqp_optima(merged[-TESTS:]))

    def output(b_eq):
        return model.solve(test[0].replace(b_eq=b_eq)).x[1]

    # One more unit of load, wherever it is, is shared equally by the plants within their limits.
    plants = np.asarray(model.solve(test).x[0, :3])
    free = (plants > 0) & (plants < 1)
    assert free[1]
    np.testing.assert_allclose(jax.grad(output)(test.b_eq[0]), 1 / free.sum(), rtol=1e-6)


def test_learned_splitting_steps_before_pivots_and_alone(monkeypatch):
    monkeypatch.setattr(_selection, "_MANY_UNKNOWNS", 2)
    monkeypatch.setattr(_dictionary_trials, "_STEP_COUNTS", (8,))
    rng, n = np.random.default_rng(0), 32
    factor = rng.normal(size=(n, n))
    problems = qpjax.QP(
        factor @ factor.T / n + 0.1 * np.eye(n), rng.normal(size=(COUNT, n)), lb=-1, ub=1
    )
    models, test = every_form(problems[:-TESTS], method="face"), problems[-TESTS:]
    model, optima = models[0], piqp_optima(test)
    engines = [reloaded(each._engine) for each in models]
    plain, before, alone = (engine.solve(test, None) for engine in engines)
    for solution in (plain, before, alone):
        assert_proven(solution, test, optima, rtol=1e-6)
    assert np.mean(before.iterations - 8) < 0.3 * np.mean(plain.iterations)
    assert int(engines[2].solve(test, 1e-2).iterations.sum()) < 0.8 * int(alone.iterations.sum())

    for engine, earlier in zip(engines[1:], (before, alone), strict=True):
        newer = dataclasses.replace(model, _engine=engine).update(problems[:-TESTS]).solve(test)
        assert_proven(newer, test, optima, rtol=1e-6)
        assert np.mean(newer.iterations) < 1.1 * np.mean(earlier.iterations)

    blueprint = engines[2].blueprints[0]
    planner = engines[2].planner
    natural = blueprint.natural_units(planner.dictionary(blueprint))
    untrained = blueprint.replace(step_sizes=faces.StepSizes.plain(natural))
    slower = ExactEngine(planner, (untrained,), ("PIQP",)).solve(test, None)
    assert alone.iterations.sum() < slower.iterations.sum()


def test_a_banded_family(monkeypatch):
    monkeypatch.setattr(_selection, "_SECONDS_PER_ENTRY", 1.0)
    rng, hours = np.random.default_rng(0), 12
    eye, change = np.eye(hours), np.eye(hours) - np.eye(hours, k=-1)
    ramps, upper = np.hstack([change, 0 * eye])[1:], np.full(2 * hours, 0.5)
    upper[-1] = 0  # The store ends empty.
    problems = qpjax.QP(
        np.diag(np.repeat([1.0, 0.0], hours)),
        np.hstack([rng.normal(size=(COUNT, hours)), np.zeros((COUNT, hours))]),
        np.vstack([ramps, -ramps]),
        np.full(2 * hours - 2, 0.4),
        A_eq=np.hstack([-eye, change]),
        b_eq=rng.uniform(0, 0.2, (COUNT, 1)) * eye[0],
        lb=np.repeat([-0.3, 0], hours),
        ub=upper,
    )
    test = problems[-TESTS:]
    for engine in (reloaded(each._engine) for each in every_form(problems[:-TESTS])):
        assert isinstance(engine.blueprints[0], faces.SparseBlueprint)
        assert_proven(engine.solve(test, None), test, piqp_optima(test), rtol=1e-6)
        spoilt = engine.solve(test.replace(b_eq=test.b_eq.at[0, 0].set(9.0)), None)
        assert spoilt.status.tolist() == [qpjax.Status.INFEASIBLE] + [0] * (TESTS - 1)
        np.testing.assert_array_equal(spoilt.x[1:], engine.solve(test, None).x[1:])


def test_past_the_limit_on_the_dictionary_a_sparse_stage_is_used(monkeypatch, tmp_path):
    monkeypatch.setattr(faces.sizing, "MOST_CANDIDATES", 2)
    c = np.random.default_rng(0).normal(size=(COUNT, 5))
    model, test = fitted(qpjax.QP(np.eye(5), c, lb=-1, ub=1), method="face")
    assert "its own factorisation" in str(model.report)
    model.update(test).save(tmp_path)
    solution = qpjax.load(tmp_path).solve(test)
    assert not solution.fell_back.any()
    assert solution.gap_bound.max() < 1e-7
    np.testing.assert_allclose(solution.x, np.clip(-c[-TESTS:], -1, 1), atol=1e-6)


def test_a_recorded_controller_log(public_data):
    problems = qpjax.read(public_data / "mpc" / "WHLIPBAL*.npz")
    model, test = fitted(problems, method="face")
    assert_proven(model.solve(test), test, piqp_optima(test))


def test_a_runaway_along_a_flat_direction_is_unbounded():
    costs = [[1, 1, -1, -1], [-1, 2, 3, 3], [1, 1, 1, 1.001], [1, 1, 1, 2]]  # Q ignores x2 - x3.
    Q, lb = qpjax.LowRank([[0.0], [0], [1], [1]]), [0, 0, -np.inf, -np.inf]
    problems = qpjax.QP(Q, costs, [[1.0, -1, 0, 0]], [1.0], lb=lb)
    solution = qpjax.fit(problems[:2], method="face", progress=False).solve(problems)
    np.testing.assert_allclose(solution.value, [-0.5, -5.5, -np.inf, -np.inf])
