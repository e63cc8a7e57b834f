"""From a config to the arguments of `fit`."""

from pathlib import Path
from typing import Any

from flax import nnx

from qpjax.learning import Model, fit
from qpjax.runs.config import Config, ModelKeys, build_optimizer, method_maker, named_loss, traits
from qpjax.runs.data import Dataset

_NOT_FOR_FIT = ("method", "options", "instances")


def fit_model(config: Config, dataset: Dataset, checkpoints: Path, *, progress: bool) -> Model:
    options = _common_options(config, dataset, config.model)
    own = vars(config.model) | vars(config.training) | {"loss": named_loss(config.training.loss)}
    options |= {k: v for k, v in own.items() if k not in _NOT_FOR_FIT and v is not None}
    if optimizer := build_optimizer(config):
        options |= {"optimizer": optimizer, "learning_rate": None}
    if config.training.gamma:  # Those at hand minimise the problem without its Tikhonov term.
        options["solutions"] = None
    return fit(**options, checkpoints=checkpoints, progress=progress)


def fit_baseline(config: Config, dataset: Dataset, method: str, k: int, *, progress: bool) -> Model:
    keys = ModelKeys(method=method, k=None if traits(method).dimension == "own" else k)
    return fit(**_common_options(config, dataset, keys), progress=progress)


def _common_options(config: Config, dataset: Dataset, keys: ModelKeys) -> dict[str, Any]:
    train, seed = dataset.train, config.seed
    known = {"train": train, "n": train[0].n, "k": keys.k, "hidden": keys.hidden, "seed": seed}
    method = method_maker(keys.method, keys.options)(known | {"rngs": nnx.Rngs(seed)})
    options = {"train": train, "k": keys.k, "method": method, "seed": seed}
    options |= {"solutions": list(dataset.train_x), "names": dataset.train_names}
    if traits(keys.method).dimension == "own":  # The rest may be meant for the run's other models.
        return options
    solver, holdout = config.solver.projected, config.training.holdout
    return options | {"origin": dataset.origin, "solver": solver, "holdout": holdout}
