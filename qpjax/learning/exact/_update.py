"""Learning from more instances, in the form that the fit chose.

The reference face, the candidates and the neighbours are chosen again, from the new instances and a
sample of the old. What takes a fit its time is kept: the choice of a form, and the step sizes.
"""

import dataclasses
import time
from typing import Any

import jax
import numpy as np

from qpjax import faces
from qpjax.faces import Blueprint, Observations, Past, Stage, Structure
from qpjax.learning.data import require_solved
from qpjax.learning.exact._chunks import cutter
from qpjax.learning.exact._engine import ExactEngine
from qpjax.learning.exact._fit import UNFINISHED, ExactFit, most_to_learn_from
from qpjax.learning.exact._neighbours import neighbours
from qpjax.learning.report import Report
from qpjax.problem import QP, Status, amended, block_sizes, named_leaves, taken, varying_fields

# A full solver gets the new instances if it needs less than this. A model may be no faster on what
# it does not know yet, and one that has not run must also compile.
_SECONDS_IF_WARM, _SECONDS_IF_COLD = 0.5, 4.0
_REMARK = "It has been updated. The count and the time above include that, and the rest does not."


def updated(engine: ExactEngine, report: Report, more: QP) -> ExactFit:
    began, count, dropped = time.perf_counter(), more.batch_size or 1, 0
    host = jax.device_get(more)
    _require_same_family(engine.structure, host)
    if engine.uses_faces:
        chosen = faces.evenly(count, most_to_learn_from(more))
        host = cutter(host)(chosen)
        assert report.speed is not None
        new, status = _solved(engine, host, len(chosen) * report.speed.full_seconds)
        require_solved(status, list(map(str, chosen)), drop_infeasible=True, excused=UNFINISHED)
        dropped = int(np.count_nonzero(status == Status.INFEASIBLE))
        engine = _relearned(engine, new)
    totals: dict[str, Any] = {
        "instances": report.instances + count,
        "dropped": report.dropped + dropped,
        "seconds": report.seconds + time.perf_counter() - began,
        "notes": (*(note for note in report.notes if note != _REMARK), _REMARK),
    }
    return ExactFit(engine, dataclasses.replace(report, **totals))


def _require_same_family(structure: Structure, more: QP) -> None:
    fitted, given = (named_leaves(amended(qp, offset=None)) for qp in (structure.first, more))
    advice = "so these instances are of another family: fit a new model"
    if odd := sorted(fitted.keys() ^ given.keys()):
        name = odd[0].split(".")[0]
        raise ValueError(f"{name} is not present in the form that it had in the fit, {advice}")
    for name, matrix in structure.shared.items():
        if not faces.is_repeat(getattr(more, name), matrix):
            raise ValueError(f"{name} differs from the one that was shared in the fit, {advice}")
    for name, leaf in given.items():
        own, old = (getattr(qp, name.split(".")[0]) for qp in (more, structure.first))
        is_moved = getattr(own, "pattern", None) != getattr(old, "pattern", None)
        if is_moved or leaf.shape[-1:] != fitted[name].shape[-1:]:
            raise ValueError(f"{name} differs in its pattern or rank from the fitted one, {advice}")


def _solved(engine: ExactEngine, batch: QP, full_seconds: float) -> tuple[Past, np.ndarray]:
    """Those that have a solution, and the status of each."""
    structure, count = engine.structure, batch.batch_size or 1
    found: Any
    if full_seconds > (_SECONDS_IF_WARM if engine.is_warm else _SECONDS_IF_COLD):
        found = jax.device_get(engine.solve(jax.device_put(batch), None))
        multipliers = structure.constraints.multipliers_of(found)
    else:
        found, _ = faces.solve_in_full(structure, engine.solvers[0], batch, np.arange(count))
        duals = np.split(found.z, np.cumsum(block_sizes(batch))[:-1], axis=1)
        multipliers = structure.constraints.multipliers(*duals)
    solved = np.flatnonzero(found.status == Status.SOLVED)
    data = faces.own_data(structure, taken(batch, solved), len(solved))
    return Past(data, found.x[solved], multipliers[solved]), found.status


def _relearned(engine: ExactEngine, new: Past) -> ExactEngine:
    structure, blueprints = engine.structure, engine.blueprints
    old = blueprints[0]
    assert isinstance(old, Blueprint)
    known = new if engine.past is None else engine.past.followed_by(new, structure)
    problems = known.problems(structure)
    # The step sizes were learned in the old units.
    seen = dataclasses.replace(
        Observations.of(structure, problems, known.x, known.multipliers),
        value_units=old.reference.value_units,
        objective_unit=old.reference.objective_unit,
        suspects=old.candidates,
    )
    wide = faces.sizing.wide(seen)
    narrow = wide and faces.sizing.narrow(seen, wide.reference)
    if wide is None or narrow is None or narrow.factorised != old.factorised:
        raise ValueError("with these instances the family needs another method: fit a new model")
    structure = structure.with_varying(varying_fields(problems) if known.data else set())
    stage = narrow.build(structure)
    if old.step_sizes is not None:
        narrow = narrow.replace(step_sizes=_carried_over(old, engine.stage(0), narrow, stage))
    nearest = neighbours(seen, problems, narrow, stage)[0]

    def successor(earlier: Any) -> Blueprint:
        if earlier.nearest is None and earlier.step_sizes is None:
            return wide
        return earlier.replace(
            reference=narrow.reference,
            candidates=narrow.candidates,
            capacity=earlier.capacity and narrow.capacity,
            nearest=earlier.nearest and nearest,
            step_sizes=narrow.step_sizes,
        )

    successors = tuple(map(successor, blueprints))
    built = (successors[0].build(structure, stage),)
    return ExactEngine(structure, successors, engine.solvers, built, past=Past.of(seen, problems))


def _carried_over(old: Blueprint, old_stage: Stage, new: Blueprint, stage: Stage) -> Any:
    """A new candidate gets the median of what training changed."""
    assert old.step_sizes is not None
    learned = np.asarray(old.step_sizes.log_units) - old.natural_units(old_stage)
    changes = np.full(len(old.reference.side), np.median(learned))
    changes[old.candidates] = learned
    log_units: Any = new.natural_units(stage) + changes[new.candidates]
    return old.step_sizes._replace(log_units=log_units)
