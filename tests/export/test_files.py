"""What is written and what is refused, from Python and from the command."""

import dataclasses
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from reference import piqp_solve

import qpjax
from qpjax.cli._main import main
from qpjax.export._folder import export_solver

RELEASED = Path(__file__).parents[1] / "released" / "stored" / "v2" / "models"
FILES = ["example.c", "solver.c", "solver.h"]
NAMES = ('a "b" \\', "*/ #error /*", "%s%n\n??/", "naïve 名 1", "qpjax_solve $names", "\x011")
BOTH = """
#include "face/solver.h"
#include "Second/solver.h"
int main(void)
{
    static double data[FACE_DATA_SIZE], x[SECOND_N];
    data[SECOND_UB_START + SECOND_UB_LENGTH - 1] = -1;
    return !(face_solve(data, x) == FACE_INFEASIBLE && Second_solve(data, x) == SECOND_INFEASIBLE);
}
"""


def test_the_command_writes_an_example_that_prints_the_users_names(
    model, instances, cc, tmp_path, monkeypatch
):
    monkeypatch.setenv("HOME", str(tmp_path))
    dataclasses.replace(model, variable_names=NAMES).save(tmp_path / "model")
    assert main(["export", "~/model", "--out", "~/c", "--prefix", "plant"]) == 0
    assert sorted(path.name for path in (tmp_path / "c").iterdir()) == FILES
    assert (
        "int plant_solve(const double *data, double *x);" in (tmp_path / "c/solver.h").read_text()
    )

    printed = subprocess.check_output(cc(tmp_path / "c", "-O2", "example.c", "solver.c")).decode()
    found = re.fullmatch("solved\n" + "".join(rf"{re.escape(n)} = (\S+)\n" for n in NAMES), printed)
    expected = piqp_solve(instances(0, 40)[0])[0]
    np.testing.assert_allclose(np.array(found.groups(), float), expected, atol=1e-7)


def test_two_prefixes_share_a_program(model, cc, tmp_path):
    for prefix in ("face", "Second"):
        model.export(tmp_path / prefix, prefix=prefix)
    (tmp_path / "both.c").write_text(BOTH)
    subprocess.run(cc(tmp_path, "both.c", "face/solver.c", "Second/solver.c"), check=True)


def test_it_needs_no_library_and_refuses_fast_math(model, cc, tmp_path):
    model.export(tmp_path)
    headers = re.findall("#include (.*)", (tmp_path / "solver.c").read_text())
    assert set(headers) == {'"solver.h"', "<float.h>", "<limits.h>", "<math.h>", "<stddef.h>"}
    with pytest.raises(AssertionError, match="without -ffast-math"):
        cc(tmp_path, "-ffast-math", "-fsyntax-only", "solver.c")


def test_nothing_is_replaced_unasked_and_only_its_own_files_when_asked(model, tmp_path):
    for name in ("solver.c", "main.c"):
        (tmp_path / name).write_text("mine")
    with pytest.raises(FileExistsError, match="exists already"):
        model.export(tmp_path)
    assert (tmp_path / "solver.c").read_text() == "mine"
    model.export(tmp_path, overwrite=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted([*FILES, "main.c"])
    assert (tmp_path / "main.c").read_text() == "mine"
    assert "qpjax_solve" in (tmp_path / "solver.c").read_text()


@pytest.mark.parametrize("prefix", ["", "2x", "a-b", "é", "_a", "a\n", None])
def test_a_prefix_that_is_no_name_in_c(model, tmp_path, prefix):
    with pytest.raises(ValueError, match="prefix must be"):
        model.export(tmp_path / "c", prefix=prefix)
    assert not list(tmp_path.iterdir())


def test_models_that_cannot_be_exported(model, tmp_path):
    structure, blueprint = model._engine.structure, model._engine.blueprints[0]
    with pytest.raises(ValueError, match="differ in Q and A_eq"):
        export_solver(dataclasses.replace(structure, varying=("Q", "A_eq")), blueprint, tmp_path)
    for kind in ("solver", "banded"):
        with pytest.raises(ValueError, match=r'full solver.*method="face"'):
            qpjax.load(RELEASED / kind).export(tmp_path)
    with pytest.raises(ValueError, match="fit it again"):
        export_solver(dataclasses.replace(structure, varying_fields=()), blueprint, tmp_path)
    assert not list(tmp_path.iterdir())


def test_the_command_explains_a_missing_model(tmp_path, capsys):
    assert main(["export", str(tmp_path / "none"), "--out", str(tmp_path / "c")]) == 2
    assert "none" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
