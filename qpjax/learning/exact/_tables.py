"""From a record to the names in one of `_format`'s tables, and back with every check."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qpjax.learning.exact._format import Entry, Setting
from qpjax.problem import Diagonal, LowRank, Sparse

Arrays = dict[str, np.ndarray]
PARTS: dict[type, tuple[str, ...]] = {
    Diagonal: ("diagonal",),
    LowRank: ("factor", "diagonal"),
    Sparse: ("values", "rows", "columns"),
}


def settings_of(record: Any, table: Mapping[str, Setting]) -> dict[str, Any]:
    return {name: own.kind(getattr(record, own.attribute)) for name, own in table.items()}


def arrays_of(record: Any, table: Mapping[str, Entry], prefix: str) -> Arrays:
    """A QP has only the entries of the form that each of its matrices is in."""
    found = {}
    for name, entry in table.items():
        field, _, part = entry.attribute.partition(".")
        value = getattr(record, field)
        parts = PARTS.get(type(value), ("",))
        if value is not None and part in parts:
            found[f"{prefix}.{name}"] = np.asarray(getattr(value, part) if part else value)
    return found


def read_arrays(
    unread: Arrays, prefix: str, table: Mapping[str, Entry], lengths: dict[Any, int]
) -> dict[str, Any]:
    """Takes a table's arrays out of those that are unread, and gives them by attribute."""
    entries = ((f"{prefix}.{name}", entry) for name, entry in table.items())
    return {entry.attribute: entry.checked(k, unread.pop(k), lengths) for k, entry in entries}


def read_settings(values: Any, table: Mapping[str, Setting]) -> dict[str, Any]:
    if not isinstance(values, dict) or values.keys() != table.keys():
        raise ValueError(f"{values!r} should have the settings {', '.join(table)}")
    return {own.attribute: own.checked(name, values[name]) for name, own in table.items()}
