"""Telling whether data are those seen before, on a machine that may round differently.

A digest of the bytes cannot: generated instances differ in their last bits with the BLAS.
"""

import collections
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from qpjax.problem import INFINITY, QP, canonical, named_leaves, sparse_fields

# Two sums that feel each entry's sign and place, and how far rounding may move them.
Probe: TypeAlias = Sequence[float]


def probe(arrays: Iterable[Any], *, leeway: float = 1.0) -> Probe:
    """Of all the entries in turn. `leeway` widens the allowance, for the results of a solver."""
    total, squares, count = 0j, 0.0, 0
    for array in map(np.asarray, arrays):
        # The arcsinh keeps a huge entry from hiding the others.
        entries = np.arcsinh(np.nan_to_num(array.astype(float).ravel()).clip(-INFINITY, INFINITY))
        phases = np.arange(count + 1.0, count + entries.size + 1) ** 2 % 1_000_003
        total += entries @ np.cos(phases) + 1j * (entries @ np.sin(phases))
        rounding = 1e-6 if array.dtype.itemsize == 8 else 1e-5
        squares, count = squares + rounding**2 * (entries @ entries), count + entries.size
    return [float(total.real), float(total.imag), leeway * float(squares) ** 0.5]


def probes_of(batches: Sequence[QP]) -> dict[str, Probe]:
    """One for each field, and a strict one for the shapes and the sparse patterns."""
    fields, layout = collections.defaultdict(list), []
    for qp in batches:
        sparse = sparse_fields(qp)
        for name, leaf in named_leaves(qp).items():
            field = name.removesuffix(".values")
            values, *pattern = canonical(field, sparse[field]) if field in sparse else [leaf]
            fields[field].append(values)
            layout += [np.array(values.shape, int), *pattern]
    probes = {name: probe(arrays) for name, arrays in fields.items()}
    return probes | {"shape": probe(layout, leeway=1e-6)}


def agree(theirs: Probe | None, ours: Probe | None) -> bool:
    if theirs is None or ours is None:
        return theirs is ours
    return bool(np.hypot(theirs[0] - ours[0], theirs[1] - ours[1]) <= ours[2])


def first_change(theirs: dict[str, Probe], ours: dict[str, Probe]) -> str | None:
    return next((k for k in ours | theirs if not agree(theirs.get(k), ours.get(k))), None)
