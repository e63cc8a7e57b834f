"""Learning from more instances, in the form that the fit chose.

The reference face, the limits that matter and the neighbours are chosen again, from the new
instances and a sample of the old. What takes a fit its time is kept: the choice of a form, and the
step sizes.
"""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from qpjax import faces
from qpjax.faces import Blueprint, Observations, Past, SparseBlueprint, Structure
from qpjax.learning.data import require_solved
from qpjax.learning.exact._engine import ExactEngine
from qpjax.learning.exact._fit import UNFINISHED, ExactFit, most_to_learn_from
from qpjax.learning.exact._neighbours import kept_instances, with_neighbours
from qpjax.learning.report import Report
from qpjax.problem import (
    QP,
    Sparse,
    Status,
    amended,
    named_leaves,
    restricted,
    taken,
    union,
    varying_fields,
)

_REMARK = "It has been updated. The count and the time above include that, and the rest does not."


def updated(engine: ExactEngine, report: Report, more: QP) -> ExactFit:
    began, count, dropped = time.perf_counter(), more.batch_size or 1, 0
    engine, host = _on_merged_patterns(engine, jax.device_get(more))
    _require_same_family(engine.structure, host)
    # Version 2 stored no past for a full solver or a banded one, and these stay as they are.
    if engine.blueprints and (engine.past is not None or engine.uses_faces):
        chosen = faces.evenly(count, most_to_learn_from(more))
        batch = host if host.batch_size else amended(host, c=host.c[None])
        new, status = _solved(engine, taken(batch, chosen))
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


def _on_merged_patterns(engine: ExactEngine, more: QP) -> tuple[ExactEngine, QP]:
    """A sparse matrix that varies gets room for the entries of the old instances and the new."""
    structure, past = engine.structure, engine.past
    for name in structure.varying:
        old, new = getattr(structure.first, name), getattr(more, name)
        if not isinstance(old, Sparse) or getattr(new, "shape", ())[-2:] != old.shape:
            continue
        if isinstance(new, Sparse) and new.pattern != old.pattern:
            merged = union([old.pattern, new.pattern])
            moved: Callable[[Any], Any] = functools.partial(restricted, pattern=merged)
            more = amended(more, **{name: moved(new)})
        elif isinstance(new, np.ndarray):
            moved = Sparse.todense
        else:
            continue
        first = amended(structure.first, **{name: moved(old)})
        before, structure = structure, dataclasses.replace(structure, first=first)
        if past is not None:
            known = past.problems(before)
            known = amended(known, **{name: moved(getattr(known, name))})
            past = dataclasses.replace(past, data=faces.own_data(structure, known, len(past.x)))
    if structure is not engine.structure:
        engine = ExactEngine(faces.Planner(structure), engine.blueprints, engine.solvers, past=past)
    return engine, more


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
        if leaf.shape[-1:] != fitted[name].shape[-1:]:
            raise ValueError(f"{name} differs in its size or rank from the fitted one, {advice}")


def _solved(engine: ExactEngine, batch: QP) -> tuple[Past, np.ndarray]:
    """Those that have a solution, and the status of each."""
    structure, found = engine.structure, jax.device_get(engine.solve(jax.device_put(batch), None))
    solved = np.flatnonzero(found.status == Status.SOLVED)
    data = faces.own_data(structure, taken(batch, solved), len(solved))
    multipliers = structure.constraints.multipliers_of(found)
    return Past(data, found.x[solved], multipliers[solved]), found.status


def _relearned(engine: ExactEngine, new: Past) -> ExactEngine:
    structure = engine.structure
    known = new if engine.past is None else engine.past.followed_by(new, structure)
    problems = known.problems(structure)
    seen = Observations.of(structure, problems, known.x, known.multipliers)
    varying = varying_fields(problems) if known.data else set()
    planner = faces.Planner(structure.with_varying(varying))
    if isinstance(engine.blueprints[0], Blueprint):
        blueprints = _dictionaries(engine, seen, planner)
    else:
        blueprints = _sparse_stages(engine, seen)
    return ExactEngine(planner, blueprints, engine.solvers, past=Past.of(seen, problems))


def _sparse_stages(engine: ExactEngine, seen: Observations) -> tuple[SparseBlueprint, ...]:
    taught, past = SparseBlueprint.of(seen), kept_instances(seen, seen.constraints.count)

    def successor(old: Any) -> SparseBlueprint:
        nearest = old.nearest and taught.neighbours(seen, past)
        # A limit that the old stage solved with may have bound in instances that are forgotten.
        ignored = taught.ignored & old.ignored
        return taught.replace(strategy=old.strategy, ignored=ignored, nearest=nearest)

    return tuple(map(successor, engine.blueprints))


def _dictionaries(
    engine: ExactEngine, seen: Observations, planner: faces.Planner
) -> tuple[Any, ...]:
    old: Any = engine.blueprints[0]
    # The step sizes were learned in the old units.
    seen = dataclasses.replace(
        seen,
        value_units=old.reference.value_units,
        objective_unit=old.reference.objective_unit,
        suspects=old.candidates,
    )
    wide = faces.sizing.wide(seen)
    narrow = wide and faces.sizing.narrow(seen, wide.reference)
    if wide is None or narrow is None:
        raise ValueError("with these instances the family needs another method: fit a new model")
    narrow = with_neighbours(seen, narrow, planner)
    if old.step_sizes is not None:
        # A new candidate gets the median of what training changed.
        learned = old.step_sizes.log_units - old.natural_units(engine.planner.dictionary(old))
        changes = np.full(len(old.reference.side), np.median(learned))
        changes[old.candidates] = learned
        log_units = narrow.natural_units(planner.dictionary(narrow)) + changes[narrow.candidates]
        narrow = narrow.replace(step_sizes=old.step_sizes._replace(log_units=log_units))

    def successor(earlier: Any) -> Blueprint:
        if earlier.nearest is None and earlier.step_sizes is None:
            return wide
        return earlier.replace(
            reference=narrow.reference,
            candidates=narrow.candidates,
            capacity=earlier.capacity and narrow.capacity,
            nearest=earlier.nearest and narrow.nearest,
            step_sizes=narrow.step_sizes,
        )

    return tuple(map(successor, engine.blueprints))
