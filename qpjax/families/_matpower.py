"""The tables of a MATPOWER case, from a file or a dictionary. No code in a file is ever run."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse
from jaxtyping import Float

from qpjax._atomic import expanded
from qpjax.families._case_script import NEEDED, fields_of
from qpjax.families._inputs import text_of
from qpjax.io import warn

# The columns that DC power flow needs, from 0. The others may hold anything.
_USED = {
    "bus": (0, 1, 2, 4),
    "gen": (0, 7, 8, 9),
    "branch": (0, 1, 2, 3, 5, 8, 9, 10),
    "gencost": (0, 3),
}
# The fields by which MATPOWER extends its optimal power flow, and what each stands for.
_EXTENSIONS = {
    "the case's own constraints": ("A", "l", "u", "user_constraints"),
    "the case's own costs": ("N", "Cw", "H", "fparm"),
    "the case's own variables": ("z0", "zl", "zu"),
    "interface limits": ("if",),
    "reserves": ("reserves",),
    "soft limits": ("softlims",),
    "callbacks": ("userfcn",),
}
# Labels, and the results of an earlier run.
_WITHOUT_EFFECT = {
    *("areas", "bus_name", "gentype", "genfuel", "dclinecost"),
    *("order", "om", "x", "mu", "var", "lin", "nle", "nli", "nln", "qdc", "cost", "raw"),
}


class Case(NamedTuple):
    """`branch` has the 13 columns of version 2, whatever the case's own version."""

    base: float
    bus: Float[np.ndarray, "buses _"]
    gen: Float[np.ndarray, "generators _"]
    branch: Float[np.ndarray, "branches 13"]
    gencost: Float[np.ndarray, "generators _"]


def read_case(case: str | os.PathLike[str] | Mapping[str, Any]) -> Case:
    """Warns of each part of the case that could change the problem, and is not in the tables."""
    if isinstance(case, Mapping):
        found, notes, source = case, list[str](), "case"
    else:
        path, source = expanded(case), str(case)
        found, notes = (_from_mat if path.suffix.lower() == ".mat" else _from_script)(path)
    tables = {}
    for name, used in _USED.items():
        if name not in found or not np.size(found[name]):
            raise ValueError(f"it has no {name} table, which optimal power flow needs")
        tables[name] = rows = np.atleast_2d(np.asarray(found[name], float))
        if rows.shape[1] <= max(used):
            raise ValueError(f"{name} has {rows.shape[1]} columns, and needs {max(used) + 1}")
        _require_numbers(name, rows, used)
    costs, count = len(tables["gencost"]), len(tables["gen"])
    if costs not in (count, 2 * count):  # A second half prices reactive power.
        raise ValueError(f"gencost has {costs} rows, but there are {count} generators")
    base = np.ravel(np.asarray(found.get("baseMVA", np.nan), float))
    if base.size != 1 or not 0 < base[0] < np.inf:
        raise ValueError("it needs a baseMVA that is one positive number")
    branch = _with_angle_limits(tables["branch"], tables["gen"], str(found.get("version")))
    for note in (*notes, *_other_fields(found)):
        warn(source, note)
    return Case(float(base[0]), tables["bus"], tables["gen"], branch, tables["gencost"][:count])


def _require_numbers(name: str, rows: np.ndarray, columns: tuple[int, ...]) -> None:
    for row, place in np.argwhere(np.isnan(rows[:, columns]))[:1]:
        raise ValueError(f"row {row + 1}, column {columns[place] + 1} of {name} is not a number")


def _with_angle_limits(branch: np.ndarray, gen: np.ndarray, version: str) -> np.ndarray:
    # Version 1 has none, and a solved case has its flows in their place.
    has_flows = version != "2" and gen.shape[1] < 21 and branch.shape[1] in (15, 17)
    limits = np.tile([-360.0, 360.0], (len(branch), 1))
    given = branch[:, 11 : 11 if has_flows else 13]
    limits[:, : given.shape[1]] = given
    branch = np.hstack([branch[:, :11], limits])
    _require_numbers("branch", branch, (11, 12))
    return branch


def _other_fields(found: Mapping[str, Any]) -> Iterator[str]:
    others = [name for name in found if name not in NEEDED and _holds_data(found[name])]
    if "dcline" in others:
        yield "passed over the table dcline: the DC lines carry nothing"
    known = {"dcline", *_WITHOUT_EFFECT}
    for meaning, names in _EXTENSIONS.items():
        known.update(names)
        if present := [name for name in names if name in others]:
            yield f"passed over {', '.join(present)}: {meaning} are not modelled"
    # One number is a setting or a result, such as a frequency or a time.
    if unknown := [str(n) for n in others if n not in known and not np.isscalar(found[n])]:
        yield f"passed over the unknown fields {', '.join(unknown)}"


def _holds_data(value: Any) -> bool:
    """Anything but text, and empty arrays and structs."""
    if isinstance(value, Mapping):
        return len(value) > 0
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.size > 0 and value.dtype.kind not in "US"
    if isinstance(value, list | tuple | np.ndarray):
        return any(map(_holds_data, value.flat if isinstance(value, np.ndarray) else value))
    if scipy.sparse.issparse(value):
        return 0 not in value.shape
    return not (value is None or isinstance(value, str))


def _from_script(path: Path) -> tuple[Mapping[str, Any], list[str]]:
    fields, code = fields_of(text_of(path))
    return fields, [f"passed over the code {', '.join(code)}, which is not run"] if code else []


def _from_mat(path: Path) -> tuple[Mapping[str, Any], list[str]]:
    with path.open("rb") as stream:
        try:
            found = scipy.io.loadmat(stream, simplify_cells=True)
        except NotImplementedError as error:
            raise ValueError("it is in MATLAB's format 7.3: save it with -v7") from error
        except Exception as error:  # SciPy raises many kinds for a damaged file.
            raise ValueError(f"it is not a sound MATLAB file ({error})") from error
    variables = {name: value for name, value in found.items() if name[:2] != "__"}
    cases = dict(each for name, value in variables.items() for each in _cases_in(name, value))
    if not cases:
        return variables, []
    name = "mpc" if "mpc" in cases else next(iter(cases))
    # A workspace often still holds the tables that its struct was made from.
    tables = [key for key in _USED if np.ndim(variables.get(key, 0))]
    loose = [key for key in tables if not np.array_equal(variables[key], cases[name].get(key, ()))]
    others = ", ".join(other for other in (*cases, *loose) if other != name)
    if others and name != "mpc":  # The one that MATPOWER's loadcase takes.
        raise ValueError(f"it holds more than one case, in {name}, {others}: save one alone")
    return cases[name], [f"read the case mpc, and passed over {others}"] if others else []


def _cases_in(place: str, value: Any) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """By their places in MATLAB's notation, however deep in structs and cells."""
    if isinstance(value, scipy.io.matlab.mat_struct):  # SciPy leaves some in nested cells.
        value = vars(value)
    if isinstance(value, dict) and isinstance(value.get("bus"), np.ndarray):
        yield place, value
    elif isinstance(value, dict):
        for name, field in value.items():
            yield from _cases_in(f"{place}.{name}", field)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        for index, item in enumerate(value if isinstance(value, list) else value.ravel("F"), 1):
            yield from _cases_in(f"{place}({index})", item)
