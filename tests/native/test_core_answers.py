"""The core's answers, against PIQP, HiGHS and the solvers in JAX."""

import forms
import jax
import numpy as np
import pytest
import scipy.optimize
from reference import N, dense_hessian, piqp_optima, random_fields, stationarity

import qpjax
from qpjax import Status, native
from qpjax.problem import densely
from qpjax.solvers import accuracy_for

sanitized = pytest.mark.sanitized


def in_core(qp, start=None):
    """With no help from the host's solvers."""
    plans = native.untrained_plans(native.Form.of(qp), has_start=start is not None)
    return native.call_directly(plans, qp, accuracy_for(qp.c.dtype), start)


def plain(qp):
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), densely(qp))


@sanitized
@pytest.mark.parametrize("lanes", [1, 2, 4, 8])
@pytest.mark.parametrize("family", forms.FAMILIES)
def test_against_piqp_at_each_width(family, lanes, monkeypatch):
    monkeypatch.setenv("QPJAX_LANES", str(lanes))
    assert native._library.library().qpjax_lanes() <= lanes
    found, qp = in_core(family()), plain(family())
    assert not found.status.any()
    optima, solution = piqp_optima(qp), found.to_solution(found.status != 0)
    np.testing.assert_allclose(found.value, optima, rtol=1e-9, atol=1e-9)
    assert np.all(found.value - found.gap_bound <= optima + 1e-10 * (1 + abs(optima)))
    assert np.max(qp.violation(found.x)) <= 1e-9
    for index in range(forms.COUNT):
        assert np.abs(stationarity(qp[index], solution[index])).max() <= 1e-7
    for dual in (found.dual_ineq, found.dual_lb, found.dual_ub):
        assert dual is None or dual.min() >= 0


def test_linear_programs_against_highs():
    found = in_core(forms.linear())
    for qp, x in zip(plain(forms.linear()), found.x, strict=True):
        peer = scipy.optimize.linprog(qp.c, qp.A, qp.b, qp.A_eq, qp.b_eq, np.c_[qp.lb, qp.ub])
        np.testing.assert_allclose(x, peer.x, atol=1e-7)


@pytest.mark.parametrize("family", forms.FAMILIES)
def test_against_jax(family):
    qp = family()
    core, own = qpjax.solve(qp), qpjax.solve(qp, pure_jax=True)
    assert jax.tree.map(jax.typeof, vars(core)) == jax.tree.map(jax.typeof, vars(own))
    np.testing.assert_allclose(core.value, own.value, rtol=1e-8)
    for name in ("x", "dual_ineq", "dual_eq", "dual_lb", "dual_ub", "status", "gap_bound"):
        if getattr(own, name) is not None:
            np.testing.assert_allclose(getattr(core, name), getattr(own, name), atol=1e-5)


@sanitized
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("family", forms.FAMILIES)
def test_float32(family):
    found, qp = in_core(family()), plain(family())
    assert found.x.dtype == found.value.dtype == np.float32
    assert not found.status.any()
    np.testing.assert_allclose(found.value, piqp_optima(qp), rtol=2e-6, atol=2e-6)


@sanitized
@pytest.mark.parametrize("family", forms.FAMILIES)
def test_any_start_gives_the_same_optimum(family):
    qp = family()
    cold = qpjax.solve(qp)
    useless = jax.tree.map(lambda a: np.asarray(a) * np.nan if a.dtype == float else a, cold)
    for start in (cold, cold[0], cold[::-1], useless):
        np.testing.assert_allclose(in_core(qp, start).value, cold.value, rtol=1e-9)


@sanitized
@pytest.mark.parametrize("family", forms.FAMILIES)
def test_gamma(family):
    qp = plain(family(3))
    shifted = qp.replace(Q=np.stack([dense_hessian(one) + 0.3 * np.eye(qp.n) for one in qp]))
    found = qpjax.solve(family(3), gamma=0.3)
    np.testing.assert_allclose(found.value, piqp_optima(shifted), rtol=1e-9)


NO_LIMITS = {"b": np.full(14, np.inf), "lb": -np.inf, "ub": 1e20}
FAULTS = {
    "rows that contradict": ({"b": np.full(14, -100.0)}, Status.INFEASIBLE),
    "bounds that cross": ({"lb": 1, "ub": 0}, Status.INFEASIBLE),
    "equalities that contradict": ({"A_eq": np.ones((2, N)), "b_eq": [0, 1]}, Status.INFEASIBLE),
    "a ray of an LP": ({"Q": np.zeros((N, N)), **NO_LIMITS}, Status.UNBOUNDED),
    "a ray in the null space": ({"Q": np.ones((N, N)), **NO_LIMITS}, Status.UNBOUNDED),
    "negative curvature": ({"Q": np.eye(N) - 0.3}, Status.NON_CONVEX),
    "NaN": ({"b": np.full(14, np.nan)}, Status.INVALID_DATA),
    "infinity": ({"c": np.full(N, np.inf)}, Status.INVALID_DATA),
}


@sanitized
@pytest.mark.parametrize("fault", FAULTS)
def test_each_certificate(fault):
    changes, status = FAULTS[fault]
    sound, faulty = (qpjax.QP(**random_fields(0) | more) for more in ({}, changes))
    qp = qpjax.QP.stack([sound, faulty, sound])
    assert in_core(qp).status.tolist() == [Status.SOLVED, status, Status.SOLVED]
    solution = jax.device_get(qpjax.solve(faulty))
    value = {Status.INFEASIBLE: np.inf, Status.UNBOUNDED: -np.inf}.get(status, np.nan)
    np.testing.assert_equal((solution.status, solution.value), (status, value))
    assert np.isnan(np.r_[solution.x, solution.dual_ineq, solution.dual_eq]).all()


@sanitized
@pytest.mark.parametrize("family", [forms.dense, forms.sparse])
def test_the_iteration_limit(family):
    solution = qpjax.solve(family(), max_iterations=1)
    assert Status.ITERATION_LIMIT in solution.status.tolist()
    assert set(solution.status.tolist()) <= {Status.ITERATION_LIMIT, Status.SOLVED}


@sanitized
def test_the_smallest_problems():
    assert qpjax.solve(qpjax.QP([[4.0]], [-1.0])).x.tolist() == pytest.approx([0.25])
    assert qpjax.solve(qpjax.QP(None, [1.0], lb=2)).x.tolist() == pytest.approx([2])
    no_rows = qpjax.QP(np.eye(2), [-1.0, 0.0], np.zeros((0, 2)), np.zeros(0))
    assert qpjax.solve(no_rows).x.tolist() == pytest.approx([1, 0])
    assert qpjax.solve(forms.sparse()[:0]).x.shape == (0, 40)


def test_values_that_do_not_fit_their_pattern_never_reach_the_core():
    qp = forms.sparse()
    cut = jax.tree.map(lambda leaf: leaf[:, :5] if leaf is qp.A.values else leaf, qp)
    for solve in (qpjax.solve, jax.jit(qpjax.solve)):
        with pytest.raises(ValueError, match=r"A\.values has shape"):
            solve(cut)


@sanitized
@pytest.mark.parametrize("form", ["diagonal", "dense", "low rank"])
def test_certificates_beside_curvature_on_unbounded_variables(form):
    rng, count, n = np.random.default_rng(0), 60, 12

    def rows(m):
        kept = (rng.random((m, n)) < 0.25) | np.eye(m, n, dtype=bool)
        return rng.normal(size=(m, n)) * kept * (1 + 0.2 * rng.normal(size=(count, m, n)))

    A, A_eq, x = rows(8), rows(4), rng.uniform(-0.5, 0.5, (count, n, 1))
    b = (A @ x)[..., 0] + rng.random((count, 8)) - (rng.random((count, 1)) < 0.4)
    lb, ub = (np.where(rng.random((count, n)) < 0.6, side * np.inf, side) for side in (-1, 1))
    root = np.eye(n)[:, ::2] if form == "diagonal" else rng.normal(size=(n, 2))
    Q = qpjax.LowRank(root, np.zeros(n)) if form == "low rank" else root @ root.T
    c, b_eq = rng.normal(size=(count, n)), (A_eq @ x)[..., 0]

    def expected(i):
        limits = np.c_[lb[i], ub[i]]
        if scipy.optimize.linprog(0 * c[i], A[i], b[i], A_eq[i], b_eq[i], limits).status == 2:
            return Status.INFEASIBLE
        flat, cone = np.r_[A_eq[i], root.T], np.isinf(limits) * np.sign(limits)
        ray = scipy.optimize.linprog(c[i], A[i], 0 * b[i], flat, 0 * flat[:, 0], cone)
        return Status.UNBOUNDED if ray.fun < -1e-9 else Status.SOLVED

    statuses = list(map(expected, range(count)))
    assert len(set(statuses)) == 3
    found = in_core(qpjax.QP(Q, c, A, b, A_eq=A_eq, b_eq=b_eq, lb=lb, ub=ub))
    assert found.status.tolist() == statuses
