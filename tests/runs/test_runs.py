"""The commands run, sweep and plot, end to end on one tiny family."""

import contextlib
import csv
import functools
import io
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from unittest.mock import Mock

import numpy as np
import psutil
import pytest
from reference import piqp_optima

import qpjax
from qpjax.cli._main import main
from qpjax.runs.run import SharedWork, _fitting, run_experiment
from qpjax.runs.run._folder import RunFolder
from qpjax.runs.run._measure import Measurement
from qpjax.runs.run._metrics import Metrics, compared, describe
from qpjax.runs.sweep import SweepFolder, load_grid

CONFIG = """
[data]
family = "control"
options = { states = 3, inputs = 2, horizon = 3 }
train = 24
test = 8
origin = "zero"
[model]
k = 2
[training]
steps = 6
batch_size = 4
[solver]
full = "highs"
[evaluation]
baselines = []
repeats = 1
certify = false
"""
PCA = ("--set", "model.method=pca")


def call(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with (
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        code = main([str(argument) for argument in arguments])
    return code, out.getvalue(), err.getvalue()


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def rows(sweep):
    with (sweep / "results.csv").open(newline="") as stream:
        return list(csv.DictReader(stream))


def wait_for(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    path = tmp_path_factory.mktemp("config") / "tiny.toml"
    path.write_text(CONFIG)
    return path


@pytest.fixture(scope="module")
def finished(config):
    folder = config.with_name("finished")
    code, out, err = call("run", config, "--out", folder)
    assert code == 0, err
    return folder, out


@pytest.fixture
def start(config, monkeypatch):
    """Starts the command in a process of its own, and shares compilations among all such."""
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(config.with_name("compiled")))
    with contextlib.ExitStack() as stack:

        def start(*arguments, **environment):
            program = "import sys; from qpjax.cli._main import main; sys.exit(main())"
            command = [sys.executable, "-c", program, *map(str, arguments)]
            process = subprocess.Popen(
                command, env=os.environ | environment, stdout=subprocess.PIPE
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield start


def test_a_run_reports_its_saved_models_true_gap(finished):
    folder, out = finished
    test = qpjax.families.control(32, states=3, inputs=2, horizon=3)[24:]
    values = qpjax.load(folder / "model").solve(test, certify=False).value
    ratio = np.mean(np.asarray(values) / piqp_optima(test))
    metrics = json.loads((folder / "metrics.json").read_text())
    assert metrics["model"]["gap"] == pytest.approx(1 - ratio, abs=1e-6)
    assert metrics["model"]["ratio"] == pytest.approx(ratio, abs=1e-6)
    assert metrics["curve"][-1]["step"] == 6
    assert f"{100 * (1 - ratio):.3g}%" in out.splitlines()[1]
    assert (folder / "summary.png").read_bytes().startswith(b"\x89PNG")
    record = json.loads((folder / "run.json").read_text())
    assert record["versions"]["numpy"] == np.__version__
    assert record["device"]["precision"] == "float64"


def test_an_exact_baseline_s_cost_is_told_beside_the_model_s():
    def row(method, seconds, **rest):
        return Measurement(
            method=method, solved_share=1, seconds_per_instance=seconds, compile_seconds=1, **rest
        )

    full = (row("piqp", 1.0),)
    shared, mean, face = (
        compared(row(method, seconds, k=2, dimension=2, fit_seconds=9), full)
        for method, seconds in (("shared", 2.0), ("mean", 0.1), ("face", 0.5))
    )
    sizes = {"n": 3, "train": 4, "test": 5, "redrawn": 0, "curve": ()}
    assert describe(Metrics(**sizes, model=shared, baselines=(mean, face), full=full)).endswith(
        "shared took 9 s to fit and 1 s to compile, which never pays off.\nface's answers are "
        "exact. It took 9 s to fit and 1 s to compile, which pays off after 20 solves."
    )


def test_a_finished_run_is_shown_again_and_never_overwritten(config, finished):
    folder, first = finished
    before = contents(folder)
    for source in (config, folder / "config.toml"):
        assert call("run", source, "--out", folder)[:2] == (0, first)
    code, _, err = call("run", config, "--out", folder, "--set", "model.k=3")
    assert code == 2
    assert "different config (model.k is 2 there, and 3 here)" in err
    assert "not a sweep's" in call("sweep", config, "--out", folder)[2]
    assert contents(folder) == before


def test_a_live_run_or_other_files_are_refused(config, tmp_path):
    with RunFolder(tmp_path).locked():
        assert "in use by a live run" in call("run", config, "--out", tmp_path)[2]
    (tmp_path / "config.toml").write_text(CONFIG)
    assert "not a run's" in call("run", config, "--out", tmp_path)[2]


def test_an_unfinished_run_allows_for_rounding_but_not_for_other_instances(
    config, finished, tmp_path, monkeypatch
):
    folder, control = shutil.copytree(finished[0], tmp_path / "moved"), qpjax.families.control
    (folder / "metrics.json").unlink()

    def resume(change):
        @functools.wraps(control)
        def changed(count, **options):
            qp = control(count, **options)
            return qp.replace(c=np.asarray(qp.c) + change * np.eye(count)[:, -1:])

        monkeypatch.setattr(qpjax.families, "control", changed)
        return call("run", config, "--out", folder)

    assert "other instances" in resume(1e-3)[2]
    assert resume(1e-13)[0] == 0
    theirs, ours = (RunFolder(path).metrics() for path in (finished[0], folder))
    assert ours.curve == theirs.curve
    assert ours.model.gaps == pytest.approx(theirs.model.gaps, abs=1e-9)


def test_a_run_that_could_not_start_leaves_its_folder_free(config, tmp_path):
    for k in (7, 8):
        code, _, err = call("run", config, "--out", tmp_path, "--set", f"model.k={k}")
        assert code == 2
        assert f"k = {k} is larger than n = 6" in err


def test_instances_of_several_sizes_need_the_graph_network(tmp_path, monkeypatch):
    config = tmp_path / "sizes.toml"
    config.write_text(
        'model.k = 2\nsolver.full = "piqp"\n[data]\nfamily = "least_squares"\n'
        "options = { min_n = 4, max_n = 8 }\ntrain = 4\ntest = 2\n"
    )
    run = ("run", config, "--out", tmp_path / "out")
    assert "needs model.method = 'gnn'" in call(*run)[2]
    monkeypatch.setattr(_fitting, "fit", Mock(side_effect=ValueError("reached the fit")))
    err = call(*run, "--set", "model.method=gnn")[2]
    assert "Leaving out mean: the instances differ in shape" in err
    assert "reached the fit" in err


def test_a_killed_run_ends_with_the_same_numbers(config, finished, start, tmp_path):
    process = start("run", config, "--out", tmp_path)
    wait_for(lambda: process.poll() is not None or any(tmp_path.glob("checkpoints/*/[2-9]*")))
    process.kill()
    process.wait()
    assert RunFolder(tmp_path).metrics() is None
    assert call("run", config, "--out", tmp_path)[0] == 0
    resumed, unbroken = RunFolder(tmp_path).metrics(), RunFolder(finished[0]).metrics()
    assert resumed.curve == unbroken.curve
    assert resumed.model.gaps == unbroken.model.gaps


def test_two_processes_share_a_run_and_one_reports(config, finished, start, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    meeting = {"JAX_COORDINATOR_ADDRESS": address, "JAX_COORDINATOR_BIND_ADDRESS": address}
    pair = [start("run", config, "--out", tmp_path, "--process", f"{i}/2", **meeting) for i in "01"]
    outputs = [process.communicate(timeout=300)[0] for process in pair]
    assert [process.returncode for process in pair] == [0, 0]
    assert [b"speed-up" in output for output in outputs] == [True, False]
    shared, alone = RunFolder(tmp_path).metrics(), RunFolder(finished[0]).metrics()
    np.testing.assert_allclose(shared.model.gaps, alone.model.gaps, atol=1e-9)


def test_a_sweep_survives_failures_skips_what_is_done_and_plots(
    config, start, tmp_path, monkeypatch
):
    (tmp_path / "crashing.py").write_text("import os\ndef family(count, **_): os._exit(9)\n")
    monkeypatch.chdir(tmp_path)
    cases = "cases={crash.data.family='crashing:family', large.model.k=7, '=ok'.grid.seed=[0, 1]}"
    sweep = ("sweep", config, "--out", "out", *PCA, "--set", cases)
    code, _, err = call(*sweep)
    assert code == 1
    assert "crash failed: its worker died with exit code 9" in err
    assert "large failed: k = 7 is larger than n = 6" in err
    out = tmp_path / "out"
    assert [(row["case"], row["status"], bool(row["gap"])) for row in rows(out)] == [
        *[("crash", "failed", False), ("large", "failed", False)],
        *[("'=ok", "finished", True)] * 2,
    ]
    assert len(list(out.glob("cache/*.npz"))) == 1

    before = contents(out / "runs")
    code, _, err = call(*sweep, "--shard", "1/2")
    assert (code, err) == (0, "2 runs, of which 0 are still to do\n")
    assert "different config (data.test" in call(*sweep, "--set", "data.test=9")[2]
    assert call("plot", out)[0] == 0
    for name in ("gap_vs_k", "ratio_vs_k", "time_vs_k", "gap_vs_speed_up"):
        assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (out / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    assert contents(out / "runs") == before


def test_a_sweep_shares_fits_and_draws_peers_and_training_sizes(config, tmp_path, monkeypatch):
    fit = Mock(side_effect=_fitting.fit)
    monkeypatch.setattr(_fitting, "fit", fit)
    series = "series={all.grid.evaluation.repeats=[1], few.grid.training.instances=[6]}"
    keys = ["model.method=pca", "evaluation.peers=['daqp', 'admm']", series]
    grid, sweep, shared = load_grid(config, keys), SweepFolder(tmp_path), SharedWork()
    sweep.enrol(grid.runs)
    for run in grid.runs:
        run_experiment(run.config, sweep.folder(run), sweep=shared)
    again = load_grid(config, [*keys, "evaluation.repeats=2"]).runs[-1]
    run_experiment(again.config, RunFolder(tmp_path / "again"), sweep=shared)
    assert [call.kwargs["train"].batch_size for call in fit.call_args_list] == [24, 6]
    sweep.write_results()
    assert [row["train"] for row in rows(tmp_path)] == ["24", "6"]
    assert all(float(row["fair_speed_up"]) <= float(row["speed_up"]) for row in rows(tmp_path))
    out = call("plot", tmp_path)[1]
    assert "gap_vs_time.png" in out
    assert "training_size.png" in out
    err = call("run", config, "--out", tmp_path / "more", "--set", "training.instances=25")[2]
    assert "training.instances is 25, but the data has 24" in err


def test_a_run_can_be_plotted_but_an_empty_folder_cannot(finished, tmp_path):
    assert "learning_curves.pdf" in call("plot", finished[0])[1]
    assert "holds no finished run" in call("plot", tmp_path)[2]


def test_workers_and_their_own_workers_end_with_the_sweep(config, start, tmp_path):
    (tmp_path / "stuck.py").write_text(
        "import pathlib, time, qpjax, scipy.sparse, numpy\n"
        "def family(count, **_):\n"
        "    large = qpjax.QP(scipy.sparse.eye(2001), numpy.ones((32, 2001)))\n"
        "    assert qpjax.solve(large).solved.all()\n"
        "    pathlib.Path(__file__).with_name('started').touch()\n"
        "    time.sleep(600)\n"
    )
    stuck = ("--set", "data.family=stuck:family")
    parent = start("sweep", config, "--out", tmp_path / "out", *stuck, PYTHONPATH=str(tmp_path))
    wait_for(lambda: parent.poll() is not None or (tmp_path / "started").exists())
    workers = psutil.Process(parent.pid).children(recursive=True)
    assert workers
    parent.kill()
    wait_for(lambda: all(map(has_ended, workers)), 60)


def test_submitit_runs_the_jobs(config, start, tmp_path):
    pytest.importorskip("submitit")
    process = start("sweep", config, "--out", tmp_path, *PCA, "--set", "cluster.executor=local")
    assert process.wait(timeout=300) == 0
    assert [row["status"] for row in rows(tmp_path)] == ["finished"]
    assert any(tmp_path.glob("jobs/*_log.err"))
