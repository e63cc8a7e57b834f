"""Finding the files that paths stand for, and the base problem of each table among them."""

import errno
import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path

from qpjax._atomic import PathLike, expanded
from qpjax.io._files import FORMATS, ProblemFile, is_readable, is_table, is_table_for
from qpjax.io._notes import listed, warn

_OTHER_ARCHIVES = (".bz2", ".xz", ".zip", ".zst", ".7z", ".z")


def find(paths: PathLike | Iterable[PathLike], *, base: Path | None = None) -> list[ProblemFile]:
    """The files that these files, folders and glob patterns stand for, in the order given.

    A problem that is a table's base is no instance itself. `base` serves if `paths` name none.
    """
    entries = [paths] if isinstance(paths, str | os.PathLike) else paths
    files = [file for entry in entries for file in _expand(expanded(entry))]
    if not files:
        raise ValueError("there are no files to read: the list is empty")
    tables = [file for file in files if is_table(file)]
    problems = list(dict.fromkeys(file for file in files if not is_table(file)))
    if not tables:
        return [ProblemFile(file) for file in files]
    if len(problems) > 1:
        return _each_after_its_base(files)
    if not problems and base is None:
        raise ValueError(f"{tables[0]}: a table holds what changes, so name its base problem too")
    return [ProblemFile(table, problems[0] if problems else base) for table in tables]


def _each_after_its_base(files: list[Path]) -> list[ProblemFile]:
    paired, base = [], None
    for file, following in zip(files, [*files[1:], None], strict=True):
        if is_table(file) and base is not None:
            paired.append(ProblemFile(file, base))
        elif not is_table(file) and following is not None and is_table(following):
            base = file
        else:
            raise ValueError(
                f"{file}: it is unclear which problem is the base of which table. Name one "
                "problem, or follow each with its own tables"
            )
    return paired


def _expand(path: Path) -> list[Path]:
    if path.is_file():
        if not is_readable(path):
            raise ValueError(f"{path}: unknown format; qpjax reads {FORMATS}")
        return [path]
    if path.is_dir():
        candidates = [file for file in path.iterdir() if not file.name.startswith(".")]
    elif re.search(r"[*?[]", str(path)):
        candidates = [Path(match) for match in glob.glob(str(path), recursive=True)]  # noqa: PTH207
    else:
        raise FileNotFoundError(errno.ENOENT, "No such file or folder", str(path))
    candidates = [file for file in candidates if not file.name.startswith("~$")]  # Excel's locks.
    files = sorted((f for f in candidates if is_readable(f) and not f.is_dir()), key=_natural_order)
    if not files:
        raise FileNotFoundError(f"{path}: no problem files found ({FORMATS})")
    if packed := sorted(file.name for file in candidates if _is_still_packed(file)):
        warn(path, f"passed over {listed(packed)}: unpack them, or pack them with gzip")
    problems = [file for file in files if not is_table(file)]
    if not problems:
        return files
    return problems + [file for file in files if is_table(file) and _is_wanted(file, problems)]


def _is_still_packed(file: Path) -> bool:
    plain = file.with_suffix("")
    return file.suffix.lower() in _OTHER_ARCHIVES and is_readable(plain) and not plain.exists()


def _is_wanted(table: Path, problems: list[Path]) -> bool:
    """A table that merely lies beside problems may hold anything, such as their results."""
    fits = is_table_for(table, problems[0])
    if fits and len(problems) > 1:
        warn(table, "passed over, as several problems lie beside it: name it and its base alone")
    elif not fits and len(problems) == 1:
        warn(table, f"passed over, as no column sets anything in {problems[0].name}")
    return fits and len(problems) == 1


def _natural_order(path: Path) -> tuple[list[str | int], Path]:
    """Puts qp2 before qp10."""
    parts = re.split(r"(\d+)", str(path))
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], path
