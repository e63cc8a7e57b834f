"""The symbolic half of a sparse LDLᵀ: index tables in NumPy, made once for each pattern.

The columns on one level of the elimination tree do not depend on each other, so their operations
can run side by side. Towards the root the factor fills in, and a dense kernel is faster than
indexing. So the matrix is split into a sparse *head*, and a *tail* that is left dense.

Reference: T. A. Davis, "Direct Methods for Sparse Linear Systems", 2006, chapter 4.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from qpjax.native import eliminate

# The multiply-adds that a dense kernel does in the time of one indexed multiply-add.
_DENSE_SPEED = 100
# In indexed multiply-adds. The tables alone would take 3 GB or more.
_MOST_COST = 2e8
# Beyond every array, so that a scatter drops it.
_PADDING = np.iinfo(np.int32).max


class Plan(NamedTuple):
    """A *slot* is a place in one vector: the head's pivots, its entries below them, and the tail.

    A *position* is a place in the order of elimination.
    """

    order: Int[np.ndarray, " size"]
    head: int
    slots: Int[np.ndarray, " entries"]  # Of the matrix's own entries.
    columns: Int[np.ndarray, " below"]  # Of the head's entries below the diagonal.
    # The slots of `target -= left * right / pivot`.
    updates: Int[np.ndarray, "steps 4 width"]
    # The index into `columns` of an entry of L, with its row and its column.
    substitutions: Int[np.ndarray, "steps 3 width"]
    # The columns that update the tail by one dense product, and their slots in its rows.
    wide: Int[np.ndarray, " wide"]
    border: Int[np.ndarray, "tail wide"]


def plan_for(
    size: int, rows: Int[np.ndarray, " entries"], columns: Int[np.ndarray, " entries"]
) -> Plan:
    """For a symmetric matrix. An entry and its mirror image get the same slot."""
    return _cached_plan(size, np.array([rows, columns], np.int32).tobytes())


@functools.lru_cache(8)
def _cached_plan(size: int, pattern: bytes) -> Plan:
    given = np.frombuffer(pattern, np.int32).reshape(2, -1)
    order, levels, rows, columns = _structure(size, *given)
    head = _cheapest_head(size, rows, columns)
    tail, rows, columns = size - head, rows[columns < head], columns[columns < head]
    keys, entries = columns * size + rows, np.arange(len(rows))

    def slot(row: np.ndarray, column: np.ndarray) -> np.ndarray:
        in_head = np.where(row == column, row, head + np.searchsorted(keys, column * size + row))
        return np.where(
            column < head, in_head, head + len(keys) + (row - head) * tail + column - head
        )

    is_wide = _is_wide(np.bincount(columns[rows >= head], minlength=head), tail)
    in_border = is_wide[columns] & (rows >= head)
    border = np.full((tail, is_wide.sum()), _PADDING, np.int32)
    places = rows[in_border] - head, np.cumsum(is_wide)[columns[in_border]] - 1
    border[places] = head + entries[in_border]

    # Each entry pairs with itself, and with those below it in its column.
    partners = np.where(in_border, 0, np.searchsorted(columns, columns, "right") - entries)
    right = np.repeat(entries, partners)
    left = right + _ranks(partners)
    updates = slot(rows[left], rows[right]), head + left, head + right, columns[right]
    positions = np.argsort(order)[given]
    return Plan(
        order=order.astype(np.int32),
        head=head,
        slots=slot(positions.max(axis=0), positions.min(axis=0)).astype(np.int32),
        columns=columns.astype(np.int32),
        updates=_schedule(updates, levels[columns[right]]),
        substitutions=_schedule((entries, rows, columns), levels[columns]),
        wide=np.flatnonzero(is_wide).astype(np.int32),
        border=border,
    )


def _structure(size: int, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, ...]:
    """The order, each position's level, and the rows and columns of L, sorted by column."""
    order, _, below = eliminate(size, rows[rows != columns], columns[rows != columns])
    counts = np.array([len(column) for column in below])
    levels, longest = np.zeros(size, int), counts.copy()
    for child in np.flatnonzero(counts):
        parent = below[child][0]
        levels[parent] = max(levels[parent], levels[child] + 1)
        longest[parent] = max(longest[parent], longest[child])
    # This moves the long columns last. Children stay before their parents, so the fill is the same.
    moved = np.argsort(longest, kind="stable")
    rows = np.argsort(moved)[np.concatenate([below[k] for k in moved])]
    return order[moved], levels[moved], rows, np.repeat(np.arange(size), counts[moved])


def _is_wide(in_tail: Int[np.ndarray, " head"], tail: int) -> Bool[np.ndarray, " head"]:
    """Whether a column with so many entries in the tail's rows should update it densely."""
    return in_tail**2 / 2 > tail**2 / _DENSE_SPEED


def _cheapest_head(size: int, rows: np.ndarray, columns: np.ndarray) -> int:
    counts = np.bincount(columns, minlength=size)

    def cost(tail: int) -> float:
        head = size - tail
        in_tail = np.bincount(columns[rows >= head], minlength=size)[:head]
        wide = in_tail[_is_wide(in_tail, tail)]
        indexed = (np.sum(counts[:head] ** 2) - np.sum(wide**2)) / 2 + counts[:head].sum()
        return indexed + tail**2 * (1 + (len(wide) + tail / 3) / _DENSE_SPEED)

    # A column that holds every later row starts a full block, which is a natural place to cut.
    full = np.sum(counts == np.arange(size)[::-1])
    tail = min({0, int(full), *np.geomspace(1, size, 40).round().astype(int).tolist()}, key=cost)
    if cost(tail) > _MOST_COST:
        raise ValueError(f"a sparse factor of {len(rows):,} entries is too large for pure JAX")
    return size - tail


def _schedule(
    operands: tuple[Int[np.ndarray, " count"], ...], levels: Int[np.ndarray, " count"]
) -> Int[np.ndarray, "steps operands width"]:
    """Operations in steps of one width, so that one loop runs them. No step mixes two levels.

    The width is that of the mean level, so padding at most doubles the steps and the work.
    """
    counts = np.bincount(levels)
    width = max(-(-len(levels) // max(int(np.count_nonzero(counts)), 1)), 1)
    steps = -(-counts // width)
    step, lane = np.divmod(
        np.repeat(np.cumsum(steps) - steps, counts) * width + _ranks(counts), width
    )
    table = np.full((steps.sum(), len(operands), width), _PADDING, np.int32)
    table[step, :, lane] = np.array(operands, np.int32).T[np.argsort(levels, kind="stable")]
    return table


def _ranks(counts: Int[np.ndarray, " groups"]) -> Int[np.ndarray, " total"]:
    """`arange(count)` for each count, joined."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
