"""Where a config's instances come from: a bundled family, the user's function, or files."""

import dataclasses
import importlib
import inspect
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from qpjax import families
from qpjax.io._files import find
from qpjax.io._read import read, read_family
from qpjax.problem._qp import QP
from qpjax.runs._config import Data
from qpjax.runs._schema import check_options, suggestion, to_table

# A batch, or single instances that may differ in size.
Instances: TypeAlias = QP | list[QP]

_DEFAULT_TRAIN, _DEFAULT_TEST = 200, 100


@dataclasses.dataclass(frozen=True, kw_only=True)
class Source:
    """`draw(train + test)` gives the training instances, and then the test instances."""

    draw: Callable[[int], Instances]
    train: int
    test: int
    names: Sequence[str] | None = None
    variable_names: tuple[str, ...] | None = None


def size(instances: Instances) -> int:
    return len(instances) if isinstance(instances, list) else instances.batch_size or 1


def take(instances: Instances, indices: np.ndarray) -> Instances:
    return [instances[i] for i in indices] if isinstance(instances, list) else instances[indices]


def has_one_shape(instances: Instances) -> bool:
    return not isinstance(instances, list) or len(set(map(_shape, instances))) == 1


def _shape(qp: QP) -> tuple[Any, ...]:
    return qp.n, *(None if limits is None else limits.shape for limits in (qp.b, qp.b_eq))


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
        given = {**data.options, **({"qp": None} if data.files else {})}
        check_options(function, given, "data.options.", skip=1)
    for patterns in filter(None, (data.files, data.test_files)):
        _find(data, patterns)


def open_source(data: Data) -> Source:
    return _generated(data, data.family) if data.family else _from_files(data)


def _generated(data: Data, name: str) -> Source:
    function, options, variable_names = _family(name), to_table(data.options), None
    if data.files:
        files = _find(data, data.files)
        if len(files) > 1:
            raise ValueError(f"{name} needs one file, but data.files finds {files[0]}, {files[1]}")
        options["qp"], variable_names = read(files[0]), read_family(files).variable_names

    def draw(count: int) -> Instances:
        return _checked(function(count, **options), name, count)

    train, test = data.train or _DEFAULT_TRAIN, data.test or _DEFAULT_TEST
    return Source(draw=draw, train=train, test=test, variable_names=variable_names)


def _from_files(data: Data) -> Source:
    files = _find(data, data.files)
    test_files = _find(data, data.test_files) if data.test_files else []
    for file in {file.resolve() for file in files} & {file.resolve() for file in test_files}:
        raise ValueError(f"{file} is in both data.files and data.test_files")
    batch = read_family(files + test_files)
    total = len(batch.origins)
    if test_files:
        sources = set(map(str, files))
        border = sum(origin.source in sources for origin in batch.origins)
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
        names=[str(batch.origins[index]) for index in used],
        variable_names=batch.variable_names,
    )


def _find(data: Data, patterns: Sequence[str]) -> list[Path]:
    folder = Path(data.folder or "").expanduser()
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder} is not a folder: use --set data.folder=DIR")
    return find([folder / Path(pattern).expanduser() for pattern in patterns])


def _family(name: str) -> Callable[..., Any]:
    if name in families.__all__:
        return getattr(families, name)
    module, _, attribute = name.rpartition(":" if ":" in name else ".")
    if not all(part.isidentifier() for part in (*module.split("."), attribute)):
        hint = suggestion(name, families.__all__)
        raise ValueError(f"data.family {name!r} is not bundled, nor a MODULE:FUNCTION{hint}")
    if str(Path.cwd()) not in sys.path:  # As `python -m` has it, and an installed command has not.
        sys.path.append(str(Path.cwd()))
    try:
        function = getattr(importlib.import_module(module), attribute, None)
    except ImportError as error:
        raise ValueError(f"data.family {name!r} cannot be imported: {error}") from error
    if not callable(function):
        raise ValueError(f"data.family {name!r}: {module} has no function {attribute}")
    return function


def _checked(instances: Any, name: str, count: int) -> Instances:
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
