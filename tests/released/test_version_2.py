"""An exact model in format 2 must open in every later release. Never regenerate these files."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from reference import piqp_optima

import qpjax
from qpjax.cli._main import main

STORED = Path(__file__).parent / "stored" / "v2"
# What release 3eff547 said of each model in `models/`, and the name of its unseen instances.
FACTS = json.loads((STORED / "facts.json").read_text(encoding="utf-8"))
EXACT = [kind for kind in FACTS if kind != "descent"]
EXPORTED = ["updated", "splitting_then_pivots", "low_rank", "sparse"]


def test_a_face_model_solves_and_learns_more():
    costs, prices = 1 + 0.8 * np.arange(12), np.linspace(1.6, 3.0, 6)
    # At a given price, each plant runs until its marginal cost has risen to that.
    x = np.clip(prices[:, None] - costs, 0, 1)
    loads = x.sum(axis=1, keepdims=True)
    problems = qpjax.QP(np.eye(12), costs, A_eq=np.ones((1, 12)), b_eq=loads, lb=0, ub=1)
    model = qpjax.load(STORED / "face")
    solution = model.solve(problems)
    np.testing.assert_allclose(solution.x, x, atol=1e-10)
    assert not solution.retried.any()
    assert (model.method, model.report.instances) == ("face", 24)
    assert len(model.update(problems)._engine.past.x) == 30


def opened(kind):
    return qpjax.load(STORED / "models" / kind)


def instances(kind, *, dense=False):
    with np.load(STORED / "instances" / f"{FACTS[kind]['family']}.npz") as stored:
        fields = dict(stored)
    if "factor" in fields:
        fields["Q"] = qpjax.LowRank(fields.pop("factor"), fields.pop("diagonal"))
    if kind == "sparse" and not dense:
        fields |= {name: scipy.sparse.csr_array(fields[name]) for name in ("Q", "A_eq")}
    return qpjax.QP(**fields)


def assert_optimal(model, kind):
    solution, dense = model.solve(instances(kind)), instances(kind, dense=True)
    optima = piqp_optima(dense)
    assert solution.solved.all()
    assert kind == "solver" or not solution.fell_back.any()
    assert dense.violation(solution.x).max() <= 1e-7
    np.testing.assert_allclose(dense.objective(solution.x), optima, rtol=1e-6)
    assert np.all(solution.value - optima <= solution.gap_bound + 1e-9)
    assert np.all(solution.gap_bound <= 1e-6 * np.abs(optima))


@pytest.mark.parametrize("kind", FACTS)
def test_a_model_of_each_kind_keeps_its_description(kind):
    model, facts = opened(kind), FACTS[kind]
    assert (model.method, model.n, model.k) == (facts["method"], facts["n"], facts["k"])
    assert model.report.instances == facts["instances"]
    assert str(model.report) == facts["report"]


@pytest.mark.parametrize("kind", EXACT)
def test_an_exact_model_of_each_kind_proves_its_answers(kind):
    assert_optimal(opened(kind), kind)


@pytest.mark.parametrize("kind", EXACT)
def test_an_exact_model_is_updated_and_stored_again(kind, tmp_path):
    opened(kind).update(instances(kind)).save(tmp_path)
    model = qpjax.load(tmp_path)
    assert model.report.instances == FACTS[kind]["instances"] + 4
    assert_optimal(model, kind)


@pytest.mark.parametrize("kind", EXPORTED)
def test_a_face_model_with_shared_matrices_is_exported(kind, tmp_path):
    opened(kind).export(tmp_path)
    assert {"solver.c", "solver.h", "example.c"} <= {path.name for path in tmp_path.iterdir()}


def test_a_descent_model_gives_the_same_answers():
    solution = opened("descent").solve(problems := instances("descent"))
    assert not solution.fell_back.any()
    np.testing.assert_allclose(solution.x, FACTS["descent"]["x"], atol=1e-4)  # Float32 weights.
    assert np.all(solution.value - piqp_optima(problems) <= solution.gap_bound + 1e-9)


def test_a_finished_run_of_an_exact_model_is_recalled(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "v2"))
    before = Path("run/metrics.json").read_bytes()
    assert main(["run", "run.toml", "--out", "run"]) == 0
    assert "finished already" in capsys.readouterr().err
    assert Path("run/metrics.json").read_bytes() == before
    assert_optimal(qpjax.load("run/model"), "updated")
