import functools
import os
import re
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from reference import random_fields

import qpjax
from qpjax import native

HERE = Path(__file__).parent
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
SANITIZED = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
DETAILS = ["status", "value", "gap_bound", "iterations"]


@pytest.fixture(scope="session")
def cc():
    """Compiles strictly in a folder, and returns the output."""
    compiler = shutil.which(os.environ.get("CC", "cc"))
    if compiler is None:
        pytest.skip("there is no C compiler: install cc, or set CC")

    def compile_in(folder, *arguments, output="program", compiler=(compiler,)):
        libraries = [] if "-c" in arguments else ["-lm"]
        command = [*compiler, *STRICT, "-I.", *arguments, *libraries, "-o", output]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr[:2000]
        return folder / output

    return compile_in


class Exported:
    """A model's C, and programs that solve a batch with it."""

    def __init__(self, cc, folder, flags):
        self.folder, self.header = folder, (folder / "solver.h").read_text()
        self.sizes = {k: int(v) for k, v in re.findall(r"#define QPJAX_(\w+) (\d+)", self.header)}
        compiled = cc(folder, *flags, "-c", "solver.c", output="solver.o")
        self._program = functools.cache(
            lambda name: cc(folder, *flags, "-pthread", compiled, HERE / f"{name}.c", output=name)
        )

    def run(self, name, batch):
        """The data are laid out as the header says."""
        data = np.full((batch.batch_size, self.sizes["DATA_SIZE"]), np.nan)
        arrays = {k: getattr(batch, k) for k in ("c", "b", "b_eq", "lb", "ub", "offset")}
        for field, array in (arrays | native.matrix_arrays(batch)).items():
            if (start := self.sizes.get(f"{field.upper()}_START")) is not None:
                length = self.sizes[f"{field.upper()}_LENGTH"]
                data[:, start : start + length] = np.reshape(array, (-1, length))
        # The leak checker cannot run in every container, and the solver allocates nothing.
        settings = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}
        program = self._program(name)
        done = subprocess.run(program, input=data.tobytes(), capture_output=True, env=settings)
        assert done.returncode == 0, done.stderr.decode()[:2000]
        return done.stdout

    def solve(self, batch):
        """Each instance on its own."""
        return self._read("driver", batch, DETAILS, ["x"], [])

    def stream(self, batch):
        """One after another."""
        parts = ["x", "dual_lb", "dual_ub", "dual_ineq", "dual_eq"]
        lengths = [batch.n] * 3 + [self.sizes["INEQUALITIES"]]
        return self._read("stream", batch, [*DETAILS, "fell_back", "again"], parts, lengths)

    def _read(self, name, batch, numbers, parts, lengths):
        rows = np.frombuffer(self.run(name, batch)).reshape(batch.batch_size, -1)
        vectors = np.split(rows[:, len(numbers) :], np.cumsum(lengths, dtype=int), axis=1)
        found = zip([*numbers, *parts], [*rows.T[: len(numbers)], *vectors], strict=True)
        return SimpleNamespace(**dict(found))


@pytest.fixture(scope="session")
def exported(cc, tmp_path_factory):
    """From a model to its C. The sanitizers take three times as long to compile."""

    def build(model, *flags, sanitized=False):
        model.export(folder := tmp_path_factory.mktemp("exported"))
        return Exported(cc, folder, [*flags, *SANITIZED * sanitized])

    return build


@pytest.fixture(scope="session")
def instances():
    """Of one family in which every vector varies. All are feasible."""

    def draw(seed, count, spread=1.0):
        rng, fields = np.random.default_rng(seed), random_fields(0)
        shift = spread * rng.normal(size=(count, len(fields["c"]))) / 4
        slack = rng.uniform(0, spread, (count, len(fields["b"])))
        changes = {"b": shift @ fields["A"].T + slack, "b_eq": shift @ fields["A_eq"].T}
        changes |= {"c": spread * rng.normal(size=shift.shape), "lb": shift, "ub": shift}
        changes |= {"offset": rng.normal(size=count)}
        return qpjax.QP(**fields | {name: fields[name] + v for name, v in changes.items()})

    return draw


@pytest.fixture(scope="session")
def model(instances):
    return qpjax.fit(instances(0, 40), method="face", progress=False)
