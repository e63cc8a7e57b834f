"""The compiled solver against PIQP and closed forms."""

import dataclasses
import json
import re
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import scipy.optimize
from exact_forms import every_form
from reference import dense_hessian, piqp_optima

import qpjax
from qpjax import Status

STORED = Path(__file__).parents[1] / "released" / "stored" / "v2"


def assert_optimal(found, batch, optima, *, rtol=1e-8):
    assert not found.status.any()
    assert batch.violation(found.x).max() <= 1e-8
    np.testing.assert_allclose(batch.objective(found.x), optima, rtol=rtol, atol=1e-9)
    np.testing.assert_allclose(found.value, optima, rtol=rtol, atol=1e-9)
    assert np.all(found.value - optima <= found.gap_bound + 1e-9)


def changed(batch, **entries):
    """With `field=(index, number)` written into those fields."""
    return batch.replace(**{k: getattr(batch, k).at[i].set(v) for k, (i, v) in entries.items()})


def rows_of(found, index):
    return SimpleNamespace(**{name: part[index] for name, part in vars(found).items()})


def assert_primal_and_dual(found, batch):
    assert_optimal(found, batch, piqp_optima(batch), rtol=1e-6)
    for index, qp in enumerate(jax.device_get(batch)):
        one = rows_of(found, index)
        slope = dense_hessian(qp) @ one.x + qp.c - one.dual_lb + one.dual_ub
        for matrix, dual in ((qp.A, one.dual_ineq), (qp.A_eq, one.dual_eq)):
            slope += 0 if matrix is None else dual @ matrix
        np.testing.assert_allclose(slope, 0, atol=1e-4)
    assert all(np.all(dual >= 0) for dual in (found.dual_ineq, found.dual_lb, found.dual_ub))


@pytest.fixture(scope="module")
def compiled(model, exported):
    return exported(model, sanitized=True)


@pytest.fixture(scope="module")
def solve(compiled):
    return compiled.solve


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


def test_a_stream_gives_the_multipliers_and_goes_on_after_a_failure(compiled, instances):
    good = instances(6, 40, 3.0)
    found = compiled.stream(changed(good, c=((5, 0), np.nan), b_eq=((9, 0), 1e3)))
    assert found.status[[5, 9]].tolist() == [Status.INVALID_DATA, Status.INFEASIBLE]
    for part in ("x", "dual_lb", "dual_ub", "dual_ineq", "dual_eq"):
        assert np.isnan(getattr(found, part)[[5, 9]]).all()
    others = np.delete(np.arange(40), [5, 9])
    assert_primal_and_dual(rows_of(found, others), good[others])
    assert found.again[others].sum() < found.iterations[others].sum() / 4


def test_a_controller_whose_matrices_change(exported):
    models = every_form(controller(40, seed=0))
    model = next(m for m in models if m._engine.blueprints[0].strategy.rounds)
    compiled, test = exported(model, sanitized=True), controller(20, seed=1)
    found = compiled.stream(test)
    assert_primal_and_dual(found, densified(test))
    assert not found.fell_back.any()
    assert found.again.sum() < compiled.solve(test).iterations.sum()

    source = (compiled.folder / "solver.c").read_text()
    for axis in ("rows", "columns"):
        (places,) = re.findall(rf"qpjax_A_eq_{axis}\[\d+\] = {{(.*?)}}", source, re.DOTALL)
        assert list(map(int, places.split(","))) == getattr(test.A_eq, axis).tolist()

    bent = test.replace(Q=qpjax.Diagonal(test.Q.diagonal.at[3].multiply(-1)))
    assert compiled.solve(bent).status.tolist() == [0] * 3 + [Status.NON_CONVEX] + [0] * 16


def controller(count, seed):
    """A cart with a drifting drag. Its positions are followed by its forces."""
    rng, steps = np.random.default_rng(seed), 20
    now, ones = np.arange(steps), np.ones((count, steps))
    drag, gain = rng.uniform([0.85, 0.4], [1, 0.5], (count, 2)).T[:, :, None] * ones
    rows, columns = np.r_[now, now, now[1:]], np.r_[steps + now, now, now[:-1]]
    A_eq = qpjax.Sparse(np.c_[-gain, ones, -drag[:, 1:]], rows, columns, (steps, 2 * steps))
    return qpjax.QP(
        qpjax.Diagonal(np.c_[ones, gain]),
        np.repeat([-1.0, 0], steps),
        A_eq=A_eq,
        b_eq=rng.uniform(-1.5, -0.5, (count, 1)) * (now == 0),
        lb=np.repeat([-9, -0.6], steps),
        ub=np.repeat([0.9, 0.6], steps),
    )


def densified(batch):
    return batch.replace(A_eq=batch.A_eq.todense())


def test_a_dense_matrix_may_have_entries_where_training_had_none(exported):
    rng, n = np.random.default_rng(0), 20
    Q = qpjax.LowRank(rng.normal(size=(30, n, 2)), rng.uniform(1, 2, (30, n)))
    A = np.eye(n) * rng.uniform(1, 2, (30, 1, n))
    A[20:] += rng.normal(size=(10, n, n))
    problems = qpjax.QP(Q, rng.normal(size=n), A, np.full(n, 0.1))
    found = exported(qpjax.fit(problems[:20], progress=False)).stream(problems[20:])
    assert_primal_and_dual(found, problems[20:])


def test_unbounded_instances_are_left_to_the_fallback(exported):
    """x0 may grow along with x1, and nothing sees x2 - x3."""
    Q = qpjax.LowRank(np.array([[0.0], [0], [1], [1]]), np.zeros(4))
    costs = np.array([[1, 1, -1, -1], [-1, 2, 3, 3], [-2, 1, 1, 1], [1, 1, 1, 1.001]])
    problems = qpjax.QP(Q, costs, [[1.0, -1, 0, 0]], [1.0], lb=[0, 0, -np.inf, -np.inf])
    found = exported(qpjax.fit(problems[:2], progress=False)).stream(problems)
    assert found.status.tolist() == [0, 0, Status.UNBOUNDED, Status.UNBOUNDED]
    assert found.fell_back.tolist() == [0, 0, 1, 1]
    np.testing.assert_allclose(found.value, [-0.5, -5.5, -np.inf, -np.inf])


@pytest.mark.parametrize("kind", ["solver", "splitting_then_pivots"])
def test_a_stored_model_of_version_2(exported, kind):
    family = json.loads((STORED / "facts.json").read_text("utf-8"))[kind]["family"]
    with np.load(STORED / "instances" / f"{family}.npz") as fields:
        test = qpjax.QP(**fields)
    found = exported(qpjax.load(STORED / "models" / kind)).solve(test)
    assert_optimal(found, test, piqp_optima(test), rtol=1e-6)


def test_a_model_that_did_not_note_what_varies_takes_every_vector(exported):
    model = qpjax.load(STORED / "face")
    model._engine.structure = dataclasses.replace(model._engine.structure, varying_fields=())
    costs, prices = 1 + 0.7 * np.arange(12), np.linspace(1.6, 3.0, 6)
    x = np.clip(prices[:, None] - costs, 0, 0.9)
    loads = x.sum(axis=1, keepdims=True)
    test = qpjax.QP(np.eye(12), costs, A_eq=np.ones((1, 12)), b_eq=loads, lb=0, ub=0.9)
    np.testing.assert_allclose(exported(model).solve(test).x, x, atol=1e-7)
