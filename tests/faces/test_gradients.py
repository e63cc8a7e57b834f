"""A model's derivatives and warm starts, in every form. The reference is PIQP."""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import piqp
import pytest
import scipy.sparse
from reference import dense_hessian

import qpjax
from qpjax import faces, native
from qpjax.learning.exact import ExactEngine
from qpjax.learning.exact._neighbours import with_neighbours

STORED = Path(__file__).parents[1] / "released" / "stored" / "v2" / "face"
HOURS = 40  # Enough for the reference face's system to be sparse.


def store(count, seed, *, hours=HOURS, spread=1.0):
    """A store whose ramps come in pairs of rows. Its levels have no curvature."""
    rng, eye = np.random.default_rng(seed), scipy.sparse.eye_array(hours)
    change = eye - scipy.sparse.eye_array(hours, k=-1)
    ramps = scipy.sparse.hstack([change, 0 * eye]).tocsr()
    prices = 2 * np.sin(np.arange(hours) / 1.5) + 0.3 * spread * rng.normal(size=(count, hours))

    def sparse(matrix):
        matrix = scipy.sparse.coo_array(matrix)
        matrix.eliminate_zeros()
        return qpjax.Sparse(matrix.data, *matrix.coords, matrix.shape)

    return qpjax.QP(
        sparse(scipy.sparse.block_diag([eye + 0.2 * change.T @ change, 0 * eye])),
        np.hstack([prices, 0 * prices]),
        sparse(scipy.sparse.vstack([ramps, -ramps])),
        np.tile(np.linspace(0.6, 0.7, hours), 2),
        A_eq=sparse(scipy.sparse.hstack([-eye, change])),
        b_eq=rng.uniform(0, 0.05, (count, hours)),
        lb=np.repeat([-0.95, -2.1], hours),
        ub=np.repeat([1.07, 1.2], hours),
    )


def forms_of(hours):
    """Models in forms that no timing has chosen."""
    train = jax.device_get(store(40, 0, hours=hours))
    solution, structure = jax.device_get(qpjax.solve(train)), faces.Structure.of(train)
    multipliers, planner = structure.constraints.multipliers_of(solution), faces.Planner(structure)
    seen = faces.Observations.of(structure, train, solution.x, multipliers)
    pivots = with_neighbours(seen, faces.sizing.narrow(seen), planner)
    units = pivots.natural_units(planner.dictionary(pivots))
    sizes = faces.StepSizes(log_units=units, relaxation=np.ones(1), momentum=np.zeros(1))
    iterating = native.Strategy(crossover_rounds=0, first_goal=0.0)
    stages = {
        "dictionary": pivots,
        "splitting": pivots.replace(capacity=0, step_sizes=sizes, most_steps=2000),
        "interior point": faces.SparseBlueprint.of(seen).replace(strategy=iterating),
    }
    past, stored = faces.Past.of(seen, train), qpjax.load(STORED)
    like = {"n": train.n, "_rows": (2 * hours, hours)}
    return {
        name: dataclasses.replace(
            stored, **like, _engine=ExactEngine(planner, (stage,), (), past=past)
        )
        for name, stage in stages.items()
    }


@pytest.fixture(scope="module")
def models():
    return forms_of(HOURS) | {"dense dictionary": forms_of(8)["dictionary"]}


def parts(solution):
    duals = solution.dual_ineq, solution.dual_eq, solution.dual_lb, solution.dual_ub
    return jnp.hstack([solution.value[:, None], solution.x, *duals])


def parts_by_piqp(batch):
    def one(qp):
        solver = piqp.DenseSolver()
        settings = solver.settings
        settings.eps_abs = settings.eps_duality_gap_abs = 1e-12
        settings.eps_rel = settings.eps_duality_gap_rel = 1e-13
        qp = jax.tree.map(np.asarray, qp)
        qp = qp.replace(**{name: np.asarray(getattr(qp, name)) for name in ("Q", "A", "A_eq")})
        fields = dense_hessian(qp), qp.c, qp.A_eq, qp.b_eq, qp.A, None, qp.b, qp.lb, qp.ub
        solver.setup(*(None if a is None else np.array(a, order="F") for a in fields))
        assert solver.solve() == piqp.PIQP_SOLVED
        r = solver.result
        return np.hstack([r.info.primal_obj, r.x, r.z_u, r.y, r.z_bl, r.z_bu])

    return np.array([one(qp) for qp in batch])


def differences(function, qp, change, step=1e-6):
    ahead, behind = (
        function(jax.tree.map(lambda a, d, t=t: np.asarray(a) + t * d, qp, change))
        for t in (step, -step)
    )
    return (ahead - behind) / (2 * step)


def any_change(qp):
    rng = np.random.default_rng(1)
    return jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), qp)


def inner(one, other):
    return float(sum(jax.tree.leaves(jax.tree.map(np.vdot, one, other))))


@pytest.mark.sanitized
@pytest.mark.parametrize("name", ["dictionary", "splitting", "interior point"])
def test_both_modes_in_every_field_even_from_a_loose_answer(models, name):
    """The last instances are far from the fit's, and the second batch has another Q."""
    model, hours = models[name], models[name].n // 2
    near, far = store(3, 1, hours=hours), store(2, 2, hours=hours, spread=8.0)
    qp = near.replace(c=np.vstack([near.c, far.c]), b_eq=np.vstack([near.b_eq, far.b_eq]))
    change = any_change(qp)
    weights = np.random.default_rng(2).normal(size=parts(model.solve(qp)).shape)
    weights[:, 0] = 0  # The value's derivative is only as accurate as the answer.

    @jax.jit
    def both(qp):
        _, forward = jax.linearize(lambda qp: parts(model.solve(qp, tol=1e-3)), qp)
        return forward(change), jax.linear_transpose(forward, qp)(weights)[0]

    for problem in (qp, qp.replace(Q=1.3 * qp.Q)):
        tangents, gradient = both(problem)
        expected = differences(parts_by_piqp, problem, change)
        np.testing.assert_allclose(tangents[:, 1:], expected[:, 1:], atol=2e-3)
        np.testing.assert_allclose(tangents[:, 0], expected[:, 0], atol=0.3)
        assert inner(gradient, change) == pytest.approx(np.vdot(weights, tangents), rel=1e-7)


@pytest.mark.sanitized
@pytest.mark.parametrize("name", ["dictionary", "dense dictionary"])
def test_the_dictionary_s_adjoint_needs_no_later_stage(models, name):
    model = models[name]
    qp = store(9, 0, hours=model.n // 2)
    solution, rng = model.solve(qp), np.random.default_rng(0)

    def marked(duals):
        return np.where(duals > 0, rng.normal(size=duals.shape), np.inf)

    limits = {"b": marked(solution.dual_ineq), "ub": marked(solution.dual_ub)}
    face = qp.replace(c=rng.normal(size=qp.c.shape), lb=-marked(solution.dual_lb), **limits)
    plans = model._engine._shortcuts().adjoint(), [native.derivative_plan(native.Form.of(qp))]
    own, general = (native.call_directly(p, face, native.Accuracy(0, 1e-9, 1)) for p in plans)
    assert not own.status.any()
    for one, other in zip(own[:5], general[:5], strict=True):
        np.testing.assert_allclose(one, other, atol=1e-7)


def test_second_derivatives_against_differences_of_the_first(models):
    model, qp = models["dense dictionary"], store(2, 1, hours=8)
    change = any_change(qp)
    gradient = jax.grad(lambda qp: jnp.sin(parts(model.solve(qp))).sum())
    flat = jax.jit(lambda qp: jax.jvp(lambda qp: ravel(gradient(qp)), (qp,), (change,)))
    expected = differences(lambda qp: flat(qp)[0], qp, change)
    np.testing.assert_allclose(flat(qp)[1], expected, rtol=1e-5, atol=1e-4)


def ravel(tree):
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])


@pytest.mark.parametrize("name", ["dictionary", "interior point"])
def test_a_close_start_saves_iterations_and_a_bad_one_does_no_harm(models, name):
    model, qp = models[name], store(9, 3)
    before = model.solve(qp.replace(c=np.asarray(qp.c) * 1.001))
    cold, warm = model.solve(qp), model.solve(qp, warm_start=before)
    assert 2 * warm.iterations.sum() < cold.iterations.sum()
    traced = jax.jit(lambda start: model.solve(qp, warm_start=start))
    np.testing.assert_array_equal(traced(before).iterations, warm.iterations)
    broken = dataclasses.replace(before, x=np.nan * before.x, dual_lb=1e9 + before.dual_lb)
    for solution in (warm, traced(broken), model.solve(qp, warm_start=before[0])):
        np.testing.assert_allclose(solution.value, cold.value, rtol=2e-6)
        assert not solution.fell_back.any()
    with pytest.raises(ValueError, match=r"warm_start\.x"):
        model.solve(qp, warm_start=dataclasses.replace(before, x=before.x[:, 1:]))


@pytest.mark.parametrize("name", ["dictionary", "interior point"])
def test_a_start_from_an_unrelated_instance_costs_little(models, name):
    model, qp = models[name], store(16, 9)
    warm = model.solve(qp, warm_start=model.solve(store(16, 11, spread=3.0)))
    assert warm.solved.all()
    assert warm.iterations.mean() <= 1.3 * model.solve(qp).iterations.mean() + 1


def test_an_update_and_the_solves_after_it_compile_nothing(models, compilations):
    more, test = store(10, 4, spread=3.0), store(7, 5)
    compilations.clear()
    newer = models["dictionary"].update(more)
    solution = newer.solve(test, warm_start=newer.solve(test))
    assert not compilations
    np.testing.assert_allclose(solution.value, parts_by_piqp(test)[:, 0], rtol=1e-8)
