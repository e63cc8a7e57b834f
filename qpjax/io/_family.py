"""Gathering files into one batch, with a single copy of whatever they share."""

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse

from qpjax.io._assemble import assemble
from qpjax.io._fields import (
    DEFAULTS,
    FIELD_AXES,
    Fields,
    Record,
    batch_size,
    instance_shape,
    is_stacked,
    shared_if_repeated,
)
from qpjax.io._limits import require_memory
from qpjax.io._notes import blaming, in_few, warn
from qpjax.io._two_sided import RowRoles, roles_of
from qpjax.problem import QP, Sparse, from_scipy, is_worth_keeping_sparse, with_batch_axis

_DESCRIPTIONS = {"A": "the inequality matrix A", "A_eq": "the equality matrix A_eq"}
_DESCRIPTIONS |= {"c": "the cost c", "rows": "the constraint matrix"}


@dataclasses.dataclass(frozen=True)
class Provenance:
    """Where an instance came from: its file, and its place there if the file holds a stack."""

    source: str
    index: int | None

    def named(self, file_name: str) -> str:
        return file_name if self.index is None else f"{file_name}[{self.index}]"

    def __str__(self) -> str:
        return self.named(self.source)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Batch:
    """A batched QP, and what its files say besides. If `maximise`, its objective is negated."""

    qp: QP
    provenances: tuple[Provenance, ...]
    maximise: bool
    variable_names: tuple[str, ...] | None
    roles: RowRoles | None
    has_sparse_rows_that_vary: bool = False  # Of those with two limits.


class BatchBuilder:
    """Grows file by file, comparing as it goes."""

    def __init__(self, source: str, record: Record) -> None:
        self.provenances: list[Provenance] = []
        self._source = source
        self._first = dataclasses.replace(record, fields=_deduplicated(record.fields))
        self._members: list[tuple[int, Fields]] = []
        self._stacks: dict[str, tuple[int, ...]] = {}
        self._doubts = dict.fromkeys(record.doubts, "")
        self.add(source, record)

    def mismatch(self, record: Record) -> str | None:
        """Why `record` cannot join, if it cannot."""
        first, other = self._first, self._source
        for name in FIELD_AXES:
            found, expected = (_shape_in_words(name, each.fields) for each in (record, first))
            if name not in DEFAULTS and found != expected:
                return f"{_DESCRIPTIONS.get(name, name)} {found}, but in {other} it {expected}"
        if record.maximise != first.maximise:
            return f"only one of this file and {other} maximises"
        return _name_mismatch(record.variable_names, first.variable_names, other)

    def stacks_with(self, record: Record) -> dict[str, tuple[int, ...]]:
        """The shapes of the fields that would vary if `record` joined."""
        fields, first = _deduplicated(record.fields), self._first.fields
        shapes = {name: shape[1:] for name, shape in self._stacks.items()}
        for name, array in (fields | first).items():
            if name not in shapes and not _is_shared(name, fields.get(name), first.get(name)):
                shapes[name] = instance_shape(name, array)
        size = len(self.provenances) + (batch_size(record.fields) or 1)
        return {name: (size, *shape) for name, shape in shapes.items()}

    def add(self, source: str, record: Record) -> None:
        if reason := self.mismatch(record):
            raise ValueError(f"{source} is not of the same family: {reason}")
        self._stacks = self.stacks_with(record)
        with blaming(source):
            require_memory({k: v for k, v in self._stacks.items() if not self._stays_sparse(k)})
        size = batch_size(record.fields)
        indices = [record.index] if size is None else range(size)
        self.provenances += [Provenance(source, index) for index in indices]
        fields = _deduplicated(record.fields)
        own = {name: array for name, array in fields.items() if name in self._stacks}
        shared = {name: self._first.fields[name] for name in fields.keys() - own.keys()}
        self._members.append((len(indices), own | shared))
        doubted = (name for name in self._doubts if name in record.doubts)
        self._doubts = {name: self._doubts[name] or record.doubts[name] for name in doubted}

    def batch(self, known_roles: RowRoles | None = None) -> Batch:
        """The instances so far, with two-sided rows split as in `known_roles` if they can be."""
        for doubt in in_few([doubt for doubt in self._doubts.values() if doubt]):
            warn(doubt)
        stacks = {name: self._stack(name, shape) for name, shape in self._stacks.items()}
        fields = self._first.fields | stacks
        roles = None
        if "rows" in fields:
            roles = roles_of(fields, self._first.row_names).adopting(known_roles)
        with blaming(self._source):
            qp = with_batch_axis(assemble(fields, roles), len(self.provenances))
        return Batch(
            qp=qp,
            provenances=tuple(self.provenances),
            maximise=self._first.maximise,
            variable_names=self._first.variable_names,
            roles=roles,
            has_sparse_rows_that_vary=isinstance(fields.get("rows"), Sparse),
        )

    def _stays_sparse(self, name: str) -> bool:
        first: Any = self._first.fields.get(name)
        return scipy.sparse.issparse(first) and is_worth_keeping_sparse(first.shape, first.nnz)

    def _stack(self, name: str, shape: tuple[int, ...]) -> Any:
        if self._stays_sparse(name):
            matrices: list[Any] = []
            for count, fields in self._members:
                own = fields[name] if is_stacked(name, fields[name]) else [fields[name]] * count
                matrices += map(scipy.sparse.csr_array, own)
            return from_scipy(name, matrices)
        stack, start = np.empty(shape), 0
        for count, fields in self._members:
            value: Any = fields[name] if name in fields else DEFAULTS[name]
            stack[start : start + count] = (
                value.toarray() if scipy.sparse.issparse(value) else value
            )
            start += count
        return stack


def _name_mismatch(
    names: tuple[str, ...] | None, expected: tuple[str, ...] | None, other: object
) -> str | None:
    """How variable names differ from those of `other`, if they do."""
    if names is None or expected is None:
        return (
            None if names is expected else f"only one of this file and {other} names its variables"
        )
    for index, (name, wanted) in enumerate(zip(names, expected, strict=False)):
        if name != wanted:
            return f"variable {index} has the name {name!r}, but in {other} it is {wanted!r}"
    return None


def _deduplicated(fields: Fields) -> Fields:
    return {name: shared_if_repeated(name, array) for name, array in fields.items()}


def _shape_in_words(name: str, fields: Fields) -> str:
    return f"has shape {instance_shape(name, fields[name])}" if name in fields else "is absent"


def _is_shared(name: str, array: Any, first: Any) -> bool:
    if array is None or first is None or is_stacked(name, array) or is_stacked(name, first):
        return False
    return array is first or (array != first).sum() == 0
