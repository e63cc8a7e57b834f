"""What the methods with a Flax module have in common."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array

from qpjax.learning.methods._descent_network import Constant
from qpjax.learning.methods._projector import Projector, Proposal, Stored
from qpjax.learning.methods._protocol import Examples, Start, Task, Trainable
from qpjax.models import nearest_to_zero
from qpjax.problem import QP, blocks_of, violations
from qpjax.projection import ReducedMatrices


def trainable_network(
    task: Task, projector: Projector, known: ReducedMatrices | None = None
) -> Trainable:
    graph, weights, *rest = nnx.split(projector.network, nnx.Param, ...)
    bare = dataclasses.replace(projector, network=None)
    weights, rest, projector, known = task.keep("network", (weights, rest, bare, known))
    groups, gamma = task.instances.groups, task.settings.gamma
    if projector.origin is not None:
        examples, safe = [Examples.of(task.group, task.origins, gamma)], task.placement.is_safe
    elif task.settings.origin is not None:
        raise ValueError(
            f"method={task.settings.method!r} takes no origin: it starts each instance nearest zero"
        )
    else:
        examples, safe = [], True
        for group in groups:
            problems = group.problems
            origins = np.asarray(jax.vmap(nearest_to_zero, (problems.batch_axes,))(problems))
            safe &= not violations(blocks_of(problems), origins).any()
            examples.append(Examples.of(group, origins, gamma))

    def finish(weights: Any, fixed: Any) -> Projector:
        return dataclasses.replace(projector, network=nnx.merge(graph, weights, *fixed[0]))

    fixed = jax.tree.map(jnp.asarray, (rest, projector.origin, known, projector.tangent))
    return Trainable(
        examples=examples,
        start=lambda _: Start(weights, fixed),
        propose=_Propose(graph, projector.k, projector.guided),
        finish=finish,
        k=projector.k,
        gamma=gamma,
        safe=safe,
        mixup=projector.origin is not None,
    )


@dataclasses.dataclass(frozen=True)
class _Propose:
    graph: nnx.GraphDef = dataclasses.field(hash=False)  # A module may hold what has no hash.
    k: int
    guided: bool

    def __call__(self, weights: Any, fixed: Any, qp: QP) -> Proposal:
        rest, origin, known, tangent = fixed
        network = nnx.merge(self.graph, weights, *rest)
        own = Projector(
            origin=origin, k=self.k, network=network, tangent=tangent, guided=self.guided
        )
        return own(qp)._replace(known=known)


def named_weights(state: nnx.State) -> dict[str, Array]:
    leaves = jax.tree.leaves_with_path(nnx.to_pure_dict(state))
    return {f"weights.{jax.tree_util.keystr(p, simple=True, separator='.')}": v for p, v in leaves}


def split_network(projector: Projector) -> tuple[Any, ...]:
    """Its graph, what is stored as weights, and the rest, which a bundled one stores by name."""
    weights = (nnx.Param, Constant) if projector.guided else nnx.Not(nnx.RngState)
    return nnx.split(nnx.clone(projector.network), weights, ...)


def with_weights(projector: Projector, stored: Stored) -> Projector:
    graph, state, rest = split_network(projector)
    own, kept = named_weights(state), [n for n in stored.arrays if n.startswith("weights.")]
    for name in sorted({*own, *kept}):
        here, there = (np.shape(d[name]) if name in d else "absent" for d in (own, stored.arrays))
        if here != there:
            raise ValueError(f"{name} is {here} in the module, and {there} in the stored model")
    leaves = [jnp.asarray(stored.arrays[name], old.dtype) for name, old in own.items()]
    tree = jax.tree.unflatten(jax.tree.structure(nnx.to_pure_dict(state)), leaves)
    nnx.replace_by_pure_dict(state, tree)
    return dataclasses.replace(projector, network=nnx.merge(graph, state, rest))
