"""Checking the training instances, and solving them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from qpjax.learning.data._instances import Group, Instances
from qpjax.problem import (
    QP,
    Block,
    Solution,
    Status,
    axes_of,
    blocks_of,
    invalid_entries,
    is_convex,
    violations,
)
from qpjax.solvers import solve

_NAMED_AT_MOST = 5
_DROP_ADVICE = ". To fit on the others, use drop_infeasible=True, or --drop-infeasible"
# A given solution may miss its constraints by this share of the solutions' size.
_SLOPPIEST_SOLUTION = 1e-2


def listed(names: Sequence[str], chosen: Bool[np.ndarray, " count"]) -> str:
    """Such as "training instances 3, 7 and 2 more"."""
    indices = np.flatnonzero(chosen)
    shown = ", ".join(names[index] for index in indices[:_NAMED_AT_MOST])
    more = f" and {len(indices) - _NAMED_AT_MOST} more" if len(indices) > _NAMED_AT_MOST else ""
    return f"training instance{'s' * (len(indices) > 1)} {shown}{more}"


def _require_sound(train: QP, names: Sequence[str]) -> None:
    """Raises on NaN or an indefinite Q, naming the field and the instances."""
    for field, invalid in jax.device_get(_invalid_entries(train)).items():
        if invalid.any():
            where = "every training instance"
            if invalid.ndim > len(axes_of(field)):
                where = listed(names, invalid.reshape(len(names), -1).any(axis=1))
            raise ValueError(f"{field} holds NaN or infinity in {where}")
    convex = np.asarray(_are_convex(train))
    if not convex.all():
        raise ValueError(f"{listed(names, ~convex)}: {Status.NON_CONVEX.message}")


_invalid_entries = jax.jit(invalid_entries)


@jax.jit
def _are_convex(train: QP) -> jax.Array:
    return jax.vmap(lambda qp: is_convex(qp.Q, qp.c), (train.batch_axes,))(train)


def require_solved(
    statuses: Any,
    names: Sequence[str],
    *,
    drop_infeasible: bool = False,
    excused: Sequence[Status] = (),
) -> None:
    """Nothing is dropped or excused unless some instance was solved."""
    statuses, faults, allowed = np.atleast_1d(statuses), [], [Status.SOLVED]
    if (statuses == Status.SOLVED).any():
        allowed += [*excused, *[Status.INFEASIBLE] * drop_infeasible]
    for status in Status:
        if status not in allowed and (statuses == status).any():
            advice = _DROP_ADVICE if status == Status.INFEASIBLE and not drop_infeasible else ""
            faults.append(f"{listed(names, statuses == status)}: {status.message}{advice}")
    if faults:
        raise ValueError("\n".join(faults))


def with_solutions(
    instances: Instances, given: Any, *, gamma: float | None, needed: bool, drop_infeasible: bool
) -> Instances:
    """The instances once they are checked, with their minimisers if those are given or needed."""
    for group in instances.groups:
        _require_sound(group.problems, instances.names_of(group))
    if given is None and not needed:
        return instances
    status, groups = np.full(len(instances.names), Status.SOLVED.value), []
    if isinstance(given, Solution):
        status[:], given = 0 if drop_infeasible else given.status, given.x
    for group in instances.groups:
        x = _rows_of(given, group, instances.sizes)
        unknown = np.flatnonzero(np.isnan(x).any(axis=1))
        if len(unknown) and (given is None or drop_infeasible):
            problems = group.problems if len(unknown) == len(x) else group.problems[unknown]
            found = solve(problems, gamma=gamma)
            x[unknown], status[group.places[unknown]] = found.x, found.status
        groups.append(group._replace(solutions=x))
    require_solved(status, instances.names, drop_infeasible=drop_infeasible)
    kept = dataclasses.replace(instances, groups=groups).subset(np.flatnonzero(status == 0))
    return dataclasses.replace(kept, groups=[_checked(g, kept.names_of(g)) for g in kept.groups])


def _rows_of(given: Any, group: Group, sizes: list[int]) -> Float[np.ndarray, "count n"]:
    """The group's part of the given solutions, padded as it is. NaN if there are none."""
    if given is None:
        return np.full((len(group.places), group.problems.n), np.nan)
    if not isinstance(given, Sequence):
        given, shape = np.array(given, float, ndmin=2), (len(sizes), group.problems.n)
        if given.shape != shape:
            raise ValueError(f"solutions has shape {given.shape}, not {shape}")
    if len(given) != len(sizes):
        raise ValueError(f"there are {len(given)} solutions for {len(sizes)} instances")
    x = np.zeros((len(group.places), group.problems.n))
    for row, place in zip(x, group.places, strict=True):
        point, n = np.asarray(getattr(given[place], "x", given[place])), sizes[place]
        if point.shape not in ((n,), row.shape):
            raise ValueError(f"solutions has shape {point.shape} for an instance, not {(n,)}")
        row[: point.size] = point
    return x


def _checked(group: Group, names: Sequence[str]) -> Group:
    points, train = np.asarray(group.solutions), group.problems
    if not (finite := np.isfinite(points).all(axis=1)).all():
        raise ValueError(f"solutions holds NaN or infinity for {listed(names, ~finite)}")
    allowed = _SLOPPIEST_SOLUTION * (np.abs(points).max() or 1)
    if (outside := violations(blocks_of(train), points) > allowed).any():
        raise ValueError(f"the given solutions are infeasible for {listed(names, outside)}")
    lower, upper = (None if bound is None else np.asarray(bound) for bound in (train.lb, train.ub))
    return group._replace(solutions=np.clip(points, -np.inf if lower is None else lower, upper))


def values_at(problems: QP, points: np.ndarray, gamma: float | None) -> Float[np.ndarray, " count"]:
    values = np.asarray(problems.objective(points), np.float64)
    return values + (gamma or 0) * np.sum(points**2, axis=1) / 2


def interior_points(
    train: QP, blocks: list[Block], names: Sequence[str]
) -> Float[np.ndarray, "count n"]:
    """A feasible point of each instance, for the methods that need no solutions."""
    zeros = np.zeros((len(names), train.n))
    if not violations(blocks, zeros).any():
        return zeros
    # With no objective, the interior point method ends well inside the feasible set.
    aimless = train.replace(Q=None, c=jnp.zeros(train.n), offset=None)
    inside = solve(aimless, solver="interior_point")
    # Badly scaled rows may stop it in float32. Any feasible point will then do.
    feasible = inside if np.all(inside.solved) else solve(aimless)
    require_solved(np.broadcast_to(feasible.status, len(names)), names)
    x = np.where(np.asarray(inside.solved)[..., None], inside.x, feasible.x)
    return np.broadcast_to(x.astype(float), zeros.shape)
