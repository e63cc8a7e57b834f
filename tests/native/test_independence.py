"""An instance's answer is the same to the last bit, whatever else the core is doing."""

import forms
import jax
import numpy as np
import pytest

import qpjax
from qpjax import Status

pytestmark = pytest.mark.sanitized
each_family = pytest.mark.parametrize("family", forms.FAMILIES)


@pytest.fixture(params=[1, 2, 4, 8])
def lanes(request, monkeypatch):
    monkeypatch.setenv("QPJAX_LANES", str(request.param))


def assert_identical(first, second):
    jax.tree.map(np.testing.assert_array_equal, first, second)


@each_family
@pytest.mark.usefixtures("lanes")
def test_of_the_order_and_the_size_of_the_batch(family):
    qp = family()
    whole, order = qpjax.solve(qp), np.random.default_rng(0).permutation(forms.COUNT)
    for chosen in (order, order[:9], order[:2], order[:1], 7):
        assert_identical(qpjax.solve(qp[chosen]), whole[chosen])


@each_family
@pytest.mark.usefixtures("lanes")
def test_of_neighbours_that_fail(family):
    qp = family()
    c, ub = np.array(qp.c), np.array(np.broadcast_to(qp.ub, qp.c.shape))
    c[0, 0], c[3, 1], c[8, 2], ub[9], ub[18, 0] = np.nan, np.inf, -np.inf, -50, np.nan
    c[12] *= 1e150
    solution = qpjax.solve(qp.replace(c=c, ub=ub))
    faults = np.asarray(solution.status)[[0, 3, 8, 18, 9]].tolist()
    assert faults == [*[Status.INVALID_DATA] * 4, Status.INFEASIBLE]
    rest = np.setdiff1d(np.arange(forms.COUNT), [0, 3, 8, 9, 12, 18])
    assert_identical(solution[rest], qpjax.solve(qp)[rest])


@pytest.mark.parametrize("family", [forms.dense, forms.low_rank, forms.sparse])
def test_of_a_neighbour_with_an_invalid_matrix(family):
    qp = family()
    spoilt = jax.tree.map(np.array, qp)
    matrix = jax.tree.leaves(spoilt.Q)[0]
    matrix[2], matrix[5] = np.nan, np.inf
    solution, rest = qpjax.solve(spoilt), np.setdiff1d(np.arange(forms.COUNT), [2, 5])
    assert np.asarray(solution.status)[[2, 5]].tolist() == [Status.INVALID_DATA] * 2
    assert_identical(solution[rest], qpjax.solve(qp)[rest])


@each_family
def test_of_the_number_of_threads(family, monkeypatch):
    qp, found = family(300), []
    for threads in (1, 2, 5):
        monkeypatch.setenv("QPJAX_THREADS", str(threads))
        found.append(qpjax.solve(qp))
    assert found[0].solved.all()
    assert_identical(found[1], found[0])
    assert_identical(found[2], found[0])
