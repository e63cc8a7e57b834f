"""Where a sparse matrix has its entries: the static part of a `Sparse`."""

import functools
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

Indices = Int[np.ndarray, " entries"]

_MOST_INDEX = 2**31 - 1
_IN_USE: "weakref.WeakValueDictionary[tuple, Pattern]" = weakref.WeakValueDictionary()


class Pattern:
    """Distinct places in a matrix, in a fixed order. Equal patterns are one object."""

    shape: tuple[int, int]
    rows: Indices
    columns: Indices
    _key: tuple
    _hash: int

    def __new__(cls, rows: Indices, columns: Indices, shape: tuple[int, int]) -> "Pattern":
        """Trusts its arguments. `assembly` checks them."""
        key: tuple = shape, *(np.asarray(index, np.int32).tobytes() for index in (rows, columns))
        new = super().__new__(cls)
        new.shape, new._key, new._hash = shape, key, hash(key)
        new.rows, new.columns = (np.frombuffer(index, np.int32) for index in key[1:])
        return _IN_USE.setdefault(key, new)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        # Two threads can make the same pattern at once.
        return self is other or (isinstance(other, Pattern) and self._key == other._key)

    def __reduce__(self) -> tuple:
        return Pattern, (self.rows, self.columns, self.shape)

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return f"Pattern({len(self)} entries in {self.shape})"

    @functools.cached_property
    def flat(self) -> Indices:
        """Each entry's index in the matrix laid out row by row."""
        return self.rows.astype(np.int64) * self.shape[1] + self.columns

    @functools.cached_property
    def T(self) -> "Pattern":
        return Pattern(self.columns, self.rows, (self.shape[1], self.shape[0]))

    @functools.cached_property
    def is_triangular(self) -> bool:
        """Whether it has entries on exactly one side of the diagonal."""
        return bool((self.rows < self.columns).any() != (self.rows > self.columns).any())


class Assembly(NamedTuple):
    pattern: Pattern
    targets: Indices | None  # Where each given entry goes, or None if it stays where it is.


def assembly(rows: Any, columns: Any, shape: Any) -> Assembly:
    """Checks a list of places, which may repeat. Each keeps the position of its first mention."""
    return _assembled(_contents("rows", rows), _contents("columns", columns), _checked(shape))


def _contents(name: str, index: Any) -> tuple[np.dtype, bytes]:
    try:
        index = np.asarray(index)
    except jax.errors.TracerArrayConversionError:
        raise TypeError(
            f"{name} is traced, but a Sparse matrix's pattern is static: pass a NumPy array"
        ) from None
    if index.size and index.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold integers, not values of type {index.dtype}")
    if index.ndim != 1:
        raise ValueError(f"{name} has shape {index.shape}, but must be a vector")
    return index.dtype, index.tobytes()


def _checked(shape: Any) -> tuple[int, int]:
    sizes = tuple(shape) if np.iterable(shape) else ()
    are_sizes = (isinstance(size, int | np.integer) and 0 <= size <= _MOST_INDEX for size in sizes)
    if len(sizes) != 2 or not all(are_sizes):
        raise ValueError(f"shape must be the numbers of rows and columns, not {shape!r}")
    return int(sizes[0]), int(sizes[1])


@functools.lru_cache(maxsize=64)
def _assembled(of_rows: tuple, of_columns: tuple, shape: tuple[int, int]) -> Assembly:
    rows, columns = (np.frombuffer(data, dtype) for dtype, data in (of_rows, of_columns))
    if len(rows) != len(columns):
        raise ValueError(f"rows has {len(rows)} entries, but columns has {len(columns)}")
    for name, index, size in (("rows", rows, shape[0]), ("columns", columns, shape[1])):
        for place in np.flatnonzero((index < 0) | (index >= size))[:1]:
            raise ValueError(f"{name}[{place}] = {index[place]} is out of range for shape {shape}")
    flat = rows.astype(np.int64) * shape[1] + columns.astype(np.int64)
    _, first, group = np.unique(flat, return_index=True, return_inverse=True)
    kept = np.sort(first)
    # JAX remembers an array's type, and only int32 is the same in both of its precisions.
    targets = np.searchsorted(kept, first)[group].astype(np.int32)
    pattern = Pattern(rows[kept], columns[kept], shape)
    return Assembly(pattern, None if len(kept) == len(flat) else targets)


def union(patterns: Sequence[Pattern]) -> Pattern:
    """Of patterns of one shape, row by row."""
    flat, shape = np.unique(np.concatenate([each.flat for each in patterns])), patterns[0].shape
    return Pattern(*np.divmod(flat, max(shape[1], 1)), shape)


@functools.lru_cache(maxsize=64)
def positions(pattern: Pattern, within: Pattern) -> Indices:
    """Where `within` has each entry of `pattern`, or `len(within)` where it has not."""
    order = np.append(np.argsort(within.flat), len(within))
    found = order[np.searchsorted(within.flat, pattern.flat, sorter=order[:-1])]
    is_there = np.append(within.flat, -1)[found] == pattern.flat
    return np.where(is_there, found, len(within)).astype(np.int32)
