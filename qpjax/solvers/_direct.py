"""The C core outside a trace: NumPy reads JAX's arrays where they lie, and nothing compiles."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from qpjax import native
from qpjax.problem import (
    QP,
    Diagonal,
    LowRank,
    Pattern,
    Solution,
    Sparse,
    Status,
    amended,
    on_pattern,
    positions,
    restricted,
    taken,
    unchecked,
    union,
)
from qpjax.solvers._core import accuracy_for
from qpjax.solvers._on_host import HostSolver, stacked
from qpjax.solvers._options import Options
from qpjax.solvers._race import claimed_answers
from qpjax.solvers._tracing import in_a_trace
from qpjax.solvers._verifying import checked_in_core

_FAILED_VALUES = np.full(len(Status), np.nan)
_FAILED_VALUES[[Status.INFEASIBLE, Status.UNBOUNDED]] = np.inf, -np.inf


class Place(NamedTuple):
    """Where JAX would leave the result of a computation."""

    device: Any
    committed: bool


def cpu_place(*trees: PyTree) -> Place | None:
    """None unless work on these would run at once, on one CPU device, and in their own types."""
    if in_a_trace() or not jax.sharding.get_abstract_mesh().empty:
        return None
    chosen, is_single = None, not jax.enable_x64.value
    for leaf in jax.tree.leaves(trees):
        if isinstance(leaf, jax.core.Tracer) or (is_single and leaf.dtype == np.float64):
            return None
        if getattr(leaf, "committed", False):
            if not native.is_on_host(leaf) or chosen not in (None, *leaf.devices()):
                return None
            (chosen,) = leaf.devices()
    device = chosen or _default_device(jax.default_device.value)
    return Place(device, chosen is not None) if device.platform == "cpu" else None


def _default_device(setting: Any) -> Any:
    is_device = setting is not None and not isinstance(setting, str)
    return setting if is_device else jax.local_devices(backend=setting)[0]


def solve_directly(
    qp: QP, start: Solution | None, gamma: Float[Any, ""] | None, options: Options, place: Place
) -> Solution:
    qp = qp if gamma is None else amended(qp, Q=_shifted(qp, np.asarray(gamma)))
    form = native.Form.of(qp)
    plans = native.untrained_plans(form, has_start=start is not None)
    accuracy = accuracy_for(qp.c.dtype, options.tol, options.max_iterations)
    # With no plan, every instance stays open for the host's solvers.
    found = native.call_directly(() if native.outgrows_lanes(form) else plans, qp, accuracy, start)
    found.gap_bound.fill(np.inf)
    return as_solution(found, place, batched=qp.batch_size is not None)


def _shifted(qp: QP, gamma: Float[np.ndarray, ""]) -> Any:
    """`Q + gamma I` in NumPy, for a batch too."""
    Q: Any = qp.Q
    if Q is None:
        return unchecked(Diagonal, {"diagonal": np.full(qp.n, gamma, qp.c.dtype)})
    if isinstance(Q, Diagonal | LowRank):
        return unchecked(type(Q), vars(Q) | {"diagonal": np.asarray(Q.diagonal) + gamma})
    if not isinstance(Q, Sparse):
        return np.asarray(Q) + gamma * np.eye(qp.n, dtype=Q.dtype)
    diagonal = Pattern(np.arange(qp.n), np.arange(qp.n), Q.pattern.shape)
    pattern = union([Q.pattern, diagonal])
    values = np.array(restricted(on_pattern(np.asarray(Q.values), Q.pattern), pattern).values)
    values[..., positions(diagonal, pattern)] += gamma
    return on_pattern(values, pattern)


def finish_on_host(
    qp: QP,
    accuracy: native.Accuracy,
    found: native.Found,
    solvers: tuple[HostSolver, ...] = ("PIQP", "HiGHS"),
) -> None:
    """Offers them the open instances. An answer counts only once the core has verified it."""
    if not len(stuck := np.flatnonzero(found.status >= Status.ITERATION_LIMIT)):
        return
    part = taken(jax.tree.map(np.asarray, qp), stuck)
    outcome = stacked(claimed_answers(part, range(len(stuck)), solvers))
    again = checked_in_core(part, outcome, accuracy)
    for whole, rows in zip(found[:-1], again, strict=False):
        if whole is not None:
            whole[stuck] = rows


def as_solution(
    found: native.Found,
    place: Place,
    *,
    batched: bool,
    fell_back: Bool[np.ndarray, " batch"] | None = None,
    retried: Bool[np.ndarray, " batch"] | None = None,
) -> Solution:
    """What `call_directly` found, with its failures blanked. JAX takes over the memory.

    Unless it is `batched`, there is one instance, and the result has no batch axis.
    """
    if np.count_nonzero(found.status):
        failed = found.status != Status.SOLVED
        for vector in found[:5]:
            if vector is not None:
                vector[failed] = np.nan
        found.value[failed], found.gap_bound[failed] = _FAILED_VALUES[found.status[failed]], np.inf
    fell_back = np.zeros(len(found.status), bool) if fell_back is None else fell_back
    arrays = [a if batched or a is None else a[0, ...] for a in (*found[:-1], fell_back, retried)]
    moved = jax.device_put(arrays, place.device if place.committed else None)
    names = *found._fields[:-1], "fell_back", "retried"
    return unchecked(Solution, dict(zip(names, moved, strict=True)))
