"""The compiled solver against PIQP and closed forms, under the sanitizers."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from reference import piqp_optima, piqp_solve

import qpjax
from qpjax import Status, faces
from qpjax.export._folder import export_solver


def assert_optimal(found, batch, optima, *, rtol=1e-8):
    assert not found.status.any()
    assert batch.violation(found.x).max() <= 1e-8
    np.testing.assert_allclose(batch.objective(found.x), optima, rtol=rtol, atol=1e-9)
    np.testing.assert_allclose(found.value, optima, rtol=rtol, atol=1e-9)
    assert np.all(found.value - optima <= found.gap_bound + 1e-9)


def changed(batch, **entries):
    """With `field=(index, number)` written into those fields."""
    return batch.replace(**{k: getattr(batch, k).at[i].set(v) for k, (i, v) in entries.items()})


@pytest.fixture(scope="module")
def solve(model, sanitized, tmp_path_factory):
    model.export(folder := tmp_path_factory.mktemp("fitted"))
    return sanitized(folder)


@pytest.fixture
def untrained(sanitized, tmp_path):
    """The solver of a dictionary with no neighbours, which takes far less time than a fit."""

    def build(train, x=None, adjust=lambda blueprint: blueprint):
        train = jax.tree.map(np.asarray, train)
        x = np.array([piqp_solve(train[i])[0] for i in range(train.batch_size)]) if x is None else x
        seen = faces.Observations.of(faces.Structure.of(train), train, x)
        export_solver(seen.structure, adjust(faces.sizing.narrow(seen)), tmp_path, overwrite=True)
        return sanitized(tmp_path)

    return build


@pytest.mark.parametrize("spread", [1.0, 30.0])
def test_instances_like_and_unlike_those_in_training(solve, instances, spread):
    batch = instances(1, 40, spread)
    found = solve(batch)
    assert_optimal(found, batch, piqp_optima(batch))
    assert np.all(found.gap_bound <= 1e-8 * np.abs(found.value))
    assert np.all((batch.lb <= found.x) & (found.x <= batch.ub))


def test_a_training_instance_starts_on_its_own_face(solve, instances):
    assert not solve(instances(0, 40)).iterations.any()
    assert solve(instances(1, 40, 30.0)).iterations.mean() > 1


def test_limits_that_were_finite_in_training_may_be_infinite(solve, instances):
    limits = {"lb": (np.s_[:20], -np.inf), "ub": (np.s_[10:30], 1e20), "b": (np.s_[::2], np.inf)}
    batch = changed(instances(2, 40), **limits)
    assert_optimal(solve(batch), batch, piqp_optima(batch.replace(ub=np.minimum(batch.ub, 1e4))))


def test_invalid_data_spoils_only_its_own_instance(solve, instances):
    batch = instances(3, 40)
    fields = "c", "b", "b_eq", "lb", "ub"
    batch = changed(batch, **{name: ((i, -1), np.nan) for i, name in enumerate(fields)})
    batch = changed(batch, offset=(5, np.nan), c=((6, 0), np.inf), b_eq=((7, 0), -np.inf))
    found = solve(batch)
    assert found.status.tolist() == [Status.INVALID_DATA] * 8 + [0] * 32
    assert np.isnan(found.x[:8]).all()
    assert np.isnan(found.value[:8]).all()
    np.testing.assert_array_equal(found.x[8:], solve(instances(3, 40)).x[8:])


def test_infeasible_instances_are_those_that_highs_finds(solve, instances):
    batch = instances(4, 40)
    batch = batch.replace(b=batch.b - np.linspace(0.5, 2.5, 40)[:, None])
    batch = changed(batch, lb=((0, 2), 50.0), b=((1, 0), -np.inf), b_eq=((2, 0), 1e3))

    def is_infeasible(qp):
        rows = qp.A, np.maximum(qp.b, -1e9), qp.A_eq, qp.b_eq
        return scipy.optimize.linprog(0 * qp.c, *rows, np.c_[qp.lb, qp.ub]).status == 2

    host = jax.device_get(batch)
    expected, found = np.array([is_infeasible(host[i]) for i in range(40)]), solve(batch)
    assert 10 < expected.sum() < 35
    np.testing.assert_array_equal(found.status, expected * Status.INFEASIBLE)
    assert np.isnan(found.x[expected]).all()
    assert np.all(found.value[expected] == np.inf)


def test_numbers_that_overflow_end_with_no_false_proof(solve, instances):
    huge = np.geomspace(1e20, 1e308, 20)[:, None]
    batch = instances(5, 40)
    batch = changed(batch, c=(np.s_[:20], batch.c[:20] / 20 * huge), b_eq=(np.s_[20:], huge / 1e9))
    found = solve(batch)
    assert found.status[20:].all()
    assert np.all(batch.violation(found.x)[found.status == 0] <= 1e-8)


def test_a_degenerate_lp_with_ties_and_a_redundant_equality(untrained):
    rng, ones, eye = np.random.default_rng(0), np.ones((1, 4)), np.eye(4)
    supply = rng.integers(1, 4, (60, 4))
    problems = qpjax.QP(
        None,
        rng.integers(1, 4, (60, 16)),
        A_eq=np.vstack([np.kron(eye, ones), np.kron(ones, eye)]),
        b_eq=np.hstack([supply, rng.permuted(supply, axis=1)]),
        lb=0,
    )
    solve, test = untrained(problems[:20]), problems[20:]
    assert_optimal(solve(test), test, piqp_optima(test))
    unbalanced = solve(changed(test, b_eq=(np.s_[:, 0], 4)))
    assert np.all(unbalanced.status == Status.INFEASIBLE)


def test_unbounded_instances(untrained):
    """x0 may grow along with x1, and nothing sees x2 - x3."""
    Q = qpjax.LowRank(np.array([[0.0], [0], [1], [1]]), np.zeros(4))
    costs = np.array([[1, 1, -1, -1], [-1, 2, 3, 3], [-2, 1, 1, 1], [1, 1, 1, 1.001]])
    lb = [0, 0, -np.inf, -np.inf]
    problems = qpjax.QP(Q, costs, [[1.0, -1, 0, 0]], [1.0], lb=lb)
    found = untrained(problems[:2], np.array([[0, 0, 0.5, 0.5], [1, 0, -1.5, -1.5]]))(problems)
    assert found.status.tolist() == [0, 0, Status.UNBOUNDED, Status.UNBOUNDED]
    np.testing.assert_allclose(found.value, [-0.5, -5.5, -np.inf, -np.inf])


def test_one_huge_variable_excuses_no_other_row(untrained):
    """x0 is in units of 1e9, and the first two rows ask for `-b[1] ≤ x1 + x2 ≤ b[0]`."""
    rng, units = np.random.default_rng(0), np.array([1e9, 1, 1])
    A = np.array([[0.0, 1, 1], [0, -2, -2], [1, 1, 0]])
    c, b = rng.normal(size=(40, 3)) - [3, 0, 0], rng.uniform(0.5, 1, (40, 3))
    plain = qpjax.QP(np.eye(3), c, A, b)
    problems = qpjax.QP(np.diag(units**-2), c / units, A / units, b)
    solve = untrained(problems[:20], np.array([piqp_solve(qp)[0] for qp in plain[:20]]) * units)
    assert_optimal(solve(problems), problems, piqp_optima(plain))
    assert solve(changed(problems, b=(np.s_[:, 1], -2 * b[:, 0] - 1e-4))).status.all()


def test_one_variable_that_never_left_its_bound_in_training(untrained):
    costs = np.array([[1.0], [2], [-0.5], [-3]])
    problems = qpjax.QP(np.eye(1), costs, lb=0, ub=2)
    found = untrained(problems[:2])(problems)
    np.testing.assert_allclose(found.x, np.clip(-costs, 0, 2), atol=1e-6)


@pytest.mark.parametrize("past_the_limits", [False, True])
def test_a_controller_with_two_sided_rows_and_a_disturbance_never_seen(
    untrained, sanitized, monkeypatch, tmp_path, past_the_limits
):
    rng, steps = np.random.default_rng(0), 12
    eye, change = np.eye(steps), np.eye(steps) - np.eye(steps, k=-1)
    ramps, b_eq = np.hstack([change, 0 * eye])[1:], rng.normal(size=(40, 1)) * eye[0]
    b_eq[30:, 5] = 1
    limit = np.repeat([0.3, np.inf], steps)
    problems = qpjax.QP(
        scipy.sparse.eye_array(2 * steps),
        np.zeros(2 * steps),
        np.vstack([ramps, -ramps]),
        np.full(2 * steps - 2, 0.1),
        A_eq=np.hstack([-eye, change]),
        b_eq=b_eq,
        lb=-limit,
        ub=limit,
    )
    train, test = problems[:20], problems[20:]
    if past_the_limits:  # Then the fit chooses a sparse stage, and the export makes a dictionary.
        monkeypatch.setattr(faces.sizing, "MOST_ENTRIES", 1)
        model = qpjax.fit(train, progress=False)
        assert "its own factorisation" in str(model.report)
        model.export(tmp_path)
    solve = sanitized(tmp_path) if past_the_limits else untrained(train)
    assert_optimal(solve(test), test, piqp_optima(test))


def test_splitting_steps_before_pivots_and_alone(untrained):
    rng, n = np.random.default_rng(0), 30
    factor = rng.normal(size=(n, n))
    problems = qpjax.QP(factor @ factor.T / n + np.eye(n), rng.normal(size=(40, n)), lb=0, ub=1)
    test, sizes = problems[20:], faces.StepSizes.plain(jax.numpy.zeros(n))
    optima = piqp_optima(test)

    def with_steps(**settings):
        adjust = lambda blueprint: dataclasses.replace(blueprint, step_sizes=sizes, **settings)  # noqa: E731
        return untrained(problems[:20], adjust=adjust)(test)

    before = with_steps(most_steps=30)
    assert_optimal(before, test, optima)
    assert 30 <= before.iterations.mean() < 30.5
    alone = with_steps(most_steps=400, capacity=0, enough=1.0)
    assert_optimal(alone, test, optima, rtol=1e-6)
    # They stop early, so the proof of the gap is all that stands behind these answers.
    assert np.median(alone.gap_bound) > 1e-10
    assert np.all(alone.gap_bound <= 1e-6 * np.abs(optima))
    assert_optimal(with_steps(most_steps=1, capacity=0), test, optima)
