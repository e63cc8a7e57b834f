"""An input-aware projection whose columns respect each instance's own bounds and equalities."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from flax import nnx
from jaxtyping import Array, Float, Int

from qpjax.learning.methods._bases import column_lengths, reduced_to, span_of
from qpjax.learning.methods._descent_network import DescentNetwork
from qpjax.learning.methods._networks import trainable_network, with_weights
from qpjax.learning.methods._projector import Projector, Stored
from qpjax.learning.methods._protocol import Method, Task, Trainable
from qpjax.learning.settings import Defaults
from qpjax.models import MAX_FEATURES, MLP, Encoder
from qpjax.problem import (
    QP,
    Sparse,
    first_instance,
    is_structured,
    split_hessian,
    stays_sparse,
    varying_fields,
)
from qpjax.projection import vanished_only

_POWER_STEPS = 30


class Descent(Method):
    defaults = Defaults(200, 16, 2e-2, 0.01, (128, 128))

    def learn(self, task: Task, k: int) -> Trainable:
        problems, origin, settings = task.group.problems, task.placement.origin, task.settings
        first, (free, lift) = first_instance(problems), _eliminated(task)
        span = span_of(task, 1, wide=True)
        coordinates = task.moves @ span
        lengths = column_lengths(coordinates.std(axis=0))
        guess = MLP(
            Encoder.whitening(problems, MAX_FEATURES),
            jnp.asarray(coordinates.mean(axis=0) / lengths)[:, None],
            None,
            settings.chosen("hidden"),
            rngs=nnx.Rngs(settings.seed),
        )
        k = min(k, len(free))
        network = DescentNetwork(
            guess,
            k,
            origin,
            span=jnp.asarray(span[free] * lengths[None, :]),
            free=jnp.asarray(free, jnp.int32),
            lift=None if lift is None else jnp.asarray(lift),
            **_steps(task, first, lift),
        )
        known = None if lift is None else vanished_only(reduced_to(task, lift)[1], k)
        projector = Projector(origin=origin, k=k, basis=lift, network=network, guided=True)
        return trainable_network(task, projector, known)

    def restored(self, plain: Projector, stored: Stored) -> Projector:
        parts: Any = stored.encoder("network"), stored.arrays["weights.guess.shared"], None
        guess = MLP(*parts, hidden=stored.description["hidden"], rngs=nnx.Rngs(0))  # type: ignore[misc]
        constants = {
            name: jnp.asarray(stored.arrays[f"weights.{name}"])
            for name in ("span", "free", "rate", "inverse")
            if f"weights.{name}" in stored.arrays
        }
        lift = None if plain.basis is None else jnp.asarray(plain.basis)
        assert plain.origin is not None
        network = DescentNetwork(guess, plain.k, plain.origin, lift=lift, **constants)
        return with_weights(dataclasses.replace(plain, network=network, guided=True), stored)


def _eliminated(task: Task) -> tuple[Int[np.ndarray, " free"], Float[np.ndarray, "n free"] | None]:
    """The variables to step in, and how all follow them. Those with most room are solved for."""
    problems, first = task.group.problems, first_instance(task.group.problems)
    if first.A_eq is None or len(first.A_eq) == 1:
        return np.arange(first.n), None
    if "A_eq" in varying_fields(problems) or stays_sparse((first.n, first.n)):
        raise ValueError(
            "with more than one equality, method='descent' needs an A_eq that the instances share, "
            "and at most 2,000 variables: try method='mlp'"
        )
    rows: Any = first.A_eq.to_scipy().toarray() if isinstance(first.A_eq, Sparse) else first.A_eq
    rows, order = np.asarray(rows, float), _by_room(problems, np.asarray(task.group.solutions))
    # A variable is solved for if its column adds to those of the roomier ones.
    _, pivots = scipy.linalg.qr(rows * order[None, :], mode="r", pivoting=True)
    rank = np.linalg.matrix_rank(rows)
    solved, free = pivots[:rank], np.sort(pivots[rank:])
    if not len(free):
        raise ValueError("the equalities fix every variable, so there is no subspace to learn")
    lift = np.eye(first.n)[:, free]
    lift[solved] = -np.linalg.lstsq(rows[:, solved], rows[:, free])[0]
    return free, lift


def _by_room(problems: QP, x: Float[np.ndarray, "count n"]) -> Float[np.ndarray, " n"]:
    """A weight that grows steeply with a variable's usual distance from its bounds."""
    room, size = np.full_like(x, np.inf), np.abs(x).max() or 1.0
    for limit in (problems.lb, problems.ub):
        room = room if limit is None else np.minimum(room, np.abs(x - np.asarray(limit)))
    return np.clip(np.median(room, axis=0) / size, 1e-3, 10) ** 2


def _steps(task: Task, first: QP, lift: np.ndarray | None) -> dict[str, Array]:
    """The network's `rate`, and its `inverse` if a product with that costs what a gradient does."""
    is_dense = lift is not None or not (is_structured(first.Q) or isinstance(first.Q, Sparse))
    if is_dense and "Q" not in varying_fields(task.group.problems):
        sparse, factor = split_hessian(first)
        hessian = sparse.toarray() + factor @ factor.T
        hessian = hessian if lift is None else lift.T @ hessian @ lift
        if curvature := hessian.diagonal().mean():
            inverse = np.linalg.inv(np.eye(len(hessian)) + hessian / curvature)
            return {"rate": jnp.asarray(1 / curvature), "inverse": jnp.asarray(inverse)}
    return {"rate": jnp.asarray(_safe_rate(task, first, lift))}


def _safe_rate(task: Task, first: QP, lift: np.ndarray | None) -> float:
    """One over the largest curvature, or with none, the rate that covers a typical move."""
    sparse, factor = split_hessian(first)
    basis = scipy.sparse.eye_array(first.n) if lift is None else lift
    direction, curvature = task.rng().normal(size=basis.shape[1]), 0.0
    for _ in range(_POWER_STEPS):
        x = basis @ direction / (np.linalg.norm(direction) or 1)
        direction = basis.T @ (sparse @ x + factor @ (x @ factor))
        curvature = float(np.linalg.norm(direction))
    move, slope = np.linalg.norm(task.moves, axis=1).mean(), np.linalg.norm(basis.T @ first.c)
    return 1 / curvature if curvature else float(move / (slope or 1))
