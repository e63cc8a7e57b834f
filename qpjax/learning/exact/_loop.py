"""The stages that a model uses when it has an earlier answer to start from."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from qpjax import native
from qpjax.faces import Blueprint, SparseBlueprint


def for_a_loop(blueprints: Sequence[Any], form: native.Form) -> tuple[list[Any], list[Any]]:
    """The openings, among which a `Solver` chooses by their record, and the stages that follow."""
    first = blueprints[0] if blueprints else None
    # One instance fills no lanes, but the active set's vectors lie within an instance.
    if _is_in_lanes(first) and native.suits_active_set(form):
        dense = dataclasses.replace(blueprints[0].strategy, by_active_set=True)
        return [], [blueprints[0].replace(strategy=dense), *blueprints]
    return _openings(blueprints), list(blueprints)


def for_a_start(blueprints: Sequence[Any]) -> list[Any]:
    """The opening of a single call, if any. With no record to go by, it must never cost much."""
    first = blueprints[0] if blueprints else None
    if isinstance(first, Blueprint) and first.nearest and first.capacity:
        return [first.replace(resumes=True)]
    # Block pivots from the nearest past instance are so few that one wasted round would show.
    if isinstance(first, SparseBlueprint) and first.nearest:
        return []
    return _openings(blueprints)[:1]


def _openings(blueprints: Sequence[Any]) -> list[Any]:
    """Stages that begin at the start. The active set does so anyway."""
    first = blueprints[0] if blueprints else None
    if isinstance(first, Blueprint):
        return [first.replace(nearest=None)] if first.nearest else []
    if not _is_in_lanes(first):
        return []
    interior = next(each for each in blueprints if each.strategy.most_iterations)
    return [interior.replace(strategy=way) for way in native.resuming(interior.strategy)]


def _is_in_lanes(blueprint: Any) -> bool:
    return isinstance(blueprint, SparseBlueprint) and not blueprint.strategy.by_active_set
