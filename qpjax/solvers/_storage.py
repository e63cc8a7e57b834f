"""Whether the solvers in JAX should take a problem's sparse matrices as they are, or dense."""

import math

from qpjax.problem import MAX_DENSIFIED_ENTRIES, QP, densely, is_structured, sparse_fields
from qpjax.solvers._options import Solver

# Up to here the active set is the better method, and dense kernels beat indexing.
_SMALL_VARIABLES = 200
_SMALL_ENTRIES = 200_000
_FULL_SHARE = 0.25


def suitably_stored(qp: QP, solver: Solver = "auto") -> QP:
    """Dense if it is small or mostly full. Only the interior point method has a sparse form."""
    patterns = [matrix.pattern for matrix in sparse_fields(qp).values()]
    if not patterns:
        return qp
    if solver in ("active_set", "osqp"):
        return densely(qp)
    if any(math.prod(pattern.shape) > MAX_DENSIFIED_ENTRIES for pattern in patterns):
        return qp
    entries = sum(math.prod(m.shape[-2:]) for m in (qp.Q, qp.A, qp.A_eq) if not is_structured(m))
    zeros = sum(math.prod(pattern.shape) - len(pattern) for pattern in patterns)
    is_small = qp.n <= _SMALL_VARIABLES and entries <= _SMALL_ENTRIES
    return densely(qp) if is_small or entries - zeros >= _FULL_SHARE * entries else qp
