"""What a finished run has found, and how it is printed."""

import dataclasses
import math
from collections.abc import Sequence

from qpjax.learning import percent
from qpjax.runs.config import traits
from qpjax.runs.run._measure import Measurement
from qpjax.runs.run._stopping_early import Stop, as_accurate

# A full solver sets the time to beat only if it solves every instance, to this gap.
_EXACT = 1e-4


@dataclasses.dataclass(frozen=True, kw_only=True)
class GapAtStep:
    step: int
    gap: float


@dataclasses.dataclass(frozen=True, kw_only=True)
class Metrics:
    n: int
    train: int
    test: int
    redrawn: int
    origin_gap: float | None = None
    model: Measurement
    baselines: tuple[Measurement, ...]
    full: tuple[Measurement, ...]
    curve: tuple[GapAtStep, ...]
    peers: tuple[Stop, ...] = ()


def fastest(full: Sequence[Measurement]) -> Measurement:
    exact = [row for row in full if row.solved_share == 1 and abs(row.gap or 0) <= _EXACT]
    return min(exact or full[:1], key=lambda row: row.seconds_per_instance)


def compared(
    row: Measurement, full: Sequence[Measurement], peers: Sequence[Stop] = ()
) -> Measurement:
    """`row` with its speed-ups, and the number of solves that repays fitting and compiling."""
    rival = fastest(full)
    to_beat, name = rival.seconds_per_instance, rival.method
    row = dataclasses.replace(row, speed_up=to_beat / row.seconds_per_instance)
    if peers and row.gap is not None:
        stop = as_accurate(peers, row.gap, row.violation or 0)
        if stop and stop.seconds_per_instance < to_beat:
            to_beat, name = stop.seconds_per_instance, stop.peer
        row = dataclasses.replace(
            row, fair_speed_up=to_beat / row.seconds_per_instance, fair_peer=name
        )
    saving, cost = to_beat - row.seconds_per_instance, (row.fit_seconds or 0) + row.compile_seconds
    solves = math.ceil(cost / saving) if saving > 0 else None
    return dataclasses.replace(row, break_even_solves=solves)


def describe(metrics: Metrics) -> str:
    model, rows = metrics.model, (metrics.model, *metrics.baselines, *metrics.full)
    columns = {
        "method": [row.method if row.k else f"full: {row.method}" for row in rows],
        "k": [cell(row.k, "d") for row in rows],
        **measured_columns(rows),
    }
    if metrics.origin_gap is None:
        del columns["ratio"]
    redrawn = f", after {metrics.redrawn} with no optimum were redrawn" if metrics.redrawn else ""
    notes = [
        f"Measured on {metrics.test} new instances of up to {metrics.n} variables, having trained "
        f"on {metrics.train}{redrawn}.",
        f"Speed-ups are over the full {fastest(metrics.full).method} solver, which does not stop "
        "early at a model's gap."
        + " The last column is over the fastest peer that does."
        * bool(metrics.peers),
        # Of the baselines, only one with exact answers is worth keeping.
        *map(_cost, [model, *(row for row in metrics.baselines if _is_exact(row))]),
    ]
    if model.dimension != model.k:
        notes.append(f"The model uses only {model.dimension} directions: the family has no more.")
    if metrics.origin_gap is not None:
        notes.append(f"Ratios are from an origin whose own gap is {percent(metrics.origin_gap)}.")
    notes += [
        f"{row.method} left {1 - row.solved_share:.1%} unsolved, which its gap does not count."
        for row in rows
        if row.solved_share < 1
    ]
    return "\n".join([aligned(columns), "", *notes])


def measured_columns(rows: Sequence[Measurement]) -> dict[str, list[str]]:
    columns = {
        "gap": [percent(row.gap) for row in rows],
        "ratio": [cell(row.ratio, "z.4f") for row in rows],
        "worst violation": [cell(row.violation, ".1e") for row in rows],
        "fell back": [cell(row.fallback_share, ".1%") for row in rows],
        "time per instance": [duration(row.seconds_per_instance) for row in rows],
        "speed-up": [factor(row.speed_up) for row in rows],
    }
    if any(row.fair_peer for row in rows):
        columns["at equal accuracy"] = [
            f"{factor(row.fair_speed_up)} {row.fair_peer or ''}".strip() for row in rows
        ]
    return columns


def _is_exact(row: Measurement) -> bool:
    return traits(row.method).dimension == "own"


def _cost(row: Measurement) -> str:
    answers, repaid = "'s answers are exact. It" * _is_exact(row), row.break_even_solves
    return (
        f"{row.method}{answers} took {duration(row.fit_seconds or 0)} to fit and "
        f"{duration(row.compile_seconds)} to compile, which "
        + ("never pays off." if repaid is None else f"pays off after {repaid:,} solves.")
    )


def aligned(columns: dict[str, list[str]]) -> str:
    """A table with its first column to the left, and the others to the right."""
    padded: list[list[str]] = []
    for heading, cells in columns.items():
        width = max(map(len, (heading, *cells)))
        padded.append([f"{text:{'>' if padded else '<'}{width}}" for text in (heading, *cells)])
    return "\n".join("  ".join(line) for line in zip(*padded, strict=True))


def cell(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)


def factor(value: float | None) -> str:
    return "-" if value is None else f"{_three_digits(value)}x"


def duration(seconds: float) -> str:
    unit, size = next((u for u in (("s", 1), ("ms", 1e-3)) if seconds >= u[1]), ("us", 1e-6))
    return f"{_three_digits(seconds / size)} {unit}"


def _three_digits(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
