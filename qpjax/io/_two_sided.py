"""Turning `row_lb ≤ rows @ x ≤ row_ub` into equalities, inequalities and bounds.

A row must take the same role in every instance of a family, those that a model meets later too.
"""

import dataclasses
import json
from pathlib import Path
from typing import Any, Self

import numpy as np
import scipy.sparse
from jaxtyping import Bool

from qpjax.io._fields import DEFAULTS, Fields, HostArray, shared_if_repeated
from qpjax.problem import Pattern, Sparse, on_pattern

_FILE, _VERSION = "rows.json", 1
_NO_ROWS = np.zeros(0, int)
_OPTIONAL = frozenset({"lb", "ub", "offset"})


@dataclasses.dataclass(frozen=True, kw_only=True)
class RowRoles:
    """How a family's rows are split.

    Attributes:
        count: The number of rows, without a final identity that stands for bounds.
        equal: The rows whose limits are equal in every instance.
        capped, floored: The other rows that have an upper or a lower limit in some instance.
        needed: Those of lb, ub and offset that matter in some instance. The rest only cost time.
        names: The rows' names in a text file, by which later files are put in the same order.
    """

    count: int
    equal: frozenset[int]
    capped: frozenset[int]
    floored: frozenset[int]
    needed: frozenset[str]
    names: tuple[str, ...] = ()

    def adopting(self, known: Self | None) -> Self:
        """`known` if it can express these rows too, and otherwise these roles."""
        if known is None or known.count != self.count or not known.equal <= self.equal:
            return self
        both = self.equal - known.equal
        if self.capped | both <= known.capped and self.floored | both <= known.floored:
            return dataclasses.replace(known, needed=known.needed | self.needed)
        return self

    def save(self, folder: Path) -> None:
        stored = json.dumps({"version": _VERSION, **vars(self)}, default=sorted)
        (folder / _FILE).write_text(stored, encoding="utf-8")

    @classmethod
    def load(cls, folder: Path) -> Self | None:
        """None for a model that was not fitted on files with such rows."""
        if not (folder / _FILE).exists():
            return None
        try:
            stored = json.loads((folder / _FILE).read_text(encoding="utf-8"))
            if stored["version"] != _VERSION:
                raise ValueError(f"version {stored['version']} is not {_VERSION}")
            sets = {key: frozenset(stored[key]) for key in ("equal", "capped", "floored", "needed")}
            return cls(count=stored["count"], names=tuple(stored.get("names", ())), **sets)
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(f"{folder / _FILE} is damaged or too new ({error})") from error


def roles_of(fields: Fields, names: tuple[str, ...] = ()) -> RowRoles:
    fields = _with_bounds_apart(fields)
    lower, upper = (np.asarray(fields[name]) for name in ("row_lb", "row_ub"))
    equal = _in_all((lower == upper) & np.isfinite(upper))
    every = frozenset(range(upper.shape[-1]))
    return RowRoles(
        count=len(every),
        names=names,
        equal=equal,
        capped=every - equal - _in_all(upper == np.inf),
        floored=every - equal - _in_all(lower == -np.inf),
        needed=frozenset(
            name for name in _OPTIONAL & fields.keys() if np.any(fields[name] != DEFAULTS[name])
        ),
    )


def split_rows(fields: Fields, roles: RowRoles) -> Fields:
    """The fields with A and A_eq in place of the rows. Upper limits come first in A."""
    fields = _with_bounds_apart(fields)
    rows: Any = fields.pop("rows")
    lower, upper = np.broadcast_arrays(*(np.asarray(fields.pop(f"row_{s}")) for s in ("lb", "ub")))
    equal, capped, floored = (
        np.array(sorted(role), int) for role in (roles.equal, roles.capped, roles.floored)
    )
    if equal.size:
        fields |= {"A_eq": _selected(rows, equal), "b_eq": upper[..., equal]}
    if capped.size or floored.size:
        fields["A"] = _selected(rows, capped, floored)
        fields["b"] = np.concatenate([upper[..., capped], -lower[..., floored]], axis=-1)
    # Splitting can leave a part that is the same throughout, as when only equalities move.
    return {
        name: shared_if_repeated(name, array)
        for name, array in fields.items()
        if name not in _OPTIONAL - roles.needed
    }


def _selected(rows: Any, kept: np.ndarray, negated: np.ndarray = _NO_ROWS) -> HostArray:
    """Some rows, and then the negatives of some."""
    if isinstance(rows, Sparse):
        # Each entry's number, counted from one, shows where it went and with which sign.
        numbers = on_pattern(np.arange(1, len(rows.pattern) + 1), rows.pattern).to_scipy()
        moved = scipy.sparse.coo_array(_selected(numbers, kept, negated))
        values = np.asarray(rows.values)[:, np.abs(moved.data).astype(int) - 1]
        return on_pattern(values * np.sign(moved.data), Pattern(moved.row, moved.col, moved.shape))
    matrices = [rows[..., kept, :], -rows[..., negated, :]]
    if isinstance(rows, np.ndarray):
        return np.concatenate(matrices, axis=-2)
    return scipy.sparse.csr_array(scipy.sparse.vstack(matrices))


def _with_bounds_apart(fields: Fields) -> Fields:
    """Gives the rows both limits, and moves a final identity to the bounds."""
    rows: Any = fields["rows"]
    count, n = rows.shape[-2:]
    lower, upper = (
        np.asarray(fields.get(name, np.full(count, DEFAULTS[name])))
        for name in ("row_lb", "row_ub")
    )
    if fields.keys() & {"lb", "ub"} or not _ends_with_identity(rows):
        return fields | {"row_lb": lower, "row_ub": upper}
    return fields | {
        "rows": _selected(rows, np.arange(count - n)),
        "row_lb": lower[..., :-n],
        "row_ub": upper[..., :-n],
        "lb": lower[..., -n:],
        "ub": upper[..., -n:],
    }


def _ends_with_identity(rows: HostArray) -> bool:
    """This is how bounds are written for a solver that has rows only."""
    count, n = rows.shape[-2:]
    if count < n:
        return False
    if isinstance(rows, Sparse):
        last: Any = _selected(rows, np.arange(count - n, count))
        ones = last.rows == last.columns
        return bool(ones.sum() == n and np.all(last.values == ones))
    if isinstance(rows, np.ndarray):
        return bool(np.all(rows[..., -n:, :] == np.eye(n, dtype=bool)))
    return (rows[-n:] - scipy.sparse.eye_array(n)).count_nonzero() == 0


def _in_all(holds: Bool[np.ndarray, "*batch rows"]) -> frozenset[int]:
    """The rows for which `holds` is true in every instance."""
    return frozenset(np.flatnonzero(np.atleast_2d(holds).all(axis=0)).tolist())
