"""From a sweep's config to the configs of its runs."""

import dataclasses
import hashlib
import itertools
import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, Literal

from qpjax._atomic import PathLike
from qpjax.learning import METHODS
from qpjax.runs.config import (
    Config,
    Count,
    Options,
    Table,
    build,
    empty_table,
    flattened,
    merged,
    nested,
    parse_override,
    read_table,
    section,
    suggestion,
    to_table,
    traits,
)

_MAX_RUNS = 10_000
_MAX_NAME = 100


@section
class Cluster:
    executor: Literal["slurm", "local"] = "slurm"
    jobs: Count = 1
    options: Options = empty_table()


@section
class SweepKeys:
    """What a sweep's config has besides the keys of a run."""

    grid: Options = empty_table()
    cases: Mapping[str, Options] = empty_table()
    series: Mapping[str, Options] = empty_table()
    only: tuple[str, ...] = ()
    cluster: Cluster | None = None


SWEEP_KEYS = frozenset(field.name for field in dataclasses.fields(SweepKeys))


@section
class PlannedRun:
    name: str
    case: str
    config: Config


@section
class Grid:
    runs: tuple[PlannedRun, ...]
    cluster: Cluster | None


def load_grid(source: PathLike, overrides: Sequence[str] = ()) -> Grid:
    base = read_table(source, overrides)
    keys = {name: base.pop(name) for name in SWEEP_KEYS & base.keys()}
    known = SWEEP_KEYS | {field.name for field in dataclasses.fields(Config)}
    for key in base.keys() - known:
        if (hint := suggestion(key, known)).removesuffix("?").split()[-1] in SWEEP_KEYS:
            raise ValueError(f"unknown config key {key}{hint}")
    sweep = build(SweepKeys, keys)
    _require_known("only", sweep.only, [*sweep.cases, *sweep.series], "case or series")
    forced = merged(*map(parse_override, overrides))
    runs: dict[str, PlannedRun] = {}
    for case, own in _chosen(sweep.cases, sweep.only).items():
        for name, series in _chosen(sweep.series, sweep.only).items():
            if _is_for(case, sweep.cases, f"series.{name}", series) and _is_for(
                name, sweep.series, f"cases.{case}", own
            ):
                layers = [{**base, "grid": to_table(sweep.grid)}, to_table(series), to_table(own)]
                for run in _expand(case, name, [*layers, forced], room=_MAX_RUNS - len(runs)):
                    runs.setdefault(repr((case, run.config)), run)
    if not runs:
        raise ValueError(
            "only leaves no run: the series and the cases that it names are not for each other"
        )
    return Grid(runs=tuple(runs.values()), cluster=sweep.cluster)


def _chosen(named: Mapping[str, Options], only: Sequence[str]) -> Mapping[str, Options]:
    """All, unless `only` names some of them."""
    return {name: keys for name, keys in named.items() if name in only} or named or {"": {}}


def _is_for(name: str, known: Collection[str], key: str, keys: Options) -> bool:
    """Whether a series is for this case, or a case for this series."""
    if "series" in keys:
        raise ValueError(f"{key}.series must be at the top level, with `only` to name its cases")
    only = build(SweepKeys, {"only": keys.get("only", ())}).only if known else ()
    _require_known(f"{key}.only", only, known, "case" if key.startswith("series") else "series")
    return not only or name in only


def _require_known(key: str, names: Sequence[str], known: Collection[str], kind: str) -> None:
    for name in names:
        if name not in known:
            raise ValueError(f"{key} names {name!r}, which is no {kind}{suggestion(name, known)}")


def _expand(case: str, series: str, layers: Sequence[Table], *, room: int) -> Iterator[PlannedRun]:
    """A later layer wins, whether it gives a key one value or an axis of them."""
    fixed: Table = {"evaluation": {"baselines": []}}
    axes: dict[str, Any] = {}
    for layer in layers:
        values = {k: v for k, v in layer.items() if k not in SWEEP_KEYS}
        fixed = merged(fixed, values)
        axes = {key: axis for key, axis in axes.items() if key not in dict(flattened(values))}
        axes |= _axes(layer.get("grid", {}))
    if math.prod(map(len, axes.values())) > room:
        raise ValueError(f"the grid has more than {_MAX_RUNS:,} runs, which is the limit")
    keys = sorted(axes, key=_pace)
    for point in itertools.product(*(axes[key] for key in keys)):
        settings = dict(zip(keys, point, strict=True))
        table = merged(fixed, *itertools.starmap(nested, settings.items()))
        method = dict(flattened(table)).get("model.method")
        if method in tuple(METHODS) and traits(method).dimension == "own":
            # It chooses its own k, and is not trained as the others are.
            settings.pop("model.k", None)
            count = dict(flattened(table)).get("training.instances")
            training = {} if count is None else {"instances": count}
            table = {**table, "model": {"method": method}, "training": training}
        config = build(Config, table)
        if config.evaluation.baselines:
            raise ValueError("in a sweep, put baselines in grid.model.method, not in evaluation")
        if traits(config.model.method).dimension == "ignored":
            settings.pop("model.k", None)
            mean = dataclasses.replace(config.model, k=1, target_gap=None)
            config = dataclasses.replace(config, model=mean)
        yield PlannedRun(name=_name(case, series, settings), case=case, config=config)


def _pace(key: str) -> int:
    """The data changes slowest and the evaluation fastest, so neighbours share data and models."""
    return key.startswith("evaluation.") - key.startswith(("data.", "precision"))


def _axes(grid: Any) -> dict[str, list[Any]]:
    if not isinstance(grid, Mapping):
        raise ValueError(f"grid must be a table, not {grid!r}")
    axes = dict(flattened(grid))
    for key, values in axes.items():
        if not (isinstance(values, list) and values):
            raise ValueError(f"grid.{key} must be a list of values, such as [1, 2], not {values!r}")
    return axes


def _name(case: str, series: str, settings: Mapping[str, Any]) -> str:
    """Readable, and safe on any file system. A digest tells apart names that had to be changed."""
    parts = [*filter(None, (case, series)), *(f"{key}={settings[key]}" for key in sorted(settings))]
    name = ",".join(parts) or "run"
    safe = re.sub(r"[^A-Za-z0-9_.,=-]+|^\.|\.$", "_", name)[:_MAX_NAME]
    return name if safe == name else f"{safe}-{hashlib.sha256(name.encode()).hexdigest()[:6]}"
