"""Folders written in format 1 must open in every later release. Never regenerate them."""

import csv
import json
import shutil
from pathlib import Path

import pytest

from qpjax.cli._main import main
from qpjax.learning.training._trainer import Trainer
from qpjax.runs.data import _dataset

STORED = Path(__file__).parent / "stored" / "v1"


@pytest.fixture
def sweep(tmp_path):
    return shutil.copytree(STORED / "sweep", tmp_path / "sweep")


def rows(sweep):
    with (sweep / "results.csv").open(newline="") as stream:
        return list(csv.DictReader(stream))


def test_a_stored_sweep_is_finished_keeps_its_results_and_plots(sweep, capsys):
    (sweep / "results.csv").unlink()
    assert main(["sweep", str(STORED / "sweep.toml"), "--out", str(sweep)]) == 0
    assert "0 are still to do" in capsys.readouterr().err
    assert rows(sweep)[0].items() >= rows(STORED / "sweep")[0].items()
    assert main(["plot", str(sweep)]) == 0
    assert (sweep / "learning_curves.png").exists()


def test_stored_checkpoints_are_resumed(sweep, monkeypatch):
    (run,) = (sweep / "runs").iterdir()
    expected = json.loads((run / "metrics.json").read_text())
    (run / "metrics.json").unlink()
    # Another machine's generator may differ in the last bit.
    monkeypatch.setattr(_dataset, "digest_of", lambda *_: "other")
    monkeypatch.delattr(Trainer, "_advance")  # Every step must come from the checkpoints.
    assert main(["run", str(run / "config.toml"), "--out", str(run)]) == 0
    found = json.loads((run / "metrics.json").read_text())
    assert found["curve"] == expected["curve"]
    assert found["model"]["gaps"] == pytest.approx(expected["model"]["gaps"], abs=1e-7)
