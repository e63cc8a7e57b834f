"""Sparse matrices that vary stay sparse on the way in. The reference is the same data, dense."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import qpjax
from qpjax import Sparse

N, ROWS = 40, 90


def instances(seeds):
    """In OSQP's form. Rows have one limit, two, or equal ones, and the last are bounds."""
    for scale, seed in enumerate(seeds, 1):
        rows = scale * sp.random_array((ROWS, N), density=0.05, rng=seed)
        yield {
            "P": sp.csc_array(scale * sp.eye_array(N) + 0.1 * sp.eye_array(N, k=seed + 1)),
            "q": np.full(N, scale),
            "A": sp.vstack([rows, sp.eye_array(N)], format="csc"),
            "l": np.repeat([0, -np.inf, -1, -2], [30, 30, 30, N]),
            "u": np.repeat([0, 1, 1, 2], [30, 30, 30, N]),
        }


def in_lists(each):
    return {key: [one[key] for one in each] for key in each[0]}


def made_dense(lists):
    return lists | {key: np.array([m.toarray() for m in lists[key]]) for key in "PA"}


def assert_same(found, expected):
    assert all(isinstance(matrix, Sparse) for matrix in (found.Q, found.A, found.A_eq))
    assert repr(found) == repr(expected)
    for name, field in vars(expected).items():
        np.testing.assert_array_equal(getattr(found, name), field)


@pytest.mark.parametrize("seeds", [(0, 0), (0, 1)], ids=["one pattern", "merged"])
def test_lists_and_files(seeds, tmp_path):
    lists = in_lists(each := list(instances(seeds)))
    expected = qpjax.from_osqp(**made_dense(lists))
    assert_same(qp := qpjax.from_osqp(**lists), expected)
    for index, one in enumerate(each):
        scipy.io.savemat(tmp_path / f"{index}.mat", one)
    assert_same(qpjax.read(tmp_path), expected)
    for own, dense in ((qp, expected), (qp[0], expected[0])):
        again = qpjax.from_qpsolvers(own.Q, own.c, own.A, own.b, own.A_eq, own.b_eq, own.lb, own.ub)
        assert_same(again, dense)


def test_last_rows_are_bounds_only_if_they_are_so_in_every_instance():
    lists = in_lists(list(instances((0, 0))))
    lists["A"][1] = 2 * lists["A"][1]
    assert_same(qp := qpjax.from_osqp(**lists), qpjax.from_osqp(**made_dense(lists)))
    assert qp.lb is None


def test_a_matrix_that_repeats_is_shared_and_a_bad_entry_is_named():
    lists = in_lists([next(instances((0,)))] * 2)
    assert qpjax.from_osqp(**lists).A.ndim == 2
    lists["A"][1] = lists["A"][1] * np.nan
    with pytest.raises(ValueError, match=r"A\[1\] holds NaN at"):
        qpjax.from_osqp(**lists)


def test_cvxpy_s_parameters_become_stored_values():
    x, gains = cp.Variable(N), cp.Parameter(N - 1)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [x[1:] - cp.multiply(gains, x[:-1]) == 1])
    values = np.random.default_rng(0).normal(size=(2, N - 1))
    family = qpjax.from_cvxpy(problem, parameters={gains: values})
    expected = [np.eye(N)[1:] - row[:, None] * np.eye(N)[:-1] for row in values]
    np.testing.assert_array_equal(family.qp.A_eq, expected)
    assert family.at({gains: 0 * values[0]}).A_eq.pattern is family.qp.A_eq.pattern
    slopes = jax.grad(lambda row: family.at({gains: row}).A_eq.values.sum())(values[0])
    np.testing.assert_array_equal(slopes, -1)
