"""A method's way from instances to a model, for any k, and the test of that model."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from qpjax.learning.data import Instances, relative_gap, row_counts, values_at, with_solutions
from qpjax.learning.exact import ExactFit
from qpjax.learning.methods import Face, Method, Task, Trainable
from qpjax.learning.model import Model, SubspaceEngine
from qpjax.learning.report import Report
from qpjax.learning.training import Checkpoints, Learned, select_and_refit
from qpjax.projection import shared_fields


def learn(method: Method, task: Task, k: int, checkpoints: Checkpoints | None = None) -> Model:
    settings, problems = task.settings, task.group.problems
    name, learned = settings.method, method.learn(task, k)
    if isinstance(learned, ExactFit):
        engine: Any = learned.engine
        is_unguided = method == Face(or_full_solver=True) and not engine.uses_faces
        name, report = "solver" if is_unguided else name, learned.report
    else:
        projector, curve, best = (
            select_and_refit(learned, settings, checkpoints)
            if isinstance(learned, Trainable)
            else Learned(learned)
        )
        if task.group.solutions is None:  # Without optima, there are losses but no gaps.
            curve = tuple(point._replace(gap=np.nan) for point in curve)
            best = best and best._replace(gap=np.nan)
        if method.mixed_sizes:
            shared: Any = ()
            origin = "the point within each instance's bounds that is nearest zero"
        else:
            shared, origin = shared_fields(problems), task.placement.description
        engine = SubspaceEngine(projector, shared, settings.solver)
        report = Report(instances=len(task.instances.places), origin=origin, curve=curve, best=best)
    return Model(
        method=name,
        n=None if method.mixed_sizes else problems.n,
        k=engine.k,
        report=report,
        _rows=None if method.mixed_sizes else row_counts(problems),
        _bits=int(jnp.finfo(problems.c.dtype).bits),
        _engine=engine,
    )


def assess(
    model: Model, instances: Instances, gamma: float | None
) -> tuple[Float[np.ndarray, " count"], Bool[np.ndarray, " count"]]:
    """The model's gap on each instance, and whether it fell back."""
    if gamma or instances.groups[0].solutions is None:
        instances = with_solutions(instances, None, gamma=None, needed=True, drop_infeasible=False)
    gaps, fell_back = [], []
    for _, problems, points in instances.groups:
        solution = model.solve(problems, certify=False)
        gaps.append(relative_gap(solution.value, values_at(problems, np.asarray(points), None)))
        fell_back.append(np.asarray(solution.fell_back))
    return np.concatenate(gaps), np.concatenate(fell_back)


def reporting(model: Model, **findings: Any) -> Model:
    return dataclasses.replace(model, report=dataclasses.replace(model.report, **findings))
