"""What model.json says of every model: its sizes, and its report.

In each table, the keys are the stored names, which every later release must read: never change one.
A record that is stored as a list has its values in its table's order.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from qpjax.learning.data import Guarantee
from qpjax.learning.exact import Setting
from qpjax.learning.report import CurvePoint, Report, Speed


class _Measure(NamedTuple):
    """A float that need not be finite. JSON has no infinity, so that is written as text."""

    attribute: str


class _Several(NamedTuple):
    attribute: str
    each: Any


class _Optional(NamedTuple):
    """It may be null."""

    part: Any

    @property
    def attribute(self) -> str:
        return self.part.attribute


class _Record(NamedTuple):
    attribute: str
    kind: type
    table: Mapping[str, Any]
    as_list: bool = False


_POINT = {"step": Setting("step", int), "gap": _Measure("gap"), "loss": _Measure("loss")}
_GUARANTEE = {
    "confidence": Setting("confidence", float, 0, 1),
    "share": Setting("share", float, 0, 1),
    "gap": _Measure("gap"),
    "instances": Setting("instances", int),
}
_SPEED = {
    "seconds": Setting("seconds", float),
    "full_solver": Setting("full_solver", str),
    "full_seconds": Setting("full_seconds", float),
}
_REPORT = {
    "instances": Setting("instances", int),
    "dropped": Setting("dropped", int),
    "origin": Setting("origin", str),
    "curve": _Several("curve", _Record("", CurvePoint, _POINT, as_list=True)),
    "best": _Optional(_Record("best", CurvePoint, _POINT, as_list=True)),
    "guarantee": _Optional(_Record("guarantee", Guarantee, _GUARANTEE)),
    "fallback_share": _Optional(Setting("fallback_share", float, 0, 1)),
    "speed": _Optional(_Record("speed", Speed, _SPEED, as_list=True)),
    "iterations": _Optional(Setting("iterations", float)),
    "speed_up": _Optional(Setting("speed_up", float)),
    "break_even": _Optional(Setting("break_even", int)),
    "seconds": Setting("seconds", float),
    "notes": _Several("notes", Setting("", str)),
}
_NOT_IN_VERSION_1 = {"dropped": 0} | dict.fromkeys(
    ("speed", "iterations", "speed_up", "break_even")
)
_MODEL: dict[str, Any] = {
    "method": Setting("method", str),
    "n": _Optional(Setting("n", int, 1)),
    "k": Setting("k", int),
    "variable_names": _Optional(_Several("variable_names", Setting("", str))),
    "rows": _Optional(_Several("_rows", Setting("", int))),
    "bits": Setting("_bits", int, 32, 64),
    "report": _Record("report", Report, _REPORT),
}


def described(fields: Mapping[str, Any]) -> dict[str, Any]:
    """`fields` are those of a `Model`."""
    return {name: _written(part, fields[part.attribute]) for name, part in _MODEL.items()}


def fields_from(description: Mapping[str, Any]) -> dict[str, Any]:
    """The reverse. Raises KeyError, TypeError or ValueError if anything is missing or unfit."""
    values = {**description, "report": _NOT_IN_VERSION_1 | description["report"]}
    return {part.attribute: _read(name, part, values[name]) for name, part in _MODEL.items()}


def _written(part: Any, value: Any) -> Any:
    if isinstance(part, _Optional):
        return None if value is None else _written(part.part, value)
    if isinstance(part, _Several):
        return [_written(part.each, one) for one in value]
    if isinstance(part, _Record):
        own = {k: _written(one, getattr(value, one.attribute)) for k, one in part.table.items()}
        return list(own.values()) if part.as_list else own
    if isinstance(part, _Measure):
        return float(value) if math.isfinite(value) else str(value)
    return part.kind(value)


def _read(name: str, part: Any, value: Any) -> Any:
    if isinstance(part, _Optional):
        return None if value is None else _read(name, part.part, value)
    if isinstance(part, _Several):
        return tuple(_read(name, part.each, one) for one in Setting("", list).checked(name, value))
    if isinstance(part, _Record):
        own = Setting("", list if part.as_list else dict).checked(name, value)
        own = dict(zip(part.table, own, strict=True)) if part.as_list else own
        return part.kind(**{v.attribute: _read(k, v, own[k]) for k, v in part.table.items()})
    if isinstance(part, _Measure):
        if value in ("inf", "-inf", "nan"):
            return float(value)
        part = Setting("", float, -math.inf, math.inf)
    return part.checked(name, value)
