"""Checkpoints serve the same fit on any machine and from any release, and serve no other fit."""

import json
import os
import shutil
import subprocess
import sys
import tarfile
import warnings
from pathlib import Path

import numpy as np
import pytest
from flax import nnx
from older_checkpoints import FITS, C, family, fitted, subspace_of

import qpjax
from qpjax._principal import principal_directions
from qpjax.learning import _choosing_k
from qpjax.learning.training._steps import Steps
from qpjax.learning.training._trainer import Trainer

HERE = Path(__file__).parent
METHODS = {
    "shared": dict,
    "plain": lambda: {"within_span": False},
    "mlp": lambda: FITS["mlp"],
    "descent": lambda: FITS["descent"],
    "own": lambda: {
        "method": qpjax.models.MLP.for_family(family(), 2, hidden=(4,), rngs=nnx.Rngs(0))
    },
}


def round_otherwise(patch, *, most=None):
    """Flips every other direction whose sign rounding decides, and finds at `most` so many."""

    def flipped(data, limit):
        directions, spreads = principal_directions(data, min(limit, most or limit))
        is_free = abs(data.sum(axis=0) @ directions) < 1e-9
        return directions * np.where(is_free & (np.arange(len(spreads)) % 2 == 0), -1, 1), spreads

    for module in ("learning.methods._bases", "learning.methods._shared", "models._encoder"):
        patch.setattr(f"qpjax.{module}.principal_directions", flipped)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def interrupted(folder, **options):
    """A fit that is killed after its first step."""
    save = Steps.save

    def save_and_stop(self, block, progress):
        save(self, block, progress)
        if block == 1:
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Steps, "save", save_and_stop)
        with pytest.raises(KeyboardInterrupt):
            fitted(folder, **options)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    return folder, subspace_of(fitted(folder))


@pytest.mark.parametrize("method", METHODS)
def test_a_moved_fit_ends_as_an_unbroken_one(method, tmp_path, monkeypatch):
    unbroken = fitted(None, **METHODS[method]())
    interrupted(tmp_path, **METHODS[method]())
    round_otherwise(monkeypatch, most=None if method == "own" else 5)
    moved = fitted(tmp_path, C * (1 + 1e-15), **METHODS[method]())
    np.testing.assert_allclose(subspace_of(moved), subspace_of(unbroken), atol=1e-4)
    np.testing.assert_allclose(moved.report.curve, unbroken.report.curve, rtol=1e-4, atol=1e-7)


def test_other_blas_kernels_and_computed_solutions_give_the_same_model(finished):
    folder, expected = finished
    before = contents(folder)
    code = (
        "import sys, older_checkpoints as o; "
        "print(o.subspace_of(o.fitted(sys.argv[1], solutions=None)).tolist())"
    )
    path = os.pathsep.join(sys.path)
    env = os.environ | {"OPENBLAS_CORETYPE": "Nehalem", "JAX_ENABLE_X64": "1", "PYTHONPATH": path}
    printed = subprocess.check_output([sys.executable, "-c", code, folder], env=env)
    np.testing.assert_allclose(json.loads(printed), expected, atol=1e-9)
    assert contents(folder) == before


def test_the_k_that_was_chosen_is_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(_choosing_k, "_speed_note", lambda *_: "")
    for found in (2, 3):
        monkeypatch.setattr(_choosing_k, "_choose", lambda *_, k=found: (k, f"k = {k}"))
        model = fitted(tmp_path, k="auto", target_gap=0.9)
        assert (model.k, model.report.notes[0]) == (2, "k = 2")
    with pytest.raises(ValueError, match=r"other data or options \(target_gap\)"):
        fitted(tmp_path, k="auto", target_gap=0.8)


@pytest.mark.parametrize(
    ("cause", "change"),
    [
        ("c", {"c": -C}),
        ("c", {"c": C[::-1]}),
        ("c", {"c": C + 1e-4 * np.eye(16, 6) * np.eye(6)[3]}),
        ("k", {"k": 3}),
        ("seed", {"seed": 1}),
        ("learning_rate", {"learning_rate": 0.02}),
        ("origin", {"origin": np.zeros(6)}),
        ("solutions", {"solutions": 0.99 * np.clip(-C, -1, 1)}),
    ],
)
def test_another_fit_is_refused_with_the_cause(finished, cause, change):
    with pytest.raises(ValueError, match=rf"other data or options \({cause}\)"):
        fitted(finished[0], **change)


@pytest.mark.parametrize(
    ("file", "text", "message"),
    [
        ("training.json", '{"format": "qpjax checkpoints", "version": 3}', "upgrade qpjax"),
        ("training.json", "{", "training.json is damaged"),
        ("training.json", None, "has lost its training.json"),
        ("start.npz", None, "start.npz is missing"),
        ("start.npz", "PK", "start.npz is missing or damaged"),
    ],
)
def test_a_damaged_or_newer_folder_is_refused(finished, tmp_path, file, text, message):
    path = shutil.copytree(finished[0], tmp_path / "copy") / file
    path.write_text(text) if text else path.unlink()
    with pytest.raises(ValueError, match=message):
        fitted(path.parent)


@pytest.fixture(params=["b62bd6f", "3eff547", "ed0bde3"])
def older(request, tmp_path):
    with tarfile.open(HERE / "stored" / "checkpoints" / f"{request.param}.tar.gz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # From Python 3.11.4.
        archive.extractall(tmp_path)
    return tmp_path


def test_an_older_folder_with_sure_signs_is_resumed_by_its_own_fit_only(older, monkeypatch):
    round_otherwise(monkeypatch)
    monkeypatch.delattr(Trainer, "_advance")
    model = fitted(older / "corner", **FITS["corner"])
    np.testing.assert_allclose(subspace_of(model), np.load(older / "corner.npy"), atol=1e-8)
    for change in ({"c": C[::-1]}, {"seed": 1}):
        with pytest.raises(ValueError, match="other data or options"):
            fitted(older / "corner", **FITS["corner"] | change)


@pytest.mark.parametrize("older", ["ed0bde3"], indirect=True)
def test_an_older_folder_whose_digest_is_of_noise_is_told_from_one_of_other_data(older):
    with pytest.raises(ValueError, match="other data or options"):
        fitted(older / "descent", C[::-1], **FITS["descent"])
    solutions = np.clip(-C, -1, 1) + 1e-13 * np.sin(C)
    with pytest.warns(UserWarning, match="starts again"):
        model = fitted(older / "descent", solutions=solutions, **FITS["descent"])
    assert model.report.best.loss <= model.report.curve[0].loss


@pytest.mark.parametrize("method", ["shared", "mlp"])
def test_an_older_folder_with_other_signs_is_trained_again_with_a_warning(
    older, method, monkeypatch
):
    folder, before, outcomes = older / method, contents(older), []
    for _ in range(2):  # At most one of the two has the signs of the machine that wrote it.
        shutil.rmtree(folder / "version-2", ignore_errors=True)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = subspace_of(fitted(folder, **FITS[method]))
        outcomes += ["starts again" in str(warning.message) for warning in caught]
        # Adam is indifferent to the signs in a shared P, so training again gives the same one.
        is_new = caught and method == "mlp"
        expected = subspace_of(fitted(None, **FITS[method])) if is_new else None
        expected = expected if is_new else np.load(older / f"{method}.npy")
        np.testing.assert_allclose(found, expected, atol=1e-5)
        round_otherwise(monkeypatch)
    assert outcomes
    assert all(outcomes)
    assert contents(older).items() >= before.items()
    np.testing.assert_array_equal(subspace_of(fitted(folder, **FITS[method])), found)  # Silently.
