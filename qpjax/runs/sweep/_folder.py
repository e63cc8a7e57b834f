"""A sweep's folder: its list of runs, their failures, and `results.csv`."""

import csv
import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import filelock

from qpjax._atomic import atomic_file
from qpjax.io import as_text
from qpjax.runs.config import FORMAT_VERSION, build, flattened, to_table
from qpjax.runs.run import LOCK, Metrics, RunFolder, read_json, require_empty, write_json
from qpjax.runs.sweep._grid import PlannedRun

_MEASURES = (
    *("dimension", "gap", "worst_gap", "ratio", "violation", "solved_share", "fallback_share"),
    *("seconds_per_instance", "speed_up", "compile_seconds", "fit_seconds", "break_even_solves"),
)
_FACTS = ("n", "train", "test", "redrawn", "origin_gap")


@dataclasses.dataclass(frozen=True)
class SweepFolder:
    path: Path

    @property
    def cache(self) -> Path:
        return self.path / "cache"

    @property
    def results(self) -> Path:
        return self.path / "results.csv"

    @property
    def _record(self) -> Path:
        return self.path / "sweep.json"

    def folder(self, run: PlannedRun) -> RunFolder:
        return RunFolder(self.path / "runs" / run.name)

    def runs(self) -> list[PlannedRun]:
        if not self._record.is_file():
            return []
        return [build(PlannedRun, run) for run in read_json(self._record, "runs")["runs"]]

    def enrol(self, runs: Sequence[PlannedRun]) -> None:
        """Adds `runs` to the list. Earlier runs stay if they have begun, so a grid can grow."""
        if not self._record.is_file():
            # Another shard may be a moment ahead, and what it writes follows its `sweep.json`.
            try:
                require_empty(self.path, "sweep")
            except FileExistsError:
                if not self._record.is_file():
                    raise
        self.path.mkdir(parents=True, exist_ok=True)
        with self._lock():
            for run in runs:
                self.folder(run).require_free_for(run.config)
            names = {run.name for run in runs}
            kept = [r for r in self.runs() if r.name not in names and self.folder(r).config()]
            write_json(self._record, {"runs": to_table([*kept, *runs])})

    def failure(self, run: PlannedRun) -> Path:
        """The file whose first line says why the run failed, if it did."""
        return self.path / "failures" / f"{run.name}.txt"

    def reason(self, run: PlannedRun) -> str:
        try:
            return self.failure(run).read_text(encoding="utf-8").partition("\n")[0]
        except FileNotFoundError:
            return "another sweep in this folder is trying it again"

    def note_failure(self, run: PlannedRun, text: str) -> None:
        with atomic_file(self.failure(run), overwrite=True) as temporary:
            temporary.write_text(text + "\n", encoding="utf-8")

    def write_results(self) -> None:
        with self._lock():  # Or a slow shard could replace a newer table with an older one.
            runs = self.runs()
            keys = [key for key in varying_keys(runs) if key not in _OWN_COLUMN]
            rows = [self._row(run, keys) for run in runs]
            columns = dict.fromkeys(column for row in rows for column in row)
            with (
                atomic_file(self.results, overwrite=True) as temporary,
                temporary.open("w", encoding="utf-8", newline="") as stream,
            ):
                writer = csv.DictWriter(stream, [*columns, "format_version"])
                writer.writeheader()
                writer.writerows({**row, "format_version": FORMAT_VERSION} for row in rows)

    def _row(self, run: PlannedRun, keys: Sequence[str]) -> dict[str, Any]:
        metrics, config = self.folder(run).metrics(), settings(run)
        unfinished = "failed" if self.failure(run).exists() else "pending"
        fair = ("fair_speed_up", "fair_peer") if run.config.evaluation.peers else ()
        row = {
            "run": run.name,
            "case": run.case,
            "status": "finished" if metrics else unfinished,
            "method": metrics.model.method if metrics else run.config.model.method,
            "k": metrics.model.k if metrics else run.config.model.k,
            "seed": run.config.seed,
            **{name: metrics and getattr(metrics.model, name) for name in _MEASURES},
            **{name: metrics and getattr(metrics, name) for name in _FACTS},
            **{f"{name}_seconds": _full_seconds(metrics, name) for name in run.config.solver.full},
            **{key: config.get(key) for key in keys},
            **{name: metrics and getattr(metrics.model, name) for name in fair},
        }
        return {key: as_text(v) if isinstance(v, str) else v for key, v in row.items()}

    def _lock(self) -> filelock.BaseFileLock:
        return filelock.FileLock(self.path / LOCK)


_OWN_COLUMN = ("model.method", "model.k", "seed")


def settings(run: PlannedRun) -> dict[str, Any]:
    return dict(flattened(to_table(run.config)))


def varying_keys(runs: Sequence[PlannedRun]) -> list[str]:
    """The config keys whose value is not the same in all of these runs."""
    tables = list(map(settings, runs))
    keys = dict.fromkeys(key for table in tables for key in table)
    return [key for key in keys if any(table.get(key) != tables[0].get(key) for table in tables)]


def _full_seconds(metrics: Metrics | None, solver: str) -> float | None:
    rows = metrics.full if metrics else ()
    return next((row.seconds_per_instance for row in rows if row.method == solver), None)
