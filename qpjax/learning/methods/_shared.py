"""One trained P for every instance."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qpjax._principal import principal_directions
from qpjax.learning.methods._bases import Basis, column_lengths, reduced_to, span_of
from qpjax.learning.methods._projector import Projector, Proposal
from qpjax.learning.methods._protocol import Examples, Method, Start, Task, Trainable
from qpjax.learning.origin import Origin
from qpjax.learning.settings import Defaults, Settings
from qpjax.problem import QP, blocks_of, perturbed
from qpjax.projection import ReducedMatrices, Subspace, clips, reduce, relaxed
from qpjax.solvers import full_precision, vmap_keeping_shared


class Shared(Method):
    defaults = Defaults(1000, 32, 1e-2)

    def needs_solutions(self, settings: Settings) -> bool:
        return settings.within_span or settings.loss != "objective"

    def learn(self, task: Task, k: int) -> Trainable:
        return _in_span(task, k) if task.settings.within_span else _plain(task, k)


def _in_span(task: Task, k: int) -> Trainable:
    """Learns P = span @ W, on instances that are restricted to the span once and for all."""
    span = task.keep("span", span_of(task, k, wide=True))
    origin, gamma = task.placement.origin, task.settings.gamma
    problems, targets, rank = task.group.problems, task.moves @ span, span.shape[1]
    k = min(k, rank)
    # Clipping, correcting and a user's loss act on x itself, so they need the whole instances.
    in_full = clips(problems) or origin.corrects or callable(task.settings.loss)
    outer = jax.tree.map(jnp.asarray, (span, origin)) if in_full else None
    restricted = _restricted(problems, origin, *reduced_to(task, span), gamma or None)

    def start(chosen: np.ndarray) -> Start:
        """The parameters act through the principal directions of the chosen instances alone."""
        directions, spreads = principal_directions(targets[chosen], rank)
        if len(spreads) < k:
            directions = np.linalg.qr(np.hstack([directions, np.eye(rank)]))[0][:, :k]
            spreads = np.pad(spreads, (0, k - len(spreads)))
        frame = np.pad(directions * column_lengths(spreads), ((0, 0), (0, rank - len(spreads))))
        frame = task.keep(f"frame_of_{len(chosen)}", frame)
        return Start(jnp.eye(rank, k), (jnp.asarray(frame), outer))

    def finish(W: Array, fixed: Any) -> Projector:
        columns = np.asarray(fixed[0], float) @ np.asarray(W, float)
        return task.fixed(span @ _conditioned(columns, restricted))

    examples = Examples.of(task.group, task.origins, gamma)
    return Trainable(
        examples=[examples if in_full else examples._replace(problems=restricted).towards(targets)],
        start=start,
        propose=_propose_in_span,
        finish=finish,
        k=k,
        gamma=gamma if in_full else None,
        safe=task.placement.is_safe,
        backtracks=True,
    )


def _propose_in_span(W: Float[Array, "rank k"], fixed: Any, qp: QP) -> Proposal:
    frame, outer = fixed
    if outer is None:
        return Proposal(Subspace.through(jnp.zeros(len(W), W.dtype), frame @ W))
    span, origin = outer
    return Proposal(origin.subspace(qp, span @ (frame @ W)))


@jax.jit
@full_precision
def _restricted(
    problems: QP, origin: Origin, subspace: Subspace, known: ReducedMatrices, gamma: float | None
) -> QP:
    """The family over the span. What the instances still share keeps no batch axis."""

    def restrict(qp: QP) -> QP:
        own = subspace._replace(weights=origin.weights(qp))
        return reduce(relaxed(perturbed(qp, gamma)), own, known)

    return vmap_keeping_shared(restrict, (problems.batch_axes,))(problems)


def _conditioned(W: Float[np.ndarray, "rank k"], problems: QP) -> Float[np.ndarray, "rank k"]:
    """The same subspace, in the basis where a shared Hessian is diagonal: the solver's best."""
    W = np.linalg.qr(W)[0]
    if problems.Q is None or np.ndim(problems.Q) == 3:  # type: ignore[arg-type]
        return W
    return W @ np.linalg.eigh(W.T @ np.asarray(problems.Q, float) @ W)[1]


def _plain(task: Task, k: int) -> Trainable:
    """The paper's recipe: every entry of P is free, apart from the equalities."""
    origin, hull, _, safe = task.placement
    first = _inward(task, k) if task.group.solutions is None else span_of(task, k)
    first, tangent = task.keep("span", (first, hull.tangent()))
    unit = len(first) ** -0.5  # Gives the parameters entries of about one.
    start = Start(jnp.asarray(first / unit), jax.tree.map(jnp.asarray, (origin, tangent)))
    return Trainable(
        examples=[Examples.of(task.group, task.origins, task.settings.gamma)],
        start=lambda _: start,
        propose=_propose_plain,
        finish=lambda W, _: task.fixed(tangent.on_host(unit * np.asarray(W, float))),
        k=first.shape[1],
        gamma=task.settings.gamma,
        safe=safe,
        backtracks=True,
    )


def _propose_plain(W: Float[Array, "n k"], fixed: Any, qp: QP) -> Proposal:
    origin, tangent = fixed
    return Proposal(origin.subspace(qp, tangent(len(W) ** -0.5 * W)))


def _inward(task: Task, k: int) -> Basis:
    """Random columns that point away from the bounds that the origin touches.

    With both signs in such a row, almost no combination of the columns would be feasible.
    """
    basis = task.rng().normal(size=(task.group.problems.n, k))
    for block in blocks_of(task.group.problems):
        if block.name in ("lb", "ub"):
            touching = block.slack(task.origins).min(axis=0) <= 0
            basis[touching] = (1 if block.name == "lb" else -1) * np.abs(basis[touching]) ** 3
    return basis / np.linalg.norm(basis, axis=0, keepdims=True)
