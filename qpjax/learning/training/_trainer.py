"""The optax loop: compiled blocks of steps, with validation between them."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree
from tqdm import tqdm

from qpjax.learning.report import CurvePoint
from qpjax.solvers import spread_batch

_BLOCKS = 20
_KEPT_COMPILATIONS = 8
# A block that ends this much above the best validation loss, relatively, is a setback.
_SETBACK = 0.5
_SHRINKAGE_PER_SETBACK = 0.25


class Scores(NamedTuple):
    """Of one instance."""

    trained: Float[Array, ""]  # What the gradient is taken of.
    selected: Float[Array, ""]  # What the best parameters are chosen by.
    gap: Float[Array, ""]


# (parameters, data, two instances to mix or one twice, share of training done) -> scores
Scorer = Callable[[PyTree, PyTree, Int[Array, " 2"], Float[Array, ""]], Scores]


class Split(NamedTuple):
    """Instances of one shape, and which of them a phase of training uses."""

    data: PyTree
    training: Int[np.ndarray, " training"]
    validation: Int[np.ndarray, " validation"]


class Progress(NamedTuple):
    """All that is needed to carry on: a checkpoint."""

    parameters: PyTree
    optimiser_state: optax.OptState
    best_parameters: PyTree
    curve: Float[np.ndarray, "blocks 3"]  # The fields of `CurvePoint`, and NaN for what is to come.


class Store(Protocol):
    def latest(self, start: Progress, validation_loss: Callable[[PyTree], float]) -> Progress: ...
    def save(self, block: int, progress: Progress) -> None: ...


class Trained(NamedTuple):
    parameters: PyTree
    curve: tuple[CurvePoint, ...]
    best: CurvePoint


@dataclasses.dataclass(kw_only=True)
class Trainer:
    """Minimises the mean score. Its step compiles once for each shape of data."""

    scorer: Scorer
    optimiser: optax.GradientTransformation
    steps: int
    batch_size: int
    mixup_share: float  # Of each batch, that pairs two different instances.
    backtracks: bool  # After a setback, returns to the best parameters and takes shorter steps.
    seed: int
    progress: bool

    def __post_init__(self) -> None:
        self._block_size = max(math.ceil(self.steps / _BLOCKS), 1)
        self._run_block = _compiled(self.scorer, self.optimiser)

    def train(
        self,
        parameters: PyTree,
        groups: Sequence[Split],
        *,
        label: str,
        stop: int | None = None,
        store: Store | None = None,
    ) -> Trained:
        """Runs the schedule up to `stop`, and returns the parameters that validated best."""
        stop = self.steps if stop is None else stop
        ends = [*range(0, stop, self._block_size), stop]
        curve = np.full((len(ends), 3), np.nan)
        state = start = Progress(parameters, self.optimiser.init(parameters), parameters, curve)
        if store is not None:
            state = store.latest(
                start, lambda p: self._means((p, start.optimiser_state), groups)[0]
            )
        done = int(np.sum(~np.isnan(state.curve[:, 0])))
        silent = not self.progress or jax.process_index() > 0
        initial = ends[max(done - 1, 0)]
        with tqdm(total=stop, initial=initial, desc=label, disable=silent, mininterval=1) as bar:
            for block in range(done, len(ends)):
                state = self._advance(state, groups, block, ends)
                if store is not None:
                    store.save(block, state)
                bar.update(ends[block] - bar.n)
                bar.set_postfix_str(f"validation loss {state.curve[block, 2]:.3g}", refresh=False)
        points = tuple(CurvePoint(int(step), float(a), float(b)) for step, a, b in state.curve)
        return Trained(state.best_parameters, points, min(points, key=lambda point: point.loss))

    def _advance(
        self, state: Progress, groups: Sequence[Split], block: int, ends: list[int]
    ) -> Progress:
        """Trains up to step `ends[block]`, and validates."""
        setbacks = _setbacks(state.curve[:block, 2]) & self.backtracks
        parameters = state.best_parameters if setbacks[-1:].any() else state.parameters
        carry, stride = (
            (parameters, state.optimiser_state),
            _SHRINKAGE_PER_SETBACK ** setbacks.sum(),
        )
        rng = np.random.default_rng([self.seed, block])
        shares = np.cumsum([0, *(len(group.training) for group in groups)])
        first = ends[max(block - 1, 0)]
        edges = np.linspace(first, ends[block], shares[-1] + 1)[shares].round().astype(int)
        for group, start, end in zip(groups, edges, edges[1:], strict=False):
            if end > start:
                batches = rng.choice(group.training, (end - start, self.batch_size, 2))
                plain = round(self.batch_size * (1 - self.mixup_share))
                batches[:, :plain, 1] = batches[:, :plain, 0]
                carry, _ = self._run(carry, group.data, batches, start, stride)

        loss, gap = self._means(carry, groups)
        improved = block == 0 or loss < np.min(state.curve[:block, 2])
        curve = state.curve.copy()
        curve[block] = ends[block], gap, loss
        return Progress(*carry, carry[0] if improved else state.best_parameters, curve)

    def _means(self, carry: Any, groups: Sequence[Split]) -> Float[np.ndarray, " 2"]:
        """The validation loss and gap."""
        scores = np.hstack([self._validate(carry, group) for group in groups])
        return np.nan_to_num(scores.mean(axis=1), nan=np.inf)

    def _validate(self, carry: Any, group: Split) -> Float[np.ndarray, "2 validation"]:
        count = len(group.validation)
        batches = np.resize(group.validation, (math.ceil(count / self.batch_size), self.batch_size))
        batches = np.stack([batches, batches], axis=-1)
        scores = [np.zeros((2, 0))]
        for start in range(0, len(batches), self._block_size):
            part = batches[start : start + self._block_size]
            scored = np.asarray(self._run(carry, group.data, part, 0, stride=0)[1])
            scores.append(scored[:, : len(part)].reshape(2, -1))
        return np.hstack(scores)[:, :count]

    def _run(self, carry: Any, data: PyTree, batches: np.ndarray, start: int, stride: float) -> Any:
        padded = np.resize(batches, (self._block_size, self.batch_size, 2)).astype(np.int32)
        numbers = (
            *map(np.int32, (len(batches), start)),
            np.float32(stride),
            np.int32(max(self.steps, 1)),
        )
        return self._run_block(carry, data, padded, *numbers)


@functools.lru_cache(_KEPT_COMPILATIONS)
def _compiled(scorer: Scorer, optimiser: optax.GradientTransformation) -> Callable[..., Any]:
    """A later fit with an equal loss and the same optimiser compiles nothing."""
    return jax.jit(functools.partial(_block, scorer, optimiser))


def _block(
    scorer: Scorer,
    optimiser: optax.GradientTransformation,
    carry: tuple[PyTree, optax.OptState],
    data: PyTree,
    batches: Int[Array, "steps batch 2"],
    count: Int[Array, ""],
    start: Int[Array, ""],
    stride: Float[Array, ""],
    steps: Int[Array, ""],
) -> tuple[Any, Float[Array, "2 steps batch"]]:
    """`stride` scales the updates. Validation runs here too, at zero, to save a compilation."""

    def mean_loss(parameters: PyTree, indices: Array, done: Array) -> tuple[Array, Scores]:
        def score(shared: Any, indices: Array) -> Scores:
            parameters, data, done = shared
            return jax.vmap(lambda pair: scorer(parameters, data, pair, done))(indices)

        scores = spread_batch(score, (None, 0))((parameters, data, done), indices)
        return scores.trained.mean(), scores

    def step(index: Array, state: Any) -> Any:
        (parameters, optimiser_state), history = state
        done = (start + index).astype(float) / steps.astype(float)
        gradient, scores = jax.grad(mean_loss, has_aux=True)(parameters, batches[index], done)

        def update() -> Any:
            with jax.numpy_dtype_promotion("standard"):  # optax mixes integers and floats.
                updates, following = optimiser.update(gradient, optimiser_state, parameters)
                updates = optax.tree.scale(stride, updates)
                return optax.apply_updates(parameters, updates), following

        usable = (stride > 0) & jnp.isfinite(optax.tree.norm(gradient))
        history = history.at[:, index].set(jnp.stack([scores.selected, scores.gap]))
        return lax.cond(usable, update, lambda: state[0]), history

    return lax.fori_loop(jnp.int32(0), count, step, (carry, jnp.zeros((2, *batches.shape[:2]))))


def _setbacks(losses: Float[np.ndarray, " blocks"]) -> Bool[np.ndarray, " blocks"]:
    best = np.minimum.accumulate(losses)
    return losses > best + _SETBACK * np.abs(best)
