"""The face method's building blocks, each against NumPy or SciPy."""

import jax
import numpy as np
import pytest

import qpjax
from qpjax.faces._curvature import Curvature
from qpjax.faces._observations import gradients
from qpjax.problem._qp import amended


@pytest.mark.parametrize("n", [5, 37])
def test_definiteness_agrees_with_the_eigenvalues(n):
    rng = np.random.default_rng(n)
    matrices = rng.normal(size=(20, n, n))
    least = np.linalg.eigvalsh(matrices + matrices.mT)[:, 0] / 2
    margins = rng.choice([-1, 1], 20) * 10 ** rng.uniform(-8, 0, 20)
    Q = matrices + (margins - least)[:, None, None] * np.eye(n)
    convex = jax.vmap(lambda Q: Curvature.of_varying(qpjax.QP(Q, np.zeros(n)), 0.0).convex)
    np.testing.assert_array_equal(jax.jit(convex)(Q), margins > 0)


@pytest.mark.parametrize("count", [1, 3])
def test_gradients_for_each_form_of_a_hessian(count):
    rng, shared = np.random.default_rng(0), 0 if count == 1 else slice(None)
    factor, diagonal = rng.normal(size=(count, 4, 2)), rng.uniform(size=(count, 4))
    dense, skew = factor @ factor.mT + diagonal[:, :, None] * np.eye(4), np.eye(4, k=1)
    sparse = qpjax.Sparse(dense.reshape(count, 16)[shared], *np.divmod(np.arange(16), 4), (4, 4))
    c, x = rng.normal(size=(2, 3, 4))
    forms = dense[shared] + skew - skew.T, sparse, qpjax.LowRank(factor[shared], diagonal[shared])
    for Q in forms:
        found = gradients(jax.device_get(amended(qpjax.QP(None, c), Q=Q)), x)
        np.testing.assert_allclose(found, c + (dense @ x[:, :, None])[:, :, 0], atol=1e-12)


def test_a_large_matrix_is_copied_again_only_once_it_has_changed():
    A = np.ones((256, 256))
    first, again = (qpjax.QP(None, A[0], A, A[0]) for _ in range(2))
    A[-1, -1] = 2
    assert again.A is first.A
    assert np.asarray(first.A).max() == 1
    np.testing.assert_array_equal(qpjax.QP(None, A[0], A, A[0]).A, A)
