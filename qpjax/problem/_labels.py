"""Matching pandas labels across a QP's arrays. pandas is never imported: its users have done so."""

import sys
from collections.abc import Mapping
from typing import Any, TypeAlias

import jax
import numpy as np
import scipy.sparse

from qpjax.problem._forms import Axes
from qpjax.problem._like_an_array import stays_sparse
from qpjax.problem._sparse import Sparse

# For each axis of an array, a pandas index or None.
Labels: TypeAlias = tuple[Any, ...]

_NOUNS = {"n": "variables", "batch": "instances", "rank": "factors"}


def labels_in(given: Mapping[str, Any]) -> dict[str, Labels]:
    """Those of the values that are pandas objects, or lists of them."""
    pandas, found = sys.modules.get("pandas"), {}
    for name, value in given.items():
        if pandas is None or value is None or type(value) is np.ndarray:
            continue
        first = value[0] if isinstance(value, list | tuple) and value else value
        if isinstance(first, pandas.Series | pandas.DataFrame):
            found[name] = (*[None] * (first is not value), *first.axes)
    return found


def stacked(name: str, value: Any) -> Any:
    """A list of pandas objects with each in the order of the first, and anything else as it is."""
    if not isinstance(value, list | tuple):
        return value
    members = []
    for index, member in enumerate(value):
        for axis, labels in enumerate(getattr(member, "axes", ())[: value[0].ndim]):
            order = _order(labels, value[0].axes[axis], f"{name}[{index}]", f"{name}[0]", "entries")
            member = member if order is None else member.take(order, axis=axis)
        members.append(member)
    return members


def by_label(
    arrays: Mapping[str, Any], labels: Mapping[str, Labels], axes: Axes, called: Mapping[str, str]
) -> dict[str, Any]:
    """Arrays with each kind of axis in one order: that of the first array to label it."""
    arrays = dict(arrays)
    kinds = {
        name: ("batch", *axes[name])[-a.ndim :] if a.ndim else () for name, a in arrays.items()
    }
    held = {name: _of_each_axis(name, labels.get(name, ()), a) for name, a in arrays.items()}
    for kind in dict.fromkeys(kind for each in kinds.values() for kind in each):
        # Columns come first, so that x is in the order of Q's.
        places = [(n, i) for n in arrays for i, k in list(enumerate(kinds[n]))[::-1] if k == kind]
        indexes = _meaningful({(name, axis): held[name][axis] for name, axis in places})
        if not indexes:
            continue
        ((owner, _), reference), *_ = indexes.items()
        noun, moves = _NOUNS.get(kind, "rows"), {}
        for (name, axis), index in indexes.items():
            order = _order(index, reference, called.get(name, name), called.get(owner, owner), noun)
            if order is not None:
                arrays[name], moves[name] = arrays[name].take(order, axis), order
        for name in dict.fromkeys(name for name, _ in places):
            blank = [axis for n, axis in places if n == name and (n, axis) not in indexes]
            for mover, order in moves.items() if blank else ():
                if not _is_indifferent(arrays[name], blank, order):
                    first, second, third = (called.get(n, n) for n in (owner, mover, name))
                    raise ValueError(
                        f"{first} and {second} label the {noun} in different orders, so the order "
                        f"of {third} is unclear: label it too"
                    )
    return arrays


def _of_each_axis(name: str, labels: Labels, array: Any) -> Labels:
    """The array may have been a column, or one row, when it had these labels."""
    labels = (*[None] * (array.ndim - len(labels)), *labels[: array.ndim])
    if name == "Q" and array.ndim > 1 and labels[-1] is not None:
        # Often only the columns of a square table are named.
        *batch, rows, columns = labels
        if rows is None or (_is_default(rows) and set(rows) != set(columns)):
            return (*batch, columns, columns)
        if _is_default(columns) and set(rows) != set(columns):
            return (*batch, rows, rows)
    return labels


def _meaningful(indexes: dict[tuple[str, int], Any]) -> dict[tuple[str, int], Any]:
    """pandas numbers what has no labels, and those numbers count only among their like."""
    indexes = {place: index for place, index in indexes.items() if index is not None}
    named = {place: index for place, index in indexes.items() if not _is_default(index)}
    are_numbers = all(set(index) == set(range(len(index))) for index in named.values())
    return indexes if are_numbers else named


def _is_default(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _order(index: Any, reference: Any, name: str, owner: str, noun: str) -> np.ndarray | None:
    """Where each of the reference's labels is in `index`, or None if they agree already."""
    if index.equals(reference):
        return None
    for labels, others, has, lacks in (
        (index, reference, name, owner),
        (reference, index, owner, name),
    ):
        known = set(others)
        for label in (label for label in labels if label not in known):
            raise ValueError(
                f"{has} has the label {label!r} among its {noun}, and {lacks} has not. Make the "
                "labels agree, or pass .to_numpy() to go by position"
            )
        for label in labels[labels.duplicated()]:
            raise ValueError(f"{has} has the label {label!r} twice, so {lacks} cannot be matched")
    places = {label: place for place, label in enumerate(index)}
    return np.array([places[label] for label in reference])


def _is_indifferent(array: Any, axes: list[int], order: np.ndarray) -> bool:
    """As a row of ones is, and bounds that are all the same."""
    is_large = isinstance(array, Sparse) and stays_sparse(array.shape)
    if is_large or isinstance(jax.tree.leaves(array)[0], jax.core.Tracer):
        return False
    if any(array.shape[axis] != len(order) for axis in axes):
        return True  # The check of shapes has the better message.
    moved = array = array if scipy.sparse.issparse(array) else np.asarray(array)
    for axis in axes:
        index: Any = (*[slice(None)] * axis, order)
        moved = moved[index]
    return not (moved != array).sum()
