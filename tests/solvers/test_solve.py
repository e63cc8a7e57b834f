import csv

import jax
import numpy as np
import pytest
from reference import N, piqp_optima, piqp_solve, random_fields, stationarity

import qpjax
from qpjax import Status

BATCH = 24


@pytest.fixture(scope="module")
def batch():
    return qpjax.QP(**random_fields(0, batch=(BATCH,)))


def assert_optimal(qp, solution, accuracy=1e-8):
    assert solution.solved.all()
    np.testing.assert_allclose(solution.value, piqp_optima(qp), rtol=accuracy, atol=accuracy)
    assert qp.violation(solution.x).max() <= accuracy
    for instance, answer in zip(qp, jax.device_get(solution), strict=True):
        assert np.abs(stationarity(instance, answer)).max() <= 100 * accuracy
    for dual in (solution.dual_ineq, solution.dual_lb, solution.dual_ub):
        assert dual is None or np.all(np.asarray(dual) >= 0)


@pytest.mark.parametrize(
    ("solver", "accuracy"), [("active_set", 1e-9), ("interior_point", 1e-8), ("osqp", 1e-5)]
)
def test_strictly_convex_problems(batch, solver, accuracy):
    assert_optimal(batch, qpjax.solve(batch, solver=solver), accuracy)


def test_osqp_meets_a_tolerance_below_its_own(batch):
    solution = qpjax.solve(batch, solver="osqp", tol=1e-10)
    solved = np.flatnonzero(solution.solved)
    assert len(solved) > 20
    assert_optimal(batch[solved], solution[solved], 1e-10)


@pytest.mark.parametrize("solver", ["active_set", "interior_point"])
@pytest.mark.parametrize("rank", [0, 1, 3])
def test_singular_hessians(rank, solver):
    qp = qpjax.QP(**random_fields(rank, batch=(BATCH,), rank=rank))
    assert_optimal(qp, qpjax.solve(qp, solver=solver))


@pytest.mark.parametrize(
    ("linear", "bits", "decades", "least_solved"),
    [(True, 64, 2, 0.95), (True, 64, 4, 0.3), (False, 64, 2, 0.9), (False, 32, 1, 0.7)],
)
def test_the_active_set_is_never_wrong_without_curvature(linear, bits, decades, least_solved):
    """Degenerate problems are built around their optimum, and then rescaled."""
    rng, (count, n, m) = np.random.default_rng(0), (400, 10, 30)
    ranks = rng.integers(0, 1 if linear else n, (count, 1, 1))
    factor = rng.normal(size=(count, n, n)) * (np.arange(n) < ranks)
    A = rng.normal(size=(count, m, n)) * (rng.random((count, m, n)) < 0.5)
    x, z = rng.normal(size=(count, n, 1)), np.maximum(rng.uniform(-2, 1, (count, m, 1)), 0)
    b = (A @ x + np.maximum(rng.uniform(-0.2, 1, z.shape), 0) * (z == 0))[..., 0]
    Q = factor @ factor.mT
    c = -(Q @ x + A.mT @ z)[..., 0]
    columns, rows = (10 ** rng.uniform(-decades, decades, (count, size)) for size in (n, m))
    with jax.enable_x64(bits == 64):
        scaled = qpjax.QP(
            None if linear else columns[:, :, None] * Q * columns[:, None],
            c * columns,
            rows[:, :, None] * A * columns[:, None],
            rows * b,
        )
        solution = jax.device_get(qpjax.solve(scaled, solver="active_set"))
    solved, accuracy = solution.solved, {64: 1e-8, 32: 2e-3}[bits]
    assert solved.mean() >= least_solved
    qp, found = qpjax.QP(Q, c, A, b), solution.x * columns
    values, optima = np.asarray(qp.objective(found)), np.asarray(qp.objective(x[..., 0]))
    np.testing.assert_allclose(values[solved], optima[solved], rtol=accuracy, atol=accuracy)
    assert qp.violation(found)[solved].max() <= accuracy


def test_a_nearly_flat_direction_beside_a_large_variable_keeps_its_limit():
    """Rows that the large variable meets to rounding must not hide the row that is broken."""
    rng, count, m = np.random.default_rng(0), 24, 60
    curvatures = np.c_[np.ones(count), np.logspace(-7, -30, count)]
    A = np.r_[[[0, 1]], np.c_[rng.uniform(1, 2, m - 1), np.zeros(m - 1)]]
    target = np.array([[2e6, 1.4]])
    qp = qpjax.QP(curvatures[:, :, None] * np.eye(2), -curvatures * target, A, A @ [1e6, 1])
    solution = qpjax.solve(qp)
    assert solution.solved.all()
    np.testing.assert_allclose(solution.x[:, 0], 1e6, rtol=1e-9)
    assert solution.x[:, 1].max() <= 1 + 1e-9


@pytest.mark.parametrize("solver", ["active_set", "interior_point"])
def test_linear_programs(batch, solver):
    qp = batch.replace(Q=None)
    assert_optimal(qp, qpjax.solve(qp, solver=solver))


@pytest.mark.parametrize(
    ("n", "m", "kind"),
    [
        (30, 3, "diagonal"),
        (30, 3, "low rank"),
        (400, 90, "low rank"),
        (210, 500, "dense"),
        (3, 5000, "dense"),
    ],
)
def test_shapes_that_take_other_paths(n, m, kind):
    rng = np.random.default_rng(n)
    factor, diagonal = rng.normal(size=(n, 4)), rng.uniform(0.1, 1, n)
    Q = {
        "diagonal": qpjax.Diagonal(diagonal),
        "low rank": qpjax.LowRank(factor, diagonal),
        "dense": factor @ factor.T + np.diag(diagonal),
    }[kind]
    A, b = rng.normal(size=(m, n)), np.vstack([rng.uniform(0.1, 1, (2, m)), np.full(m, -np.inf)])
    qp = qpjax.QP(Q, 3 * rng.normal(size=(3, n)), A, b, lb=-0.5)
    solution = qpjax.solve(qp)
    assert_optimal(qp[:2], solution[:2])
    assert solution.status[2] == Status.INFEASIBLE


def test_an_optimum_of_zero_in_the_null_space_is_solved(batch):
    inside = np.array([piqp_solve(qp)[0] for qp in batch])[:, :, None]
    across = np.eye(N) - inside @ inside.mT / (inside.mT @ inside)
    flat = batch.replace(Q=across @ batch.Q @ across, c=0 * batch.c, offset=0 * batch.offset)
    np.testing.assert_allclose(qpjax.solve(flat).value, 0, atol=1e-8)


def spoilt(batch):
    fields = {name: np.array(value) for name, value in vars(batch).items()}
    fields["b"][0] = -100
    fields["Q"][1] -= 1.01 * np.linalg.eigvalsh(fields["Q"][1])[1] * np.eye(N)
    for index, name in enumerate(["Q", "c", "A", "b", "A_eq", "b_eq", "lb", "ub", "offset"], 2):
        fields[name][(index, *[0] * (fields[name].ndim - 1))] = np.nan
    fields["A"][11, 0, 0] = fields["offset"][12] = np.inf
    fields["Q"][13], fields["b"][13], fields["lb"][13], fields["ub"][13] = 0, 1e20, -1e20, np.inf
    statuses = [Status.INFEASIBLE, Status.NON_CONVEX, *[Status.INVALID_DATA] * 11, Status.UNBOUNDED]
    return qpjax.QP(**fields), statuses


@pytest.mark.parametrize("solver", ["auto", "interior_point"])
def test_each_failure_has_its_status_and_leaves_the_rest_alone(batch, solver):
    qp, statuses = spoilt(batch)
    solution, count = qpjax.solve(qp, solver=solver), len(statuses)
    assert solution.status[:count].tolist() == statuses
    assert np.isnan(solution.x[:count]).all()
    assert "indefinite" in solution.message[1]
    clean = qpjax.solve(batch, solver=solver)
    np.testing.assert_allclose(solution.x[count:], clean.x[count:], rtol=0, atol=1e-13)


@pytest.mark.parametrize(("smallest", "convex"), [(-0.5e-5, True), (-2e-5, False)])
def test_the_limit_of_convexity(batch, smallest, convex):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(BATCH, N, N)))[0]
    Q = 50 * (turn * np.array([1, 0.5, 0.2, 0.1, 0.1, smallest])) @ turn.mT
    status = qpjax.solve(batch.replace(Q=Q)).status
    assert set(status.tolist()) == {Status.SOLVED if convex else Status.NON_CONVEX}


@pytest.mark.parametrize("solver", ["active_set", "interior_point"])
def test_iteration_limit(batch, solver):
    solution = qpjax.solve(batch, solver=solver, max_iterations=1)
    assert set(solution.status.tolist()) == {Status.ITERATION_LIMIT}
    assert "max_iterations" in solution.message[0]


@pytest.mark.parametrize("solver", ["active_set", "interior_point"])
def test_a_warm_start_saves_iterations(solver):
    rng = np.random.default_rng(0)
    qp = qpjax.QP(
        np.eye(12), 3 * rng.normal(size=(8, 12)), rng.normal(size=(200, 12)), np.ones(200)
    )
    previous = qpjax.solve(qp, solver=solver)
    moved = qp.replace(c=qp.c + 0.002 * rng.normal(size=(8, 12)))
    warm = qpjax.solve(moved, solver=solver, warm_start=previous)
    assert_optimal(moved, warm)
    assert 5 * warm.iterations.sum() < 4 * qpjax.solve(moved, solver=solver).iterations.sum()
    useless = jax.tree.map(lambda a: a * np.nan if a.dtype == float else a, previous)
    assert_optimal(moved, qpjax.solve(moved, solver=solver, warm_start=useless))


def test_gamma_adds_to_the_hessian(batch):
    qp = batch.replace(Q=None)[0]
    x, value = piqp_solve(qp.replace(Q=0.3 * np.eye(N)))
    solution = qpjax.solve(qp, gamma=0.3)
    np.testing.assert_allclose(solution.x, x, atol=1e-8)
    assert solution.value == pytest.approx(value, rel=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "simplex"}, "solver must be one of"),
        ({"max_iterations": 0}, "max_iterations"),
        ({"gamma": -1}, "gamma"),
        ({"barrier": [1, 2]}, "barrier"),
    ],
)
def test_bad_options_are_named(batch, options, message):
    with pytest.raises(ValueError, match=message):
        qpjax.solve(batch, **options)


@pytest.mark.parametrize("name", ["HS118", "DUALC1", "QAFIRO", "QSHARE1B", "VALUES"])
def test_maros_meszaros(public_data, name):
    folder = public_data / "maros_meszaros"
    with (folder / "optima.csv").open() as file:
        optima = {row["name"]: float(row["optimum"]) for row in csv.DictReader(file)}
    solution = qpjax.solve(qpjax.read(folder / f"{name}.mat"))
    assert solution.value == pytest.approx(optima[name], rel=1e-6)
