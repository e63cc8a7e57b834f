"""What is written and what is refused, from Python and from the command."""

import dataclasses
import re
import subprocess
import sys

import numpy as np
import pytest
from reference import piqp_solve

from qpjax import native
from qpjax.cli._main import main

LIBM = {"copysign", "fabs", "fma", "fmax", "fmin", "sin", "sqrt"}
FILES = ["example.c", "solver.c", "solver.h"]
NAMES = ('a "b" \\', "*/ #error /*", "%s%n\n??/", "naïve 名 1", "qpjax_solve $names", "\x011")
BOTH = """
#include "ldl/solver.h"
#include "Second/solver.h"
int main(void)
{
    static double data[LDL_DATA_SIZE], x[SECOND_N];
    data[SECOND_UB_START + SECOND_UB_LENGTH - 1] = -1;
    return !(ldl_solve(data, x) == LDL_INFEASIBLE && Second_solve(data, x) == SECOND_INFEASIBLE);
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

    printed = subprocess.check_output(cc(tmp_path / "c", "example.c", "solver.c")).decode()
    found = re.fullmatch("solved\n" + "".join(rf"{re.escape(n)} = (\S+)\n" for n in NAMES), printed)
    expected = piqp_solve(instances(0, 40)[0])[0]
    np.testing.assert_allclose(np.array(found.groups(), float), expected, atol=1e-7)


def test_two_prefixes_share_a_program(model, cc, tmp_path):
    for prefix in ("ldl", "Second"):  # The core has an `ldl_solve` of its own.
        model.export(tmp_path / prefix, prefix=prefix)
    (tmp_path / "both.c").write_text(BOTH)
    subprocess.run(cc(tmp_path, "both.c", "ldl/solver.c", "Second/solver.c"), check=True)


def test_it_needs_only_libm_and_the_memory_that_its_header_states(model, instances, exported):
    compiled, batch = exported(model, "-O1", "-fno-stack-protector"), instances(1, 40, 30.0)
    needed = subprocess.check_output(["nm", "-u", compiled.folder / "solver.o"], text=True)
    assert set(re.findall(r"\b_?([a-z]\w*)$", needed, re.MULTILINE)) <= LIBM | {"memcpy", "memset"}

    stated = re.findall(r"([\d,]+) (?:bytes of RAM|for a solution|bytes of stack)", compiled.header)
    used = compiled.run("memory", batch.replace(b=batch.b - 20)).split()  # Some are infeasible.
    for most, found in zip(stated, used, strict=True):
        assert 0.1 < int(found) / int(most.replace(",", "")) <= 1


def test_clang_compiles_it_for_a_cortex_m7(model, cc, tmp_path):
    pytest.importorskip("ziglang")
    model.export(tmp_path)
    # Zig has no C headers for bare metal, so musl's stand in.
    target = "-target thumb-linux-musleabihf -mcpu=cortex_m7+fp_armv8d16 -fno-sanitize=undefined"
    # Clang takes all the memory that it can get, if a struct of short vectors is passed by value.
    limited = "sh", "-c", 'ulimit -v 3000000; exec "$@"', "sh"
    zig = *limited, sys.executable, "-m", "ziglang", "cc", *target.split()
    compiled = cc(tmp_path, "-c", "solver.c", output="solver.o", compiler=zig).read_bytes()
    assert (compiled[:5], compiled[18]) == (b"\x7fELF\x01", 40)  # For a 32-bit ARM.


def test_it_refuses_fast_math(model, cc, tmp_path):
    model.export(tmp_path)
    with pytest.raises(AssertionError, match="without -ffast-math"):
        cc(tmp_path, "-ffast-math", "-E", "solver.c")


def test_without_the_core_the_workspace_is_only_larger(model, tmp_path, monkeypatch):
    model.export(tmp_path / "with")
    monkeypatch.setattr(native, "is_available", lambda: False)
    model.export(tmp_path / "without")
    headers = ((tmp_path / name / "solver.h").read_text() for name in ("with", "without"))
    measured, bound = (int(re.findall(r"memory\[(\d+)\]", header)[0]) for header in headers)
    assert measured < bound
    assert (tmp_path / "with/solver.c").read_text() == (tmp_path / "without/solver.c").read_text()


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


def test_the_command_explains_a_missing_model(tmp_path, capsys):
    assert main(["export", str(tmp_path / "none"), "--out", str(tmp_path / "c")]) == 2
    assert "none" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
