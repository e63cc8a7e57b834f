"""What the program does before, and while, JAX is busy."""

import contextlib
import io
import re
import subprocess
import sys
import time

import pytest

import qpjax
from qpjax.cli._main import main
from qpjax.cli._pulse import pulse


def test_help_does_not_import_jax():
    command = [sys.executable, "-X", "importtime", "-m", "qpjax", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Learn from past instances" in done.stdout
    assert "qpjax.cli" in done.stderr
    assert not re.search(r"\b(jax|numpy)\b", done.stderr)


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert re.fullmatch(r"qpjax \d+\.\d+\.\d+\n", capsys.readouterr().out)


def test_lazy_names_behave_as_attributes():
    assert set(qpjax.__all__) <= set(dir(qpjax))
    with pytest.raises(AttributeError, match="no attribute 'fitt'"):
        _ = qpjax.fitt


@pytest.mark.parametrize(
    ("is_terminal", "signs"),
    [(False, r"(Still working after \d+ s\n)+"), (True, r"(\rStill working after \d+ s)+\r +\r")],
)
def test_a_silence_gets_a_sign_that_never_touches_a_bar(is_terminal, signs):
    screen, deadline = io.StringIO(), time.monotonic() + 10
    screen.isatty = lambda: is_terminal
    with contextlib.redirect_stderr(screen), pulse(0.02):
        while not screen.getvalue() and time.monotonic() < deadline:
            time.sleep(0.02)
        sys.stderr.write("\rbar 0%")
        time.sleep(0.1)
        sys.stderr.write("\rbar 100%")
    assert re.fullmatch(rf"{signs}\rbar 0%\rbar 100%", screen.getvalue())
