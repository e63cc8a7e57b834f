"""Choosing how long to train on a validation split, and then using every instance."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from qpjax.learning.methods import METHODS, Projector, Trainable
from qpjax.learning.report import CurvePoint
from qpjax.learning.settings import Settings
from qpjax.learning.training._checkpoints import Checkpoints, PhaseStore
from qpjax.learning.training._identity import Phase
from qpjax.learning.training._objective import TrainingLoss
from qpjax.learning.training._trainer import Split, Trainer
from qpjax.problem import QP, has_definite_hessian, varying_fields
from qpjax.solvers import Options

_VALIDATION_SHARE = 0.2
_MAX_VALIDATION = 256
_MIXUP_SHARE = 0.75
# Above this many instances, the few that validate are not worth a second training run.
_REFIT_UP_TO = 500


class Learned(NamedTuple):
    projector: Projector
    curve: tuple[CurvePoint, ...] = ()
    best: CurvePoint | None = None


def select_and_refit(
    trainable: Trainable, settings: Settings, checkpoints: Checkpoints | None
) -> Learned:
    examples, settings = trainable.examples, dataclasses.replace(settings, gamma=trainable.gamma)
    rng = np.random.default_rng(settings.seed)
    orders = [rng.permutation(len(group.optima)) for group in examples]
    count = sum(map(len, orders))
    share = min(_VALIDATION_SHARE, _MAX_VALIDATION / count)
    held = [int(np.ceil(share * len(order))) for order in orders]
    # A lone instance has to serve both ends.
    splits = [
        (order[n:] if len(order) > n else order, order[:n])
        for order, n in zip(orders, held, strict=True)
    ]

    # The active set needs no second solver behind it where the Hessian is definite.
    definite = all(_stays_definite(e.problems, trainable.k, settings.gamma) for e in examples)
    # A mixed instance has no known solution, and mixing matrices could make Q indefinite.
    mixup = trainable.mixup and settings.loss == "objective"
    mixup &= not varying_fields(examples[0].problems) & {"Q", "A", "A_eq"}
    # A user's function may read variables that have changed since, so its code is never reused.
    loss = TrainingLoss(
        propose=trainable.propose,
        loss=functools.partial(settings.loss) if callable(settings.loss) else settings.loss,
        gamma=settings.gamma or None,
        options=Options(solver=settings.solver, fallback=not definite),
        elastic=not trainable.safe,
        mixup=mixup,
    )
    trainer = Trainer(
        scorer=loss,
        optimiser=settings.optimiser(),
        steps=settings.chosen("steps"),
        batch_size=settings.chosen("batch_size"),
        mixup_share=_MIXUP_SHARE if mixup else 0,
        backtracks=trainable.backtracks,
        seed=settings.seed,
        progress=settings.progress,
    )

    def train(splits: list[tuple[np.ndarray, np.ndarray]], label: str, stop: int | None) -> Any:
        parameters, fixed = trainable.start(splits[0][0])
        groups = [Split((e, fixed), *split) for e, split in zip(examples, splits, strict=True)]
        store = None
        if checkpoints is not None:
            first_loss = _first_loss(settings, parameters, groups, loss)
            store = PhaseStore(checkpoints, Phase(label, settings, parameters, groups, first_loss))
        trained = trainer.train(parameters, groups, label=label, stop=stop, store=store)
        return trainable.finish(trained.parameters, fixed), trained

    projector, selected = train(splits, "training", None)
    if callable(settings.loss) and not np.isfinite(selected.best.loss):
        raise ValueError("the loss is NaN or infinite on some validation instance, at every step")
    if count <= _REFIT_UP_TO:
        # The old validation instances choose again, so the start is still never made worse on them.
        everything = [(order, split[1]) for order, split in zip(orders, splits, strict=True)]
        projector, _ = train(everything, "refitting", selected.best.step)
    return Learned(projector, selected.curve, selected.best)


def _first_loss(
    settings: Settings, parameters: PyTree, groups: list[Split], loss: TrainingLoss
) -> float:
    """Zero unless the loss or the module is the user's."""
    if not callable(settings.loss) and settings.method in METHODS:
        return 0.0
    pair = jnp.zeros(2, jnp.int32)
    return float(jax.jit(loss)(parameters, groups[0].data, pair, jnp.zeros(())).selected)


def _stays_definite(problems: QP, k: int, gamma: float | None) -> bool:
    equalities = 0 if problems.b_eq is None else problems.b_eq.shape[-1]
    return k <= problems.n - equalities and has_definite_hessian(problems, gamma)
