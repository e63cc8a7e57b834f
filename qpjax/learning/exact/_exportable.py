"""The dictionary that an exported solver is written from."""

from qpjax import faces
from qpjax.faces import Blueprint, Observations
from qpjax.learning.exact._engine import ExactEngine
from qpjax.learning.exact._neighbours import with_neighbours


def exportable(engine: ExactEngine) -> Blueprint | None:
    """The model's dictionary. If a sparse stage was faster, one is made from the past instances."""
    if engine.blueprints and isinstance(engine.blueprints[0], Blueprint):
        return engine.blueprints[0]
    if engine.past is None or engine.structure.varying:
        return None
    past, structure = engine.past, engine.structure
    seen = Observations.of(structure, past.problems(structure), past.x, past.multipliers)
    blueprint = faces.sizing.narrow(seen) or faces.sizing.narrow(seen, limited=False)
    return blueprint and with_neighbours(seen, blueprint, engine.planner)
