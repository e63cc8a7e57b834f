"""Sparse problems that stay in JAX. The references are NumPy, PIQP and finite differences."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import piqp
import pytest
import scipy.sparse
from reference import piqp_optima

import qpjax
from qpjax import Status
from qpjax.problem import has_sparse
from qpjax.solvers import _batching, _ldl, suitably_stored

HOURS = 103


def sparse(matrix):
    matrix = scipy.sparse.coo_array(matrix)
    return qpjax.Sparse(matrix.data, matrix.row, matrix.col, matrix.shape)


def battery(hours, count):
    """A store with a limit on its ramps. Q is singular, and only its upper triangle is stored."""
    rng, eye = np.random.default_rng(0), scipy.sparse.eye_array(hours)
    change = eye - scipy.sparse.eye_array(hours, k=-1)
    wear = change.T @ change + eye
    Q = scipy.sparse.block_diag([scipy.sparse.triu(wear) + scipy.sparse.triu(wear, 1), 0 * eye])
    A_eq = sparse(scipy.sparse.hstack([-eye, change]))
    values = rng.uniform(0.97, 1, (count, len(A_eq.rows))) * np.asarray(A_eq.values)
    with pytest.warns(match="triang"):
        return qpjax.QP(
            sparse(Q),
            rng.normal(size=(count, 2 * hours)) * np.repeat([2, 0.1], hours),
            sparse(scipy.sparse.hstack([change, 0 * eye])),
            np.full((count, hours), 0.9),
            A_eq=qpjax.Sparse(values, A_eq.rows, A_eq.columns, A_eq.shape),
            b_eq=rng.uniform(0, 0.1, hours),
            lb=np.full((count, 2 * hours), -1.1),
            ub=np.full((count, 2 * hours), 1.3),
        )


def loss(qp):
    solution = qpjax.solve(qp, pure_jax=True)
    terms = jnp.sin(solution.x).sum(-1) + solution.value + (solution.dual_lb**2).sum(-1)
    return terms.sum(), solution


value_and_gradient = jax.jit(jax.value_and_grad(loss, has_aux=True))


def grid(side):
    path = scipy.sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.kronsum(path, path)


def arrow(size, dense):
    """A few full rows, as a factor model has."""
    rows = np.random.default_rng(0).normal(size=(dense, size))
    return scipy.sparse.block_array(
        [[scipy.sparse.eye_array(size), rows.T], [rows, -np.eye(dense)]]
    )


@pytest.mark.parametrize(
    "matrix", [scipy.sparse.eye_array(3), np.eye(30) + 1, grid(16), arrow(200, 12)]
)
def test_the_factorisation_solves_a_system(matrix):
    @jax.jit
    def solve(matrix, rhs):
        factor = _ldl.factorise(len(rhs), _ldl.Entries.of_symmetric_part(matrix))
        return _ldl.solve(factor, lambda part: jnp.linalg.solve(factor.tail, part), rhs)

    rhs = np.random.default_rng(0).normal(size=matrix.shape[0])
    np.testing.assert_allclose(matrix @ np.asarray(solve(sparse(matrix), rhs)), rhs, atol=1e-11)


def test_definiteness_ends_at_the_least_eigenvalue():
    least = np.linalg.eigvalsh(grid(16).toarray())[0]
    decide = jax.jit(jax.vmap(_ldl.is_positive_definite, (None, 0)))
    shifts = np.array([1e-9 - least, -1e-9 - least, -5])
    assert decide(sparse(grid(16)), shifts).tolist() == [True, False, False]


def test_answers_and_derivatives():
    qp, rng = battery(HOURS, 4), np.random.default_rng(1)
    (_, solution), gradient = value_and_gradient(qp)
    np.testing.assert_allclose(solution.value, piqp_optima(qp), rtol=1e-9)
    assert gradient.Q.pattern == qp.Q.pattern

    # Zeros stay, since the singular part of Q cannot move both ways.
    change = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape) * np.asarray(leaf), qp)
    ahead, behind = (
        value_and_gradient(jax.tree.map(lambda a, b, t=t: a + t * b, qp, change))[0][0]
        for t in (1e-6, -1e-6)
    )
    slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, change)))
    assert slope == pytest.approx(float(ahead - behind) / 2e-6, rel=1e-5)


def test_each_failure_has_its_status_and_leaves_the_rest_alone():
    qp = battery(HOURS, 4)
    b, c = np.array(qp.b), np.array(qp.c)
    b[0, 5], c[1, 0] = -5, np.nan
    (_, solution), gradient = value_and_gradient(qp.replace(b=b, c=c))
    assert solution.status.tolist() == [Status.INFEASIBLE, Status.INVALID_DATA, 0, 0]
    np.testing.assert_allclose(solution.value[2:], piqp_optima(qp[2:]), rtol=1e-9)
    assert not np.any(gradient.c[:2])

    def with_hessian(values):
        return jax.tree.unflatten(structure, [values, *rest])

    (values, *rest), structure = jax.tree.flatten(qp.replace(b=b + np.inf, lb=qp.lb - np.inf))
    flat = value_and_gradient(with_hessian(0 * values))[0][1]
    assert set(flat.status.tolist()) == {Status.UNBOUNDED}
    # The diagonal stays positive, so only a factorisation can tell.
    coupled = np.where(qp.Q.rows == qp.Q.columns, values, 2 * values)
    assert set(value_and_gradient(with_hessian(coupled))[0][1].status.tolist()) == {
        Status.NON_CONVEX
    }


def test_a_low_rank_hessian_and_a_dense_row_as_an_accelerator_runs_them(monkeypatch):
    monkeypatch.setattr(_batching, "on_platform", lambda args, _, *, cpu, default: default(*args))
    qp, factor = battery(HOURS, 2), np.random.default_rng(0).normal(size=(2 * HOURS, 3))
    qp = qp.replace(Q=qpjax.LowRank(factor, 0.1), A=np.ones((1, qp.n)), b=[-3.0])
    solution = qpjax.solve(qp, solver="interior_point")
    np.testing.assert_allclose(solution.value, piqp_optima(qp), rtol=1e-9)


@pytest.mark.usefixtures("float32")
def test_thousands_of_variables_in_float32():
    qp = battery(1500, 1)[0]
    solution = qpjax.solve(qp, pure_jax=True)
    assert solution.x.dtype == np.float32
    peer = piqp.SparseSolver()
    Q, A, A_eq = (matrix.to_scipy().tocsc() for matrix in (qp.Q, qp.A, qp.A_eq))
    c, b, b_eq, lb, ub = (np.array(v, float) for v in (qp.c, qp.b, qp.b_eq, qp.lb, qp.ub))
    peer.setup((Q + Q.T) / 2, c, A_eq, b_eq, A, None, b, lb, ub)
    assert peer.solve() == piqp.PIQP_SOLVED
    assert solution.value == pytest.approx(peer.result.info.primal_obj, rel=1e-4)


@pytest.mark.usefixtures("float32")
def test_lowers_for_accelerators_with_no_callback_and_no_dense_matrix():
    qp = battery(500, 2)
    text = value_and_gradient.trace(qp).lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert "callback" not in text
    shapes = set(re.findall(r"tensor<((?:\d+x)+)", text))
    assert max(np.prod(list(map(int, shape.split("x")[:-1]))) for shape in shapes) < 50 * qp.n


def test_small_and_full_problems_are_made_dense():
    assert has_sparse(suitably_stored(battery(HOURS, 1), "auto"))
    assert not has_sparse(suitably_stored(battery(HOURS, 1), "active_set"))
    assert not has_sparse(suitably_stored(battery(10, 1), "auto"))
    assert not has_sparse(suitably_stored(qpjax.QP(sparse(np.eye(300) + 1), np.ones(300)), "auto"))
