"""How every figure looks, and how it is saved. No global matplotlib setting is touched."""

import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qpjax._atomic import atomic_file
from qpjax.learning import METHODS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colour-blind-safe palette, without its faint yellow, and then three of Paul Tol's.
# Markers repeat the cue.
COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
    "#000000",
    "#882255",
    "#117733",
    "#332288",
)
_MARKERS = "osD^vPX*hp"
_DASHES = ("-", "--", ":", "-.")
# Where a point's label may go, in points and in order of preference.
_OFFSETS = ((5, 3), (5, -9), (-13, 3), (-13, -9), (5, 12), (5, -18), (-13, 12), (-13, -18))


class Look(NamedTuple):
    colour: str
    marker: str
    dashes: str = "-"

    def keywords(self) -> dict[str, Any]:
        """For `plot`. Markers are hollow, so that series which coincide can all be seen."""
        line = {"color": self.colour, "linestyle": self.dashes, "linewidth": 1.3}
        return {**line, "marker": self.marker, "markersize": 6.5, "markerfacecolor": "none"}


def look(index: int) -> Look:
    """The look of the series with this number."""
    turn, colour = divmod(index, len(COLOURS))
    return Look(COLOURS[colour], _MARKERS[index % len(_MARKERS)], _DASHES[turn % len(_DASHES)])


def panels(count: int, *, columns: int = 4) -> tuple["Figure", list["Axes"]]:
    """A figure with `count` empty panels."""
    from matplotlib.figure import Figure

    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    size = (max(3.7 * columns, 5.5), max(3.0 * rows, 3.4) + 0.5)
    figure = Figure(figsize=size, layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="0.9", linewidth=0.6)
        panel.set_axisbelow(True)
    return figure, axes


def band(panel: "Axes", samples: Mapping[float, Sequence[float]], label: str, style: Look) -> None:
    """A line through the mean of the samples at each x, in a band from least to greatest."""
    x = sorted(samples)
    least, mean, greatest = ([f(samples[at]) for at in x] for f in (np.min, np.mean, np.max))
    panel.plot(x, mean, label=plain(label), markevery=max(1, len(x) // 10), **style.keywords())
    panel.fill_between(x, least, greatest, color=style.colour, alpha=0.2, linewidth=0)


def tag(panel: "Axes", text: str, point: tuple[float, float], style: Look) -> None:
    """A small label beside a point."""
    panel.annotate(
        text, point, _OFFSETS[0], textcoords="offset points", fontsize=7, color=style.colour
    ).set_in_layout(False)


def separate_tags(figure: "Figure") -> None:
    """Moves each label to the first free place in its panel. The layout must be complete."""
    figure.draw_without_rendering()
    for panel in figure.axes:
        taken: list[Any] = []
        for label in panel.texts:
            for offset in (*_OFFSETS, _OFFSETS[0]):
                label.set_position(offset)
                box = label.get_window_extent()
                inside = panel.bbox.count_contains(box.corners()) == 4
                if inside and not box.padded(1).count_overlaps(taken):
                    break
            taken.append(box)


def shared_legend(figure: "Figure") -> None:
    """One legend below all the panels, with each label once."""
    lines: dict[str, Any] = {}
    for panel in figure.axes:
        handles, labels = panel.get_legend_handles_labels()
        lines |= dict(zip(labels, handles, strict=True))
    if lines:
        room = int(figure.get_figwidth() / (0.7 + 0.08 * max(map(len, lines))))
        columns = max(1, min(len(lines), room))
        below: Any = "outside lower center"  # Valid, though missing from matplotlib's types.
        figure.legend(lines.values(), lines, loc=below, ncols=columns, frameon=False)


def decimal_ticks(figure: "Figure") -> None:
    """Labels logarithmic axes with 0.2 and 100, in place of powers of ten."""
    from matplotlib.ticker import LogFormatter

    class Decimal(LogFormatter):
        def __call__(self, x: float, pos: int | None = None) -> str:
            return super().__call__(x, pos) and f"{x:g}"

    def threes(x: float, _: object) -> str:
        return f"{x:g}" if f"{x:.0e}".startswith("3") else ""

    for panel in figure.axes:
        for axis in (panel.xaxis, panel.yaxis):
            if axis.get_scale() == "log":
                axis.set_major_formatter(Decimal())
                low, high = sorted(axis.get_view_interval())
                # Between the powers of ten, only as many labels as will not touch.
                if high < 15 * low:
                    axis.set_minor_formatter(Decimal(minor_thresholds=(2, 0.4)))
                else:
                    axis.set_minor_formatter(threes if high < 100 * low else "")


def plain(text: str) -> str:
    """A user's text, which matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")


def save(figure: "Figure", stem: Path, formats: Sequence[str] = ("png", "pdf")) -> list[Path]:
    """Writes the figure once in each format, in place of an earlier drawing."""
    paths = [stem.with_name(f"{stem.name}.{suffix}") for suffix in formats]
    for path in paths:
        with atomic_file(path, overwrite=True) as temporary:
            figure.savefig(temporary, dpi=150)
    return paths


def looks_of(series: Sequence[tuple[str, str]]) -> dict[str, Look]:
    """For each label and method. A bundled method keeps its look, and the rest take free ones."""
    methods = {method for _, method in series}
    own = {name: index for index, name in enumerate([*METHODS, "solver"]) if name in methods}
    taken = set(own.values())
    free = (index for index in itertools.count() if index not in taken)
    return {
        label: look(own.pop(method) if method in own else next(free))
        for label, method in dict.fromkeys(series)
    }
