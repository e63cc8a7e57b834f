"""The symbolic factorisation, as the panels and updates of `ldl.h`."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from qpjax.native._elimination import Elimination

_WIDEST, _MOST_GROUPED = 4, 8  # As in `group_update.h`.
_MOST_IF_SHORT = 18  # As in `ldl.h`.
_WORTH_GROUPING = 16  # Rows in common.
# Columns that do not touch each other share a panel too, if they are this long.
_WORTH_PADDING = 8


class Panels:
    def __init__(self, elimination: Elimination) -> None:
        self._elimination, self._widths = _by_level(elimination)
        below, firsts = self._elimination.below, np.cumsum(self._widths) - self._widths
        size = len(below)
        self._firsts, self._panel_of = firsts, np.repeat(np.arange(len(firsts)), self._widths)
        lists = [
            part
            for first, end in zip(firsts, firsts + self._widths, strict=True)
            for part in (np.arange(first, end), below[end - 1])
        ]
        self._below = np.array(list(map(len, lists[1::2])))
        self._rows, heights = np.concatenate(lists), self._widths + self._below
        self._first_rows = np.cumsum(heights) - heights
        self._owners = np.repeat(np.arange(len(firsts)), heights)
        self._keys = self._owners * size + self._rows
        self._starts = np.cumsum(heights * self._widths) - heights * self._widths
        self.entries = int(heights @ self._widths)

    def _place(self, panels: np.ndarray, rows: np.ndarray) -> np.ndarray:
        keys = panels * len(self._panel_of) + rows
        return np.searchsorted(self._keys, keys) - self._first_rows[panels]

    def targets(
        self, rows: Int[np.ndarray, " entries"], columns: Int[np.ndarray, " entries"]
    ) -> Int[np.ndarray, " entries"]:
        """Where these entries of the matrix, or their mirror images, are stored."""
        ends = self._elimination.position[rows], self._elimination.position[columns]
        return self._entry(np.maximum(*ends), np.minimum(*ends))

    def _entry(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        panel = self._panel_of[column]
        within = self._place(panel, row) * self._widths[panel] + column - self._firsts[panel]
        return self._starts[panel] + within

    def _targets_of(self, is_short: Bool[np.ndarray, " panels"]) -> Int[np.ndarray, " targets"]:
        """The entries that these panels update, in the order of `update_entries`."""
        counts = is_short * self._below * (self._below + 1) // 2
        targets, starts = np.zeros(counts.sum(), int), np.cumsum(counts) - counts
        for below in np.unique(self._below[is_short]):
            chosen = np.flatnonzero(is_short & (self._below == below))[:, None]
            first = (self._first_rows + self._widths)[chosen]
            columns, rows = (self._rows[first + index] for index in np.triu_indices(below))
            targets[starts[chosen] + np.arange(rows.shape[1])] = self._entry(rows, columns)
        return targets

    def _groups(self) -> tuple[Int[np.ndarray, " panels"], Bool[np.ndarray, " panels"]]:
        """How many rows each panel has in common with its group, and whether it ends the group."""
        grouped, is_last = np.zeros_like(self._below), np.zeros(len(self._below), bool)
        is_large = (self._widths == _WIDEST) & (self._below >= _WORTH_GROUPING)

        def rows_after(panel: int, last: int) -> Int[np.ndarray, " rows"]:
            rows = self._elimination.below[self._firsts[panel] + _WIDEST - 1]
            return rows[rows >= self._firsts[last] + _WIDEST]

        for last in np.flatnonzero(is_large)[::-1]:
            if grouped[last]:
                continue
            first, common = last, rows_after(last, last)
            while first > max(last + 1 - _MOST_GROUPED, 0) and is_large[first - 1]:
                if not np.array_equal(rows_after(first - 1, last), common):
                    break
                first -= 1
            if first < last:
                grouped[first : last + 1], is_last[last] = len(common), True
        return grouped, is_last

    def items(self) -> list[Any]:
        """For `read_ldl`."""
        rows, owners = self._rows, self._owners
        # An update begins wherever a panel's rows pass into the columns of another.
        reached = self._panel_of[rows]
        begins = np.flatnonzero((reached != owners) & (np.diff(reached, prepend=-1) != 0))
        ends = (self._first_rows + self._widths + self._below)[owners[begins]]
        columns, lengths = np.minimum(np.r_[begins[1:], len(rows)], ends) - begins, ends - begins
        grouped, is_last = self._groups()
        needed = is_last[owners[begins]] | (lengths > grouped[owners[begins]])
        is_short = self._widths * self._below <= _MOST_IF_SHORT
        needed &= ~is_short[owners[begins]]
        begins, ends, columns, lengths = (v[needed] for v in (begins, ends, columns, lengths))
        sources, targets = owners[begins], reached[begins]

        # Rows that lie side by side in their target share one list of places, which comes first.
        places, tallest = self._place(targets, rows[begins]), lengths.max(initial=0) + _WIDEST
        scattered = np.flatnonzero(self._place(targets, rows[ends - 1]) - places != lengths - 1)
        counts = lengths[scattered]
        offsets = np.cumsum(counts) - counts
        each = np.arange(counts.sum()) + np.repeat(begins[scattered] - offsets, counts)
        listed = self._place(np.repeat(targets[scattered], counts), rows[each])
        places[scattered] = tallest + offsets
        return [
            len(self._widths),
            self.entries,
            len(rows),
            np.c_[self._widths, self._below, np.bincount(sources, minlength=len(grouped)), grouped],
            np.c_[columns, self._starts[targets], self._widths[targets], places],
            np.r_[np.arange(tallest), listed],
            self._targets_of(is_short),
            self._elimination.order[rows],
        ]


def _by_level(elimination: Elimination) -> tuple[Elimination, Int[np.ndarray, " panels"]]:
    """Panels that do not wait for each other go side by side, so that the processor overlaps them.

    It also returns their widths.
    """
    below = elimination.below
    firsts = _first_columns(below)
    widths = np.diff(firsts, append=len(below))
    panel_of, levels = np.repeat(np.arange(len(firsts)), widths), [0] * len(firsts)
    rows = [below[last] for last in firsts + widths - 1]
    for panel, own in enumerate(rows):
        if len(own):
            parent = panel_of[own[0]]
            levels[parent] = max(levels[parent], levels[panel] + 1)
    order = np.lexsort(np.array([list(map(len, rows)), widths, levels]))
    return elimination.reordered(np.argsort(np.argsort(order)[panel_of], kind="stable")), widths[
        order
    ]


def _first_columns(below: list[Int[np.ndarray, " _"]]) -> Int[np.ndarray, " panels"]:
    firsts = [0]
    for column in range(1, len(below)):
        last, own = below[column - 1], below[column]
        is_parent = len(last) == len(own) + 1 and last[0] == column
        is_twin = len(last) == len(own) >= _WORTH_PADDING and np.array_equal(last, own)
        if column - firsts[-1] == _WIDEST or not (is_parent or is_twin):
            firsts.append(column)
    return np.array(firsts)
