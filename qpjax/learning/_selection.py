"""Choosing how long to train on a validation split, and then using every instance."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int, PyTree

from qpjax.learning._objective import Examples, Objective, Projection
from qpjax.learning._projector import Projector
from qpjax.learning._report import CurvePoint
from qpjax.learning._settings import Settings
from qpjax.learning._training import Group, Store, Trainer
from qpjax.problem._qp import QP
from qpjax.problem._shapes import varying_fields
from qpjax.problem._validity import has_definite_hessian
from qpjax.solvers._dispatch import Options

_VALIDATION_SHARE = 0.2
_MAX_VALIDATION = 256
_BLENDED_SHARE = 0.75
# Above this many instances, the few that validate are not worth a second training run.
_REFIT_UP_TO = 500


class Start(NamedTuple):
    parameters: PyTree
    fixed: PyTree  # Arrays that the projection needs, and that are not trained.


class Learned(NamedTuple):
    projector: Projector
    k: int
    curve: tuple[CurvePoint, ...] = ()
    best: CurvePoint | None = None


def select_and_refit(
    examples: list[Examples],
    start: Callable[[Int[np.ndarray, " chosen"]], Start],
    project: Callable[[PyTree, PyTree, QP], Projection],
    finish: Callable[[PyTree, PyTree], Projector],
    k: int,
    safe: bool,
    settings: Settings,
) -> Learned:
    """Trains on some groups of examples.

    Args:
        examples: One for each shape.
        start: Where training begins, given the first group's instances that it may learn from.
        project: From parameters, fixed arrays and an instance, to the subspace.
        finish: From parameters and fixed arrays, to the result.
        k: The subspace's dimension.
        safe: Whether the origin is feasible for every instance.
        settings: Of the fit.
    """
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
    follow_up = not all(_stays_definite(group.problems, k, settings.gamma) for group in examples)
    # A network would memorise its instances. Blending matrices could make Q indefinite.
    blends = settings.method == "mlp" and settings.loss == "objective"
    blends &= not varying_fields(examples[0].problems) & {"Q", "A", "A_eq"}
    objective = Objective(
        project=project,
        loss=settings.loss,
        gamma=settings.gamma or None,
        options=Options(solver=settings.solver, follow_up=follow_up),
        elastic=not safe,
        blends=blends,
    )
    trainer = Trainer(
        objective=objective,
        optimiser=settings.optimiser(),
        steps=settings.chosen("steps"),
        batch_size=settings.chosen("batch_size"),
        blended_share=_BLENDED_SHARE if blends else 0,
        # A network's validation loss swings widely on its way down.
        backtracks=settings.method == "shared",
        seed=settings.seed,
        progress=settings.progress,
    )

    def train(splits: list[tuple[np.ndarray, np.ndarray]], label: str, stop: int | None) -> Any:
        parameters, fixed = start(splits[0][0])
        groups = [
            Group((data, fixed), *split) for data, split in zip(examples, splits, strict=True)
        ]
        store = _store(settings, label, (parameters, groups))
        trained = trainer.train(parameters, groups, label=label, stop=stop, store=store)
        return finish(trained.parameters, fixed), trained

    projector, selected = train(splits, "training", None)
    if count <= _REFIT_UP_TO:
        # The old validation instances choose again, so the start is still never made worse on them.
        everything = [(order, split[1]) for order, split in zip(orders, splits, strict=True)]
        projector, _ = train(everything, "refitting", selected.best.step)
    return Learned(projector, k, selected.curve, selected.best)


def _store(settings: Settings, label: str, data: PyTree) -> Store | None:
    if settings.checkpoints is None:
        return None
    from qpjax.learning._checkpoints import Checkpoints

    return Checkpoints(settings, label, data)


def _stays_definite(problems: QP, k: int, gamma: float | None) -> bool:
    equalities = 0 if problems.b_eq is None else problems.b_eq.shape[-1]
    return k <= problems.n - equalities and has_definite_hessian(problems, gamma)
