"""QPs from the arguments of other solvers."""

from typing import Any

from qpjax.io._assemble import assemble
from qpjax.io._conventions import OSQP, QPSOLVERS, interpret
from qpjax.problem import QP


def from_qpsolvers(
    P: Any,
    q: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
) -> QP:
    """The QP of `qpsolvers.solve_qp`, in which `G x ≤ h` and `A x = b`. Not traceable.

    Any argument may have a leading batch axis, and a batch of sparse matrices may be a list.

    >>> qp = qpjax.from_qpsolvers([[2.0, 0.0], [0.0, 2.0]], [0.0, 0.0], A=[1.0, 1.0], b=[1.0])
    >>> qp.A_eq.shape
    (1, 2)
    """
    arrays = {"P": P, "q": q, "G": G, "h": h, "A": A, "b": b, "lb": lb, "ub": ub}
    return assemble(interpret(arrays, QPSOLVERS))


def from_osqp(P: Any, q: Any, A: Any = None, l: Any = None, u: Any = None) -> QP:  # noqa: E741
    """The QP of OSQP, in which `l ≤ A x ≤ u` and P may be its upper triangle. Not traceable.

    Any argument may have a leading batch axis. Rows with `l = u` in every instance become
    equalities, and an identity in the last n rows becomes bounds. The other rows become
    inequalities: first those with an upper limit, then those with a lower limit, negated.

    >>> qp = qpjax.from_osqp([[4.0, 1.0], [0.0, 2.0]], [1.0, 1.0], [[1.0, 1.0]], [0.0], [1.0])
    >>> qp.A.shape
    (2, 2)
    """
    return assemble(interpret({"P": P, "q": q, "A": A, "l": l, "u": u}, OSQP))
