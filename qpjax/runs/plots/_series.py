"""Finished runs, arranged for drawing: a panel for each family, and a line for each method."""

import collections
import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from qpjax.runs.config import traits
from qpjax.runs.plots._style import Look, looks_of
from qpjax.runs.run import Metrics, RunFolder
from qpjax.runs.sweep import PlannedRun, SweepFolder, settings, varying_keys


class Finished(NamedTuple):
    run: PlannedRun
    metrics: Metrics


@dataclasses.dataclass(frozen=True)
class Series:
    """Runs that differ only in their seeds, and in the one key that the line runs along."""

    label: str
    method: str
    style: Look
    runs: list[Metrics]
    places: list[float]  # Each run's value of that key.

    @property
    def has_k(self) -> bool:
        return traits(self.method).dimension != "ignored"

    def by_place(self, value: Callable[[Metrics], float | None]) -> dict[float, list[float]]:
        samples = collections.defaultdict(list)
        for place, metrics in zip(self.places, self.runs, strict=True):
            if (sample := value(metrics)) is not None:
                samples[place].append(sample)
        return dict(samples)


# The key that a run's line runs along, and the run's value of it.
Along = Callable[[Finished], tuple[str, float]]


def along_k(one: Finished) -> tuple[str, float]:
    return "model.k", one.metrics.model.k or 0


def along_accuracy(one: Finished) -> tuple[str, float]:
    """An exact model has no k to trade for time, but it has `tol`."""
    if one.metrics.model.method in ("face", "solver"):
        return "evaluation.tol", one.run.config.evaluation.tol or 0
    return along_k(one)


def along_instances(one: Finished) -> tuple[str, float]:
    return "training.instances", one.metrics.train


def arranged(finished: Sequence[Finished], along: Along) -> dict[str, list[Series]]:
    """The lines of each panel, by its title."""
    grouped: dict[str, dict[tuple[str, str], list[Finished]]] = collections.defaultdict(dict)
    for case in dict.fromkeys(run.case for run, _ in finished):
        members = [one for one in finished if one.run.case == case]
        of_data = [key for key in _varying(members) if key.startswith("data.")]
        # Methods are trained in their own ways, but a difference in how they solve must show.
        of_solving = [k for k in _varying(members) if k in ("evaluation.tol", "evaluation.certify")]
        for method in dict.fromkeys(one.metrics.model.method for one in members):
            alike = [one for one in members if one.metrics.model.method == method]
            keys = dict.fromkeys([*_varying(alike), *of_solving])
            of_model = [key for key in keys if key not in (*of_data, along(alike[0])[0])]
            for one in alike:
                title, label = _caption(case, one.run, of_data), _caption(method, one.run, of_model)
                grouped[title].setdefault((label, method), []).append(one)
    styles = looks_of([key for panel in grouped.values() for key in panel])

    def series(label: str, method: str, runs: list[Finished]) -> Series:
        places = [float(along(one)[1]) for one in runs]
        return Series(label, method, styles[label], [one.metrics for one in runs], places)

    return {
        title: [series(*key, runs) for key, runs in panel.items()]
        for title, panel in grouped.items()
    }


def load_finished(path: Path) -> list[Finished]:
    if not path.is_dir():
        raise FileNotFoundError(f"{path} is not a folder")
    sweep, single = SweepFolder(path), RunFolder(path)
    finished = [Finished(run, m) for run in sweep.runs() if (m := sweep.folder(run).metrics())]
    if (config := single.config()) and (metrics := single.metrics()):
        run = PlannedRun(name=path.name, case="", config=config)
        others = [dataclasses.replace(metrics, model=row, curve=()) for row in metrics.baselines]
        finished = [Finished(run, each) for each in (metrics, *others)]
    if not finished:
        raise ValueError(f"{path} holds no finished run: name the --out of a sweep or a run")
    return finished


def _varying(members: Sequence[Finished]) -> list[str]:
    keys = varying_keys([one.run for one in members])
    return [key for key in keys if key != "model.method" and not key.endswith("seed")]


def _caption(start: str, run: PlannedRun, keys: Sequence[str]) -> str:
    values = settings(run)
    short = [key.removeprefix("data.").removeprefix("options.") for key in keys]
    parts = [
        f"{name} = {values[key]}" for name, key in zip(short, keys, strict=True) if key in values
    ]
    return ", ".join(filter(None, [start, *parts]))
