"""An affine map as one matrix that appends rows to a tape, as `face_stage.h` applies it."""

from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float

from qpjax.native._plan import TILE, matrix_items

# What an entry of a triangular factor costs, in entries of a dense product.
_SPARSE_COST = 6


def linear_map_items(
    dense: Float[np.ndarray, "outputs inputs"], left: Any, factors: Any, right: Any
) -> list[Any]:
    """The cheaper of two forms of one map: `dense`, or `left @ inverse @ right`.

    `factors` are SuperLU's for that inverse, or None. The first input is always one, and in either
    form its column is that of `dense`.
    """
    entries = np.count_nonzero(dense)
    if factors is not None and factors.L.nnz < entries:
        program = _substitutions(dense[:, :1], left, factors, right)
        if _SPARSE_COST * program.nnz < entries:
            return matrix_items(program, _reads_its_own_tile(program))
    return matrix_items(dense)


def substitution_items(left: Any, factors: Any, right: Any) -> list[Any]:
    """The second form, with no constant term, where the dense form would take long to find."""
    program = _substitutions(np.zeros((left.shape[0], 1)), left, factors, right)
    return matrix_items(program, _reads_its_own_tile(program))


def _substitutions(constant: np.ndarray, left: Any, factors: Any, right: Any) -> Any:
    """Down through L, up through U, and out. Rows that lead nowhere, or stay zero, are dropped."""
    from scipy.sparse.csgraph import breadth_first_order

    size, (outputs, inputs) = factors.shape[0], (left.shape[0], right.shape[1])
    left, right = scipy.sparse.csc_array(left), scipy.sparse.csr_array(right)
    left.resize((outputs, size))
    right.resize((size, inputs))
    back = np.arange(size)[::-1]
    inverses = scipy.sparse.diags_array(1 / factors.U.diagonal(), format="csr")
    upper = (inverses @ scipy.sparse.triu(factors.U, 1))[back][:, back]
    constants = scipy.sparse.csr_array(constant)
    constants.resize((outputs, inputs))
    blocks = [
        [scipy.sparse.csr_array((inputs, inputs)), None, None, None],
        [right[np.argsort(factors.perm_r)], -scipy.sparse.tril(factors.L, -1), None, None],
        [None, inverses[back], -upper, None],
        [
            constants,
            None,
            left[:, np.argsort(factors.perm_c)[back]],
            scipy.sparse.csr_array((outputs,) * 2),
        ],
    ]
    tape = scipy.sparse.block_array(blocks, format="csr")
    tape.eliminate_zeros()

    def reached(graph: Any, sources: np.ndarray) -> np.ndarray:
        rooted = scipy.sparse.vstack([graph, sources[None]], "csr")
        rooted.resize((len(sources) + 1,) * 2)
        found = breadth_first_order(rooted, len(sources), return_predecessors=False)
        return np.isin(np.arange(len(sources)), found)

    places = np.arange(tape.shape[0])
    is_input, is_output = places < inputs, places >= inputs + 2 * size
    kept = is_input | is_output | (reached(tape, is_output) & reached(tape.T, is_input))
    return tape[kept][:, kept][inputs:]


def _reads_its_own_tile(program: Any) -> Bool[np.ndarray, " rows"]:
    rows, columns = program.tocoo().coords
    inputs = program.shape[1] - program.shape[0]
    return np.isin(np.arange(program.shape[0]), rows[columns - inputs >= rows - rows % TILE])
