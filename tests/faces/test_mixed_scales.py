"""SOLVED means the same in any units. The reference is PIQP on the same problems, well scaled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact_forms import every_form
from reference import piqp_optima, piqp_solve

import qpjax
from qpjax import faces
from qpjax.faces._verification import Answer

N, BATCH = 12, 32


def family(count, seed):
    """Its first four rows and its first equality do not hold x[0]. Rows 2 and 3 are opposite."""
    fixed, rng = np.random.default_rng(1), np.random.default_rng(seed)
    factor, A, A_eq = (fixed.normal(size=shape) for shape in ((N, 2 * N), (8, N), (2, N)))
    A[:4, 0] = A_eq[0, 0] = 0
    A[3] = -A[2]
    c = 2 * fixed.normal(size=N) + rng.normal(size=(count, N))
    b, b_eq = 0.5 + rng.random((count, 8)), 0.1 * rng.normal(size=(count, 2))
    b[:, :2] += 50
    lb, ub = -0.5 - rng.random((count, N)), 0.5 + rng.random((count, N))
    return qpjax.QP(factor @ factor.T / N, c, A, b, A_eq=A_eq, b_eq=b_eq, lb=lb, ub=ub)


def in_units(qp, unit):
    """The same problems, with x[0] multiplied by `unit`. Also the factor of each variable."""
    u, qp = np.r_[unit, np.ones(N - 1)], jax.device_get(qp)
    columns = {name: getattr(qp, name) / u for name in ("c", "A", "A_eq")}
    return qp.replace(Q=qp.Q / np.outer(u, u), lb=qp.lb * u, ub=qp.ub * u, **columns), u


@pytest.fixture(scope="module", params=[1.0, 1e9])
def model(request):
    train = in_units(family(60, seed=10), request.param)[0]
    return qpjax.fit(train, method="face", progress=False)


@pytest.mark.parametrize("unit", [1e9, 1e-9])
def test_one_variable_in_other_units_excuses_no_gap(model, unit):
    test = family(BATCH, seed=11)
    scaled, u = in_units(test, unit)
    found, optima = jax.device_get(model.solve(scaled)), piqp_optima(test)
    assert found.solved.any()
    assert np.asarray(test.violation(found.x / u))[found.solved].max() <= 1e-6
    np.testing.assert_allclose(found.value[found.solved], optima[found.solved], rtol=1e-6)
    assert np.all((found.gap_bound <= 1e-6 * np.abs(optima))[found.solved])
    assert np.all((found.value - optima <= found.gap_bound + 1e-9)[found.solved])


@pytest.mark.parametrize("fitted_unit", [1.0, 1e9])
def test_no_sparse_stage_excuses_a_gap_either(fitted_unit, monkeypatch):
    monkeypatch.setattr(faces.sizing, "MOST_CANDIDATES", 0)
    test = family(BATCH, seed=11)
    (scaled, u), optima = in_units(test, 1e9), piqp_optima(test)
    for model in every_form(in_units(family(60, seed=10), fitted_unit)[0]):
        found = jax.device_get(model.solve(scaled))
        assert found.solved.all()
        assert test.violation(found.x / u).max() <= 1e-6
        np.testing.assert_allclose(found.value, optima, rtol=1e-6)
        assert np.all(found.value - optima <= found.gap_bound + 1e-9)


def test_one_huge_variable_excuses_no_row_that_cannot_hold(model):
    test = family(BATCH, seed=11)
    crossed = test.replace(b=test.b.at[:, 3].set(-test.b[:, 2] - 1e-3))
    assert not model.solve(in_units(crossed, 1e9)[0]).solved.any()


def verdict(qp, x, z=(), y=()):
    """Of the verifier alone, at its most lenient: on a full solver's answer."""
    verifier = faces.on_device(faces.Structure.of(qp).verifier)
    answer = Answer(*(jnp.asarray(v, float) for v in (x, z, y)))
    return jax.jit(lambda qp: verifier(qp, answer, jnp.int32(0), 1e-6, iterative=True))(qp)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("row", [2, 5])
def test_a_row_is_judged_by_its_own_terms(unit, row):
    """The objective is constant, so every feasible point is optimal. Row 7 is in other units."""
    test = family(1, seed=11)[0]
    x, test = piqp_solve(test)[0], test.replace(Q=0 * test.Q, c=0 * test.c)
    for excess, holds in ((1e-12, True), (1e-5, False)):
        b = test.b.at[row].set(test.A[row] @ x - excess).at[0].set(1e15)
        scaled, u = in_units(test.replace(A=test.A.at[7].mul(1e8), b=b.at[7].mul(1e8)), unit)
        assert verdict(scaled, x * u, np.zeros(8), np.zeros(2)).solved == holds


def test_a_variable_that_is_huge_in_any_units_excuses_no_other():
    qp = qpjax.QP(np.eye(2), [-1e9, -2.0], [[0.0, 1.0]], [1.0])
    assert verdict(qp, [1e9, 1.0], [1.0]).solved
    assert not verdict(qp, [1e9, 1.001], [0.999]).solved


@pytest.mark.parametrize("far", [1e15, np.inf])
def test_a_slope_that_no_bound_stops_must_be_rounding_error(far):
    qp = qpjax.QP(None, [1.0, 1.0], A_eq=[[1.0, 1.0]], b_eq=[1.0], lb=[0, -far], ub=[1, far])
    found = verdict(qp, [0.5, 0.5], y=[-1 + 1e-15])
    assert found.solved
    assert found.gap_bound < 1e-9  # The equality stops it.
    assert not verdict(qp.replace(c=[1.0, 1.0001]), [1.0, 0.0], y=[-1.0]).solved


def test_a_solved_answer_has_a_small_bound_or_none():
    """Nothing but far bounds stops the two variables, which can trade places at no cost."""
    qp = qpjax.QP(None, [1.0, 1.0], [[-1.0, -1.0]], [-1.0], lb=-1e15, ub=1e15)
    found = verdict(qp, [0.5, 0.5], z=[1 + 1e-15])
    assert found.solved
    assert found.gap_bound == np.inf


def test_an_optimum_at_zero_is_solved_with_no_fallback(model):
    test = family(BATCH, seed=11)
    unit = np.asarray(model._engine.structure.first.ub).max() > 1e6
    still = in_units(test.replace(c=0 * test.c, b_eq=0 * test.b_eq), 1e9 if unit else 1.0)[0]
    found = model.solve(still)
    assert found.solved.all()
    assert not found.fell_back.any()
    np.testing.assert_allclose(found.value, 0, atol=1e-15)
