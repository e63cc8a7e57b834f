"""A problem with named variables and rows, as the readers of MPS and LP files fill it in."""

import array
import math
from typing import Any, NoReturn

import numpy as np
import scipy.sparse

from qpjax.io._fields import Record, tidy
from qpjax.io._notes import guess, in_few, nearest
from qpjax.io._text import UNDECODED

_LABELS = {
    "Q": "the quadratic cost",
    "c": "the cost",
    "offset": "the objective's constant",
    "rows": "the constraint matrix",
    "row_lb": "the rows' lower limit",
    "row_ub": "the rows' upper limit",
    "lb": "the lower bound",
    "ub": "the upper bound",
}
# The search for a similar name takes time in proportion to the number of variables.
_MOST_SEARCHES = 3


class Entries:
    """A sparse matrix that grows. Repeated entries add up."""

    def __init__(self) -> None:
        self.rows, self.columns = array.array("q"), array.array("q")
        self.values = array.array("d")

    def add(self, row: int, column: int, value: float) -> None:
        self.rows.append(row)
        self.columns.append(column)
        self.values.append(value)

    def matrix(self, shape: tuple[int, int]) -> scipy.sparse.csr_array:
        places = np.asarray(self.rows), np.asarray(self.columns)
        matrix = scipy.sparse.csr_array((np.asarray(self.values), places), shape)
        matrix.eliminate_zeros()
        return matrix


class Draft:
    """The objective is `costs @ x + xᵀ products x + offset`, in the file's own sense."""

    def __init__(self) -> None:
        self.variables: dict[str, int] = {}
        self.costs: dict[int, float] = {}
        self.products = Entries()
        self.offset = 0.0
        self.maximise = False
        self.row_names: list[str] = []
        self.limits: list[tuple[float, float]] = []
        self.entries = Entries()
        self.bounds: dict[str, dict[int, float]] = {"lb": {}, "ub": {}}
        self.notes: list[str] = []
        self.doubts: dict[str, str] = {}

    def declare(self, name: str) -> int:
        return self.variables.setdefault(name, len(self.variables))

    def mention(self, name: str, line: int, section: str) -> int:
        """A variable in a section that declares none. If it is new, it may be a typo."""
        if name not in self.variables:
            hint = "" if len(self.doubts) >= _MOST_SEARCHES else guess(name, self.variables)
            self.doubts[name] = (
                f"line {line}: {section} names {name!r}, which has no linear cost and is in no "
                f"constraint{hint}. It is read as a variable of its own"
            )
        return self.declare(name)

    def record(self) -> Record:
        names, n = tuple(self.variables), len(self.variables)
        if n == 0:
            raise ValueError("it holds no variables")
        if UNDECODED.search("".join(names)):
            raise ValueError("its variable names are not UTF-8: save it as UTF-8")
        sign = -1.0 if self.maximise else 1.0
        lower, upper = np.reshape(self.limits, (-1, 2)).T
        arrays: dict[str, Any] = {
            "c": sign * _filled(n, 0.0, self.costs),
            "offset": sign * self.offset,
            "rows": self.entries.matrix((len(lower), n)),
            "row_lb": lower,
            "row_ub": upper,
            "lb": _filled(n, 0.0, self.bounds["lb"]),
            "ub": _filled(n, math.inf, self.bounds["ub"]),
        }
        if (half := self.products.matrix((n, n))).nnz:
            arrays["Q"] = sign * (half + half.T)
        notes = in_few(self.notes)
        return Record(
            tidy(arrays, _LABELS),
            self.maximise,
            names,
            row_names=tuple(self.row_names),
            notes=(*notes, *self._likely_typos(names, arrays["c"] != 0)),
            doubts=self.doubts,
        )

    def _likely_typos(self, names: tuple[str, ...], has_cost: np.ndarray) -> list[str]:
        """Any term declares its variable, so a typo there shows only as an odd lone name."""
        n, products = len(names), self.products
        elsewhere = (self.entries.columns, products.rows, products.columns)
        places: list[Any] = [
            *map(np.asarray, elsewhere),
            *(list(side) for side in self.bounds.values()),
        ]
        uses = np.bincount(np.concatenate(places).astype(int), minlength=n)
        costless = [names[index] for index in np.flatnonzero(~has_cost & (uses > 0))]
        adrift = np.flatnonzero(has_cost & (uses == 0))[:_MOST_SEARCHES]
        twins = {names[index]: nearest(names[index], costless) for index in adrift}
        terms = uses + has_cost
        usual = {names[index].lower(): names[index] for index in np.flatnonzero(terms > 1)}
        for index in np.flatnonzero(terms == 1):
            if twin := usual.get(names[index].lower()):
                twins[names[index]] = twin
        notes = [
            f"{name!r} appears only once, and is read as another variable than {twin!r}"
            for name, twin in twins.items()
            if twin and name not in self.doubts
        ]
        return notes[:_MOST_SEARCHES]


def refuse_discrete(name: str) -> NoReturn:
    raise ValueError(
        f"variable {name} is integer or semi-continuous, and qpjax solves continuous problems only"
    )


def _filled(n: int, default: float, given: dict[int, float]) -> np.ndarray:
    vector = np.full(n, default)
    vector[list(given)] = list(given.values())
    return vector
