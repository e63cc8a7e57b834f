"""Each entry point takes a `Sparse`, and gives what it gives for the dense form or PIQP does."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from flax import nnx
from reference import piqp_optima, piqp_solve

import qpjax
from qpjax import QP, Sparse

COUNT, N, M = 12, 6, 3
A_PLACES = [2, 0, 1, 0, 2], [5, 0, 3, 1, 2]


@pytest.fixture(scope="module")
def forms():
    """Q is shared and unsymmetric, A varies, and A_eq is shared."""
    rng = np.random.default_rng(0)
    fields = {"c": rng.normal(size=(COUNT, N)), "b": np.full(M, 0.3), "b_eq": [0.0]}
    matrices = {
        "Q": Sparse(np.r_[np.ones(N), 0.6, -0.2], np.r_[:N, 0, 3], np.r_[:N, 1, 2], (N, N)),
        "A": Sparse(rng.uniform(1, 2, (COUNT, 5)), *A_PLACES, (M, N)),
        "A_eq": Sparse([1.0, -1.0], [0, 0], [4, 0], (1, N)),
    }
    dense = {name: matrix.toarray() for name, matrix in matrices.items()}
    return QP(**matrices, **fields, lb=-1, ub=1), QP(**dense, **fields, lb=-1, ub=1)


@pytest.mark.parametrize("method", ["pca", "shared", "mlp", "descent", "gnn"])
def test_a_subspace_model_takes_either_form(forms, method):
    sparse, dense = forms
    options = {} if method == "pca" else {"steps": 0, "batch_size": 4}
    solutions = [piqp_solve(qp)[0] for qp in dense]
    model = qpjax.fit(sparse, 2, method=method, solutions=solutions, progress=False, **options)
    found, expected = (model.solve(qp, certify=False) for qp in forms)
    assert found.solved.all()
    assert dense.violation(found.x).max() < 1e-8
    np.testing.assert_array_equal(found.x, expected.x)
    np.testing.assert_array_equal(*(model.subspace(qp[0])["P"] for qp in forms))
    if method == "gnn":
        np.testing.assert_allclose(*(model.module(qp[0]) for qp in forms))
        assert model.solve([sparse[0]], certify=False)[0].solved


def test_an_exact_model_takes_either_form(forms):
    sparse, dense = forms
    model, optima = qpjax.fit(sparse[:8], method="face", progress=False), piqp_optima(dense[8:])
    for solution in (model.solve(dense[8:]), model.update(sparse[8:]).solve(sparse[8:])):
        assert not solution.fell_back.any()
        np.testing.assert_allclose(solution.value, optima, rtol=1e-7)


def test_the_loss_has_the_dense_gradient_at_the_stored_entries(forms):
    P = np.random.default_rng(1).normal(size=(N, 4))
    found, expected = (jax.grad(qpjax.projected_loss, 1)(P, qp[0]) for qp in forms)
    for name in ("Q", "A", "A_eq"):
        own = getattr(found, name)
        dense = getattr(expected, name)[own.rows, own.columns]
        np.testing.assert_allclose(own.values, dense, atol=1e-12)
    assert np.any(found.Q.values)
    assert np.any(found.A_eq.values)


def test_the_standard_form_the_theory_and_a_network(forms):
    def results(qp):
        one, P = qp[0], np.eye(N)[:, 1:3]
        solution = qpjax.solve_projected(P, one)
        return (
            qpjax.to_standard_form(qp).qp,
            qpjax.matching_loss(P, one, np.zeros(N)),
            qpjax.theory.check_regularity(qp[:2]).radius,
            np.asarray(qpjax.theory.perturb(qp, gamma=0.5).Q),
            qpjax.theory.localise(P, one, solution).qp.A_eq,
            qpjax.models.MLP.for_family(qp, 2, hidden=(4,), rngs=nnx.Rngs(0))(one),
            qpjax.families.perturbed(2, qp=one, fields=["Q", "A", "A_eq"]),
        )

    for found, expected in zip(*(jax.tree.leaves(results(qp)) for qp in forms), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_large_matrix_is_perturbed_in_its_stored_entries():
    n = 2100
    qp = QP(sp.eye_array(n), np.ones(n), 2 * sp.eye_array(n), np.ones(n))
    family = qpjax.families.perturbed(3, qp=qp, fields=["Q", "A"], noise=0.01)
    assert family.Q.values.shape == family.A.values.shape == (3, n)
    assert np.std(family.A.values) == pytest.approx(0.02, rel=0.1)
    assert np.std(family.Q.values) == pytest.approx(0.02, rel=0.1)
