"""Choosing the past instances whose faces a stage proposes."""

import jax
import numpy as np
from jaxtyping import Int

from qpjax import faces
from qpjax.faces import Blueprint, Complementarity, Dictionary, Nearest, Observations

# The search for a neighbour must stay cheap beside the pivots that it saves.
_PER_CANDIDATE = 8
_LIMITS = (128, 1024)


def kept_instances(seen: Observations, candidates: int) -> Int[np.ndarray, " past"]:
    return faces.evenly(seen.count, int(np.clip(_PER_CANDIDATE * candidates, *_LIMITS)))


def neighbours(
    seen: Observations, blueprint: Blueprint, dictionary: Dictionary
) -> tuple[Nearest, Int[np.ndarray, " past"], Complementarity]:
    """The proposal, the places of its instances among those seen, and their reduced problems."""
    chosen = blueprint.candidates
    past = kept_instances(seen, len(chosen))
    reduced = dictionary.reduce_seen(seen, blueprint.reference, chosen)
    reduced = jax.tree.map(lambda rows: rows[past], reduced)
    point = faces.Point(*(array[np.ix_(past, chosen)] for array in (seen.values, seen.forces)))
    return Nearest.of(reduced, dictionary.candidates.scaled(point)), past, reduced


def with_neighbours(seen: Observations, blueprint: Blueprint, planner: faces.Planner) -> Blueprint:
    return blueprint.replace(nearest=neighbours(seen, blueprint, planner.dictionary(blueprint))[0])
