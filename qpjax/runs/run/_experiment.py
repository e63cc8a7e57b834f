"""One run: fit a model, measure it beside its baselines and the full solvers, and save it all."""

import contextlib
import dataclasses
import functools
import importlib.util
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from qpjax.learning import METHODS, Model, has_one_shape
from qpjax.runs.config import Config, Evaluation, build_optimizer, method_maker, named_loss, traits
from qpjax.runs.data import Dataset, check_source, load_dataset, prepare, size
from qpjax.runs.run._fitting import fit_baseline, fit_model
from qpjax.runs.run._folder import RunFolder
from qpjax.runs.run._hosts import is_first, on_first
from qpjax.runs.run._measure import Measurement, measure, origin_gap
from qpjax.runs.run._metrics import GapAtStep, Metrics, compared, fastest
from qpjax.runs.run._stopping_early import Stop, stop_early

# The dimension of a baseline's subspace, beside an exact model.
_BASELINE_K = 10
Drawer: TypeAlias = Callable[[Metrics, Path], object]


class Yardsticks(NamedTuple):
    dataset: Dataset
    full: tuple[Measurement, ...]
    peers: tuple[Stop, ...]


class SharedWork:
    """Keeps the last dataset, its solvers' times and the last model, for the next run to use."""

    def __init__(self, cache: Path | None = None) -> None:
        self._cache = cache
        self._data_key: object = None
        self._model_key: object = None

    def yardsticks(self, config: Config) -> Yardsticks:
        solvers, repeats = config.solver.full, config.evaluation.repeats
        key = (config.data, config.precision, solvers, repeats, config.evaluation.peers)
        if key != self._data_key:
            dataset = load_dataset(config.data, solvers[0], cache=self._cache)
            full = [measure(s, prepare(s, dataset.test), dataset, repeats) for s in solvers]
            full = [dataclasses.replace(row, fallback_share=None) for row in full]
            peers = stop_early(config.evaluation.peers, dataset, fastest(full).seconds_per_instance)
            self._data_key, self._yardsticks = key, Yardsticks(dataset, tuple(full), peers)
        return self._yardsticks

    def model(self, config: Config, fit: Callable[[], Model]) -> Model:
        if (key := dataclasses.replace(config, evaluation=Evaluation())) != self._model_key:
            self._model_key, self._model = key, fit()
        return self._model


def check_config(config: Config) -> None:
    """Finds the mistakes that the types of the keys do not show, before any work is done."""
    check_source(config.data)
    build_optimizer(config)
    named_loss(config.training.loss)
    method_maker(config.model.method, config.model.options)
    if "osqp" in config.evaluation.peers and not importlib.util.find_spec("osqp"):
        raise ValueError("evaluation.peers has 'osqp', which is not installed: pip install osqp")


def run_experiment(
    config: Config,
    folder: RunFolder,
    *,
    sweep: SharedWork | None = None,
    draw: Drawer | None = None,
) -> Metrics | None:
    """Runs, resumes or recalls `config`. Of several processes, only the first gets the metrics."""
    with contextlib.ExitStack() as stack:

        def enter() -> bool:
            folder.require_free_for(config)
            if folder.metrics() is None:
                check_config(config)
                stack.enter_context(folder.locked())
                folder.require_free_for(config)  # Another run may have come and gone meanwhile.
            return folder.metrics() is not None

        if not on_first(enter):
            with _precision(config.precision):
                _work(config, folder, sweep, draw)
        elif is_first():
            print(f"{folder.path} has finished already. These are its results.", file=sys.stderr)
    return folder.metrics() if is_first() else None


def _work(config: Config, folder: RunFolder, sweep: SharedWork | None, draw: Drawer | None) -> None:
    shared = sweep or SharedWork()
    dataset, full, peers = shared.yardsticks(config)
    dataset = dataset.with_first(config.training.instances)
    baselines = _suitable_baselines(config, dataset)
    on_first(lambda: folder.begin(config, dataset))
    progress = sweep is None and is_first()

    def say(doing: str) -> None:
        if progress:
            print(doing, file=sys.stderr)

    try:
        say("Fitting the model")
        fit = functools.partial(fit_model, config, dataset, folder.checkpoints, progress=progress)
        model = shared.model(config, fit)
        name, asked = config.model.method or "", config.model.k
        models = {model.method if name in ("", *METHODS) else name: model}
        k = min(_BASELINE_K, model.n or 1) if traits(name).dimension == "own" else model.k
        for name in (name for name in baselines if name not in models):
            say(f"Fitting {name}, to compare")
            dimension = asked if isinstance(asked, int) else k
            models[name] = fit_baseline(config, dataset, name, dimension, progress=progress)
        say(f"Compiling and timing {', '.join(models)}")
        rows = [compared(_measured(*m, config, dataset), full, peers) for m in models.items()]
    except Exception:
        if is_first():
            folder.release_if_empty()
        raise
    if not is_first():
        return
    test = dataset.test
    metrics = Metrics(
        n=max(qp.n for qp in test) if isinstance(test, list) else test.n,
        train=size(dataset.train),
        test=size(test),
        redrawn=dataset.redrawn,
        origin_gap=origin_gap(dataset),
        model=rows[0],
        baselines=tuple(rows[1:]),
        full=full,
        peers=peers,
        curve=tuple(
            GapAtStep(step=s, gap=gap) for s, gap, _ in model.report.curve if np.isfinite(gap)
        ),
    )
    dataclasses.replace(model, variable_names=dataset.variable_names).save(folder.model)
    if draw is not None:
        draw(metrics, folder.path)
    folder.finish(metrics)


def _suitable_baselines(config: Config, dataset: Dataset) -> tuple[str, ...]:
    baselines, method = config.evaluation.baselines, config.model.method
    if has_one_shape(dataset.train):
        return baselines
    if method in (None, *METHODS) and not traits(method).mixed_sizes:
        raise ValueError("the family's instances differ in shape, which needs model.method = 'gnn'")
    if unsuited := [name for name in baselines if name != method]:
        print(f"Leaving out {', '.join(unsuited)}: the instances differ in shape", file=sys.stderr)
    return ()


def _measured(method: str, model: Model, config: Config, dataset: Dataset) -> Measurement:
    settings = config.evaluation

    def solve() -> Any:
        return model.solve(dataset.test, tol=settings.tol, certify=settings.certify)

    row = measure(method, solve, dataset, settings.repeats)
    asked = config.model.k
    k = asked if isinstance(asked, int) and traits(method).dimension == "given" else model.k
    return dataclasses.replace(row, k=k, dimension=model.k, fit_seconds=model.report.seconds)


@contextlib.contextmanager
def _precision(name: str) -> Iterator[None]:
    # Not `jax.enable_x64`, which the threads that read checkpoints would not see.
    before = jax.config.read("jax_enable_x64")
    jax.config.update("jax_enable_x64", before if name == "auto" else name == "float64")
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", before)
