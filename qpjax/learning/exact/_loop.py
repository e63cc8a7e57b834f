"""The stages that a model uses on one instance after another."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from qpjax import native
from qpjax.faces import Blueprint


def for_a_loop(blueprints: Sequence[Any], form: native.Form) -> tuple[list[Any], list[Any]]:
    """The openings, which start from the last answer, and the stages that follow them."""
    if not blueprints:
        return [], []
    first = blueprints[0]
    if isinstance(first, Blueprint):
        return [first.replace(nearest=None)] if first.nearest else [], list(blueprints)
    if first.strategy.by_active_set:
        return [], list(blueprints)
    # One instance fills no lanes, but the active set's vectors lie within an instance.
    if native.suits_active_set(form):
        dense = dataclasses.replace(first.strategy, by_active_set=True)
        return [], [first.replace(strategy=dense), *blueprints]
    interior = next(each for each in blueprints if each.strategy.most_iterations)
    openings = [interior.replace(strategy=way) for way in native.resuming(interior.strategy)]
    return openings, list(blueprints)
