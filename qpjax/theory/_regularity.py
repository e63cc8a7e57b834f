"""The paper's regularity assumptions, as a check on a family."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np

from qpjax.problem import (
    INFINITY,
    QP,
    Status,
    dense_if_small,
    require_qp,
    varying_fields,
    with_batch_axis,
)
from qpjax.solvers import solve
from qpjax.theory._radius import radius

_CONSTRAINT_FIELDS = {"A", "b", "A_eq", "b_eq", "lb", "ub"}
_ANSWERS = [Status.SOLVED.value, Status.INFEASIBLE.value, Status.UNBOUNDED.value]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Regularity:
    """What the assumptions ask, for the instances that were checked and no others.

    >>> found = qpjax.theory.check_regularity(qpjax.QP(None, [1.0, -2.0], lb=-1.0, ub=1.0))
    >>> found.holds, found.m
    (True, 4)

    Attributes:
        zero_feasible: Whether x = 0 meets every constraint of every instance.
        radius: An R with `‖x‖ ≤ R` for every feasible x, or infinity if a region is unbounded.
            It is valid, and need not be the least.
        H: The least H with `OPT ≥ f(0) − H` on every instance, or infinity.
        m: The most inequalities that an instance has in the paper's form, where a finite bound
            is one and an equality is two.
    """

    zero_feasible: bool
    radius: float
    H: float
    m: int

    @property
    def holds(self) -> bool:
        return self.zero_feasible and math.isfinite(self.radius) and math.isfinite(self.H)

    @property
    def matching_range(self) -> float:
        """The matching loss lies between zero and this, 4R²."""
        return 4 * self.radius**2

    def __str__(self) -> str:
        region = f"R = {self.radius:.6g}" if math.isfinite(self.radius) else "unbounded"
        zero = "feasible" if self.zero_feasible else "infeasible"
        verdict = "hold" if self.holds else "fail"
        return (
            f"the assumptions {verdict}: zero is {zero}, {region}, H = {self.H:.6g}, m = {self.m}"
        )


def check_regularity(qp: QP) -> Regularity:
    """Checks an instance or a batch. It solves them all, on the host, so call it outside `jit`.

    H is measured from f(0), so an offset does not count. The least R is NP-hard to find, and ours
    is a valid one from linear programs, which is tight for a box and for the simplex. It takes one
    LP, and two more for each variable with no bound. If any constraint varies, each instance needs
    its own.

    >>> print(qpjax.theory.check_regularity(qpjax.QP(None, [1.0, -2.0], lb=-1.0, ub=1.0)))
    the assumptions hold: zero is feasible, R = 1.41421, H = 3, m = 4
    """
    require_qp(qp)
    qp = with_batch_axis(dense_if_small(qp))
    if qp.batch_size == 0:
        raise ValueError("the batch is empty, so there is nothing to check")
    solution = solve(qp)
    status = np.asarray(solution.status)
    if failed := np.flatnonzero(~np.isin(status, _ANSWERS)).tolist():
        raise ValueError(f"instance {failed[0]}: {Status(status[failed[0]]).message}")

    feasible = np.flatnonzero(status != Status.INFEASIBLE.value)
    regions = feasible if _CONSTRAINT_FIELDS & varying_fields(qp) else feasible[:1]
    largest = 0.0
    for index in regions:
        largest = max(largest, radius(qp[index]))
        if math.isinf(largest):
            break
    zero = jnp.zeros(qp.n)
    return Regularity(
        zero_feasible=not np.asarray(qp.violation(zero)).any(),
        radius=largest,
        H=float(np.max(np.asarray(qp.objective(zero) - solution.value), initial=0)),
        m=_count_inequalities(qp),
    )


def _count_inequalities(qp: QP) -> int:
    limits = [np.asarray(h) for h in (qp.b, qp.lb, qp.ub, qp.b_eq, qp.b_eq) if h is not None]
    return int(np.max(sum((np.abs(h) < INFINITY).sum(axis=-1) for h in limits)))
