"""`Sparse`, and sparse input to `QP`. The references are SciPy and dense NumPy arrays."""

import copy
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

from qpjax import QP, Sparse
from qpjax.problem import (
    dense_if_small,
    in_form_of,
    is_convex,
    named_leaves,
    rescaled,
    shifted,
    symmetric,
    symmetric_times,
)

M, N = 30, 40
ROWS, COLUMNS = [2, 0, 2, 1, 0], [1, 3, 1, 1, 0]  # The first place comes twice.


def random(seed, shape=(M, N), density=0.1, format="csr"):
    return sp.random_array(shape, density=density, format=format, rng=seed)


def with_rows(A):
    return QP(None, np.ones(N), A, np.ones(M))


def test_duplicates_are_summed_and_the_order_is_kept():
    values = np.arange(10.0).reshape(2, 5)
    A = Sparse(values, ROWS, COLUMNS, (3, 4))
    assert (A.rows.tolist(), A.columns.tolist()) == ([2, 0, 1, 0], [1, 3, 1, 0])
    assert (A.shape, A.pattern.shape, A.rows.dtype) == ((2, 3, 4), (3, 4), np.int32)
    expected = [sp.coo_array((row, (ROWS, COLUMNS)), (3, 4)).toarray() for row in values]
    np.testing.assert_array_equal(A.toarray(), expected)
    slopes = jax.grad(lambda v: (Sparse(v, ROWS, COLUMNS, (3, 4)).values ** 2).sum())(values[0])
    assert slopes.tolist() == [4, 2, 4, 6, 8]


def test_one_pattern_serves_both_precisions():
    kept = []
    for x64, dtype in ((False, np.float32), (True, np.float64)):
        with jax.enable_x64(x64):
            kept.append(jax.jit(lambda values: Sparse(values, ROWS, COLUMNS, (3, 7))))
            A = kept[-1](np.ones(5))
            assert (A.dtype, A.todense().dtype, A.values.tolist()) == (dtype, dtype, [2, 1, 1, 1])


def test_the_pattern_is_static_and_nothing_can_change():
    values, rows = np.ones(5), np.array(ROWS)
    A = Sparse(values, rows, COLUMNS, (3, 4))
    values[:], rows[:] = 7, 0
    again = Sparse(A.values, A.rows.astype(np.uint8), jnp.asarray(A.columns), [3, 4])
    assert again.pattern is A.pattern is copy.deepcopy(A).pattern
    assert A.values.tolist() == [2, 1, 1, 1]
    assert Sparse(A.values, A.rows, A.columns, (3, 5)).pattern != A.pattern
    assert not A.rows.flags.writeable
    assert list(named_leaves(QP(None, np.ones(4), A, np.ones(3)))) == ["c", "A.values", "b"]
    with pytest.raises(AttributeError, match="cannot be changed"):
        A.values = values
    gradient = jax.jit(jax.grad(lambda A: (A @ jnp.arange(4.0)).sum()))(A)
    assert gradient.pattern is A.pattern
    np.testing.assert_array_equal(gradient.values, A.columns)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"rows": [0, 3]}, ValueError, r"rows\[1\] = 3 is out of range"),
        ({"rows": [0, 2**32]}, ValueError, "out of range"),
        ({"columns": [-1, 0]}, ValueError, r"columns\[0\] = -1 is out of range"),
        ({"rows": [0.0, 1.0]}, TypeError, "rows must hold integers"),
        ({"rows": [[0, 1]]}, ValueError, "must be a vector"),
        ({"columns": [0]}, ValueError, "rows has 2 entries, but columns has 1"),
        ({"values": [1.0]}, ValueError, "values has shape"),
        ({"values": np.ones((1, 1, 2))}, ValueError, "values has shape"),
        ({"values": [1j, 1]}, TypeError, "real numbers"),
        ({"shape": 3}, ValueError, "shape must be"),
        ({"shape": (3, -4)}, ValueError, "shape must be"),
    ],
)
def test_mistakes_are_named(changes, error, message):
    with pytest.raises(error, match=message):
        Sparse(**{"values": [1, 2], "rows": [0, 1], "columns": [0, 1], "shape": (3, 4)} | changes)


def test_a_traced_pattern_and_a_shape_that_does_not_fit_are_refused():
    with pytest.raises(TypeError, match="rows is traced"):
        jax.jit(lambda rows: Sparse([1.0], rows, [0], (1, 1)))(jnp.array([0]))
    with pytest.raises(ValueError, match=r"A has shape \(30, 41\)"):
        with_rows(Sparse([], [], [], (M, N + 1)))
    with pytest.raises(ValueError, match="one shape"):
        with_rows([random(0), random(0, (M + 1, N))])


def test_scipy_input_stays_sparse_where_that_is_faster():
    assert isinstance(with_rows(random(0, density=0.25)).A, Sparse)
    assert isinstance(with_rows(random(0, density=0.3)).A, jax.Array)
    assert isinstance(with_rows([random(seed) for seed in range(9)]).A, jax.Array)
    assert isinstance(QP(sp.eye_array(31), np.ones(31)).Q, jax.Array)
    assert isinstance(QP(sp.eye_array(32), np.ones(32)).Q, Sparse)
    assert repr(with_rows(random(0))) == "QP(c=(40,), A=(30, 40), b=(30,))"


@pytest.mark.parametrize("format", ["csr", "csc", "coo", "lil"])
@pytest.mark.parametrize("seeds", [(0, 0, 0), (0, 1, 0)], ids=["one pattern", "merged"])
def test_each_way_to_make_a_batch(format, seeds):
    matrices = [(i + 1) * random(seed, format=format) for i, seed in enumerate(seeds)]
    dense, singles = np.array([m.toarray() for m in matrices]), list(map(with_rows, matrices))
    own = [qp.A for qp in singles]
    for qp in (
        with_rows(matrices),
        with_rows(own),
        with_rows([own[0], *matrices[1:]]),
        jax.jit(with_rows)(own),
        QP.stack(singles),
        singles[0].replace(A=matrices),
    ):
        assert len(qp.A.pattern) == np.count_nonzero(dense.any(axis=0))
        assert isinstance(qp.A.values, jax.Array)
        np.testing.assert_array_equal(qp.A, dense)
        np.testing.assert_array_equal(qp[1:][0].A, dense[1])
    np.testing.assert_array_equal(QP.stack([singles[0], with_rows(dense[1])]).A, dense[:2])
    assert QP.stack([singles[0], with_rows(matrices[0].tocoo().T.tocsr().T)]).A.shape == (M, N)
    if len(set(seeds)) == 1 and format != "lil":
        np.testing.assert_array_equal(with_rows(matrices).A.values, [m.data for m in matrices])


@pytest.mark.parametrize("batched", [False, True])
def test_it_stands_in_for_the_dense_array(batched):
    matrix, x, z = random(0), np.arange(N) / N, np.arange(M) / M
    A = with_rows([matrix, -2 * matrix] if batched else matrix).A
    dense = jnp.asarray(np.array([matrix.toarray(), -2 * matrix.toarray()])[... if batched else 0])
    for use in (
        lambda A: (A.shape, A.ndim, A.size, len(A)),
        lambda A: (A @ x, z @ A, jnp.asarray(z) @ A, A @ np.ones((N, 2)), np.ones((2, M)) @ A),
        lambda A: (A.T, A.mT, A.mT @ A, A[0], A[-1:], A[..., 3], list(A), A.diagonal()),
        lambda A: (-A, abs(A), 2 * A, A * A, A / 2, A**2, A**0, 1 - A, A + dense, dense - A),
        lambda A: (A == 0, dense != A, A > 0.5, np.ones(A.shape) * A, np.float64(2) * A),
        lambda A: (A.sum(axis=-1), A.max(), A.reshape(-1), A.astype(np.float32), A.at[0].set(1)),
        lambda A: (np.abs(A), np.sum(A), np.vstack([A, A]), np.count_nonzero(A), A.tolist()),
        lambda A: (jnp.asarray(A), jnp.linalg.norm(A), jnp.vstack([A, A]), jnp.abs(A)),
        jax.jit(lambda A: (A @ x, A.sum(), jnp.sin(A), A[0, 1])),
    ):
        for found, expected in zip(use(A), use(dense), strict=True):
            assert np.shape(found) == np.shape(expected)
            np.testing.assert_allclose(np.asarray(found, float), np.asarray(expected, float), 1e-12)
    with pytest.raises(TypeError, match="contracting"):
        A @ z


def test_a_huge_matrix_is_multiplied_but_never_made_dense():
    A, x = Sparse([2.0], [5], [7], (10**5, 10**5)), jnp.arange(1e5)
    assert ((A @ x)[5], (x @ A)[7]) == (14, 10)
    with pytest.raises(ValueError, match="25,000,000 entries"):
        np.asarray(A)


def test_a_shared_matrix_is_made_dense_once_and_then_let_go():
    first = weakref.ref(dense_if_small(with_rows(random(0))).A)
    assert dense_if_small(with_rows(random(0))).A is first() is not None
    own = weakref.ref(Sparse([1.0], [0], [0], (M, N)).todense())
    gc.collect()
    assert own() is None


def test_only_the_symmetric_part_of_q_counts():
    with pytest.warns(UserWarning, match="Q is triangular"):
        Q = QP(Sparse([1.0, 4, 3.8], [0, 1, 0], [0, 1, 1], (2, 2)), [0, 0]).Q
    QP(Sparse([1.0, 4, 0], Q.rows, Q.columns, Q.shape), [0, 0])  # A stored zero is no triangle.
    whole, x = np.array([[1, 1.9], [1.9, 4]]), jnp.array([2.0, -3])
    np.testing.assert_allclose(symmetric(Q), whole)
    np.testing.assert_allclose(symmetric_times(Q, x), whole @ x)
    np.testing.assert_allclose(shifted(Q, x), Q.toarray() + np.diag(x))
    np.testing.assert_allclose(rescaled(Q, x), Q.toarray() * np.outer(x, x))
    assert is_convex(Q, x)
    assert not is_convex(Sparse([1.0, 4, 4.2], Q.rows, Q.columns, Q.shape), x)


def test_a_matrix_takes_the_fitted_form_only_if_it_loses_nothing():
    matrix = random(0)
    fitted, fewer = with_rows(matrix), sp.triu(matrix, format="csc")
    for given in (fewer, fewer.toarray()):
        moved = in_form_of(with_rows(given), fitted).A
        assert moved.pattern is fitted.A.pattern
        np.testing.assert_array_equal(moved, fewer.toarray())
    for other in (with_rows(random(1)), with_rows(random(1).toarray())):
        assert in_form_of(other, fitted).A is other.A
    np.testing.assert_array_equal(in_form_of(fitted, dense_if_small(fitted)).A, matrix.toarray())


@pytest.mark.filterwarnings("ignore:Q is triangular")
@pytest.mark.parametrize("below", [0.0, 0.25])
def test_a_large_q_is_matched_by_its_symmetric_part(below):
    Q = sp.diags_array([below, 2, 1], offsets=[-1, 0, 1], shape=(2100, 2100))
    given, fitted = (QP(matrix, np.ones(2100)) for matrix in (Q, (Q + Q.T) / 2))
    moved = in_form_of(given, fitted).Q
    assert moved.pattern is fitted.Q.pattern
    np.testing.assert_array_equal(moved.values, fitted.Q.values)
    assert in_form_of(fitted, fitted) is fitted


@pytest.mark.parametrize("use", [jnp.linalg.norm, lambda row: row @ np.ones(3)])
def test_a_map_over_the_rows_is_refused(use):
    with pytest.raises(ValueError, match="runs over its stored entries"):
        jax.vmap(use)(Sparse([1.0, 2.0, 3.0], [0, 0, 1], [0, 2, 1], (2, 3)))
