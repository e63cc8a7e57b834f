import functools
import itertools

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import M, N, dense_hessian, piqp_solve, random_fields, stationarity

import qpjax

K, BATCH = 3, 4


@pytest.fixture(scope="module")
def batch():
    """Instances for which zero is feasible, and for which several constraints bind."""
    fields = random_fields(0, batch=(BATCH,))
    b = np.random.default_rng(1).uniform(0.3, 1, (BATCH, M))
    return qpjax.QP(fields["Q"], 3 * fields["c"], fields["A"], b, lb=-0.2, ub=0.4)


@pytest.fixture(scope="module")
def P():
    return np.random.default_rng(2).normal(size=(N, K))


def daqp_solve(P, qp):
    """The projected minimiser and optimum."""
    G = np.vstack([qp.A @ P, -P, P])
    h = np.concatenate([qp.b, -qp.lb, qp.ub])
    H, c = P.T @ dense_hessian(qp) @ P, P.T @ np.asarray(qp.c)
    y, value, flag, _ = daqp.solve(H, c, G, h, np.full(h.size, -1e30), primal_tol=1e-12)
    assert flag == 1
    return P @ y, value


def finite_differences(function, P, step=1e-6):
    steps = step * np.eye(P.size).reshape(-1, *P.shape)
    slopes = [(function(P + change) - function(P - change)) / (2 * step) for change in steps]
    return np.reshape(slopes, P.shape)


def test_matches_an_independent_solver(P, batch):
    solution = qpjax.solve_projected(P, batch)
    for index in range(BATCH):
        x, value = daqp_solve(P, batch[index])
        np.testing.assert_allclose(solution.x[index], x, atol=1e-10)
        np.testing.assert_allclose(solution.value[index], value, rtol=1e-10)
    assert np.any(solution.dual_ineq > 0)
    assert np.any(solution.dual_lb > 0)


@pytest.mark.parametrize(
    "order", list(itertools.permutations(["jit", "vmap", "grad"])), ids="-".join
)
def test_gradient_under_every_order_of_transformations(P, batch, order):
    def grad(function):
        return jax.grad(lambda P, qp: function(P, qp).sum())

    def vmap(function):
        return jax.vmap(function, (None, batch.batch_axes))

    # Each order compiles afresh, so one of them is enough to cover the second solver.
    solver = "auto" if order == ("grad", "vmap", "jit") else "active_set"
    function = functools.partial(qpjax.projected_loss, solver=solver)
    for name in order:
        function = {"jit": jax.jit, "vmap": vmap, "grad": grad}[name](function)
    gradient = np.reshape(function(jnp.asarray(P), batch), (-1, N, K)).sum(axis=0)

    instances, solution = list(batch), qpjax.solve_projected(P, batch)
    closed_form = sum(
        np.outer(stationarity(qp, one), np.linalg.lstsq(P, one.x)[0])
        for qp, one in zip(instances, solution, strict=True)
    )
    numeric = finite_differences(lambda P: sum(daqp_solve(P, qp)[1] for qp in instances), P)
    assert np.abs(gradient).max() > 0.1
    np.testing.assert_allclose(gradient, closed_form, atol=1e-9)
    np.testing.assert_allclose(gradient, numeric, atol=1e-6)


def test_matching_loss_and_its_gradient(P, batch):
    qp = batch[0]
    x_star, _ = piqp_solve(qp)

    def reference(P):
        return np.sum((daqp_solve(P, qp)[0] - x_star) ** 2)

    loss, gradient = jax.value_and_grad(qpjax.matching_loss)(jnp.asarray(P), qp, x_star)
    np.testing.assert_allclose(loss, reference(P), rtol=1e-9)
    np.testing.assert_allclose(gradient, finite_differences(reference, P), atol=1e-6)


@pytest.mark.parametrize("Q", [None, np.ones((N, N)), qpjax.Diagonal(np.arange(N))])
def test_matching_loss_with_a_singular_hessian_points_to_gamma(P, batch, Q):
    with pytest.raises(ValueError, match=r"Tikhonov.*gamma"):
        qpjax.matching_loss(P, batch.replace(Q=Q), np.zeros(N))


summed_gradient = jax.jit(jax.grad(lambda P, qp: qpjax.projected_loss(P, qp).sum()))


@pytest.mark.parametrize("last_column", [[0, 0], [1, 0], [0.3, -0.7]])
def test_a_basis_that_has_lost_rank(P, batch, last_column):
    thin = np.column_stack([P[:, :2], P[:, :2] @ last_column])
    expected = [daqp_solve(P[:, :2], qp)[1] for qp in batch]
    np.testing.assert_allclose(qpjax.projected_loss(thin, batch), expected, rtol=1e-8)
    assert np.isfinite(summed_gradient(thin, batch)).all()


def test_rows_that_vanish_up_to_rounding_do_not_constrain(batch):
    A, b = np.array(batch.A), np.array(batch.b)
    A[:, :3], b[:, :3] = A[0, :3], 0
    P = np.linalg.svd(A[0, :3])[2][3:].T
    assert 0 < np.abs(A[0, :3] @ P).max() < 1e-14
    expected = [daqp_solve(P, qp.replace(A=qp.A[3:], b=qp.b[3:]))[1] for qp in batch]
    np.testing.assert_allclose(qpjax.projected_loss(P, batch.replace(A=A, b=b)), expected)


@pytest.mark.parametrize(
    ("field", "value", "status"),
    [("A", np.nan, "INVALID_DATA"), ("c", np.inf, "INVALID_DATA"), ("b", -50, "INFEASIBLE")],
)
def test_a_bad_instance_adds_nothing_to_the_gradient(P, batch, field, value, status):
    spoilt = batch.replace(**{field: getattr(batch, field).at[0].set(value)})
    assert qpjax.solve_projected(P, spoilt).status.tolist() == [qpjax.Status[status], 0, 0, 0]
    rest = finite_differences(lambda P: sum(daqp_solve(P, qp)[1] for qp in batch[1:]), P)
    np.testing.assert_allclose(summed_gradient(P, spoilt), rest, atol=1e-6)


def test_an_origin_carries_the_equalities():
    qp = qpjax.QP(**random_fields(3))
    x_star, optimum = piqp_solve(qp)
    null_space = np.linalg.svd(qp.A_eq)[2][2:].T
    solution = qpjax.solve_projected(null_space, qp, origin=np.linalg.lstsq(qp.A_eq, qp.b_eq)[0])
    np.testing.assert_allclose(solution.x, x_star, atol=1e-8)
    np.testing.assert_allclose(solution.value, optimum, rtol=1e-9)


@pytest.mark.parametrize("shape", [(N,), (N + 1, K), (BATCH + 1, N, K), (N, 0)])
def test_a_basis_of_the_wrong_shape_is_named(batch, shape):
    with pytest.raises(ValueError, match="P has shape"):
        qpjax.solve_projected(np.ones(shape), batch)


@pytest.mark.usefixtures("float32")
def test_a_huge_coefficient_outside_the_subspace_does_not_hide_its_row():
    qp = qpjax.QP(np.eye(2), [0, -10], [[1e7, 1]], [1])
    np.testing.assert_allclose(qpjax.solve_projected([[0], [1]], qp).x, [0, 1], atol=1e-6)


def test_a_scan_of_adam_steps_is_a_small_program():
    """The solvers in JAX would make it many times as long, and as slow to compile."""
    qp, adam = qpjax.families.control(16, inputs=3, horizon=6), optax.adam(1e-2)

    def step(state, _):
        gradient = jax.grad(lambda P: qpjax.projected_loss(P, qp).mean())(state[0])
        with jax.numpy_dtype_promotion("standard"):  # optax mixes integers and floats.
            updates, moments = adam.update(gradient, state[1])
        return (state[0] + updates, moments), None

    train = jax.jit(lambda P: jax.lax.scan(step, (P, adam.init(P)), length=100)[0][0])
    program = train.lower(jnp.eye(18, 3)).as_text()
    assert program.count("stablehlo.while") <= 2  # The scan, and Gram-Schmidt on P.
    assert len(program.splitlines()) < 1500
