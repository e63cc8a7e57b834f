"""What a subspace model reports is true of its x, and no earlier work outlives its inputs."""

import jax
import numpy as np
import optax
import pytest

import qpjax
from qpjax.models._encoder import Encoder

C = np.random.default_rng(0).normal(size=(8, 3))
BOX = qpjax.QP(np.eye(3), C, lb=-1, ub=1)
OPTIMA = np.clip(-C, -1, 1)
QUICK = {"solutions": OPTIMA, "solver": "active_set", "progress": False}


@pytest.fixture(scope="module")
def model():
    return qpjax.fit(BOX, 2, method="pca", **QUICK)


@pytest.mark.usefixtures("float32")
def test_float32_keeps_slight_curvature_beside_a_stiff_one():
    rng, D = np.random.default_rng(0), np.diff(np.eye(200), axis=0)
    Q, y = np.eye(200) + 1e4 * D.T @ D, 5 + rng.normal(size=(8, 1)) + rng.normal(size=(8, 200))
    qp, best = qpjax.QP(Q, -y, lb=-100, ub=100), np.linalg.solve(Q, y.T).T
    solution = qpjax.fit(qp, 3, method="pca", solutions=best).solve(qp)
    assert not solution.fell_back.any()
    found, optima = (np.sum(x * (x @ Q / 2 - y), 1) for x in (np.asarray(solution.x, float), best))
    np.testing.assert_allclose(solution.value, found, rtol=2e-3)
    assert np.all(found - optima <= np.minimum(solution.gap_bound, 1e-2 * abs(optima)))


def test_a_model_that_is_loaded_in_float32_keeps_its_big_m_rows(tmp_path):
    big, targets = 1e6, np.random.default_rng(0).uniform(10, 100, (24, 2))
    fields = np.eye(3), np.c_[-targets, np.ones(24)], [[1, 0, -big], [0, 1, -big]], [0, 0]
    optima = np.c_[targets, targets.max(axis=1) / big]
    qpjax.fit(qpjax.QP(*fields), 2, method="pca", solutions=optima).save(tmp_path)
    with jax.enable_x64(False):
        solution = jax.device_get(qpjax.load(tmp_path).solve(qpjax.QP(*fields)))
    assert solution.solved.all()
    assert not solution.fell_back.any()
    assert np.all(solution.x[:, :2] <= big * solution.x[:, 2:] + 1e-3)


def test_the_bound_allows_for_the_negative_curvature_that_is_accepted(model):
    qp = qpjax.QP(np.diag([1, 1, -5e-6]), C * [1, 1, 0], lb=-1000, ub=1000)
    solution, corner = model.solve(qp), np.c_[-C[:, :2], np.full(8, 1000)]
    assert np.all(solution.value - qp.objective(corner) <= solution.gap_bound)
    assert np.all(solution.gap_bound > 2.5)


def test_a_refinement_that_needs_no_newton_step_still_moves_to_the_optimum():
    qp = BOX.replace(Q=qpjax.Diagonal(np.ones(3)), A=np.ones((1, 3)), b=[100.0])
    solution = qpjax.fit(qp, 1, method="pca", solutions=OPTIMA).solve(qp, tol=1e-6)
    assert not solution.fell_back.any()
    np.testing.assert_allclose(solution.x, OPTIMA, atol=1e-12)


def test_a_matrix_that_changes_in_place_is_noticed(model):
    own = jax.tree.map(np.array, BOX)
    model.solve(own)
    own.Q[:] *= 2
    np.testing.assert_allclose(model.solve(own).x, model.solve(BOX.replace(Q=2 * np.eye(3))).x)


def test_gradients_pass_through_the_subspace_the_face_and_the_fallback(model):
    def total(c, Q):
        solution = model.solve(BOX.replace(c=c, Q=Q), tol=0.3)
        return solution.value.sum() + solution.x.sum(), solution

    total(C, BOX.Q)  # Builds the dictionary, which is of no use for the second Q.
    gradient = jax.jit(jax.grad(total, has_aux=True))
    change = np.random.default_rng(1).normal(size=C.shape)
    for scale in (1.0, 1.25):
        Q, optima = scale * BOX.Q, np.clip(-C / scale, -1, 1)
        found, solution = gradient(BOX.c, Q)
        exact = np.isclose(solution.x, optima).all(axis=1)
        assert 0 < exact.mean() < 1
        np.testing.assert_array_equal(solution.fell_back, exact & (scale != 1))
        ahead, behind = (total(C + step * change, Q)[0] for step in (1e-6, -1e-6))
        assert np.vdot(found, change) == pytest.approx(float(ahead - behind) / 2e-6, rel=1e-6)
        slopes = optima - (abs(optima) < 1) / scale
        np.testing.assert_allclose(found[exact], slopes[exact], atol=1e-9)


def test_a_refit_compiles_nothing_and_checkpoints_know_their_inputs(tmp_path, caplog):
    options = {"steps": 4, "optimizer": optax.adam(1e-2), **QUICK}
    qpjax.fit(BOX, 2, checkpoints=tmp_path, **options)
    with jax.log_compiles():
        qpjax.fit(BOX.replace(c=0.9 * C), 2, **options)
    assert "Compiling" not in caplog.text
    qpjax.fit(BOX, 2, checkpoints=tmp_path, **options | {"optimizer": optax.adam(1e-2)})
    for train, other in (
        (BOX, {"optimizer": optax.adam(2e-2)}),
        (BOX[::-1], {"solutions": OPTIMA[::-1]}),
    ):
        with pytest.raises(ValueError, match="other data or options"):
            qpjax.fit(train, 2, checkpoints=tmp_path, **options | other)


def test_a_large_number_in_place_of_infinity_gives_the_same_features():
    rng = np.random.default_rng(0)
    b, off = rng.uniform(0.2, 1, (8, 3)) * [1, 1, 1e7], rng.random((8, 3)) < [0.4, 0.4, 0]
    families = [BOX.replace(A=np.eye(3), b=np.where(off, big, b)) for big in (np.inf, 1e6)]
    features = [jax.vmap(Encoder.whitening(qp, 6), (qp.batch_axes,))(qp) for qp in families]
    np.testing.assert_allclose(*features)


def test_a_variable_that_an_equality_holds_at_zero_causes_no_fallback():
    rng = np.random.default_rng(0)
    A_eq, b_eq = np.vstack([rng.normal(size=(2, 6)), np.eye(6)[0]]), rng.normal(size=(8, 3))
    b_eq[:, 2] = 0
    qp = qpjax.QP(np.eye(6), rng.normal(size=(8, 6)), A_eq=A_eq, b_eq=b_eq)
    optima = (b_eq + qp.c @ A_eq.T) @ np.linalg.pinv(A_eq).T - qp.c
    solution = qpjax.fit(qp, 3, method="pca", **QUICK | {"solutions": optima}).solve(qp)
    assert not solution.fell_back.any()
    np.testing.assert_allclose(solution.x, optima, atol=1e-9)
