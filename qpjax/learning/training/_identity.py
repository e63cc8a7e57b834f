"""What makes a fit the same as an earlier one: its inputs, and nothing that it derives."""

import json
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float, PyTree

from qpjax.learning.data import Instances, agree, first_change, probe, probes_of, values_at
from qpjax.learning.settings import Defaults, Settings, qualified_name
from qpjax.learning.training._trainer import Split

# These are known by what they do, or do not change the model.
NOT_COMPARED = ("defaults", "origin", "optimizer", "drop_infeasible", "progress")
_LEEWAY = 100  # For what a solver may have computed.


class Phase(NamedTuple):
    """How one phase of training begins."""

    name: str
    settings: Settings
    parameters: PyTree
    groups: list[Split]
    first_loss: float  # Stands for the user's own code, whose name says nothing of what it does.


def inputs_of(
    instances: Instances, settings: Settings, module: PyTree, **request: Any
) -> dict[str, Any]:
    """As JSON. `request` has the arguments of `fit` that are not settings."""
    groups = instances.groups
    options = {k: v for k, v in vars(settings).items() if k not in NOT_COMPARED} | request
    options |= {name: settings.chosen(name) for name in options if name in Defaults._fields}
    options["precision"] = groups[0].problems.c.dtype.name
    data = probes_of([group.problems for group in groups])
    if settings.origin is not None:
        data["origin"] = probe([settings.origin], leeway=_LEEWAY)
    # A module may hold principal directions, whose signs are rounding's choice.
    data["module"] = probe(abs(leaf) for leaf in jax.tree.leaves(module) if is_numeric(leaf))
    solved = [(g.problems, g.solutions) for g in groups if g.solutions is not None]
    solutions = [
        probe((x.astype(qp.c.dtype) for qp, x in solved), leeway=_LEEWAY),
        probe(values_at(qp, x, settings.gamma).astype(qp.c.dtype) for qp, x in solved),
    ]
    inputs = {"options": options, "data": data, "solutions": solutions}
    return json.loads(json.dumps(inputs, default=_plain))


def changed_input(theirs: dict[str, Any], ours: dict[str, Any]) -> str | None:
    for name, value in ours["options"].items():
        if theirs["options"].get(name) != value:
            return name
    # Where minimisers are not unique, another machine may find others of the same value.
    is_solved_alike = any(map(agree, theirs["solutions"], ours["solutions"]))
    return first_change(theirs["data"], ours["data"]) or (None if is_solved_alike else "solutions")


def code_of(phase: Phase) -> dict[str, Any]:
    """Probes of what the user's loss, module and optimiser do."""
    return {
        "loss or module": probe([np.float32(phase.first_loss)], leeway=_LEEWAY),
        "optimizer": probe([trial_run(phase)], leeway=_LEEWAY),
    }


def trial_run(phase: Phase) -> Float[np.ndarray, " steps"]:
    """The user's optimiser is a closure, so it is known by the steps that it takes."""
    if (optimiser := phase.settings.optimizer) is None:
        return np.zeros(0)
    parameters = phase.parameters

    def step(state: Any, count: Array) -> tuple[Any, Array]:
        def wave(leaf: Array) -> Array:
            places = jnp.arange(leaf.size).reshape(leaf.shape) % 7
            return (jnp.sin(places + count % 11) * 10.0 ** (count % 3 - 1)).astype(leaf.dtype)

        updates, state = optimiser.update(jax.tree.map(wave, parameters), state, parameters)
        return state, jnp.log(optax.tree.norm(updates) + 1e-30)

    with jax.numpy_dtype_promotion("standard"):
        counts = jnp.arange(phase.settings.chosen("steps"))
        return np.asarray(lax.scan(step, optimiser.init(parameters), counts)[1], float)


def is_numeric(leaf: Any) -> bool:
    is_array = isinstance(leaf, np.ndarray | jax.Array)
    return is_array and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _plain(option: Any) -> Any:
    return qualified_name(option) if callable(option) else np.asarray(option).tolist()
