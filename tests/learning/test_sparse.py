"""Problems whose matrices stay sparse. The reference is a closed form."""

import jax
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import qpjax
from qpjax import Status

PAIRS = 2100
N = 2 * PAIRS


def paired(count, *, scales=None):
    """Each pair of variables sums to one, with the first at most 0.8."""
    rng = np.random.default_rng(0)
    c = 0.3 * rng.normal(size=(count, 2)) @ rng.normal(size=(2, N))
    firsts, sums = (
        scipy.sparse.kron(scipy.sparse.eye_array(PAIRS), [row]) for row in ([1, 0], [1, 1])
    )
    A = firsts if scales is None else [scale * firsts for scale in scales]
    b = 0.8 * np.ones(PAIRS) * (1 if scales is None else np.asarray(scales)[:, None])
    first = np.minimum((1 - c[:, ::2] + c[:, 1::2]) / 2, 0.8)
    qp = qpjax.QP(scipy.sparse.eye_array(N), c, A, b, A_eq=sums, b_eq=np.ones(PAIRS))
    return qp, np.stack([first, 1 - first], axis=-1).reshape(count, N)


def test_the_full_solver_and_its_statuses():
    qp, x = paired(3, scales=[1, 2, 3])
    assert max(leaf.size for leaf in jax.tree.leaves(qp)) <= 3 * N
    solution = qpjax.solve(qp.replace(b=qp.b.at[1, 0].set(-np.inf), c=qp.c.at[2, 0].set(np.nan)))
    assert solution.status.tolist() == [Status.SOLVED, Status.INFEASIBLE, Status.INVALID_DATA]
    one, answer = qp[0], solution[0]
    np.testing.assert_allclose(answer.x, x[0], atol=1e-5)
    np.testing.assert_allclose(
        answer.x + one.c + answer.dual_ineq @ one.A, -answer.dual_eq @ one.A_eq, atol=1e-7
    )


@pytest.mark.parametrize(("coupling", "status"), [(1.9, Status.SOLVED), (2.1, Status.NON_CONVEX)])
def test_convexity_without_a_dominant_diagonal(coupling, status):
    Q = scipy.sparse.kron(scipy.sparse.eye_array(PAIRS), [[1, coupling], [coupling, 4]])
    assert qpjax.solve(qpjax.QP(Q, np.ones(N), lb=-1, ub=1)).status == status


@pytest.mark.parametrize("scales", [None, np.linspace(1, 2, 14)], ids=["shared", "varying"])
def test_fit_bound_and_fallback(scales):
    qp, x = paired(14, scales=scales)
    model = qpjax.fit(qp[:12], 4, method="pca", solutions=x[:12])
    test, optima = qp[12:], qp[12:].objective(x[12:])
    solution = model.solve(test)
    assert test.violation(solution.x).max() <= 1e-9
    assert np.all(np.isfinite(solution.gap_bound) & (solution.gap_bound >= solution.value - optima))
    assert scales is not None or not solution.fell_back.any()
    exact = model.solve(test, tol=1e-7)
    assert exact.fell_back.all()
    np.testing.assert_allclose(exact.value, optima, rtol=1e-7)


def test_a_large_dense_problem_falls_back_to_the_core_unless_told_not_to():
    c = np.random.default_rng(0).normal(size=(6, 201))
    # A Q with a batch axis has no dictionary to finish with.
    problems = qpjax.QP(np.tile(np.eye(201), (6, 1, 1)), c, lb=-1, ub=1)
    model = qpjax.fit(problems[:4], 1, method="pca")
    solution = model.solve(problems[4:], tol=1e-7)
    assert solution.fell_back.all()
    np.testing.assert_allclose(solution.x, np.clip(-c[4:], -1, 1), atol=1e-5)
    for pure_jax in (False, True):
        solve = jax.jit(lambda qp, pure=pure_jax: model.solve(qp, pure_jax=pure))
        program = solve.lower(problems[4:]).as_text()
        assert ("qpjax_core" in program) != pure_jax
        assert "callback" not in program


def test_many_bounds_are_met_by_clipping():
    problems = qpjax.families.smoothing(22, n=8500, patterns=3, weight=0.0, noise=0.02)
    x = np.clip(-np.asarray(problems.c), -1, 1)
    model = qpjax.fit(problems[:18], 5, solutions=x[:18], steps=10, progress=False)
    test, optima = problems[18:], problems[18:].objective(x[18:])
    solution = model.solve(test)
    assert test.violation(solution.x).max() == 0
    assert not solution.fell_back.any()
    np.testing.assert_allclose(solution.value, test.objective(solution.x))
    np.testing.assert_allclose(solution.gap_bound, solution.value - optima, rtol=1e-6)
    np.testing.assert_allclose(solution.value, optima, rtol=0.02)


def test_files_stay_sparse_when_their_matrices_differ(tmp_path):
    identity = scipy.sparse.eye_array(N, format="csc")
    for index, Q in enumerate([identity, identity + 0.1 * scipy.sparse.eye_array(N, k=1)]):
        fields = {"P": Q, "q": -np.ones(N), "A": identity, "l": np.zeros(N), "u": np.full(N, 0.5)}
        scipy.io.savemat(tmp_path / f"{index}.mat", fields)
    qp = qpjax.read(tmp_path)
    assert max(leaf.size for leaf in jax.tree.leaves(qp)) <= 6 * N
    np.testing.assert_allclose(qpjax.solve(qp).value, -0.375 * N + np.array([0, 0.025 * (N - 1)]))
