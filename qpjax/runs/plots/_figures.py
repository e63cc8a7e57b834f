"""The figures of a sweep. A line is the mean over seeds, and its band is their range."""

import collections
import dataclasses
import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from qpjax.runs.config import Config
from qpjax.runs.plots._series import (
    Series,
    along_accuracy,
    along_instances,
    along_k,
    arranged,
    load_finished,
)
from qpjax.runs.plots._style import (
    band,
    decimal_ticks,
    panels,
    plain,
    save,
    separate_tags,
    shared_legend,
    tag,
)
from qpjax.runs.plots._summary import gap_in_percent, label_learning_curve
from qpjax.runs.plots._trade_off import gap_vs_time, mean_gap, microseconds, ring, with_most_peers
from qpjax.runs.run import Metrics, as_accurate, fastest

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FULL_DASHES = {"qpjax": "-", "highs": "--", "highs_warm": ":", "piqp": "-."}
_MOST_TICKS = 8


def draw_folder(path: Path) -> list[Path]:
    finished = load_finished(path)
    on_fewer = [one for one in finished if one.run.config.training.instances]
    usual = [one for one in finished if not one.run.config.training.instances] or finished
    figures = {"gap_vs_k": _gap_vs_k, "time_vs_k": _time_vs_k, "gap_vs_speed_up": _gap_vs_speed_up}
    if any(metrics.model.ratio is not None for _, metrics in usual):
        figures["ratio_vs_k"] = _ratio_vs_k
    if any(len(metrics.curve) > 1 for _, metrics in usual):
        figures["learning_curves"] = _learning_curves
    written, by_k = [], arranged(usual, along_k)
    for name, draw in figures.items():
        written += _drawn(path / name, by_k, draw)
    written += _drawn(path / "gap_vs_time", arranged(usual, along_accuracy), gap_vs_time)
    if on_fewer:
        fuller = [_on_all_instances(run.config) for run, _ in on_fewer]
        on_all = [one for one in finished if one.run.config in fuller]
        titled = arranged(on_fewer + on_all, along_instances)
        written += _drawn(path / "training_size", titled, _gap_vs_instances, _time_vs_instances)
    return written


def _on_all_instances(config: Config) -> Config:
    training = dataclasses.replace(config.training, instances=None)
    return dataclasses.replace(config, training=training)


def _drawn(
    stem: Path, titled: Mapping[str, list[Series]], *draws: Callable[["Axes", list[Series]], None]
) -> list[Path]:
    """With several `draws`, each has a row of panels."""
    figure, axes = panels(len(titled) * len(draws), columns=len(titled) if draws[1:] else 4)
    contents = itertools.product(draws, titled.items())
    for panel, (draw, (title, lines)) in zip(axes, contents, strict=True):
        panel.set_title(plain(title))
        draw(panel, lines)
    decimal_ticks(figure)
    shared_legend(figure)
    separate_tags(figure)
    return save(figure, stem)


def _gap_vs_k(panel: "Axes", lines: Sequence[Series]) -> None:
    _against_k(panel, lines, mean_gap)
    panel.set(ylabel="mean gap (%)", yscale="log")


def _ratio_vs_k(panel: "Axes", lines: Sequence[Series]) -> None:
    _against_k(panel, lines, lambda metrics: metrics.model.ratio)
    panel.set(ylabel="objective ratio")
    panel.ticklabel_format(axis="y", useOffset=False)


def _time_vs_k(panel: "Axes", lines: Sequence[Series]) -> None:
    _against_k(panel, lines, lambda metrics: 1e3 * metrics.model.seconds_per_instance)
    full = [row for series in lines for metrics in series.runs for row in metrics.full]
    for name, dashes in _FULL_DASHES.items():
        if times := [1e3 * row.seconds_per_instance for row in full if row.method == name]:
            panel.axhline(float(np.median(times)), color="0.45", ls=dashes, label=f"full: {name}")
    panel.set(ylabel="time per instance (ms)", yscale="log")


def _against_k(
    panel: "Axes", lines: Sequence[Series], value: Callable[[Metrics], float | None]
) -> None:
    ks = sorted({k for series in lines if series.has_k for k in series.by_place(value)})
    for series in lines:
        samples = series.by_place(value)
        if not series.has_k and ks and samples:  # Its line spans the others'.
            samples = dict.fromkeys((ks[0], ks[-1]), next(iter(samples.values())))
        if samples:
            band(panel, samples, series.label, series.style)
    if 0 < len(ks) <= _MOST_TICKS:
        panel.set_xticks(ks)
    panel.set_xlabel("dimension k")
    _ring_fallbacks(panel, lines, value)


def _gap_vs_instances(panel: "Axes", lines: Sequence[Series]) -> None:
    _against_instances(panel, lines, mean_gap)
    panel.set(ylabel="mean gap (%)")


def _time_vs_instances(panel: "Axes", lines: Sequence[Series]) -> None:
    _against_instances(panel, lines, microseconds)
    first = with_most_peers(lines)
    rivals = fastest(first.full), as_accurate(first.peers, 0)
    best = min(row.seconds_per_instance for row in rivals if row)
    panel.axhline(1e6 * best, color="0.45", label="the fastest exact peer")
    panel.set(ylabel="time per instance (µs)")


def _against_instances(
    panel: "Axes", lines: Sequence[Series], value: Callable[[Metrics], float | None]
) -> None:
    for series in lines:
        if samples := series.by_place(value):
            band(panel, samples, series.label, series.style)
    _ring_fallbacks(panel, lines, value)
    panel.set(xlabel="training instances", xscale="log", yscale="log")


def _ring_fallbacks(
    panel: "Axes", lines: Sequence[Series], value: Callable[[Metrics], float | None]
) -> None:
    for series in lines:
        shares = series.by_place(lambda metrics: metrics.model.fallback_share)
        for place, samples in series.by_place(value).items():
            if any(shares[place]):
                ring(panel, place, float(np.mean(samples)))


def _gap_vs_speed_up(panel: "Axes", lines: Sequence[Series]) -> None:
    is_fair = all(metrics.peers for series in lines for metrics in series.runs)
    speed_up = operator.attrgetter("model.fair_speed_up" if is_fair else "model.speed_up")
    for series in lines:
        gaps, speed_ups = series.by_place(mean_gap), series.by_place(speed_up)
        if not gaps:
            continue
        ks = sorted(gaps)
        (x, x_range), (y, y_range) = (_spread([of[k] for k in ks]) for of in (speed_ups, gaps))
        panel.errorbar(x, y, y_range, x_range, fmt="none", ecolor=series.style.colour, alpha=0.4)
        panel.plot(x, y, label=plain(series.label), **series.style.keywords())
        if series.has_k:
            for k, point in zip(ks, zip(x, y, strict=True), strict=True):
                tag(panel, f"{k:g}", point, series.style)
    panel.margins(0.1)
    panel.axvline(1, color="0.45", linewidth=0.8)
    panel.set(
        xlabel="fair " * is_fair + "speed-up (labels give k)",
        ylabel="mean gap (%)",
        xscale="log",
        yscale="log",
    )


def _spread(samples: Sequence[Sequence[float]]) -> tuple[np.ndarray, np.ndarray]:
    """The means, and how far the samples reach below and above them."""
    least, mean, most = (np.array(list(map(f, samples))) for f in (np.min, np.mean, np.max))
    return mean, np.abs([mean - least, most - mean])


def _learning_curves(panel: "Axes", lines: Sequence[Series]) -> None:
    for series in lines:
        curves: dict[int, dict[float, list[float]]] = collections.defaultdict(dict)
        for metrics in series.runs:
            for point in metrics.curve if len(metrics.curve) > 1 else ():
                samples = curves[metrics.model.k or 0].setdefault(point.step, [])
                samples.append(float(gap_in_percent(point.gap)))
        for k, curve in curves.items():
            band(panel, curve, series.label, series.style)
            end = max(curve), float(np.mean(curve[max(curve)]))
            tag(panel, f"k = {k}", end, series.style)
    label_learning_curve(panel)
    panel.margins(y=0.1)
    left, right = panel.get_xlim()
    panel.set_xlim(left, right + 0.2 * (right - left))  # Room for the labels.
