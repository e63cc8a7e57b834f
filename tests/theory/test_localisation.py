import dataclasses

import numpy as np
import pytest
import scipy.linalg

import qpjax
from qpjax.theory import conic_caratheodory, localise


def assert_same_solution_on_the_basis(P, found, x):
    """Solves the KKT system of the equality-constrained QP in NumPy."""
    qp, P = found.qp, scipy.linalg.orth(P)
    k, size = P.shape[1], found.basis.size
    rows, limits = (np.asarray(qp.A_eq) @ P, qp.b_eq) if size else (np.zeros((0, k)), [])
    assert set(found.basis) <= set(found.active)
    assert size == 0 or np.linalg.matrix_rank(rows) == size
    K = np.block([[P.T @ np.asarray(qp.Q) @ P, rows.T], [rows, np.zeros((size, size))]])
    unknowns = np.linalg.solve(K, np.concatenate([-np.asarray(qp.c) @ P, limits]))
    np.testing.assert_allclose(P @ unknowns[:k], x, atol=1e-7)
    np.testing.assert_allclose(unknowns[k:], found.multipliers, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_caratheodory_keeps_the_sum_on_independent_rows(seed):
    rng = np.random.default_rng(seed)
    rank = rng.integers(1, 6)
    vectors = rng.integers(-2, 3, (30, rank)) @ rng.normal(size=(rank, 5))
    scales = 10 ** rng.uniform(-8, 8, 30)
    weights = rng.uniform(size=30) * (rng.uniform(size=30) < 0.8)
    reduced = conic_caratheodory(scales[:, None] * vectors, weights / scales) * scales
    np.testing.assert_allclose(reduced @ vectors, weights @ vectors, atol=1e-10)
    assert reduced.min() >= 0
    assert not reduced[weights == 0].any()
    assert np.linalg.matrix_rank(vectors[reduced > 0]) == np.count_nonzero(reduced)


@pytest.mark.parametrize(
    ("vectors", "weights"), [([[1.0]], [-1.0]), ([[np.nan]], [1.0]), ([1.0], [1.0])]
)
def test_caratheodory_refuses_what_is_no_conic_combination(vectors, weights):
    with pytest.raises(ValueError, match="vectors"):
        conic_caratheodory(vectors, weights)


@pytest.mark.parametrize("kind", ["vertex", "cone", "repeated", "lost_rank", "empty_rows"])
def test_the_basis_alone_gives_the_solution(draw, kind):
    P, qp = draw(kind)
    # Unlike the active set, this method spreads the duals over all the rows that are active.
    solution, removed = qpjax.solve_projected(P, qp, solver="interior_point"), 0
    for index in range(7, len(P), 8):
        found = localise(P[index], qp[index], solution[index])
        assert_same_solution_on_the_basis(P[index], found, solution.x[index])
        assert (found.multipliers > 0).all()
        assert kind not in ("vertex", "cone") or found.active.tolist() == list(range(8))
        removed += found.active.size - found.basis.size
    assert removed > 0 or kind == "lost_rank"


def test_equalities_keep_the_sign_of_their_duals():
    x, duals = np.array([1.0, -1.0]), np.array([-1.0, 1.0, -2.0])
    A_eq = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, -1.0]])
    qp = qpjax.QP(np.eye(2), -x - duals @ A_eq, A_eq=A_eq, b_eq=A_eq @ x)
    fields = dict.fromkeys(field.name for field in dataclasses.fields(qpjax.Solution))
    solution = qpjax.Solution(**fields | {"x": x, "dual_eq": duals, "status": 0})
    found = localise(np.eye(2), qp, solution)
    assert found.active.tolist() == [0, 1, 2]
    assert_same_solution_on_the_basis(np.eye(2), found, x)


def test_refusals(draw):
    P, qp = draw("definite")
    solution = qpjax.solve_projected(P, qp, solver="interior_point")
    with pytest.raises(ValueError, match="one instance"):
        localise(P, qp, solution)
    with pytest.raises(ValueError, match="no solution to localise"):
        localise(P[1], qp[1], dataclasses.replace(solution[1], status=qpjax.Status.INFEASIBLE))
    with pytest.raises(ValueError, match="another shape"):
        localise(P[0], qp[0].replace(lb=None), solution[0])


@pytest.mark.parametrize("solver", ["interior_point", "active_set"])
def test_an_optimum_of_zero_is_solved_though_it_gives_no_scale(draw, solver):
    solution = qpjax.solve_projected(*draw("cone"), solver=solver)
    assert solution.solved.all()
    np.testing.assert_allclose(solution.x, 0, atol=1e-6)
