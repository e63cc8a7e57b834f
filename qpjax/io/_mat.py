"""MATLAB files."""

import contextlib
import itertools
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from qpjax.io._conventions import Convention, detect, interpret, is_problem_key, note_unused
from qpjax.io._fields import FIELD_AXES, Fields, Record
from qpjax.io._limits import require_small_archive
from qpjax.io._notes import blaming
from qpjax.io._workspace import problems_in

_MAY_BE_SCALAR = ("lb", "ub", "Q_diagonal")
_HEADER_BYTES = 128
_COMPRESSED = 15  # miCOMPRESSED, in MathWorks' "MAT-File Format".


def read_mat(path: Path) -> list[Record]:
    problems, beside = problems_in(_load(path), _is_sound)
    records = []
    for index, (place, arrays) in enumerate(problems.items()):
        with blaming(place) if len(problems) > 1 else contextlib.nullcontext():
            convention, fields = _interpreted(arrays)
        notes = note_unused([*beside, *itertools.filterfalse(is_problem_key, arrays)])
        place_in_file = index if len(problems) > 1 else None
        records.append(Record(fields, keys=convention.fields, index=place_in_file, notes=notes))
    return records


def _interpreted(arrays: dict[str, Any]) -> tuple[Convention, Fields]:
    convention = detect(arrays)
    return convention, _in_either_layout(_tidied(arrays, convention), convention)


def _is_sound(arrays: dict[str, Any]) -> bool:
    try:
        _interpreted(arrays)
    except ValueError:
        return False
    return True


def _tidied(arrays: dict[str, Any], convention: Convention) -> dict[str, Any]:
    arrays = dict(arrays)
    for key, value in arrays.items():
        if is_problem_key(key) and isinstance(value, scipy.sparse.csc_array):
            with _reporting_damage():
                value.check_format(full_check=True)
        elif convention.scalar_bounds and key in _MAY_BE_SCALAR and np.shape(value) == (1, 1):
            arrays[key] = value.reshape(())  # MATLAB has no scalars, only 1 × 1 matrices.
    return arrays


def _load(path: Path) -> dict[str, Any]:
    with _reporting_damage():
        major, _ = scipy.io.matlab.matfile_version(str(path), appendmat=False)
        with path.open("rb") as stream:
            unpacked = _unpacked_bytes(stream) if major == 1 else 0
    if major == 2:
        raise ValueError("it is a v7.3 MATLAB file: save it again with save(..., '-v7')")
    require_small_archive(unpacked)
    with _reporting_damage(), path.open("rb") as stream:
        # SciPy calls every string, table and datetime "None", so each variable is read alone.
        parts = (
            [part for _, part in scipy.io.matlab.varmats_from_mat(stream)] if major else [stream]
        )
        variables = [
            item for part in parts for item in scipy.io.loadmat(part, spmatrix=False).items()
        ]
    return {_true_name(key, value): value for key, value in variables if key[:2] != "__"}


def _true_name(key: str, value: Any) -> str:
    is_nameless = key == "None" and isinstance(value, scipy.io.matlab.MatlabOpaque)
    return value[0][0].decode(errors="replace") if is_nameless else key


@contextlib.contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # SciPy reports bad bytes by many types of error.
        raise ValueError(f"it is truncated, damaged or not a MATLAB file ({error})") from error


def _unpacked_bytes(stream: IO[bytes]) -> int:
    """The size that the compressed variables declare, from the first bytes of each."""
    end = stream.seek(0, os.SEEK_END)
    stream.seek(_HEADER_BYTES - 2)
    tag = struct.Struct("<II" if stream.read(2) == b"IM" else ">II")
    total, position = 0, _HEADER_BYTES
    while position < end:
        stream.seek(position)
        kind, size = tag.unpack(stream.read(tag.size))
        position += tag.size + size
        if position > end:
            raise EOFError("it ends inside a variable")
        if kind == _COMPRESSED:
            start = zlib.decompressobj().decompress(stream.read(min(size, 4096)), tag.size)
            total += tag.unpack(start)[1]
    return total


def _in_either_layout(arrays: dict[str, Any], convention: Convention) -> Fields:
    """MATLAB users stack instances along the last axis, and Python users along the first."""
    moved, has_stacks = dict(arrays), False
    for key in arrays.keys() & convention.fields.keys():
        array, rank = arrays[key], len(FIELD_AXES[convention.fields[key]])
        if isinstance(array, np.ndarray) and rank > 0 and array.ndim == rank + 1:
            moved[key] = np.moveaxis(array, -1, 0)
            has_stacks |= array.ndim == 3 or min(array.shape) > 1

    readings, errors = [], []
    for layout in (arrays, moved):
        try:
            readings.append(interpret(layout, convention, row_vectors=True))
        except ValueError as error:
            errors.append(error)
        if readings and not has_stacks:
            break
    if not readings:
        # A complaint about the numbers means that the shapes fitted, so it is the one to pass on.
        raise min(errors, key=lambda error: "has shape" in str(error))
    if len(readings) > 1:
        raise ValueError(
            "its instances could be stacked along the first axis or the last, as there are as "
            "many of them as entries in each: save one fewer, or use .npz"
        )
    return readings[0]
