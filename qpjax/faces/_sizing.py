"""Choosing a stage's reference face, candidates and capacity from past solutions."""

import numpy as np
from jaxtyping import Int

from qpjax.faces._blueprint import Blueprint
from qpjax.faces._observations import Observations
from qpjax.faces._reference import Reference

# The limits on a dictionary's size.
MOST_CANDIDATES = 2048
MOST_ENTRIES = 2**24
_SPARE_PIVOTS = 32


def wide(seen: Observations) -> Blueprint | None:
    """With every constraint that the limits leave room for. None if there is no dictionary."""
    return _blueprint(seen, np.inf)


def narrow(seen: Observations, reference: Reference | None = None) -> Blueprint | None:
    """With the constraints that changed state in the past, and those that came near to it.

    `reference` is that of `wide` for the same observations, which saves finding it again.
    """
    return _blueprint(seen, seen.reach, reference=reference)


def untrained(seen: Observations) -> Blueprint | None:
    """No constraint is left out, whatever the limits."""
    return _blueprint(seen, np.inf, limited=False)


def unknowns(seen: Observations, blueprint: Blueprint) -> Int[np.ndarray, " count"]:
    """Each past instance's k."""
    chosen = blueprint.candidates
    pinned = blueprint.reference.side[chosen] != 0
    return np.sum((seen.side[:, chosen] != 0) != pinned, axis=1)


def _blueprint(
    seen: Observations, reach: float, limited: bool = True, reference: Reference | None = None
) -> Blueprint | None:
    constraints, remoteness = seen.constraints, seen.remoteness()
    usual, everything = Reference.usual(seen), np.arange(constraints.count)
    size = constraints.n + int(np.count_nonzero(usual.side))
    data = int(usual.c_varies.sum() + usual.limit_varies.sum())
    most = min(MOST_CANDIDATES, MOST_ENTRIES // size - data) if limited else constraints.count
    changed = remoteness == 0
    if seen.structure.varying or changed.sum() > most or (limited and data * size > MOST_ENTRIES):
        return None
    reference = reference or Reference.nonsingular(
        seen, _nearest(changed, remoteness, np.inf, most)
    )
    # A redundant equality follows from the others, and one that is verified needs no more.
    needed = changed | ((reference.side != 0) != (seen.side[0] != 0))
    needed &= everything < constraints.first_equality
    if limited and needed.sum() > MOST_CANDIDATES:
        return None
    chosen = _nearest(needed, remoteness, reach, min(most, MOST_CANDIDATES) if limited else most)
    blueprint = Blueprint(reference=reference, candidates=chosen, capacity=0)
    return blueprint.replace(capacity=2 * int(unknowns(seen, blueprint).max()) + _SPARE_PIVOTS)


def _nearest(needed: np.ndarray, remoteness: np.ndarray, reach: float, most: int) -> np.ndarray:
    """Those needed, and up to `most` in all of the others that are within reach. Never none."""
    distances = np.where(needed, -1, remoteness)
    possible = np.count_nonzero(distances < np.inf)
    count = np.count_nonzero(distances < reach)
    count = possible if count > 0.9 * possible else count  # A whole range is faster to read.
    return np.sort(np.argsort(distances, kind="stable")[: max(min(count, most), needed.sum(), 1)])
