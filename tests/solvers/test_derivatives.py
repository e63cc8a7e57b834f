import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import M, N, P, piqp_solve, random_fields

import qpjax

FIELDS = ["Q", "c", "A", "b", "A_eq", "b_eq", "lb", "ub", "offset"]


@pytest.fixture(scope="module")
def qp():
    return qpjax.QP(**random_fields(11))


def outputs(qp, barrier=None):
    s = qpjax.solve(qp, barrier=barrier)
    return jnp.hstack([s.value, s.x, s.dual_ineq, s.dual_eq, s.dual_lb, s.dual_ub])


values = jax.jit(outputs)
forward = jax.jit(
    lambda qp, change, barrier=None: jax.jvp(lambda qp: outputs(qp, barrier), (qp,), (change,))[1]
)
backward = jax.jit(jax.grad(lambda qp, weights, barrier=None: outputs(qp, barrier) @ weights))


def direction(qp, field):
    change = jax.tree.map(jnp.zeros_like, qp)
    return change.replace(**{field: np.random.default_rng(1).normal(size=getattr(qp, field).shape)})


def central_difference(function, qp, change, step):
    ahead, behind = (jax.tree.map(lambda a, d, s=s: a + s * d, qp, change) for s in (step, -step))
    return (function(ahead) - function(behind)) / (2 * step)


def test_a_gradient_in_the_limits_alone():
    def first(b):
        return qpjax.solve(qpjax.QP(np.eye(2), [-2, -2], [[1, 1]], b), solver="active_set").x[0]

    np.testing.assert_allclose(jax.grad(first)(jnp.array([2.0])), [0.5])


def test_the_example_has_every_kind_of_active_constraint(qp):
    solution = qpjax.solve(qp)
    assert all(np.any(z > 0) for z in (solution.dual_ineq, solution.dual_lb, solution.dual_ub))


@pytest.mark.parametrize("barrier", [None, 0.05])
@pytest.mark.parametrize("field", FIELDS)
def test_both_modes_against_finite_differences(qp, field, barrier):
    change = direction(qp, field)
    numeric = central_difference(lambda qp: values(qp, barrier), qp, change, 1e-6)
    np.testing.assert_allclose(forward(qp, change, barrier), numeric, rtol=1e-6, atol=1e-6)
    weights = np.random.default_rng(2).normal(size=numeric.size)
    gradient = getattr(backward(qp, weights, barrier), field)
    assert float(jnp.vdot(gradient, getattr(change, field))) == pytest.approx(
        float(numeric @ weights), rel=1e-6
    )


@pytest.mark.parametrize("field", FIELDS)
def test_against_finite_differences_of_another_solver(qp, field):
    change = direction(qp, field)
    numeric = central_difference(lambda qp: np.hstack(piqp_solve(qp)[::-1]), qp, change, 1e-5)
    np.testing.assert_allclose(forward(qp, change)[: N + 1], numeric, atol=1e-5)


def test_against_jaxopt(qp):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        import jaxopt
        from jaxopt import linear_solve

    weights = np.random.default_rng(2).normal(size=N)

    exact = functools.partial(linear_solve.solve_gmres, tol=1e-12, restart=40)

    def loss(qp):
        G, h = jnp.vstack([qp.A, -jnp.eye(N), jnp.eye(N)]), jnp.hstack([qp.b, -qp.lb, qp.ub])
        osqp = jaxopt.OSQP(tol=1e-10, maxiter=50_000, implicit_diff_solve=exact)
        point = osqp.run(None, ((qp.Q + qp.Q.T) / 2, qp.c), (qp.A_eq, qp.b_eq), (G, h)).params
        return point.primal @ weights

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        theirs = jax.jit(jax.grad(loss))(qp)
    ours = backward(qp, np.r_[0, weights, np.zeros(M + P + 2 * N)])
    for field in FIELDS:
        np.testing.assert_allclose(getattr(ours, field), getattr(theirs, field), atol=1e-5)


@pytest.mark.parametrize("rank", [0, 2])
def test_interior_point_solutions(rank):
    qp = qpjax.QP(**random_fields(5, rank=rank))
    for field in ("b", "c", "A_eq"):
        change = direction(qp, field)
        numeric = central_difference(lambda qp: np.hstack(piqp_solve(qp)[::-1]), qp, change, 1e-4)
        np.testing.assert_allclose(forward(qp, change)[: N + 1], numeric, atol=1e-4)


def test_a_repeated_constraint_leaves_the_derivative_in_c_unchanged(qp):
    solution = qpjax.solve(qp)
    active, idle = np.argmax(solution.dual_ineq), np.argmin(solution.dual_ineq)
    twice = qp.replace(A=qp.A.at[idle].set(2 * qp.A[active]), b=qp.b.at[idle].set(2 * qp.b[active]))
    change = direction(qp, "c")
    np.testing.assert_allclose(
        forward(twice, change)[: N + 1], forward(qp, change)[: N + 1], atol=1e-8
    )
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(backward(twice, values(qp))))


def test_finite_where_the_solution_is_not_unique(qp):
    flat = qp.replace(
        Q=np.zeros((N, N)),
        c=np.zeros(N),
        A_eq=np.tile(qp.A_eq[0], (2, 1)),
        b_eq=np.tile(qp.b_eq[0], 2),
    )
    assert np.isfinite(values(flat)).all()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(backward(flat, values(qp))))


def test_the_barrier_gives_an_lp_a_derivative_in_c():
    # On [0, 1], the barrier problem is c = μ/x − μ/(1 − x).
    def x_of(c, barrier):
        return qpjax.solve(qpjax.QP(None, c[None], lb=0.0, ub=1.0), barrier=barrier).x[0]

    mu, x = 0.1, 0.2
    c = jnp.array(mu / x - mu / (1 - x))
    found, (in_c, in_mu) = jax.jit(jax.value_and_grad(x_of, (0, 1)))(c, mu)
    slope = -1 / (mu / x**2 + mu / (1 - x) ** 2)
    np.testing.assert_allclose([found, in_c, in_mu], [x, slope, -slope * c / mu], rtol=1e-8)


def test_second_derivative_of_the_value(qp):
    hessian = jax.jit(
        jax.hessian(lambda c: qpjax.solve(qp.replace(c=c), solver="active_set").value)
    )
    change = direction(qp, "c")
    np.testing.assert_allclose(hessian(qp.c) @ change.c, forward(qp, change)[1 : N + 1], atol=1e-9)


def test_a_bad_instance_adds_nothing_to_a_shared_gradient(qp):
    c, b = np.tile(qp.c, (4, 1)), np.tile(qp.b, (4, 1))
    c[0, 0], b[1, 0], b[2] = np.nan, np.nan, -100

    def loss(qp):
        solution = qpjax.solve(qp)
        return jnp.sum(solution.x**2) + jnp.sum(solution.value), solution.status

    gradient, status = jax.jit(jax.grad(loss, has_aux=True))(qp.replace(c=c, b=b))
    assert [qpjax.Status(code).name for code in status.tolist()] == [
        "INVALID_DATA",
        "INVALID_DATA",
        "INFEASIBLE",
        "SOLVED",
    ]
    alone = backward(qp, np.r_[1, 2 * values(qp)[1 : N + 1], np.zeros(M + P + 2 * N)])
    for field in ("Q", "A", "A_eq", "b_eq", "lb", "ub", "offset"):
        np.testing.assert_allclose(getattr(gradient, field), getattr(alone, field), atol=1e-9)
    np.testing.assert_allclose(gradient.c, [*np.zeros((3, N)), alone.c], atol=1e-9)


def test_a_loose_answer_has_the_derivative_of_the_optimum():
    """The second bound binds with a tiny dual, and the third is a tiny way from binding."""
    n = 40  # Too large and sparse for the active set, whose answers are exact.
    c = jnp.array([-1.0, 1e-3, -1e-3, *np.linspace(-2, 2, n - 3) + 0.05])

    def x(c):
        return qpjax.solve(qpjax.QP(qpjax.Diagonal(np.ones(n)), c, lb=0.0), tol=1e-2).x

    assert np.abs(x(c) - np.maximum(-c, 0)).max() > 1e-3
    np.testing.assert_allclose(jax.grad(lambda c: x(c).sum())(c), -1.0 * np.less(c, 0), atol=1e-9)


def test_a_fixed_variable_stays_though_its_duals_are_zero(qp):
    lb, ub = (limit.at[0].set(0.0) for limit in (jnp.full(N, -9.0), jnp.full(N, 9.0)))
    fields = {
        "Q": np.eye(N),
        "c": np.arange(N),
        "A": 0 * qp.A,
        "b": 1 + 0 * qp.b,
        "lb": lb,
        "ub": ub,
    }
    fixed = qp.replace(A_eq=0 * qp.A_eq, b_eq=0 * qp.b_eq, **fields)
    change = direction(fixed, "c")
    np.testing.assert_allclose(
        forward(fixed, change)[1 : N + 1], np.r_[0, -change.c[1:]], atol=1e-9
    )


def test_a_flat_direction_does_not_swamp_the_others(qp):
    """Only the sum of the first two variables counts, so x is not unique."""
    Q = np.eye(N)
    Q[:2, :2] = 1
    fields = {"A": 0 * qp.A, "b": 1 + 0 * qp.b, "A_eq": 0 * qp.A_eq, "b_eq": 0 * qp.b_eq}
    flat = qp.replace(Q=Q, c=np.ones(N), lb=np.full(N, -9.0), ub=np.full(N, 9.0), **fields)
    change = direction(flat, "c")
    expected = -np.linalg.pinv(Q) @ change.c
    np.testing.assert_allclose(forward(flat, change)[1 : N + 1], expected, atol=1e-4)
