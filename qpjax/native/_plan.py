"""A plan: the arrays that tell the core how to solve a family, in the order that it reads them."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int, UInt8

from qpjax.problem import aligned

Plan = UInt8[np.ndarray, " bytes"]

TILE = 8  # As in `matrix.h`.
_ALIGNMENT = 64
# The entries that a tile of several rows may hold, for each that is not padding.
_MOST_FILL, _MOST_FILL_IF_SHARED = 1.4, 2.5


def pack(items: Iterable[Any]) -> Plan:
    """Integers become int32, and None an empty array. Floats and int8 keep their type."""
    parts: list[np.ndarray] = []
    end = 0
    for item in items:
        array = np.asarray(() if item is None else item)
        if array.dtype.kind in "iub" and array.dtype != np.int8:
            if array.size and array.max() > np.iinfo(np.int32).max:
                raise ValueError("the problem is too large: its factor has over 2³¹ entries")
            array = array.astype(np.int32)
        data = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        size = np.array([data.size], np.int64).view(np.uint8)
        before = -(end + 8) % _ALIGNMENT if data.size >= _ALIGNMENT else 0
        parts += [size, np.zeros(before, np.uint8), data, np.zeros(-data.size % 8, np.uint8)]
        end += sum(map(len, parts[-4:]))
    return np.concatenate(parts, out=aligned((end,)))


def merged(plans: Iterable[Plan]) -> tuple[Plan, list[int]]:
    """All in a row, with where each begins. A long array that repeats is stored once."""
    parts: list[np.ndarray] = []
    starts, end, stored = [], 0, dict[int, list[tuple[np.ndarray, int]]]()

    def append(part: np.ndarray, alignment: int = 1) -> int:
        nonlocal end
        parts.extend([np.zeros(-end % alignment, np.uint8), part.view(np.uint8)])
        end += len(parts[-2]) + part.nbytes
        return end - part.nbytes

    for plan in plans:
        starts.append(append(plan[:0], _ALIGNMENT))
        for size, words in _arrays(plan):
            alike = stored.setdefault(size, [])
            at = next((at for other, at in alike if np.array_equal(other, words)), None)
            append(np.array([size if at is None else at - end - 8], np.int64))
            if size < _ALIGNMENT:
                append(words)
            elif at is None:
                alike.append((words, append(words, _ALIGNMENT)))
    return np.concatenate(parts, out=aligned((end,))), starts


def _arrays(plan: Plan) -> Iterator[tuple[int, Int[np.ndarray, " words"]]]:
    """Each one's bytes and its padded contents, as `read_array` finds them."""
    words, at = plan.view(np.int64), 0
    while at < len(words):
        size, at = int(words[at]), at + 1
        at += -at % (_ALIGNMENT // 8) if size >= _ALIGNMENT else 0
        yield size, words[at : (at := at + (size + 7) // 8)]


class Tiling(NamedTuple):
    """A pattern in the form of `matrix.h`."""

    height: int
    tiles: Int[np.ndarray, "tiles 3"]
    columns: Int[np.ndarray, " slots"]
    size: int  # The entries, with the padding.
    targets: Int[np.ndarray, " entries"]  # Where each of the given entries is stored.

    @classmethod
    def of(
        cls,
        shape: tuple[int, int],
        rows: Int[np.ndarray, " entries"],
        columns: Int[np.ndarray, " entries"],
        *,
        shared: bool = False,
        in_sequence: Bool[np.ndarray, " height"] | None = None,
    ) -> Self:
        """Entries may repeat. Rows `in_sequence` read the ones just before, so they stay apart."""
        height, width = shape
        present = _pattern(shape, rows, columns)
        groups = _pattern((-(-height // TILE), width), rows // TILE, columns)
        counts = np.diff(present.indptr[::TILE])
        fill = _MOST_FILL_IF_SHARED if shared else _MOST_FILL
        together = TILE * np.diff(groups.indptr)[: len(counts)] <= fill * counts
        if in_sequence is not None:
            together &= ~in_sequence[: TILE * len(counts)].reshape(-1, TILE).any(axis=1)
        heights = np.ones(height, int)
        heights[: TILE * len(counts)] = np.repeat(np.where(together, TILE, 1), TILE)
        first_rows = rows - rows % heights[rows]
        slots = _pattern(shape, first_rows, columns)
        widths = np.diff(slots.indptr)
        slots.data = np.cumsum(sizes := np.repeat(heights, widths)) - sizes
        used = np.flatnonzero(widths)
        return cls(
            height,
            np.c_[used, heights[used], widths[used]],
            slots.indices,
            int(sizes.sum()),
            slots[first_rows, columns] + rows - first_rows if len(rows) else rows,
        )

    def items(self, values: Float[np.ndarray, " entries"] | None = None) -> list[Any]:
        """For `read_matrix`. Without values, the core takes them from each batch."""
        stored = None if values is None else np.bincount(self.targets, values, self.size)
        return [self.height, len(self.tiles), self.size, self.tiles, self.columns, stored]


def matrix_items(matrix: Any, in_sequence: Bool[np.ndarray, " rows"] | None = None) -> list[Any]:
    """A constant matrix, dense or sparse."""
    matrix = scipy.sparse.coo_array(matrix)
    tiling = Tiling.of(matrix.shape, *matrix.coords, shared=True, in_sequence=in_sequence)
    return tiling.items(matrix.data.astype(float))


def _pattern(shape: tuple[int, int], rows: np.ndarray, columns: np.ndarray) -> Any:
    return scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)
