"""Where a config's instances come from: a bundled family, the user's function, or files."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from qpjax import families
from qpjax._atomic import expanded
from qpjax.io import ProblemFile, find, read_family
from qpjax.problem import QP
from qpjax.runs.config import Data, check_options, imported, to_table

# A batch, or single instances that may differ in size.
Problems: TypeAlias = QP | list[QP]

_DEFAULT_TRAIN, _DEFAULT_TEST = 200, 100


@dataclasses.dataclass(frozen=True, kw_only=True)
class Source:
    """`draw(train + test)` gives the training instances, and then the test instances."""

    draw: Callable[[int], Problems]
    train: int
    test: int
    names: Sequence[str] | None = None
    variable_names: tuple[str, ...] | None = None
    negated_rows: int = 0  # At the end of A, if they came from sparse rows that vary.


def size(instances: Problems) -> int:
    return len(instances) if isinstance(instances, list) else instances.batch_size or 1


def take(instances: Problems, indices: np.ndarray) -> Problems:
    return [instances[i] for i in indices] if isinstance(instances, list) else instances[indices]


def check_source(data: Data) -> None:
    """The mistakes that show without generating or reading anything."""
    if data.family:
        function = _family(data.family)
        if data.files and "qp" not in inspect.signature(function).parameters:
            raise ValueError(
                f"{data.family} is not made from a file: drop data.files or the family"
            )
        if not data.files and data.family == "perturbed":
            raise ValueError("the family 'perturbed' needs data.files, to name its one problem")
        check_options(
            function, data.options, "data.options.", skip=1, given=["qp"] * bool(data.files)
        )
        _option_files(data)
    if data.files:
        _find(data)


def open_source(data: Data) -> Source:
    return _generated(data, data.family) if data.family else _from_files(data)


def _generated(data: Data, name: str) -> Source:
    function, variable_names = _family(name), None
    options = to_table(data.options) | _option_files(data)
    if data.files:
        files, _ = _find(data)
        if len(files) > 1:
            raise ValueError(f"{name} needs one file, but data.files finds {files[0]}, {files[1]}")
        batch = read_family(files)
        options["qp"] = batch.qp[0] if batch.provenances[0].index is None else batch.qp
        variable_names = batch.variable_names

    def draw(count: int) -> Problems:
        return _checked(function(count, **options), name, count)

    train, test = data.train or _DEFAULT_TRAIN, data.test or _DEFAULT_TEST
    return Source(draw=draw, train=train, test=test, variable_names=variable_names)


def _from_files(data: Data) -> Source:
    files, test_files = _find(data)
    for file in {f.path.resolve() for f in files} & {f.path.resolve() for f in test_files}:
        raise ValueError(f"{file} is in both data.files and data.test_files")
    batch = read_family(files + test_files)
    total = len(batch.provenances)
    if test_files:
        sources = set(map(str, files))
        border = sum(provenance.source in sources for provenance in batch.provenances)
    else:
        border = total - (data.test or (total - data.train if data.train else max(1, total // 3)))
    train, test = data.train or border, data.test or total - border
    if not (0 < train <= border and 0 < test <= total - border):
        raise ValueError(
            f"the files hold too few instances ({total}) to train on {max(train, 1)} and test on "
            f"{max(test, 1)}; data.family = 'perturbed' makes a family from one file"
        )
    used = np.r_[:train, border : border + test]
    return Source(
        draw=lambda _: batch.qp[used],
        train=train,
        test=test,
        names=[str(batch.provenances[index]) for index in used],
        variable_names=batch.variable_names,
        negated_rows=len(batch.roles.floored)
        if batch.roles and batch.has_sparse_rows_that_vary
        else 0,
    )


def _find(data: Data) -> tuple[list[ProblemFile], list[ProblemFile]]:
    """The files and the test files, whose tables need not name their base again."""
    folder = expanded(data.folder or "")
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder} is not a folder: use --set data.folder=DIR")
    files = find([folder / expanded(pattern) for pattern in data.files])
    tests = [folder / expanded(pattern) for pattern in data.test_files]
    return files, find(tests, base=files[-1].base) if tests else []


def _option_files(data: Data) -> dict[str, Path]:
    """Each in the data's folder, packed or not."""
    found = {}
    for option, name in data.option_files.items():
        path = expanded(data.folder or "") / expanded(name)
        found[option] = path if path.exists() else Path(f"{path}.gz")
        if not found[option].is_file():
            raise FileNotFoundError(
                f"data.options.{option} is {path}, which is not a file: use --set data.folder=DIR"
            )
    return found


def _family(name: str) -> Callable[..., Any]:
    bundled = families.__all__
    return getattr(families, name) if name in bundled else imported("data.family", name, bundled)


def _checked(instances: Any, name: str, count: int) -> Problems:
    is_list = isinstance(instances, list | tuple) and all(
        isinstance(qp, QP) and qp.batch_size is None for qp in instances
    )
    if not (is_list or isinstance(instances, QP)):
        kind = type(instances).__name__
        raise TypeError(f"{name} must return a batched QP or a list of single QPs, not this {kind}")
    instances = list(instances) if is_list else instances
    if size(instances) != count:
        raise ValueError(f"{name} was asked for {count} instances, and returned {size(instances)}")
    if is_list and len(set(map(repr, instances))) == 1:
        return QP.stack(instances)
    return instances
