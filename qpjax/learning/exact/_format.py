"""What an exact model stores, and what each part may hold. Native code relies on these checks.

In each table, the keys are the stored names, which every later release must read: never change one.
`attribute` is where the value lives in memory, and may follow the code.
"""

import math
from typing import Any, NamedTuple

import numpy as np

_FLOATS, _INDICES = ("float32", "float64"), ("int32", "int64")
_LARGEST = float(np.finfo(float).max)
_TINY = float(np.finfo(float).tiny)
_LARGEST_COUNT = 2**31 - 1
_NEVER_EMPTY = ("n", "candidates", "past")


class Setting(NamedTuple):
    """A value in JSON. A number must be from `low` to `high`."""

    attribute: str
    kind: type
    low: float = 0
    high: float = _LARGEST

    def checked(self, name: str, value: Any) -> Any:
        if type(value) not in ((int, float) if self.kind is float else (self.kind,)):
            raise TypeError(f"{name} is {value!r}, and not of type {self.kind.__name__}")
        if self.kind in (int, float) and not self.low <= value <= self.high:
            raise ValueError(f"{name} is {value}, which is out of range")
        return self.kind(value)


class Entry(NamedTuple):
    """An array. Axes of one name must agree, and an index is below the length of axis `high`."""

    attribute: str
    axes: tuple[str | int, ...]
    dtypes: tuple[str, ...] = _FLOATS
    low: float = -_LARGEST
    high: float | str = _LARGEST

    def checked(self, name: str, array: np.ndarray, lengths: dict[Any, int]) -> np.ndarray:
        """An axis that is met for the first time is added to `lengths`."""
        if array.dtype not in map(np.dtype, self.dtypes):
            raise TypeError(f"{name} holds {array.dtype}, and not {' or '.join(self.dtypes)}")
        pairs = zip(self.axes, array.shape, strict=False)
        shape = tuple(k if isinstance(k, int) else lengths.setdefault(k, v) for k, v in pairs)
        if array.ndim != len(self.axes) or array.shape != shape:
            expected = tuple(lengths.get(axis, axis) for axis in self.axes)
            raise ValueError(f"{name} has shape {array.shape}, and not {expected}")
        if any(lengths[axis] == 0 for axis in self.axes if axis in _NEVER_EMPTY):
            raise ValueError(f"{name} is empty")
        high = lengths[self.high] - 1 if isinstance(self.high, str) else self.high
        if array.size and not self.low <= float(array.min()) <= float(array.max()) <= high:
            raise ValueError(f"{name} holds a number that is out of range")
        return np.asarray(array, order="C")


def _limits(attribute: str, axis: str) -> Entry:
    return Entry(attribute, (axis,), low=-math.inf, high=math.inf)


def _matrix(name: str, rows: str) -> dict[str, Entry]:
    """Dense, or sparse."""
    entries = (f"{name} entries",)
    return {
        name: Entry(name, (rows, "n")),
        f"{name}.values": Entry(f"{name}.values", entries),
        f"{name}.rows": Entry(f"{name}.rows", entries, _INDICES, 0, rows),
        f"{name}.columns": Entry(f"{name}.columns", entries, _INDICES, 0, "n"),
    }


# Under "instance.", and those that vary also under "past.data.". The vectors give the sizes.
INSTANCE = {
    "c": Entry("c", ("n",)),
    "b": _limits("b", "m"),
    "b_eq": Entry("b_eq", ("p",)),
    "lb": _limits("lb", "n"),
    "ub": _limits("ub", "n"),
    "offset": Entry("offset", ()),
    "Q.diagonal": Entry("Q.diagonal", ("n",)),
    "Q.factor": Entry("Q.factor", ("n", "rank")),
    **_matrix("Q", "n"),
    **_matrix("A", "m"),
    **_matrix("A_eq", "p"),
}
PAST = {
    "x": Entry("x", ("past", "n")),
    "multipliers": Entry("multipliers", ("past", "constraints")),
}
STRUCTURE_SETTINGS = {
    "varying": Setting("varying", list),
    "varying_fields": Setting("varying_fields", list),
    "curved_share": Setting("curved_share", float, 0, 1),
    "typical_x": Setting("typical_x", float, _TINY),
    "typical_gradient": Setting("typical_gradient", float),
}

# The rest is for each stage. Version 2 had two more kinds, which are read as sparse stages: one
# with no settings and only a reference, and one that is not "factorised".
STAGE_SETTINGS = {
    "capacity": Setting("capacity", int, 0, _LARGEST_COUNT),
    "most_steps": Setting("most_steps", int, 0, _LARGEST_COUNT),
    "enough": Setting("enough", float),
    "steps_in_float32": Setting("steps_in_float32", bool),
}
STAGE = {"candidates": Entry("candidates", ("candidates",), _INDICES, 0, "constraints")}
REFERENCE = {
    "side": Entry("side", ("constraints",), ("int8",), -1, 1),
    "origin": Entry("origin", ("constraints",)),
    "limit_varies": Entry("limit_varies", ("constraints",), ("bool",)),
    "c_origin": Entry("c_origin", ("n",)),
    "c_varies": Entry("c_varies", ("n",), ("bool",)),
    "value_units": Entry("value_units", ("constraints",), low=_TINY),
    "objective_unit": Entry("objective_unit", (), low=_TINY),
}
NEAREST = {
    "directions": Entry("directions", (3, "candidates", 16)),
    "centre": Entry("centre", (16,)),
    "places": Entry("places", ("past", 16)),
    "from_upper": Entry("from_upper", ("past", "candidates"), ("bool",)),
    "offsets": Entry("offsets", ("past", "candidates")),
}
STEP_SIZES = {
    # Their exponentials must be finite in float32.
    "log_units": Entry("log_units", ("candidates",), low=-80, high=80),
    "relaxation": Entry("relaxation", (12,)),
    "momentum": Entry("momentum", (12,)),
}

# From version 3 on. Its nearest instances have every constraint as a candidate.
SPARSE_SETTINGS = {
    "active_set": Setting("by_active_set", bool),
    "rounds": Setting("rounds", int, 0, 1000),
    "most_iterations": Setting("most_iterations", int, 0, 1000),
    "crossover_rounds": Setting("crossover_rounds", int, 0, 1000),
    "start_mu": Setting("start_mu", float, _TINY),
    "first_goal": Setting("first_goal", float, 0, 1),
    "equal_steps": Setting("equal_steps", bool),
    "regularisation": Setting("regularisation", float, _TINY, 1),
}
SPARSE_STAGE = {
    "value_units": Entry("value_units", ("constraints",), low=_TINY),
    "objective_unit": Entry("objective_unit", (), low=_TINY),
    "ignored": Entry("ignored", ("constraints",), ("int8",), 0, 3),
    "mean_x": Entry("mean_x", ("n",)),
    "mean_multipliers": Entry("mean_multipliers", ("constraints",)),
}
