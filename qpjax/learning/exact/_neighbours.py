"""Choosing the past instances whose faces a stage proposes."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from qpjax import faces
from qpjax.faces import Blueprint, Complementarity, Nearest, Observations, Stage
from qpjax.learning.exact._chunks import rows_of
from qpjax.problem import QP, taken
from qpjax.solvers import full_precision

# The search for a neighbour must stay cheap beside the pivots that it saves.
_PER_CANDIDATE = 8
_LIMITS = (128, 1024)


def neighbours(
    seen: Observations, problems: QP, blueprint: Blueprint, stage: Stage
) -> tuple[Nearest, Int[np.ndarray, " past"], Complementarity]:
    """The proposal, the places of its instances among those seen, and their reduced problems."""
    chosen = blueprint.candidates
    past = faces.evenly(seen.count, int(np.clip(_PER_CANDIDATE * len(chosen), *_LIMITS)))
    dictionary: Any = stage.dictionary
    if blueprint.factorised:
        reduced = rows_of(dictionary.reduce_seen(seen, blueprint.reference, chosen), past)
    else:
        reduced = jax.device_get(_reduced(dictionary, taken(problems, past)))
    point = faces.Point(*(array[np.ix_(past, chosen)] for array in (seen.values, seen.forces)))
    scaled = jax.device_get(stage.dictionary.candidates).scaled(point)
    return Nearest.of(reduced, scaled), past, reduced


@jax.jit
@full_precision
def _reduced(dictionary: Any, problems: QP) -> Complementarity:
    """Without what the instances share, so that every array has a row for each."""

    def reduce(qp: QP) -> Complementarity:
        return dictionary.reduce(qp)._replace(matrix=None, pinned=None)

    return jax.vmap(reduce, (problems.batch_axes,))(problems)
