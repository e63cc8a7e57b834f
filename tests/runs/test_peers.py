"""The solvers that a model is compared with, and stopping them early."""

import numpy as np
import pytest
from reference import piqp_optima, piqp_solve

import qpjax
from qpjax.problem import SparseForms
from qpjax.runs.config import Data
from qpjax.runs.data import load_dataset
from qpjax.runs.peers import ESTABLISHED, FIRST_ORDER, established
from qpjax.runs.run._measure import Measurement
from qpjax.runs.run._metrics import compared
from qpjax.runs.run._stopping_early import Stop, stop_early

COUNT, N = 4, 6
RNG = np.random.default_rng(0)
ROOTS, ROWS = RNG.normal(size=(COUNT, N, N)), RNG.normal(size=(COUNT, 2, N))
HESSIANS = ROOTS @ ROOTS.mT + np.eye(N)
BASE = {
    "Q": HESSIANS[0],
    "c": 5 * RNG.normal(size=(COUNT, N)),
    "A_eq": np.ones((1, N)),
    "b_eq": RNG.random((COUNT, 1)),
    "lb": -RNG.random((COUNT, N)),
    "ub": np.r_[np.inf, np.ones(N - 1)],
}
PAIRED = {"A": np.vstack([ROWS[0], -ROWS[0]]), "b": 0.5 + RNG.random((COUNT, 4))}
# What differs from the base, and the peers that do not suit it.
KINDS = {
    "bounds": ({}, {"highs"}),
    "two-sided rows": (PAIRED, {"highs", "gradient"}),
    "a limit comes and goes": (
        {"A": ROWS[0], "b": np.where(np.eye(COUNT, 2), np.inf, 0.1)},
        {"highs", "gradient"},
    ),
    "low rank": ({"Q": qpjax.LowRank(ROOTS[0, :, :2], np.ones(N))}, {"highs"}),
    "Q varies": ({"Q": HESSIANS}, {"highs", "admm"}),
    "A varies": ({"A": ROWS, "b": np.ones(2)}, {"highs", "gradient", "admm"}),
    "LP": (PAIRED | {"Q": None}, {"osqp", "gradient"}),
    "LP whose A varies": ({"Q": None, "A": ROWS, "b": np.ones(2)}, {"osqp", "gradient", "admm"}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_peer_that_suits_a_family_finds_its_optima(kind):
    changes, unsuited = KINDS[kind]
    qp, answers = qpjax.QP(**BASE | changes), {}
    for name in ESTABLISHED:
        if ready := established(name, list(SparseForms(qp))):
            solve = ready(1e-8)
            answers[name] = np.array([solve(index) for index in (3, *range(COUNT))])[1:]
    answers |= {name: run(1000) for name, make in FIRST_ORDER.items() if (run := make(qp))}
    assert {*ESTABLISHED, *FIRST_ORDER} - answers.keys() == unsuited
    for name, x in answers.items():
        np.testing.assert_allclose(qp.objective(x), piqp_optima(qp), atol=1e-5, err_msg=name)
        assert qp.violation(x).max() < 1e-5, name


def test_instances_of_several_sizes_are_each_set_up():
    problems = qpjax.families.least_squares(3, min_n=3, max_n=8)
    assert len({qp.n for qp in problems}) > 1
    solve = established("daqp", [SparseForms(qp)[0] for qp in problems])(1e-9)
    for index, qp in enumerate(problems):
        np.testing.assert_allclose(solve(index), piqp_solve(qp)[0], atol=1e-5)


def test_a_peer_runs_from_rough_to_exact_and_its_gap_is_true():
    options = {"states": 3, "inputs": 2, "horizon": 3}
    dataset = load_dataset(Data(family="control", options=options, train=24, test=8), "piqp")
    stops = stop_early(["highs", "admm"], dataset, full_seconds=1)
    assert {stop.peer for stop in stops} == {"admm"}
    assert stops[0].gap > 1e-3 > 1e-7 > stops[-1].error
    values = dataset.test.objective(FIRST_ORDER["admm"](dataset.test)(int(stops[1].setting)))
    np.testing.assert_allclose(stops[1].gap, np.mean(1 - values / piqp_optima(dataset.test)), 1e-4)


@pytest.mark.parametrize(
    ("gap", "peer", "speed_up"), [(0.2, "admm", 2), (0.02, "daqp", 4), (0, "piqp", 10)]
)
def test_the_fair_speed_up_is_over_the_fastest_peer_that_is_as_accurate(gap, peer, speed_up):
    def stop(peer, gap, violation, seconds):
        errors = {"gap": gap, "violation": violation}
        return Stop(peer=peer, setting=1, instances=1, seconds_per_instance=seconds, **errors)

    def row(method, seconds, **rest):
        times = {"seconds_per_instance": seconds, "compile_seconds": 0}
        return Measurement(method=method, solved_share=1, **times, **rest)

    stops = stop("admm", 0.001, 0.1, 2), stop("daqp", 0.01, 0, 4), stop("osqp", 0, 0, 11)
    found = compared(row("shared", 1, gap=gap, fit_seconds=9), [row("piqp", 10)], stops)
    assert (found.fair_peer, found.fair_speed_up, found.speed_up) == (peer, speed_up, 10)
    assert found.break_even_solves == np.ceil(9 / (speed_up - 1))
