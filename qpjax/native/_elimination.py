"""The order in which to eliminate a symmetric matrix, and the pattern of its factor L.

A quasi-definite matrix has an LDLᵀ in any order, so the order is chosen once, for fill alone.

Reference: T. A. Davis, "Direct Methods for Sparse Linear Systems", 2006, chapter 4.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Int

_DENSE_DEGREE = 10  # Times the square root of the size.
_MANY_ENTRIES = 200_000


class Elimination(NamedTuple):
    order: Int[np.ndarray, " size"]  # The node that is eliminated at each position.
    position: Int[np.ndarray, " size"]
    below: list[Int[np.ndarray, " _"]]  # The later positions in each column of L, sorted.

    def reordered(self, positions: Int[np.ndarray, " size"]) -> "Elimination":
        """With the columns in another order, in which each still follows its children."""
        moved, order = np.argsort(positions).astype(np.int32), self.order[positions]
        return Elimination(order, np.argsort(order), [moved[self.below[k]] for k in positions])


def eliminate(
    size: int, rows: Int[np.ndarray, " entries"], columns: Int[np.ndarray, " entries"]
) -> Elimination:
    """For a pattern with these entries and their mirror images, besides its diagonal."""
    graph = scipy.sparse.csr_array((rows != columns, (rows, columns)), (size, size))
    graph = graph + graph.T
    graph.eliminate_zeros()
    order = _dense_nodes_last(graph)
    below = _columns_of_factor(graph[order][:, order])
    # In postorder a column follows its children, which puts those of one pattern side by side.
    return Elimination(order, np.argsort(order), below).reordered(_postorder(below))


def _dense_nodes_last(graph: scipy.sparse.csr_array) -> Int[np.ndarray, " size"]:
    """As in AMD. Minimum degree would take seconds to put them there."""
    degrees = np.diff(graph.indptr)
    is_dense = degrees > _DENSE_DEGREE * np.sqrt(len(degrees))
    if graph.nnz < _MANY_ENTRIES or not is_dense.any():
        return _minimum_degree(graph)
    sparse, dense = np.flatnonzero(~is_dense), np.flatnonzero(is_dense)
    first = sparse[_minimum_degree(graph[sparse][:, sparse])] if len(sparse) else sparse
    return np.r_[first, dense[np.argsort(degrees[dense], kind="stable")]]


def _minimum_degree(graph: scipy.sparse.csr_array) -> Int[np.ndarray, " size"]:
    """SciPy has Liu's multiple minimum degree only inside SuperLU, so this asks for a cheap LU."""
    from scipy.sparse.linalg import spilu

    dominant = graph.astype(float) + scipy.sparse.diags_array(np.diff(graph.indptr) + 1.0)
    factors = spilu(
        dominant.tocsc(),
        drop_tol=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return np.argsort(factors.perm_c)


def _columns_of_factor(graph: scipy.sparse.csr_array) -> list[Int[np.ndarray, " _"]]:
    """A column holds its own entries, and those of its children in the elimination tree."""
    upper = scipy.sparse.triu(graph, 1, format="csr").sorted_indices()
    parts = [[own] for own in np.split(upper.indices.astype(np.int32), upper.indptr[1:-1])]
    below = []
    for own in parts:
        column = own[0] if len(own) == 1 else np.unique(np.concatenate(own))
        below.append(column)
        if len(column) > 1:
            parts[column[0]].append(column[1:])
    return below


def _postorder(below: list[Int[np.ndarray, " _"]]) -> Int[np.ndarray, " size"]:
    size = len(below)
    children: list[list[int]] = [[] for _ in range(size + 1)]
    for node in sorted(range(size), key=lambda node: len(below[node])):
        children[below[node][0] if len(below[node]) else size].append(node)
    visited, stack = [], [size]
    while stack:
        visited.append(stack.pop())
        stack += children[visited[-1]]
    return np.array(visited[:0:-1], int)
