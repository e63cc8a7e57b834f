"""From the arguments of `QP` to its fields."""

import types
import warnings
import weakref
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import scipy.sparse

from qpjax.problem import _shapes
from qpjax.problem._arrays import own_floats, unchecked
from qpjax.problem._forms import as_numbers, is_triangular, reshaped
from qpjax.problem._labels import by_label, labels_in, stacked
from qpjax.problem._matrices import is_structured
from qpjax.problem._matrix_intake import as_matrix
from qpjax.problem._sparse import Sparse

_MATRICES = ("Q", "A", "A_eq")
# A family's Q comes with every batch. Once converted it cannot change, so one look is enough.
_CLEARED: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def checked_fields(given: Mapping[str, Any]) -> dict[str, Any]:
    """Arrays that fit as they are keep that meaning, and pay for none of the other forms."""
    if given["c"] is None:
        raise TypeError("c is required: pass zeros for an objective with no linear term")
    labels = labels_in(given)
    fields = {
        name: None if value is None else _converted(name, value, name in labels)
        for name, value in given.items()
    }
    labels |= getattr(fields["Q"], "_labels", {})
    try:
        result = _with_whole_bounds(fields)
        _shapes.check(types.SimpleNamespace(**result))
        arrays = _arrays(result) if labels else {}
    except ValueError:
        arrays = reshaped(_arrays(_without_empty_rows(fields)), _shapes.AXES)
    if arrays:
        arrays = by_label(arrays, labels, _shapes.AXES, {}) if labels else arrays
        result = _fields(arrays, fields)
        _shapes.check(types.SimpleNamespace(**result))
    return result


def warn_if_triangular(given: Any, Q: Any) -> None:
    """OSQP and others take one triangle for the whole matrix, so a user may expect that here."""
    if _is_triangular(given[0] if isinstance(given, list | tuple) else given, Q):
        warnings.warn(
            "Q is triangular, and its symmetric part (Q + Q.T) / 2 counts. If it is one half of a "
            "symmetric matrix, add the other half, or use qpjax.from_osqp",
            stacklevel=3,
        )


def _is_triangular(given: Any, Q: Any) -> bool:
    if isinstance(Q, np.ndarray):
        return is_triangular(Q)
    if Q is None or _CLEARED.get(id(Q)) is Q:
        return False
    if isinstance(Q, Sparse) and not scipy.sparse.issparse(given):
        # Traced values are taken to be nonzero.
        return Q.pattern.is_triangular and (
            not _is_on_host(Q.values) or is_triangular(Q.to_scipy())
        )
    if scipy.sparse.issparse(given) or _is_on_host(Q):
        if is_triangular(given if scipy.sparse.issparse(given) else np.asarray(Q)):
            return True
        _CLEARED[id(Q)] = Q
    return False


def _is_on_host(Q: Any) -> bool:
    if not isinstance(Q, jax.Array) or isinstance(Q, jax.core.Tracer):
        return False
    return [device.platform for device in Q.devices()] == ["cpu"] and Q.is_fully_addressable


def _converted(name: str, value: Any, is_labelled: bool) -> Any:
    if name == "Q" and is_structured(value):
        return value
    convert = as_matrix if name in _MATRICES else own_floats
    if is_labelled:
        return convert(name, as_numbers(name, stacked(name, value)))
    try:
        return convert(name, value)
    except (TypeError, ValueError):
        value = as_numbers(name, value)
    return convert(name, value)


def _with_whole_bounds(fields: dict[str, Any]) -> dict[str, Any]:
    fields = dict(fields)
    for name in ("lb", "ub"):
        if fields[name] is not None and fields[name].ndim == 0:
            full = np.full if isinstance(fields[name], np.ndarray) else jax.numpy.full
            fields[name] = full(fields["c"].shape[-1:], fields[name])
    return fields


def _without_empty_rows(fields: dict[str, Any]) -> dict[str, Any]:
    """`A=[], b=[]` is how MATLAB users leave constraints out."""
    for pair in (("A", "b"), ("A_eq", "b_eq")):
        if all(getattr(fields[name], "shape", None) == (0,) for name in pair):
            fields = fields | dict.fromkeys(pair)
    return fields


def _arrays(fields: dict[str, Any]) -> dict[str, Any]:
    """The fields that are present, with a structured Q in its parts."""
    Q = fields["Q"]
    if Q is None or not is_structured(Q):
        return {name: value for name, value in fields.items() if value is not None}
    parts = {f"Q.{part}": getattr(Q, part) for part in ("factor", "diagonal") if part in vars(Q)}
    return parts | _arrays(fields | {"Q": None})


def _fields(arrays: dict[str, Any], like: dict[str, Any]) -> dict[str, Any]:
    fields = {name: arrays.get(name) for name in like}
    if parts := {name[2:]: array for name, array in arrays.items() if name.startswith("Q.")}:
        fields["Q"] = unchecked(type(like["Q"]), parts)
    return fields
