"""A dispatch that is fitted on light loads, and then meets heavy ones. The reference is PIQP."""

from pathlib import Path

import numpy as np
import pytest
from reference import piqp_optima, piqp_solve

import qpjax

PLANTS = 12
STORED = Path(__file__).parents[1] / "released" / "stored"


def dispatch(loads):
    """Each plant starts once the one before it is nearly at its limit."""
    fields = {"A_eq": np.ones((1, PLANTS)), "b_eq": loads[:, None], "lb": 0, "ub": 1}
    return qpjax.QP(np.eye(PLANTS), 1 + 0.8 * np.arange(PLANTS), **fields)


@pytest.fixture(scope="module")
def model():
    """It was fitted on 24 loads from 0.5 to 2.5."""
    return qpjax.load(STORED / "v2" / "face")


@pytest.fixture(scope="module")
def log():
    return dispatch(np.linspace(7, 9, 40))


def test_the_solutions_show_the_drift_and_an_update_ends_it(model, log, tmp_path):
    test = dispatch(np.array([0.7, 7.3, 1.4, 8.1, 2.2, 8.8]))
    model.update(log).save(tmp_path)
    newer = qpjax.load(tmp_path)
    before, after = model.solve(test), newer.solve(test)
    for solution in (before, after):
        np.testing.assert_allclose(solution.value, piqp_optima(test), rtol=1e-9)
        assert not solution.fell_back.any()
    assert before.retried.tolist() == [False, True] * 3
    assert not after.retried.any()
    assert np.max(after.iterations) <= 1  # It has a near neighbour among the old loads too.
    assert (model.report.instances, newer.report.instances) == (24, 64)
    assert newer.k > model.k


def test_the_model_s_own_answers_teach_the_true_multipliers(model, log):
    past = model.update(list(log))._engine.past
    # A plant within its limits has the price as its marginal cost, and the others' bounds pay.
    costs = past.x + 1 + 0.8 * np.arange(PLANTS)
    price = np.where(past.x > 0, costs, 0).max(axis=1, keepdims=True)
    np.testing.assert_allclose(past.multipliers, np.hstack([price - costs, -price]), atol=1e-5)
    np.testing.assert_allclose(past.x[24:], [piqp_solve(qp)[0] for qp in log], atol=1e-6)


def test_one_instance_in_which_a_shared_vector_has_changed(model, log):
    newer = model.update(log[0].replace(ub=2))
    assert newer._engine.structure.varying_fields == ("b_eq", "ub")
    np.testing.assert_array_equal(newer._engine.past.data["ub"][:, 0], [1] * 24 + [2])


def test_infeasible_instances_are_left_out_and_counted(model):
    report = model.update(dispatch(np.array([5.0, 99.0, 6.0]))).report
    assert (report.instances, report.dropped) == (27, 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Q": 2 * np.eye(PLANTS)}, "Q differs from the one that was shared"),
        ({"ub": None}, "ub is not present in the form"),
        ({"A_eq": None, "b_eq": None}, "A_eq has 0 rows"),
        ({"b_eq": np.zeros((0, 1))}, "empty"),
        ({"b_eq": [[5.0], [np.nan]]}, "instance 1: invalid data"),
        ({"b_eq": [[99.0]]}, "instance 0: infeasible"),
    ],
)
def test_instances_that_cannot_be_learned_from(model, log, change, message):
    with pytest.raises(ValueError, match=message):
        model.update(log.replace(**change))


def test_a_subspace_model_is_refused(log, tmp_path):
    model = qpjax.load(STORED / "v1" / "models" / "pca")
    with pytest.raises(ValueError, match=r"cannot be updated, since .* no k"):
        model.update(log)
    with pytest.raises(ValueError, match=r"cannot be exported, since .* no k"):
        model.export(tmp_path)
