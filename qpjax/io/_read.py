"""The public reader."""

import dataclasses
import os
from collections.abc import Iterable, Iterator, Sequence
from math import prod

from qpjax._atomic import PathLike, expanded
from qpjax.io._family import Batch, BatchBuilder
from qpjax.io._fields import Record
from qpjax.io._files import ProblemFile, read_file
from qpjax.io._finding import find
from qpjax.io._names import Names, arranged, for_model, names_of, renaming
from qpjax.io._notes import blaming, warn
from qpjax.io._two_sided import RowRoles
from qpjax.problem import QP

# `read_in_batches` closes a batch at this many instances, or this many numbers that vary.
BATCH_INSTANCES = 1024
_BATCH_NUMBERS = 2**23


def read(paths: PathLike | Iterable[PathLike], *more: PathLike | Iterable[PathLike]) -> QP:
    """Reads one problem, or a family of them as a batch.

    The formats are `.npz`, MATLAB `.mat`, MPS, QPS and LP, plain or gzipped. One such problem and a
    `.csv` table of the costs, limits and bounds that change give an instance for each row, as in
    `read("network.mps", "loads.csv")`. Variables and rows are matched by name, in the order of the
    first file. Whatever is passed over is named in a warning.

    A maximisation is returned as the minimisation of its negated objective: `x` is the same, and
    the file's own value is `-solution.value`.

    >>> np.savez("days.npz", Q=np.eye(2), c=np.arange(6.0).reshape(3, 2))
    >>> qpjax.read("days.npz")
    QP(Q=(2, 2), c=(3, 2))

    docs/files.md lists the formats, the keys and a table's headings. These are the finer rules.

    **Folders.** A folder gives its files of these formats, without subfolders and hidden files. In
    a pattern, `**` matches subfolders, and `~` is the home folder. A folder or pattern gives its
    tables only if it holds at most one problem, and then only those that set something in it. A
    problem in another wrapping, such as `.mps.bz2`, gets a warning.

    **`.npz` and `.mat` files.**

    - In place of `Q`, the key `Q_diagonal` gives a `Diagonal`. `Q_factor`, with or without
      `Q_diagonal`, gives a `LowRank`.
    - In OSQP's convention, an upper triangle is half of the symmetric matrix. Any other triangular
      Q is ambiguous, and is refused.
    - An empty array and a stored `None` mean that a field is absent. Nothing is ever unpickled, so
      any other Python object under a problem's key is refused.
    - Any real or integer type will do, and a vector may be a column. A bound may be one number,
      except in a quadprog `.mat` file, where that is ambiguous. A limit of 1e20 or more, to within
      rounding, is infinite. NaN is refused.
    - Other keys are passed over unread, with a warning except for `n` and `m`. A key from another
      convention, or a lookalike such as `LB` or `A_ub`, is refused, because passing over it would
      change the problem.
    - In `.mat`, a batch axis may come first or last. A file that fits both readings is refused.
    - An array of structs is a family, in MATLAB's order. Two variables that each hold a problem are
      refused. So is a key such as `f` or `lb` beside the struct, unless it is a copy of one of its
      fields.

    **MPS, QPS and LP files.** The text may be UTF-8, or UTF-16 with a byte-order mark, with any
    line ends. Names may hold indices, as in `x[0,a]`. A maximisation is stated by `Maximize`, by
    `OBJSENSE`, or by PuLP's `*SENSE:Maximize` comment.

    - Of several `N` rows, the objective is the one that `OBJNAME` names, or else the first, with a
      warning. The objective's `RHS` is minus its constant.
    - `QUADOBJ`, or the objective's `QSECTION`, holds one triangle, so an entry that is listed in
      both triangles counts twice, with a warning. `QMATRIX` holds the whole matrix, which must be
      symmetric. A quadratic section after `ENDATA`, as COIN-OR writes it, is part of the problem.
    - In MPS, a negative `UP` with no lower bound makes the lower bound −∞, as in CPLEX and Gurobi,
      with a warning. In LP the lower bound stays 0.
    - In LP, any term declares its variable. A name that appears once gets a warning if it differs
      from another only in case, or if it is in the objective alone and is like a variable that has
      no cost.
    - A variable that only the bounds or an MPS quadratic section name may be a typo. It is read,
      with a warning unless another file of the family uses it.

    Besides the kinds of problem that qpjax cannot solve, these are refused, with the line:

    - a truncated file, and an unknown section or row;
    - in MPS, a name or an entry given twice, and a second vector in `RHS`, `RANGES` or `BOUNDS`;
    - in LP, a constant among a constraint's terms, and a name that is a slip for arithmetic, such
      as `(x`, `x/2` or `x²`.

    **Tables.**

    - The separator is a comma, a semicolon, a tab or a bar. The text is UTF-8, UTF-16 with a
      byte-order mark, or Windows-1252.
    - Decimal commas and thousands separators are detected from the whole table. If it has only
      numbers such as `1.234` and `1,234`, a point between commas and a comma between semicolons
      are decimal marks, as are points between tabs if every number has one. Otherwise it is
      refused.
    - Up to 49 title rows, empty rows and `# comments` are skipped. So is a column of dates, or one
      called `hour`, `id`, `scenario` or the like. Any other unknown column gets a warning, and is
      refused if it holds numbers and its name is like one in the base.
    - In a heading, `min` and `max` serve for `lb` and `ub`. Where a row and a variable share a
      name, write `row_ub` or `variable_ub`.

    Args:
        paths: A file, a folder, a glob pattern, or a list of these. Folders and patterns are read
            in natural order, with `qp2` before `qp10`.
        more: Further ones.

    Returns:
        One instance if `paths` is a file that holds one. Otherwise a batch, in which a field that
        is equal in all instances is shared.

    Raises:
        FileNotFoundError: A file is missing, or a folder or pattern yields none.
        ValueError: A file is not a sound QP, or not of the same family as the first. The message
            names the file and the cause.
    """
    groups = [[each] if isinstance(each, str | os.PathLike) else each for each in (paths, *more)]
    batch = read_family(find([path for group in groups for path in group]))
    is_file = not more and isinstance(paths, str | os.PathLike) and expanded(paths).is_file()
    return batch.qp[0] if is_file and batch.provenances[0].index is None else batch.qp


def read_family(files: Sequence[ProblemFile]) -> Batch:
    """All the files as one batch."""
    noted: set[str] = set()
    records = _records(files, noted)
    origin, first = next(records)
    names, family = names_of(first), BatchBuilder(origin, first)
    for source, record in records:
        if reason := renaming(record, first, origin):
            raise ValueError(f"{source} is not of the same family: {reason}")
        names = names and names.including(record)
        if names == names_of(first):
            family.add(source, arranged(record, names))
    if names != names_of(first):  # It left something out. Reading again spares holding every file.
        family = BatchBuilder(origin, arranged(first, names))
        records = _records(files, noted)
        next(records)
        for source, record in records:
            family.add(source, arranged(record, names))
    return family.batch()


def read_in_batches(
    files: Sequence[ProblemFile],
    roles: RowRoles | None = None,
    variable_names: tuple[str, ...] | None = None,
) -> Iterator[Batch]:
    """The files in order and in bounded memory, with neighbours of one family batched together.

    `roles` and `variable_names` are a model's, whose order the batches then take.
    """
    family: BatchBuilder | None = None
    names, used = None, set[str]()
    for source, record in _records(files, set()):
        if variable_names is not None:
            with blaming(source):
                record = for_model(record, Names(variable_names, roles.names if roles else ()))
        used.update(name for name in record.variable_names or () if name not in record.doubts)
        doubts = {name: doubt for name, doubt in record.doubts.items() if name not in used}
        record = dataclasses.replace(record, doubts=doubts)
        joining = arranged(record, names) if _is_reordering(record, names) else record
        if family is not None and not family.mismatch(joining) and _has_room(family, joining):
            family.add(source, joining)
            continue
        if family is not None:
            yield family.batch(roles)
        family, names = BatchBuilder(source, record), names_of(record)
    assert family is not None
    yield family.batch(roles)


def _records(files: Sequence[ProblemFile], noted: set[str]) -> Iterator[tuple[str, Record]]:
    """Warns of each note once, however many files repeat it."""
    for file in files:
        for record in read_file(file):
            for note in record.notes:
                if note not in noted:
                    noted.add(note)
                    warn(file, note)
            origin = file.base or file.path
            doubts = {name: f"{origin}: {doubt}" for name, doubt in record.doubts.items()}
            yield str(file), dataclasses.replace(record, doubts=doubts)


def _is_reordering(record: Record, names: Names | None) -> bool:
    if names is None or len(record.row_names) != len(names.rows):
        return False
    is_alike = ("Q" in record.fields) == names.is_quadratic
    return is_alike and set(record.variable_names or ()) == set(names.variables)


def _has_room(family: BatchBuilder, record: Record) -> bool:
    """Looks ahead, since one new matrix would give every earlier instance a copy of its own."""
    numbers = sum(map(prod, family.stacks_with(record).values()))
    return len(family.provenances) < BATCH_INSTANCES and numbers <= _BATCH_NUMBERS
