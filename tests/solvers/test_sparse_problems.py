"""Sparse problems, stored dense or not. The references are PIQP and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from reference import piqp_optima

import qpjax
from qpjax import Status
from qpjax.problem import dense_if_small, from_scipy, on_pattern

HOURS = 45


@pytest.fixture(scope="module")
def store():
    """A battery with a limit on its ramps. Its matrices are stored dense."""
    rng, eye = np.random.default_rng(0), scipy.sparse.eye_array(HOURS)
    change = eye - scipy.sparse.eye_array(HOURS, k=-1)
    qp = qpjax.QP(
        scipy.sparse.diags_array(np.repeat([1.0, 0.1], HOURS)),
        rng.normal(size=(3, 2 * HOURS)),
        scipy.sparse.hstack([change, 0 * eye]),
        np.full(HOURS, 0.9),
        A_eq=scipy.sparse.hstack([-eye, change]),
        b_eq=rng.uniform(0, 0.1, (3, HOURS)),
        lb=-1.1,
        ub=1.3,
    )
    return dense_if_small(qp)


def loss(qp, **options):
    solution = qpjax.solve(qp, **options)
    return jnp.sum(jnp.sin(solution.x)) + solution.value.sum() + jnp.sum(solution.dual_lb**2)


def test_the_caller_may_refuse_the_core(store):
    def program(**options):
        return jax.jit(lambda c: loss(store.replace(c=c), **options)).lower(store.c).as_text()

    assert isinstance(store.A_eq, jax.Array)
    assert "qpjax_core" in program()
    pure = program(pure_jax=True, solver="active_set")
    assert "qpjax_core" not in pure
    assert "callback" not in pure
    np.testing.assert_allclose(qpjax.solve(store).value, piqp_optima(store), rtol=1e-9)


def test_what_is_remembered_of_a_matrix_ends_when_it_changes(store):
    own = jax.tree.map(np.array, store)
    qpjax.solve(own)
    own.Q[:] *= 3
    np.testing.assert_allclose(qpjax.solve(own).value, piqp_optima(own), rtol=1e-9)
    own.Q[0, 0] = -1
    assert set(qpjax.solve(own).status.tolist()) == {Status.NON_CONVEX}


def test_rows_come_and_go_and_faults_stay_apart(store):
    b = np.full((3, HOURS), 0.9)
    b[0], b[2, 0] = np.inf, -5
    solution = qpjax.solve(store.replace(b=b))
    assert solution.status.tolist() == [Status.SOLVED, Status.SOLVED, Status.INFEASIBLE]
    expected = piqp_optima(store.replace(A=None, b=None))[0], piqp_optima(store)[1]
    np.testing.assert_allclose(solution.value[:2], expected, rtol=1e-9)


@pytest.mark.parametrize("solver", ["auto", "interior_point"])
def test_tol_sets_the_accuracy(store, solver):
    rough, optima = qpjax.solve(store, tol=1e-2, solver=solver), piqp_optima(store)
    np.testing.assert_allclose(rough.value, optima, rtol=1e-2)
    if solver == "auto":  # The core ends on a face, which is exact whatever the tolerance.
        assert rough.iterations.sum() <= qpjax.solve(store).iterations.sum()
    else:
        assert abs(rough.value / optima - 1).max() > 1e-9
    with pytest.raises(ValueError, match="tol must be"):
        qpjax.solve(store, tol=0)


@pytest.mark.parametrize("kept_sparse", [False, True])
def test_derivatives_in_the_vectors_and_the_stored_entries(store, kept_sparse):
    names, rng = ("Q", "A", "A_eq"), np.random.default_rng(1)
    sparse = {k: from_scipy(k, [scipy.sparse.csr_array(getattr(store, k))])[0] for k in names}
    start = {k: v for k, v in vars(store).items() if v is not None}
    start = {k: sparse[k].values if k in names else v for k, v in start.items()}
    change = {k: rng.normal(size=v.shape) for k, v in start.items()}

    def of(fields):
        if not kept_sparse:  # The matrices stay visible, so that their sparsity is found.
            return loss(store.replace(**{k: v for k, v in fields.items() if k not in names}))
        matrices = {k: on_pattern(fields[k], sparse[k].pattern) for k in names}
        return loss(qpjax.QP(**fields | matrices))

    ahead, behind = (of({k: v + s * change[k] for k, v in start.items()}) for s in (1e-5, -1e-5))
    backward = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, jax.grad(of)(start), change)))
    assert float(backward) == pytest.approx(float(ahead - behind) / 2e-5, rel=1e-4)
    if kept_sparse:
        assert float(jax.jvp(of, (start,), (change,))[1]) == pytest.approx(
            float(backward), rel=1e-9
        )
