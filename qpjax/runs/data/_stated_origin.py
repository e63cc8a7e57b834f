"""The point from which a run projects, and measures its ratios."""

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
from jaxtyping import Float

from qpjax.problem import QP, SparseForms, varying_fields
from qpjax.runs.config import Data
from qpjax.runs.data._source import Problems

_MAX_VARIABLES = 2000
_NEWTON_STEPS = 500


def stated_origin(data: Data, instances: Problems) -> Float[np.ndarray, " n"] | None:
    """None leaves the choice to `fit`."""
    if data.origin == "auto":
        return None
    if isinstance(instances, list):
        raise ValueError("data.origin needs instances of one size")
    if data.origin == "interior":
        return interior_point(instances)
    origin = np.zeros(instances.n)
    for index, value in () if isinstance(data.origin, str) else data.origin.items():
        if not (index.isdecimal() and int(index) < instances.n):
            raise ValueError(f"data.origin's keys count from 0 to {instances.n - 1}, not {index!r}")
        origin[int(index)] = value
    return origin


def interior_point(qp: QP) -> Float[np.ndarray, " n"]:
    """The minimiser of `Σ (s / S − log s)` over the slacks s that can be positive.

    Without the first term this is the analytic centre, which an unbounded region lacks. S is the
    median size of the limits that are neither zero nor infinite, or 1 if there are none.
    """
    for name in varying_fields(qp) & {"A", "b", "A_eq", "b_eq", "lb", "ub"}:
        raise ValueError(f"data.origin = 'interior' needs shared constraints, and {name} varies")
    if qp.n > _MAX_VARIABLES:
        raise ValueError(f"data.origin = 'interior' takes at most {_MAX_VARIABLES:,} variables")
    form = SparseForms(qp.replace(Q=None))[0]
    G = np.vstack([form.matrices.A.toarray(), -np.eye(qp.n), np.eye(qp.n)])
    h = np.concatenate([form.b, -form.lb, form.ub])
    G, h = G[np.isfinite(h)], h[np.isfinite(h)]
    A_eq, b_eq = form.matrices.A_eq.toarray(), form.b_eq

    x, loose = _relative_interior(G, h, A_eq, b_eq)
    A_eq, b_eq = np.vstack([A_eq, G[~loose]]), np.append(b_eq, h[~loose])
    limits = np.abs(np.append(h, form.b_eq))
    scale = float(np.median(limits[limits > 0])) if limits.any() else 1.0
    x = _centred(x, G[loose], h[loose], scipy.linalg.null_space(A_eq), scale)
    return x + np.linalg.lstsq(A_eq, b_eq - A_eq @ x)[0]  # Undoes the drift of rounding.


def _relative_interior(
    G: np.ndarray, h: np.ndarray, A_eq: np.ndarray, b_eq: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A feasible point, and the inequalities that some feasible point meets strictly, as it does.

    This is the LP of Freund, Roundy and Todd (1985): scale the limits by τ ≥ 1, and maximise the
    sum of the slacks, each counted up to 1. Every slack that can be positive then reaches 1.
    """
    (m, n), p = G.shape, len(b_eq)
    scaled = scipy.sparse.csr_array(np.column_stack([G, -h]))
    result = scipy.optimize.linprog(
        np.concatenate([np.zeros(n + 1), -np.ones(m)]),
        A_ub=scipy.sparse.hstack([scaled, scipy.sparse.eye_array(m, format="csr")]),
        b_ub=np.zeros(m),
        A_eq=np.column_stack([A_eq, -b_eq, np.zeros((p, m))]),
        b_eq=np.zeros(p),
        bounds=[(None, None)] * n + [(1, None)] + [(0, 1)] * m,
    )
    if result.x is None or not result.success:
        raise ValueError(f"data.origin = 'interior' found no point: {result.message}")
    return result.x[:n] / result.x[n], result.x[n + 1 :] > 0.5


def _centred(x: np.ndarray, G: np.ndarray, h: np.ndarray, N: np.ndarray, S: float) -> np.ndarray:
    """Newton's method along the columns of N. The damped step cannot leave the interior.

    `solve(barrier=)` finds the same point, but in the run's precision. Ratios need one origin.
    """
    slopes = G @ N
    for _ in range(_NEWTON_STEPS):
        slack = h - G @ x
        step = scipy.linalg.lstsq(slopes / slack[:, None], slack / S - 1, lapack_driver="gelsy")[0]
        shrinkage = slopes @ step / slack
        decrement = np.linalg.norm(shrinkage)
        x = x + N @ step / (1 + np.abs(shrinkage).max(initial=0))
        if decrement < 1e-6:
            return x
    raise ValueError("data.origin = 'interior' did not converge: rescale the problem")
