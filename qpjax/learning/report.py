"""What a fit found."""

import dataclasses
import math
from typing import NamedTuple

from qpjax.learning.data import Guarantee, percent


class CurvePoint(NamedTuple):
    """Means over the validation instances, after some steps of training."""

    step: int
    gap: float
    loss: float


class Speed(NamedTuple):
    """An exact model beside the best full solver, in seconds for each validation instance."""

    seconds: float
    full_solver: str
    full_seconds: float


@dataclasses.dataclass(frozen=True, kw_only=True)
class Report:
    """A summary of a fit. `str` gives it in words.

    Attributes:
        instances: How many were given.
        dropped: How many of those were left out as infeasible.
        origin: How the origin was chosen, in words.
        curve: The learning curve, which is empty for a baseline.
        best: The point of the curve that was selected.
        guarantee: What held-out instances show, or None if there were too few.
        fallback_share: The share of held-out or validation instances that needed the full solver.
        speed: For an exact model, its time and the best full solver's, as the fit measured them.
        iterations: For an exact model, the mean of `Solution.iterations` on validation. Where new
            instances take several times as many, `Model.update` is due.
        speed_up: The ratio of the two times in `speed`.
        break_even: The number of solves that repays the fit, or None if none does.
        seconds: The time of the whole fit, compiling and solving the instances included.
        notes: Warnings and advice.
    """

    instances: int
    dropped: int = 0
    origin: str
    curve: tuple[CurvePoint, ...] = ()
    best: CurvePoint | None = None
    guarantee: Guarantee | None = None
    fallback_share: float | None = None
    speed: Speed | None = None
    iterations: float | None = None
    speed_up: float | None = None
    break_even: int | None = None
    seconds: float = 0.0
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        lines = [f"Fitted on {self.instances} instances in {self.seconds:.0f} s."]
        if self.dropped:
            lines.append(f"Left out {self.dropped} of them as infeasible.")
        if self.speed is not None:
            return "\n".join([*lines, *self.notes, *self._of_speed(self.speed)])
        lines.append(f"The origin is {self.origin}.")
        if self.best is not None and not math.isnan(self.best.gap):
            lines.append(
                f"Validation gap: {percent(self.curve[0].gap, rough=True)} at the start, and "
                f"{percent(self.best.gap, rough=True)} at step {self.best.step}, which was kept."
            )
        lines.append(str(self.guarantee or "Too few instances were held out for a guarantee."))
        if self.fallback_share:
            lines.append(f"{self.fallback_share:.1%} of the held-out ones needed the full solver.")
        return "\n".join([*lines, *self.notes])

    def _of_speed(self, speed: Speed) -> list[str]:
        lines = [
            f"On validation it takes {1e6 * speed.seconds:,.1f} us an instance, and "
            f"{speed.full_solver}, the best full solver, {1e6 * speed.full_seconds:,.1f} us: a "
            f"speed-up of {self.speed_up:,.1f}x. {self.fallback_share:.1%} fell back."
        ]
        if self.iterations is not None:
            lines.append(f"An instance takes {self.iterations:.1f} iterations on average.")
        if self.break_even is None:
            return [*lines, "The fit never breaks even."]
        return [*lines, f"The fit breaks even after {self.break_even:,} solves."]
