"""Meeting `tol` by the face method, which starts from the subspace's own answer.

A subspace model keeps none of its training matrices. So the dictionary is made from the first
instances that need it, and holds every constraint, since those few say little of the later ones.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from qpjax import faces, native
from qpjax.learning.exact import model_accuracy
from qpjax.learning.model._inference import optimal_where
from qpjax.problem import QP, Solution, Status, taken
from qpjax.solvers import Options, core_or_jax, full_precision, where_needed

_MOST_OBSERVED = 64
_SPARE_PIVOTS = 32
# Splitting steps mend most of a rough face, for far less than a pivot on each constraint.
_STEPS = 16


class Finisher(NamedTuple):
    stage: faces.Stage
    plan: Any  # The same stage for the core: a `native.Plan` in a JAX array.
    matrices: dict[str, Any]  # Those that the stage is for.

    def has_form_of(self, qp: QP) -> bool:
        return all(faces.has_form_of(getattr(qp, k), own) for k, own in self.matrices.items())


def finisher_for(
    qp: QP, x: Float[np.ndarray, "batch n"], rows: Int[np.ndarray, " feasible"]
) -> Finisher | None:
    """For a batch with shared matrices. None if it is beyond the limits on a dictionary's size."""
    structure, rows = faces.Structure.of(qp), rows[:_MOST_OBSERVED]
    count = structure.constraints.count
    if (qp.n + count) * count > faces.sizing.MOST_ENTRIES:
        return None
    seen = faces.Observations.of(structure, taken(jax.device_get(qp), rows), x[rows])
    if np.isfinite(seen.remoteness()).sum() > faces.sizing.MOST_CANDIDATES:
        return None
    blueprint = faces.sizing.untrained(seen)
    if blueprint is None:
        return None
    # Any cost or limit may be another in a later call.
    reference = dataclasses.replace(
        blueprint.reference,
        c_varies=np.ones(qp.n, bool),
        limit_varies=blueprint.reference.side != 0,
    )
    capacity = min(len(blueprint.candidates), 2 * qp.n) + _SPARE_PIVOTS
    blueprint = blueprint.replace(reference=reference, capacity=capacity)
    planner = faces.Planner(seen.structure)
    dictionary = planner.dictionary(blueprint)
    blueprint = blueprint.replace(step_sizes=_step_sizes(dictionary), most_steps=_STEPS)
    on_device = faces.on_device((planner(blueprint), structure.shared))
    return Finisher(blueprint.build(seen.structure, dictionary), *on_device)


def _step_sizes(dictionary: Any) -> faces.StepSizes:
    """Those that give the matrix a unit diagonal, which one instance shows as well as many."""
    matrix, pinned = dictionary.matrix, dictionary.candidates.pinned
    log_units: Any = -np.log(np.maximum(np.abs(matrix.diagonal()), 1e-3)) / 2
    return faces.StepSizes.plain(log_units * np.where(pinned, 1, -1).astype(matrix.dtype))


@jax.jit(static_argnames=("tol", "options"))
@full_precision
def finish(
    finisher: Finisher,
    qp: QP,
    solution: Solution,
    needed: Bool[Array, " batch"],
    tol: float,
    options: Options,
) -> tuple[Solution, Bool[Array, " batch"]]:
    """A batch, with each optimum that is verified, and the places that still need one."""

    def in_core(finisher: Finisher, qp: QP, start: Solution, tried: Array) -> Solution:
        first, accuracy = (~tried).astype(jnp.int32), model_accuracy(qp.c.dtype, tol)
        found = native.call_through_xla([finisher.plan], qp, accuracy, start, first)
        found = found._replace(iterations=start.iterations + found.iterations)
        return found.to_solution(jnp.array(False))

    def in_jax(finisher: Finisher, qp: QP, start: Solution, tried: Array) -> Solution:
        def attempt(stage: faces.Stage, qp: QP, start: Solution) -> Solution:
            found = stage(qp, start, jnp.asarray(tol, qp.c.dtype))
            return dataclasses.replace(found, retried=None)  # That is for exact models alone.

        return where_needed(attempt)(tried, start, finisher.stage, qp, start)

    def one(live: QP, kept: Solution, needed: Array) -> tuple[Solution, Array]:
        qp, start = lax.stop_gradient((live, kept))
        tried = needed & faces.has_matrices(qp, finisher.matrices)
        tried &= (start.status != Status.NON_CONVEX.value) & (
            start.status != Status.INVALID_DATA.value
        )
        arguments = finisher, qp, start, tried
        if options.allows_core:
            found = core_or_jax(arguments, core=in_core, otherwise=in_jax)
        else:
            found = in_jax(*arguments)
        done = tried & found.solved
        return optimal_where(done, live, found, kept, options), needed & ~done

    return jax.vmap(one, (qp.batch_axes, 0, 0))(qp, solution, needed)
