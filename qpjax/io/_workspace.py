"""Finding the problems among the variables of a MATLAB workspace."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from qpjax.io._conventions import COSTS, is_problem_key
from qpjax.io._fields import is_absent
from qpjax.io._notes import listed

Arrays: TypeAlias = dict[str, Any]


def problems_in(
    variables: Arrays, is_sound: Callable[[Arrays], bool]
) -> tuple[dict[str, Arrays], list[str]]:
    """Each problem's arrays, by its place in MATLAB's notation, and the variables beside them.

    The problem is the variables themselves, or one struct, struct array or cell array of structs.
    """
    holders = {
        name: structs
        for name, value in variables.items()
        if (structs := _structs(value)) and any(COSTS & struct.keys() for struct in structs)
    }
    loose = [key for key in variables if is_problem_key(key) and key not in holders]
    given = {key for key in loose if not is_absent(variables[key])}
    if given & COSTS:  # It may be left over, as after `[x, f] = quadprog(problem)`.
        rivals = [name for name, value in variables.items() if _is_rival(value, given, is_sound)]
        holders = {name: holders[name] for name in rivals if name in holders}
        if rivals and not holders:
            raise ValueError(
                f"it is unclear whether the problem is {listed(sorted(given))}, or is within "
                f"{listed(rivals)}: save one alone"
            )
    if not holders:
        return {"": variables}, []
    if len(holders) > 1:
        raise ValueError(
            f"{listed(holders)} each hold a problem: save one, or join them in a struct array"
        )
    ((name, structs),) = holders.items()
    # A workspace often still holds the arrays that its struct was made from.
    if strays := [key for key in loose if not _is_in_any(variables[key], structs)]:
        raise ValueError(
            f"it is unclear whether {listed(strays)}, beside the struct {name}, is a part of its "
            "problem: save the struct alone"
        )
    places = [f"{name}({i + 1})" for i in range(len(structs))] if len(structs) > 1 else [name]
    return dict(zip(places, structs, strict=True)), [key for key in variables if key != name]


def _is_rival(value: Any, loose: set[str], is_sound: Callable[[Arrays], bool]) -> bool:
    """Whether a struct in it, at any depth, could be the problem as well as the loose keys could.

    Results and parameters have fields such as f and c too, so one such key is seldom enough.
    """
    if not isinstance(value, np.ndarray) or not value.dtype.hasobject:
        return False
    fields = value.dtype.names or ()
    keys = set(filter(is_problem_key, fields))
    if (keys and loose <= COSTS) or (len(keys) > 1 and any(map(is_sound, _structs(value)))):
        return True
    parts = [value[field] for field in fields] if fields else value.flat
    return any(_is_rival(part, loose, is_sound) for part in parts)


def _structs(value: Any) -> list[Arrays]:
    """In MATLAB's order, which runs down the columns. Empty for any other kind of value."""
    if not isinstance(value, np.ndarray):
        return []
    if value.dtype.names:
        return [{key: item[key] for key in value.dtype.names} for item in value.ravel("F")]
    cells = [_structs(item) for item in value.ravel("F")] if value.dtype == object else []
    return [struct for cell in cells for struct in cell] if all(cells) else []


def _is_in_any(value: Any, structs: list[Arrays]) -> bool:
    def equals(field: Any) -> bool:
        is_alike = type(field) is type(value) and field.shape == value.shape
        return (
            is_alike
            and {field.dtype.kind, value.dtype.kind} <= {*"biuf"}
            and not (field != value).sum()
        )

    return 0 in value.shape or any(equals(field) for struct in structs for field in struct.values())
