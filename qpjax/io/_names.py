"""Putting the variables and rows of a family's files in one order, by their names."""

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Int

from qpjax.io._fields import FIELD_AXES, Fields, Record
from qpjax.io._notes import guess

# What a text file means by leaving out a variable or a row.
_OMITTED = {"c": 0.0, "lb": 0.0, "ub": np.inf, "row_lb": -np.inf, "row_ub": np.inf}


@dataclasses.dataclass(frozen=True)
class Names:
    """An order of variables and rows, in which a row with no name has an empty one."""

    variables: tuple[str, ...]
    rows: tuple[str, ...] = ()
    is_quadratic: bool = False

    def including(self, record: Record) -> "Names":
        """These names, and behind them the record's others."""
        if names_of(record) in (None, self):
            return self
        variables = dict.fromkeys((*self.variables, *(record.variable_names or ())))
        places = _row_places(record.row_names, self.rows)
        others = (record.row_names[index] for index in np.flatnonzero(places >= len(self.rows)))
        is_quadratic = self.is_quadratic or "Q" in record.fields
        return Names(tuple(variables), (*self.rows, *others), is_quadratic)


def names_of(record: Record) -> Names | None:
    if record.variable_names is None:
        return None
    return Names(record.variable_names, record.row_names, "Q" in record.fields)


def arranged(record: Record, names: Names | None) -> Record:
    """The same problem in the order of `names`, which must include the record's own."""
    if names is None or record.variable_names is None or names == names_of(record):
        return record
    index = {name: place for place, name in enumerate(names.variables)}
    places = {
        "n": np.array([index[name] for name in record.variable_names]),
        "r": _row_places(record.row_names, names.rows),
    }
    sizes = {"n": len(names.variables), "r": len(names.rows)}
    given = dict(record.fields)
    if names.rows and "rows" not in given:
        no_rows = scipy.sparse.csr_array((0, len(record.variable_names)))
        given |= {"rows": no_rows, "row_lb": np.zeros(0), "row_ub": np.zeros(0)}
    if names.is_quadratic and "Q" not in given:
        given["Q"] = scipy.sparse.csr_array((len(record.variable_names),) * 2)
    fields: Fields = {}
    for field, array in given.items():
        axes = FIELD_AXES[field]
        if len(axes) == 2:
            entries = scipy.sparse.coo_array(array)
            moved = places[axes[0]][entries.row], places["n"][entries.col]
            array = scipy.sparse.csr_array((entries.data, moved), (sizes[axes[0]], sizes["n"]))
        elif axes:
            values, array = array, np.full((*array.shape[:-1], sizes[axes[0]]), _OMITTED[field])
            array[..., places[axes[0]]] = values
        fields[field] = array
    absent = dict.fromkeys(index.keys() - set(record.variable_names), "")
    return dataclasses.replace(
        record,
        fields=fields,
        variable_names=names.variables,
        row_names=names.rows,
        doubts={**absent, **record.doubts},
    )


def for_model(record: Record, names: Names) -> Record:
    """The record in a model's order. The model vouches for its own variables."""
    if record.variable_names is None:
        return record
    wider = names.including(record)
    for name in wider.variables[len(names.variables) :]:
        raise ValueError(f"the model has no variable {name!r}{guess(name, names.variables)}")
    return dataclasses.replace(arranged(record, wider), doubts={})


def renaming(record: Record, first: Record, other: str) -> str | None:
    """Why a variable that only one of two files has is a typo, and not a zero left out.

    A writer that leaves out a zero removes a term. A typo puts one term in the place of another.
    """
    own, theirs = record.variable_names, first.variable_names
    if own is None or theirs is None or own == theirs or set(own) == set(theirs):
        return None
    names = Names(theirs, first.row_names, True).including(record)
    here, there = (_terms(arranged(each, names)) for each in (record, first))
    unused = [name for each in (record, first) for name in each.doubts]  # They replace no term.
    is_here, is_there = (np.isin(names.variables, [*each, *unused]) for each in (own, theirs))
    pair = None
    if not (is_here.all() or is_there.all()):
        pair = int(is_there.argmin()), int(is_here.argmin())
    elif found := _stand_in(here, there, ~is_there):
        pair = found
    elif found := _stand_in(there, here, ~is_here):
        pair = found[::-1]
    if pair is None:
        return None
    name, wanted = (names.variables[index] for index in pair)
    return f"variable {own.index(name)} has the name {name!r} where {other} has {wanted!r}"


def _terms(record: Record) -> Any:
    """Where the linear objective and each row have a term."""
    costs = scipy.sparse.csr_array(np.atleast_2d(record.fields["c"]).any(axis=0, keepdims=True))
    rows = [record.fields["rows"]] if "rows" in record.fields else []
    return scipy.sparse.csr_array(scipy.sparse.vstack([costs, *rows]) != 0, dtype=np.int8)


def _stand_in(terms: Any, others: Any, is_new: np.ndarray) -> tuple[int, int] | None:
    """A new variable with a single term, and one that only the other file has in that row."""
    lone = np.flatnonzero(is_new & (terms.count_nonzero(axis=0) == 1))
    lost = scipy.sparse.csr_array(others > terms)
    for row, column in zip(*terms[:, lone].nonzero(), strict=True):
        if lost.indptr[row] < lost.indptr[row + 1]:
            return lone[column], lost.indices[lost.indptr[row]]
    return None


def _row_places(own: tuple[str, ...], order: tuple[str, ...]) -> Int[np.ndarray, " rows"]:
    """By name. Rows whose names differ take the places left, and then new ones at the end.

    Any placing gives the same problem, but this one lets the files share their matrix.
    """
    unused = {name: place for place, name in reversed(list(enumerate(order))) if name}
    places = np.array([unused.pop(name, -1) for name in own], int)
    left = np.setdiff1d(np.arange(max(len(order), len(own))), places)
    places[places < 0] = left[: np.count_nonzero(places < 0)]
    return places
