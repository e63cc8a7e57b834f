"""Instances, their optima and their origin, with full solvers that need no compiling."""

import sys
from unittest.mock import Mock

import numpy as np
import pytest
from reference import piqp_optima, random_fields

import qpjax
from qpjax import families
from qpjax.runs.config._keys import Data
from qpjax.runs.data import _dataset, _full_solvers
from qpjax.runs.data._dataset import load_dataset
from qpjax.runs.data._full_solvers import Points, prepare
from qpjax.runs.data._stated_origin import interior_point
from qpjax.runs.run._measure import measure, origin_gap
from qpjax.solvers import Found, Piqp, _on_host, _race, _verifying, race, solve_each

RAY = "Minimize\n cost: x + y\nSubject To\n least: x + y >= 1\nBounds\n y <= 5\nEnd\n"
FAMILIES = {
    "dense": lambda: qpjax.QP(**random_fields(0, batch=(4,))),
    "low rank": lambda: families.portfolio(4, n=9, factors=2),
    "diagonal": lambda: families.dc3(4, n=8, m=3, p=2),
    "varying matrix": lambda: families.packing(4, n=9, m=3),
    "varying columns": lambda: families.min_cost_flow(4, nodes=4, arcs=9),
}


@pytest.mark.parametrize("solver", ["highs", "highs_warm", "piqp"])
@pytest.mark.parametrize("family", FAMILIES)
def test_full_solvers_reach_the_optimum(family, solver):
    qp = FAMILIES[family]()
    x, status = prepare(solver, qp)()
    assert not status.any()
    np.testing.assert_allclose(qp.objective(np.stack(x)), piqp_optima(qp), rtol=1e-6)
    assert qp.violation(np.stack(x)).max() < 1e-7


def test_the_interior_point_leaves_implied_equalities_tight():
    # x₀ + x₁ = 1 is written as two inequalities, x₂ is fixed, and x₃ has no upper bound.
    A, b = [[1, 1, 0, 0], [-1, -1, 0, 0]], [1, -1]
    qp = qpjax.QP(None, np.ones(4), A, b, lb=[0, 0, 1, 0], ub=[np.inf, np.inf, 1, np.inf])
    np.testing.assert_allclose(interior_point(qp), [0.5, 0.5, 1, 1], atol=1e-8)
    with pytest.raises(ValueError, match="shared constraints, and ub varies"):
        interior_point(families.max_flow(2, nodes=3, arcs=3))
    with pytest.raises(ValueError, match="found no point"):
        interior_point(qp.replace(b=[1, -2]))


def test_unbounded_instances_are_named_or_redrawn_and_counted(tmp_path):
    (tmp_path / "ray.lp").write_text(RAY)
    keys = {"family": "perturbed", "files": ("ray.lp",), "folder": str(tmp_path)}
    keys |= {"options": {"noise": 1.0}, "train": 20, "test": 10}
    costs = np.asarray(families.perturbed(60, qp=qpjax.read(tmp_path / "ray.lp"), noise=1.0).c)
    bounded = np.flatnonzero(costs[:, 0] >= 0)[:30]
    dataset = load_dataset(Data(**keys, redraw=True), "highs")
    np.testing.assert_array_equal(np.vstack([dataset.train.c, dataset.test.c]), costs[bounded])
    assert dataset.redrawn == np.sum(costs[: bounded[-1], 0] < 0) > 0
    assert dataset.variable_names == ("x", "y")
    with pytest.raises(
        ValueError, match=rf"instance {np.argmax(costs[:, 0] < 0)} .*unbounded.*redraw"
    ):
        load_dataset(Data(**keys), "highs")


def test_files_are_split_without_overlap(tmp_path):
    for index in range(6):
        np.savez(tmp_path / f"{index}.npz", c=[index + 1.0], lb=[1.0])

    def split(**keys):
        dataset = load_dataset(Data(folder=str(tmp_path), **keys), "highs")
        return np.ravel(dataset.train.c).tolist(), np.ravel(dataset.test.c).tolist()

    assert split(files=("*.npz",)) == ([1, 2, 3, 4], [5, 6])
    assert split(files=("*.npz",), train=2) == ([1, 2], [3, 4, 5, 6])
    assert split(files=("*.npz",), train=2, test=1) == ([1, 2], [6])
    assert split(files=("[3-5].npz",), test_files=("0.npz",)) == ([4, 5, 6], [1])
    with pytest.raises(ValueError, match=r"too few instances \(6\)"):
        split(files=("*.npz",), train=5, test=2)
    with pytest.raises(ValueError, match=r"0\.npz is in both"):
        split(files=("*.npz",), test_files=("0.npz",))


def test_a_users_function_may_give_instances_of_several_sizes(tmp_path, monkeypatch):
    (tmp_path / "my_boxes.py").write_text(
        "import qpjax\n"
        "def boxes(count, *, top):\n"
        "    return [qpjax.QP(None, [-1.0] * (1 + i % 2), ub=top) for i in range(count)]\n"
    )
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    data = Data(family="my_boxes:boxes", options={"top": 3}, train=2, test=2)
    load_dataset(data, "highs_warm", cache=tmp_path / "cache")
    monkeypatch.setattr(_dataset, "Peer", None)  # The second time, nothing is solved.
    dataset = load_dataset(data, "highs_warm", cache=tmp_path / "cache")
    assert [x.tolist() for x in dataset.test_x] == [[3], [3, 3]]


def test_quality_is_measured_from_the_points(tmp_path):
    # The optimum is -4c at x = 4, and the origin is at x = 2.
    np.savez(tmp_path / "stack.npz", c=-np.arange(1.0, 5)[:, None] * [1, 0], lb=[0, 0], ub=[4, 4])
    data = Data(files=(str(tmp_path / "stack.npz"),), train=1, origin={"0": 2.0})
    dataset = load_dataset(data, "highs")
    answers = Points(np.array([[3, 0], [4, 4.5], [np.nan, np.nan]]), np.array([0, 0, 5]))
    row = measure("made up", lambda: answers, dataset, 1)
    assert (row.gap, row.worst_gap, row.ratio, row.violation) == (0.125, 0.25, 0.75, 0.5)
    assert row.solved_share == pytest.approx(2 / 3)
    assert origin_gap(dataset) == 0.5


def test_a_family_s_file_is_found_in_the_folder_packed_or_not(tmp_path):
    load = 1 + np.arange(12) % 5
    np.savetxt(tmp_path / "load.csv.gz", load)
    keys = {"family": "battery", "options": {"load": "load.csv", "hours": 3}, "train": 2, "test": 1}
    dataset = load_dataset(Data(folder=str(tmp_path), **keys), "piqp")
    np.testing.assert_allclose(dataset.test.c, qpjax.families.battery(3, load=load, hours=3).c[2:])
    with pytest.raises(FileNotFoundError, match=r"data.options.load is load.csv.*data.folder=DIR"):
        load_dataset(Data(**keys), "piqp")


def moving_limits():
    rng = np.random.default_rng(0)
    A, Q, c = rng.normal(size=(4, 6)), np.diag(rng.uniform(1, 2, 6)), 3 * rng.normal(size=6)
    return qpjax.QP(Q, c, A, rng.uniform(0.1, 1, (24, 4)), lb=-1, ub=1)


@pytest.mark.parametrize("field", ["b", "lb", "A", "c"])
def test_warm_highs_solves_qps_whose_last_answer_is_no_longer_feasible(field):
    one, rng = moving_limits()[0], np.random.default_rng(1)
    values = np.asarray(getattr(one, field))
    qp = one.replace(**{field: values * rng.uniform(0.2, 1.5, (24, *values.shape))})
    x, status = prepare("highs_warm", qp)()
    assert not status.any()
    np.testing.assert_allclose(qp.objective(np.stack(x)), piqp_optima(qp), rtol=1e-6)
    assert qp.violation(np.stack(x)).max() < 1e-7


def test_a_right_answer_counts_whatever_its_multipliers(monkeypatch):
    def without_multipliers(form):
        x, *duals = (found := Piqp()(form)).point
        return found._replace(point=(x, *(0 * z for z in duals)))

    monkeypatch.setitem(_full_solvers._SESSIONS, "piqp", lambda: without_multipliers)
    assert not prepare("piqp", moving_limits())().status.any()


def stale():
    """A solver that gives its first answer to every instance."""
    first = []
    return lambda form: first.append(Piqp()(form)) or first[0]


def defeatist():
    return lambda _: Found(qpjax.Status.INFEASIBLE)


@pytest.mark.parametrize(
    ("peer", "is_right_once", "has_core"),
    [(stale, True, True), (stale, True, False), (defeatist, False, True)],
)
def test_a_peer_s_word_is_never_taken(peer, is_right_once, has_core, monkeypatch):
    qp = moving_limits()
    for module in (_race, _verifying) * (not has_core):
        monkeypatch.setattr(module, "native", Mock(is_available=lambda: False))
    monkeypatch.setitem(_full_solvers._SESSIONS, "highs", peer)
    monkeypatch.setitem(_on_host.SESSIONS, "PIQP", peer)
    x, status = prepare("highs", qp)()
    solved, x = status == qpjax.Status.SOLVED, np.stack(x)
    assert solved[0] == is_right_once
    np.testing.assert_allclose(qp.objective(x)[solved], piqp_optima(qp)[solved], rtol=1e-6)
    assert np.all(qp.violation(x)[solved] < 1e-7)
    assert race(qp).order == ("DAQP", "PIQP")
    optima = _dataset._solved(qp, "highs", 8).x
    labels = [outcome.x for outcome in solve_each(qp, range(24), ["PIQP"])]
    for x in (optima, labels):
        np.testing.assert_allclose(qp.objective(np.stack(x)), piqp_optima(qp), rtol=1e-7)


@pytest.mark.parametrize("solver", ["highs", "piqp"])
@pytest.mark.parametrize(
    ("change", "status"),
    [
        ({"lb": 2.0}, "INFEASIBLE"),
        ({"Q": -np.eye(6)}, "NON_CONVEX"),
        ({"c": np.full(6, np.nan)}, "INVALID_DATA"),
    ],
)
def test_an_instance_with_no_optimum_gets_none(solver, change, status):
    found = _dataset._solved(moving_limits()[:2].replace(**change), solver, 2)
    assert found.status.tolist() == [qpjax.Status[status]] * 2
