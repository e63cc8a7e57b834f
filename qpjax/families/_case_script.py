"""The fields that a MATPOWER case's `.m` file sets, and the code in it that could change them."""

import itertools
import re
from typing import Any, NoReturn

import numpy as np

from qpjax.families._matlab import STRING, Statement, body_of

NEEDED = ("bus", "gen", "branch", "gencost", "baseMVA")
_UNREAD = object()  # The value of a field that may hold any numbers.
# Any other command could be a script, or `load` or `eval`, and so set any variable.
_HARMLESS = re.compile(
    r"(define_constants|clc|close|format|disp|f?printf|assert|save|savecase|run\w*pf)\b"
)
# These switch an extension on or off, and leave the tables alone.
_TOGGLE = re.compile(r"toggle_(?:dcline|iflims|reserves|softlims)\s*\(\s*(\w+)\s*,\s*.(\w+).\s*\)")
_NO_NUMBERS = re.compile(rf"struct(\s*\(\s*\))?|(?:{STRING}|[][{{}}\s;,'])*+")
_SEVERAL = re.compile(r":|zeros|ones|repmat")
_NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?|inf)", re.IGNORECASE)


def fields_of(text: str) -> tuple[dict[str, Any], list[str]]:
    """The fields, and the code that was passed over. Code that sets a needed field is refused."""
    output, statements = body_of(text)
    struct = _struct_among(statements, output)
    fields: dict[str, Any] = {}
    code = []
    for statement in statements:
        has_begun = not fields.keys().isdisjoint(NEEDED)
        if _may_set_anything(statement, has_begun):
            code.append(str(statement))
        for target in statement.targets:
            path = target[len(struct) :]
            if path and target[: len(struct)] == struct:
                _set(fields, path, statement)
            elif (
                struct and target[0] in (*struct, output or "mpc") and (statement.value,) != struct
            ):
                code += _replacing(statement, struct, has_begun)
    return fields, code


def _struct_among(statements: list[Statement], output: str | None) -> tuple[str, ...]:
    """The path to the case's fields. It is empty in version 1, whose tables are variables."""
    tables = (each.targets[0] for each in statements if each.is_plain and each.value[:1] == "[")
    structs = list(dict.fromkeys(table[:-1] for table in tables if table[-1] == "bus"))
    if len(structs) == 1:
        return structs[0]
    if structs and (output,) not in structs:
        places = " and ".join(".".join([*struct, "bus"]) for struct in structs)
        raise ValueError(f"it holds several cases, in {places}: keep one")
    return (output or "mpc",)


def _may_set_anything(statement: Statement, has_begun: bool) -> bool:
    if statement.targets:
        return statement.value.startswith("eval")
    is_early_clear = statement.text.startswith("clear") and not has_begun
    return not (is_early_clear or _HARMLESS.match(statement.text))


def _set(fields: dict[str, Any], path: tuple[str, ...], statement: Statement) -> None:
    name, value, is_whole = path[0], statement.value, statement.is_plain and len(path) == 1
    if name in NEEDED:
        if not is_whole:
            _refuse(statement)
        fields[name] = _number(value) if name == "baseMVA" else _rows(name, statement)
    elif is_whole and _NUMBER.fullmatch(value):
        fields[name] = _number(value)
    elif is_whole and _NO_NUMBERS.fullmatch(value):
        fields[name] = value.strip("'\"")
    elif not value.startswith("idx_"):  # It names the columns.
        fields[name] = _UNREAD


def _replacing(statement: Statement, struct: tuple[str, ...], has_begun: bool) -> list[str]:
    """What to warn of where a statement sets the case as a whole."""
    toggle = _TOGGLE.fullmatch(statement.value)
    if toggle and (toggle[1],) == struct:
        return [] if toggle[2].lower() == "off" else [str(statement)]
    if has_begun:
        _refuse(statement)
    return [] if _NO_NUMBERS.fullmatch(statement.value) else [str(statement)]


def _refuse(statement: Statement) -> NoReturn:
    raise ValueError(
        f"{statement} does not begin a whole table of plain numbers. If the file computes or "
        "changes its tables, load it in MATPOWER, and write it again with savecase"
    )


def _rows(name: str, statement: Statement) -> list[list[float]]:
    if not re.fullmatch(r"\[[^][=]*\]", statement.value):
        _refuse(statement)
    # `2 * 50` and `2 - 1` are one entry each, and would otherwise move the columns after them.
    body = re.sub(r"(?<=[\w.)])[ \t]*([*/^]|[-+](?=[ \t]))[ \t]*", r"\1", statement.value[1:-1])
    rows = [row.replace(",", " ").split() for row in re.split(r"[;\n]", body)]
    rows = [row for row in rows if row]
    width = max(map(len, rows), default=0)
    for index, row in enumerate(rows):
        # A cost says itself how many of its numbers count.
        if len(row) != len(rows[0]) and name != "gencost":
            raise ValueError(
                f"row {index + 1} of {name} has {len(row)} entries, and row 1 has {len(rows[0])}"
            )
    if _SEVERAL.search(body):  # The columns from there on are unknown.
        rows = [[*itertools.takewhile(lambda word: not _SEVERAL.search(word), row)] for row in rows]
    return [[*map(_number, row), *[np.nan] * (width - len(row))] for row in rows]


def _number(word: str) -> float:
    """NaN for anything else, which matters only in a column that is read."""
    word = word.replace("\N{MINUS SIGN}", "-")
    return float(word.lower().replace("d", "e")) if _NUMBER.fullmatch(word) else np.nan
