"""Seeded families in each of the forms that the core takes. All are feasible and bounded."""

import numpy as np
import scipy.sparse
from reference import N, random_fields

import qpjax

COUNT = 19  # It fills no whole number of vectors.


def dense(count=COUNT):
    return qpjax.QP(**random_fields(0, batch=(count,)))


def shared(count=COUNT):
    """Only c varies."""
    costs = 4 * np.random.default_rng(0).normal(size=(count, N))
    return qpjax.QP(**random_fields(0) | {"c": costs})


def linear(count=COUNT):
    return dense(count).replace(Q=None)


def diagonal(count=COUNT):
    """Some variables have no curvature."""
    entries = np.random.default_rng(1).uniform(-0.5, 2, (count, N)).clip(min=0)
    return dense(count).replace(Q=qpjax.Diagonal(entries))


def low_rank(count=COUNT, n=40):
    """A portfolio with a factor model of its risk."""
    rng = np.random.default_rng(2)
    Q = qpjax.LowRank(rng.normal(size=(count, n, 3)), rng.uniform(0.1, 1, (count, n)))
    return qpjax.QP(Q, rng.normal(size=(count, n)), A_eq=np.ones(n), b_eq=[1.0], lb=0, ub=0.3)


def sparse(count=COUNT, hours=20):
    """A store with a limit on its ramps, in which every matrix varies."""
    rng, eye = np.random.default_rng(3), scipy.sparse.eye_array(hours)
    change = eye - scipy.sparse.eye_array(hours, k=-1)

    def varying(matrix, by_entry):
        matrix = scipy.sparse.coo_array(matrix)
        values = matrix.data * rng.uniform(0.9, 1, (count, matrix.nnz if by_entry else 1))
        return qpjax.Sparse(values, matrix.row, matrix.col, matrix.shape)

    return qpjax.QP(
        varying(scipy.sparse.block_diag([change.T @ change + eye, 0.1 * eye]), by_entry=False),
        2 * rng.normal(size=(count, 2 * hours)),
        varying(scipy.sparse.hstack([change, 0.01 * eye]), by_entry=True),
        np.full(hours, 0.9),
        A_eq=varying(scipy.sparse.hstack([-eye, change]), by_entry=True),
        b_eq=rng.uniform(0, 0.1, (count, hours)),
        lb=-1.1,
        ub=1.3,
    )


FAMILIES = [dense, shared, linear, diagonal, low_rank, sparse]
