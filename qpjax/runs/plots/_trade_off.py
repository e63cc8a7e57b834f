"""Gap against time: each model, and each peer as it is stopped earlier."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from qpjax.runs.peers import FIRST_ORDER, NAMES
from qpjax.runs.plots._series import Series
from qpjax.runs.plots._style import plain, tag
from qpjax.runs.plots._summary import gap_in_percent
from qpjax.runs.run import Metrics, Stop, fastest

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Colour and dashes. Established solvers are grey, and the untrained methods brown.
_PEERS = {
    "piqp": ("0.25", "-"),
    "daqp": ("0.25", "--"),
    "osqp": ("0.6", "-"),
    "highs": ("0.6", "--"),
    "gradient": ("#A6761D", "--"),
    "admm": ("#A6761D", "-"),
}
# A peer's answers are of no interest beyond this error.
_WORST_DRAWN = 10.0


def mean_gap(metrics: Metrics) -> float | None:
    return None if metrics.model.gap is None else float(gap_in_percent(metrics.model.gap))


def microseconds(metrics: Metrics) -> float:
    return 1e6 * metrics.model.seconds_per_instance


def with_most_peers(lines: Sequence[Series]) -> Metrics:
    """The run whose solvers stand for those of a whole panel."""
    return max((run for series in lines for run in series.runs), key=lambda run: len(run.peers))


def ring(panel: "Axes", x: float, y: float) -> None:
    """Falling back makes a poor subspace look exact, so a figure must say where it happened."""
    panel.plot(x, y, "o", ms=14, mfc="none", mec="0.3", label="some fell back to the full solver")


def gap_vs_time(panel: "Axes", lines: Sequence[Series]) -> None:
    _draw_peers(panel, with_most_peers(lines))
    for series in lines:
        gaps, times = series.by_place(mean_gap), series.by_place(microseconds)
        shares = series.by_place(lambda metrics: metrics.model.fallback_share)
        points = {at: (float(np.mean(times[at])), float(np.mean(gaps[at]))) for at in sorted(gaps)}
        if points:
            line = np.array(list(points.values())).T
            panel.plot(*line, label=plain(series.label), **series.style.keywords())
        for place, point in points.items():
            if series.has_k and place:
                tag(panel, f"{place:g}", point, series.style)
            if any(shares[place]):
                ring(panel, *point)
    panel.margins(0.1)
    panel.set(xscale="log", yscale="log", ylabel="mean gap (%)")
    panel.set_xlabel("µs per instance (labels give k or tol)")


def _draw_peers(panel: "Axes", metrics: Metrics) -> None:
    for peer, (colour, dashes) in _PEERS.items():
        if stops := _unbeaten(stop for stop in metrics.peers if stop.peer == peer):
            times = [1e6 * stop.seconds_per_instance for stop in stops]
            errors = gap_in_percent([stop.error for stop in stops])
            label = "untrained " * (peer in FIRST_ORDER) + NAMES[peer]
            panel.plot(times, errors, marker=".", lw=1, c=colour, ls=dashes, label=label)
    if not metrics.peers:
        time = 1e6 * fastest(metrics.full).seconds_per_instance
        panel.axvline(time, color="0.45", linewidth=0.8, label="the fastest full solver")


def _unbeaten(stops: Iterable[Stop]) -> list[Stop]:
    """From the fastest, those that are more accurate than every faster one."""
    kept: list[Stop] = []
    for stop in sorted(stops, key=lambda stop: stop.seconds_per_instance):
        if stop.error < (kept[-1].error if kept else _WORST_DRAWN):
            kept.append(stop)
    return kept
