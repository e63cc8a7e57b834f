"""A graph network from an instance of any size to its projection.

Reference for the idea: T. Iwata and F. Futami, arXiv 2510.26061.
"""

from typing import NamedTuple

import jax.numpy as jnp
from flax import nnx
from jax import lax
from jaxtyping import Array, Bool, Float

from qpjax._reductions import or_one, ordinary_size
from qpjax.problem import QP, Rows, dense_if_small, diagonal_of, right_hand_side, symmetric, times

_POWER_STEPS = 8
_FAR = 1e4  # A limit this many times as far as is usual stands for none.
_VARIABLE_FEATURES, _CONSTRAINT_FEATURES = 6, 3


class _Graph(NamedTuple):
    """An instance in units that make its size and its scaling irrelevant."""

    Q: Float[Array, "n n"] | None
    C: Float[Array, "rows n"]
    variables: Float[Array, "n features"]
    constraints: Float[Array, "rows features"]
    descent: Float[Array, " n"]
    unit: Float[Array, " n"]  # Of x. It is zero for a fixed variable.


def nearest_to_zero(qp: QP) -> Float[Array, " n"]:
    """The origin that the network's P is meant for: the point of the box that is nearest zero."""
    return jnp.clip(jnp.zeros_like(qp.c), qp.lb, qp.ub)


def _spectral_norm(square: Float[Array, "n n"], start: Float[Array, " n"]) -> Float[Array, ""]:
    vector = lax.fori_loop(
        0, _POWER_STEPS, lambda _, v: square @ v / or_one(jnp.linalg.norm(v)), start
    )
    return or_one(jnp.linalg.norm(vector))


def _root_mean_square(values: Array, counted: Bool[Array, "..."]) -> Float[Array, ""]:
    return jnp.sqrt(jnp.nan_to_num(jnp.mean(values**2, where=counted)))


def _graph(qp: QP) -> _Graph:
    rows, origin = Rows.of(qp), nearest_to_zero(qp)
    of_A, below, above, of_A_eq = rows.split(right_hand_side(qp) - rows.times(origin))
    below, above = (
        room if room.size else jnp.full_like(origin, jnp.inf) for room in (below, above)
    )
    free = below + above > 0  # Padding is fixed, so it takes no part.
    Q = symmetric(qp.Q)
    gradient = times(Q, origin) + qp.c
    curvatures = jnp.zeros_like(origin) if Q is None else diagonal_of(Q)
    typical = or_one(_root_mean_square(curvatures, free))
    scale = jnp.where(free, lax.rsqrt(jnp.maximum(curvatures, 1e-2 * typical)), 0)
    descent = -scale * gradient

    C = jnp.concatenate([rows.A, rows.A_eq]) * scale[None, :]
    lengths = jnp.linalg.norm(C, axis=1)
    slack = jnp.concatenate([of_A, of_A_eq]) / or_one(lengths)
    binding = (lengths > 0) & jnp.isfinite(slack) & ~(slack > _FAR * ordinary_size(jnp.abs(slack)))
    C = jnp.where(binding[:, None], C / or_one(lengths)[:, None], 0)
    slack = jnp.where(binding, slack, 0)
    if len(C):
        C = C / jnp.sqrt(_spectral_norm(C.T @ C, descent + scale))
    if Q is None:
        size = _root_mean_square(slack, binding) / jnp.sqrt(jnp.sum(free, dtype=slack.dtype))
    else:
        Q = scale[:, None] * times(Q, jnp.diag(scale))
        stiffness = _spectral_norm(Q, descent + scale)
        Q, size = Q / stiffness, _root_mean_square(descent, free) / stiffness
    unit = scale * or_one(size)
    descent = descent / or_one(_root_mean_square(descent, free))
    below, above = below / or_one(unit), above / or_one(unit)
    rooms = [jnp.tanh(below / 4), jnp.tanh(above / 4), below > _FAR, above > _FAR]
    is_equality = jnp.arange(len(C)) >= len(rows.A)
    slack = slack / or_one(_root_mean_square(slack, binding))

    def columns(*features: Array) -> Array:
        return jnp.column_stack([feature.astype(jnp.float32) for feature in features])

    return _Graph(
        None if Q is None else Q.astype(jnp.float32),
        C.astype(jnp.float32),
        columns(descent, jnp.tanh(curvatures / typical), *rooms),
        columns(slack, is_equality, binding),
        descent.astype(jnp.float32),
        unit,
    )


class _Round(nnx.Module):
    """Messages go from variables to constraints, back, and between variables through Q."""

    def __init__(self, width: int, *, rngs: nnx.Rngs) -> None:
        self.to_constraints = nnx.Linear(2 * width, width, rngs=rngs)
        self.mix = nnx.Linear(3 * width, 2 * width, rngs=rngs)
        small = nnx.initializers.variance_scaling(0.1, "fan_in", "normal")
        self.to_variables = nnx.Linear(2 * width, width, kernel_init=small, rngs=rngs)

    def __call__(self, graph: _Graph, variables: Array, constraints: Array) -> tuple[Array, Array]:
        heard = jnp.hstack([constraints, graph.C @ variables])
        constraints = constraints + nnx.relu(self.to_constraints(heard))
        through_Q = jnp.zeros_like(variables) if graph.Q is None else graph.Q @ variables
        heard = jnp.hstack([variables, 2 * through_Q, graph.C.T @ constraints])
        return variables + self.to_variables(nnx.relu(self.mix(heard))), constraints


class GNN(nnx.Module):
    """Maps one instance of any size to P, by message passing over the entries of Q, A and A_eq.

    One head gives each variable its row of P, so permuting the variables permutes P, and permuting
    the constraints changes nothing. The first column starts as the direction of steepest descent.
    The network runs in float32, and P has the precision of the problem.

    >>> network = qpjax.models.GNN(3, rngs=nnx.Rngs(0))
    >>> network(qpjax.QP(jnp.eye(5), jnp.ones(5), lb=-1.0)).shape
    (5, 3)

    Args:
        k: The columns of P.
        hidden: The width of each round of messages. They must be equal.
        rngs: For the initial weights.
    """

    def __init__(self, k: int, *, hidden: tuple[int, ...] = (16,) * 6, rngs: nnx.Rngs) -> None:
        if len(set(hidden)) != 1 or hidden[0] < 1:
            raise ValueError(f"hidden must repeat one positive width, not {hidden!r}")
        self.hidden, width = tuple(hidden), hidden[0]
        self.read_variables = nnx.Linear(_VARIABLE_FEATURES, width, rngs=rngs)
        self.read_constraints = nnx.Linear(_CONSTRAINT_FEATURES, width, rngs=rngs)
        self.rounds = nnx.List(_Round(width, rngs=rngs) for _ in hidden)
        self.head = nnx.Linear(width, k, rngs=rngs)
        self.head.kernel[...] = self.head.kernel[...].at[:, 0].set(0)

    def __call__(self, qp: QP) -> Float[Array, "n k"]:
        graph = _graph(dense_if_small(qp))
        variables = self.read_variables(graph.variables)
        constraints = self.read_constraints(graph.constraints)
        for exchange in self.rounds:
            variables, constraints = exchange(graph, variables, constraints)
        P = self.head(variables).at[:, 0].add(graph.descent)
        return graph.unit[:, None] * P.astype(graph.unit.dtype)
