"""How each method turns a family of one shape into a projector."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from qpjax._principal import principal_directions
from qpjax.learning import _bases
from qpjax.learning._engine import CACHEABLE
from qpjax.learning._family import Family, values_at
from qpjax.learning._metrics import gap_scales
from qpjax.learning._objective import Examples, Projection
from qpjax.learning._origin import Origin
from qpjax.learning._projector import Projector
from qpjax.learning._selection import Learned, Start, select_and_refit
from qpjax.learning._settings import Settings
from qpjax.learning._shared_work import shared_images, vanished_only
from qpjax.models import MLP
from qpjax.problem._qp import QP, perturbed
from qpjax.problem._shapes import varying_fields
from qpjax.problem._sparse import stays_sparse
from qpjax.projection._clipping import clips, relaxed
from qpjax.projection._reduction import Images, Subspace, reduce
from qpjax.solvers._batching import vmap_keeping_shared
from qpjax.solvers._precision import full_precision

# The span of the solutions is cut to this many directions, or to twice k if that is more.
_MAX_SPAN = 200


def shared_fields(problems: QP) -> tuple[str, ...]:
    return tuple(name for name in CACHEABLE if name not in varying_fields(problems))


def learn(family: Family, k: int, settings: Settings) -> Learned:
    rng = np.random.default_rng(settings.seed)
    face, origin = family.placement.face, family.placement.origin
    match settings.method:
        case "mean":
            basis = face.along(family.moves.mean(axis=0)[:, None])
            # What is left when the origin is the mean already is rounding error.
            basis = basis * (np.abs(basis).max() > 1e-6 * np.abs(family.moves).max())
        case "gaussian":
            basis = _bases.gaussian(face, k, rng)
        case "columns":
            basis = _bases.columns(face, k, rng)
        case "pca":
            basis = _bases.span_of(family.moves, face, k, k, rng)
        case "mlp":
            return _network(family, k, settings, rng)
        case _:
            return (_in_span if settings.within_span else _plain)(family, k, settings, rng)
    return Learned(Projector(origin=origin, basis=basis), basis.shape[1])


def _examples(
    family: Family, settings: Settings, problems: QP, targets: np.ndarray | None
) -> Examples:
    optima = family.optima
    if optima is None:  # Any constant serves, since only differences matter.
        optima = values_at(family.problems, family.origins, settings.gamma)
    size = 1.0 if targets is None else np.sqrt(np.mean(np.sum(targets**2, axis=1))) or 1.0
    scales = gap_scales(optima) if family.optima is not None else np.ones(family.count)
    as_array = jax.tree.map(jnp.asarray, (optima, scales, targets, np.float64(size)))
    return Examples(problems, *as_array)


def _span(family: Family, k: int, rng: np.random.Generator) -> Float[np.ndarray, "n rank"]:
    return _bases.span_of(family.moves, family.placement.face, max(_MAX_SPAN, 2 * k), k, rng)


def _lengths(spreads: Float[np.ndarray, " rank"]) -> Float[np.ndarray, " rank"]:
    """A length for each column of a span, which suits a first-order optimiser."""
    largest = spreads.max() or 1.0
    return largest * np.maximum(spreads / largest, 1e-4) ** 0.5


def _span_images(family: Family, span: np.ndarray) -> tuple[Subspace, Images]:
    """The images of the shared rows. The Hessian's is left out, since gamma would change it."""
    anchors = jnp.asarray(family.placement.origin.anchors)
    subspace = Subspace(jnp.asarray(span), anchors, anchors[0])
    shared = set(shared_fields(family.problems)) - {"Q"}
    return subspace, shared_images(family.problems, shared, subspace)


@jax.jit
@full_precision
def _restricted(
    problems: QP, origin: Origin, subspace: Subspace, images: Images, gamma: float | None
) -> QP:
    """The family over the span. What the instances still share keeps no batch axis."""

    def restrict(qp: QP) -> QP:
        own = subspace._replace(weights=origin.weights(qp))
        return reduce(relaxed(perturbed(qp, gamma)), own, images)

    return vmap_keeping_shared(restrict, (problems.batch_axes,))(problems)


def _in_span(family: Family, k: int, settings: Settings, rng: np.random.Generator) -> Learned:
    """Learns P = span @ W, on instances that are restricted to the span once and for all."""
    span = _span(family, k, rng)
    origin, targets = family.placement.origin, family.moves @ span
    rank = span.shape[1]
    k = min(k, rank)

    # Clipping and correcting act on x itself, so those instances cannot be restricted beforehand.
    in_full = clips(family.problems) or origin.corrects

    def start(chosen: np.ndarray) -> Start:
        """The parameters act through the principal directions of the chosen instances alone."""
        directions, spreads = principal_directions(targets[chosen], rank)
        if len(spreads) < k:
            directions = np.linalg.qr(np.hstack([directions, np.eye(rank)]))[0][:, :k]
            spreads = np.pad(spreads, (0, k - len(spreads)))
        frame = np.pad(directions * _lengths(spreads)[None, :], ((0, 0), (0, rank - len(spreads))))
        return Start(jnp.eye(rank, k), (jnp.asarray(frame), outer if in_full else None))

    def project(W: Array, fixed: Any, qp: QP) -> Projection:
        frame, outer = fixed
        if outer is None:
            return Projection(Subspace.through(jnp.zeros(rank, W.dtype), frame @ W), None, None)
        span, origin = outer
        return Projection(origin.subspace(qp, span @ (frame @ W)), None, None)

    def finish(W: Array, fixed: Any) -> Projector:
        basis = span @ _conditioned(np.asarray(fixed[0], float) @ np.asarray(W, float), restricted)
        return Projector(origin=origin, basis=basis)

    outer = jax.tree.map(jnp.asarray, (span, origin))
    restricted = _restricted(
        family.problems, origin, *_span_images(family, span), settings.gamma or None
    )
    if in_full:
        examples = _examples(family, settings, family.problems, family.moves)
    else:
        examples = _examples(family, settings, restricted, targets)
        settings = dataclasses.replace(settings, gamma=None)  # It is part of these instances now.
    return select_and_refit(
        [examples], start, project, finish, k, family.placement.is_safe, settings
    )


def _conditioned(W: Float[np.ndarray, "rank k"], problems: QP) -> Float[np.ndarray, "rank k"]:
    """The same subspace, in the basis where a shared Hessian is diagonal: the solver's best."""
    W = np.linalg.qr(W)[0]
    if problems.Q is None or np.ndim(problems.Q) == 3:  # type: ignore[arg-type]
        return W
    return W @ np.linalg.eigh(W.T @ np.asarray(problems.Q, float) @ W)[1]


def _plain(family: Family, k: int, settings: Settings, rng: np.random.Generator) -> Learned:
    """The paper's recipe: every entry of P is free, apart from the equalities."""
    face, origin = family.placement.face, family.placement.origin
    if family.solutions is None:
        first = _bases.inward(family.blocks, family.origins, k, rng)
    else:
        first = _bases.span_of(family.moves, face, k, k, rng)
    unit = family.problems.n**-0.5  # Gives the parameters entries of about one.

    def project(W: Array, fixed: Any, qp: QP) -> Projection:
        origin, free, rows, inverse = fixed
        P = jnp.where(free[:, None], unit * W, 0)
        for _ in range(2):
            P = P - inverse @ (rows @ P)
        return Projection(origin.subspace(qp, P), None, None)

    def finish(W: Array, _: Any) -> Projector:
        return Projector(origin=origin, basis=face.along(unit * np.asarray(W, float)))

    if stays_sparse(face.rows.shape):
        raise ValueError("within_span=False needs A_eq dense, and it is too large for that")
    inverse = face.response(np.arange(len(face.targets)))
    fixed = jax.tree.map(jnp.asarray, (origin, face.free, face.rows.toarray(), inverse))
    start = Start(jnp.asarray(first / unit), fixed)
    targets = None if family.solutions is None else family.moves
    examples = _examples(family, settings, family.problems, targets)
    safe = family.placement.is_safe
    return select_and_refit(
        [examples], lambda _: start, project, finish, first.shape[1], safe, settings
    )


def _network(family: Family, k: int, settings: Settings, rng: np.random.Generator) -> Learned:
    face, origin = family.placement.face, family.placement.origin
    span = _span(family, k, rng)
    lengths = _lengths(np.sqrt(np.mean((family.moves @ span) ** 2, axis=0)))
    if settings.literal or not settings.within_span:
        if stays_sparse((len(span), len(span))):
            raise ValueError(f"n = {len(span):,} is too large for a network that outputs all of P")
        span = face.basis(np.hstack([span, np.eye(len(span))]))
        lengths = np.pad(lengths, (0, span.shape[1] - len(lengths)), constant_values=lengths.mean())
    k, basis = min(k, span.shape[1]), span * lengths[None, :]
    network = MLP.for_family(
        family.problems,
        k,
        hidden=settings.chosen("hidden"),
        span=jnp.asarray(basis),
        literal=settings.literal,
        rngs=nnx.Rngs(settings.seed),
    )
    images = None if origin.corrects else vanished_only(_span_images(family, span)[1], k)
    examples = _examples(family, settings, family.problems, family.moves)
    projector = Projector(origin=origin, basis=basis, network=network)
    return train_network(projector, images, [examples], k, family.placement.is_safe, settings)


def train_network(
    projector: Projector,
    images: Images | None,
    examples: list[Examples],
    k: int,
    safe: bool,
    settings: Settings,
) -> Learned:
    graph, weights, *rest = nnx.split(projector.network, nnx.Param, ...)

    def finish(weights: Any, fixed: Any) -> Projector:
        return dataclasses.replace(projector, network=nnx.merge(graph, weights, *fixed[0]))

    def project(weights: Any, fixed: Any, qp: QP) -> Projection:
        _, origin, images = fixed
        subspace, overshoot = dataclasses.replace(finish(weights, fixed), origin=origin)(qp)
        return Projection(subspace, images, overshoot)

    start = Start(weights, jax.tree.map(jnp.asarray, (rest, projector.origin, images)))
    return select_and_refit(examples, lambda _: start, project, finish, k, safe, settings)
