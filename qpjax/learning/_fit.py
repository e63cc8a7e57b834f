"""`fit`: from past instances to a model."""

import dataclasses
import os
import time
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import optax
from flax import nnx

from qpjax._atomic import expanded
from qpjax.learning._advice import with_advice
from qpjax.learning._choosing_k import smallest_sufficient
from qpjax.learning._learner import assess, learn, reporting
from qpjax.learning.data import Instances, guarantee, has_one_shape, with_solutions
from qpjax.learning.methods import Method, Task, UserModule, method_for
from qpjax.learning.model import Model
from qpjax.learning.settings import LossFunction, Settings, require_integer
from qpjax.learning.training import Checkpoints, inputs_of
from qpjax.problem import QP, has_definite_hessian, unwrapped
from qpjax.projection import NOT_UNIQUE
from qpjax.solvers import Solver

# With more instances than this, a tenth is held out by default, for the guarantee.
_SMALL_SET = 200
_TARGET_GAP = 0.01
_HOLDOUT_LIMITS = (30, 300)


def fit(
    train: QP | Sequence[QP],
    k: int | Literal["auto"] | None = None,
    *,
    target_gap: float | None = None,
    method: str | nnx.Module | None = None,
    solutions: Any = None,
    origin: Any = None,
    within_span: bool = True,
    literal: bool = False,
    loss: str | LossFunction = "objective",
    gamma: float | None = None,
    steps: int | None = None,
    batch_size: int | None = None,
    learning_rate: float | None = None,
    optimizer: optax.GradientTransformation | None = None,
    hidden: Sequence[int] | None = None,
    solver: Solver = "auto",
    holdout: int | None = None,
    drop_infeasible: bool = False,
    seed: int = 0,
    names: Sequence[str] | None = None,
    checkpoints: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Model:
    """Learns to solve instances like `train`: exactly, or nearly in a subspace of dimension k.

    With no k, the model gives verified optima. The fit times several forms on a validation split,
    and keeps the fastest. Shared matrices may get a dictionary of faces. Otherwise each instance's
    own sparse matrix is factorised, for an interior point method, an active set or block pivots,
    and the fit learns where to start and which limits to leave out. Such a fit takes only
    `solutions`, `drop_infeasible`, `seed`, `names` and `progress`. It uses one device and writes no
    checkpoints. It learns from at most 4,096 instances, or fewer if they are very large or a full
    solver would need over 40 s, and then checks any whose solutions were not given. It keeps up to
    1,024 of their faces as proposals.

    With a k, training minimises the mean relative gap, in which `|f*|` is raised to a thousandth of
    its median if it is less. A fifth of the instances, and at most 256, validate at up to 21
    points, the start included. The best point is kept, and with 500 instances or fewer, training is
    repeated on them all for at most that many steps. If the validation gap is over 5% and over
    `target_gap`, the report and standard error say what to try. A baseline is judged on its
    held-out instances. A later fit of the same shapes reuses the compiled training step, if it has
    a bundled loss and the same optimiser object.

    | defaults | `steps` | `batch_size` | `learning_rate` | weight decay | `hidden` |
    |---|---|---|---|---|---|
    | "shared" | 1,000 | 32 | 0.01 | 0 | |
    | "mlp" | 10,000 | 64 | 0.01 | 0.1 | 256, 256 |
    | "descent" | 200 | 16 | 0.02 | 0.01 | 128, 128 |
    | "gnn" | 1,500 | 8 | 0.005 | 0 | six rounds of 16 |
    | your own module | 2,000 | 32 | 0.01 | 0 | |

    Above 8,192 variables, the default is a fifth of the steps, in batches of 8.

    - If "shared" validates over 50% worse than its best, it returns to the best point, and goes on
      with steps a quarter as long.
    - With the default loss, and where only vectors vary, three quarters of a network's batch are
      mixtures of two instances, which stop it memorising. "gnn" and mixed sizes are not mixed.
    - With bounds and no equalities, a bundled network's first column is clipped to the bounds, and
      its other columns are zero on the clipped variables.
    - In the inputs of "mlp" and "descent", a limit of 1,000 or more that is 100 times its entry's
      next smaller one counts as none.

    >>> problems = qpjax.families.control(40, horizon=4)
    >>> model = qpjax.fit(problems[:30], k=8, method="pca")
    >>> bool(model.solve(problems[30:]).solved.all())
    True

    Args:
        train: A batch, or a list of instances. Only "gnn" and your own module take mixed sizes.
        k: The dimension of the subspace, or "auto" for the smallest that meets `target_gap`.
        target_gap: The mean relative gap that k="auto" aims at on validation. The default is 0.01.
        method: "shared", the default with a k, learns one P. "mlp" and "gnn" learn a network from
            the instance to P, and "descent" adds k − 1 first-order steps to one. The
            baselines are "pca", "mean" (which ignores k), "gaussian" and "columns". "face" takes
            no k, and is exact, with a dictionary wherever the family has one, even if it is slower.
            Your own `nnx.Module`, from one instance to P, is trained as a copy. It sets k itself.
        solutions: The minimisers if they are known, as an array, a list or a `Solution`.
        origin: A point that is feasible for every instance. By default one is found. "gnn" takes
            none: it starts at the point of each box that is nearest zero, moved onto the
            equalities.
        within_span: Keeps P in the first 200 principal directions of the training solutions, or 2k
            if that is more. False is the paper's plain recipe, which for "shared" with the default
            loss needs no solutions.
        literal: For "mlp", the paper's form: from every entry of the instance to every entry of P.
        loss: The projected objective, or "matching", the distance to the solution. Your own is a
            function `loss(solution, qp, x_star)` of one instance, in JAX.
        gamma: Trains on instances with the Tikhonov term `gamma ‖x‖² / 2`.
        steps, batch_size, learning_rate, hidden: See the table. The rate is the schedule's peak.
        optimizer: Replaces the default, AdamW with warm-up and cosine decay.
        solver: For the reduced problems.
        holdout: How many instances to keep out of the fit, for the report's guarantee, which needs
            29 or more. The default is none up to 200 instances, and then a tenth, from 30 to 300.
            It is always none for a method that needs no solutions.
        drop_infeasible: Leaves out infeasible instances, which the report counts. Their given
            solutions may be NaN.
        seed: For the splits, the batches and the initial weights.
        names: One for each instance, for messages.
        checkpoints: A folder. A fit that is started again carries on from it, on any machine,
            unless its data, options, loss or module have changed, which is an error. It holds
            `start.npz`, with the origin and the directions that the parameters act through, and for
            each phase Orbax's latest step and `PHASE.json` (version 2), which identifies the fit.
            Version 1 lacks the directions. If its parameters do not give their recorded losses on
            this machine, that phase is trained again, with a warning.
        progress: Whether to show a bar, and that warning, on standard error.

    Raises:
        ValueError: For a bad option, or for instances that are infeasible, unbounded, not convex or
            not finite. The message names them.
    """
    began, train = time.perf_counter(), unwrapped(train)
    name, learner = method_for(method, has_k=k is not None, one_shape=has_one_shape(train))
    settings = Settings(
        method=name,
        defaults=learner.defaults,
        origin=origin,
        within_span=within_span,
        literal=literal,
        loss=loss,
        gamma=gamma,
        steps=steps,
        batch_size=batch_size,
        learning_rate=learning_rate,
        optimizer=optimizer,
        hidden=None if hidden is None else tuple(hidden),
        solver=solver,
        holdout=holdout,
        drop_infeasible=drop_infeasible,
        seed=seed,
        progress=progress,
    )
    automatic = isinstance(k, str) and k == "auto"
    if target_gap is not None and not (automatic and 0 < target_gap < np.inf):
        raise ValueError("target_gap must be positive, and goes with k='auto'")
    if literal and not learner.has_literal_form:
        raise ValueError(f"literal is an option of method='mlp', not of {name!r}")

    given = Instances.of(train, names, padded=learner.mixed_sizes, dense=learner.dimension != "own")
    dimension, count = _checked_k(k, learner, given), len(given.names)
    if (holdout or 0) >= count:
        raise ValueError(f"holdout = {holdout} leaves none of the {count} instances to fit on")
    if loss == "matching" and not all(
        has_definite_hessian(g.problems, gamma) for g in given.groups
    ):
        raise ValueError(NOT_UNIQUE)
    uses_solutions, is_subspace = learner.needs_solutions(settings), learner.dimension != "own"
    needed = uses_solutions or automatic or (drop_infeasible and is_subspace)
    instances = with_solutions(
        given, solutions, gamma=gamma, needed=needed, drop_infeasible=drop_infeasible
    )

    held, kept = _split(instances.places, holdout if is_subspace else 0, uses_solutions, seed)
    task = Task(instances.subset(kept), settings.suited_to(min(given.sizes)), uses_solutions)
    aim, store = target_gap or _TARGET_GAP, None
    if checkpoints is not None and learner.defaults is not None:
        inputs = inputs_of(task.instances, task.settings, method, k=dimension, target_gap=aim)
        store = Checkpoints(expanded(checkpoints), inputs)
        task = dataclasses.replace(task, keep=store.keep)
    if automatic:
        model = smallest_sufficient(learner, task, aim, store)
    else:
        model = learn(learner, task, dimension, store)
    gaps = None
    if len(held):
        gaps, fell_back = assess(model, instances.subset(held), gamma)
        model = reporting(model, guarantee=guarantee(gaps), fallback_share=float(fell_back.mean()))
    if is_subspace:
        model = with_advice(model, gaps, settings, target_gap)
    dropped = model.report.dropped + count - len(instances.places)
    return reporting(model, instances=count, dropped=dropped, seconds=time.perf_counter() - began)


def _checked_k(k: Any, method: Method, instances: Instances) -> int:
    """Zero where it is still to be chosen."""
    if isinstance(method, UserModule):
        own = method.columns(instances.groups[0].problems)
        if k is not None and k != own:
            raise ValueError(f"k = {k!r}, but the module returns a P of {own} columns")
        k = own
    if k is None or (isinstance(k, str) and k == "auto"):
        return 0
    require_integer("k", k, 1)
    if k > min(instances.sizes):
        raise ValueError(
            f"k = {k} is larger than n = {min(instances.sizes)}, the number of variables"
        )
    return int(k)


def _split(
    places: np.ndarray, holdout: int | None, has_optima: bool, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The instances to hold out, and the rest."""
    if holdout is None:
        wanted = has_optima and len(places) > _SMALL_SET
        holdout = int(np.clip(len(places) // 10, *_HOLDOUT_LIMITS)) if wanted else 0
    order = np.sort(places)[np.random.default_rng([seed, 1]).permutation(len(places))]
    held, kept = np.split(order, [min(holdout, len(places) - 1)])
    return held, kept
