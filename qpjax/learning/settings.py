"""The options of a fit, checked, with each method's defaults filled in."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import optax
from jaxtyping import Array, Float

from qpjax.problem import QP, Solution
from qpjax.solvers import Options, Solver

# From a solution in the subspace, its instance and that one's minimiser, to a number.
LossFunction: TypeAlias = Callable[[Solution, QP, Float[Array, " n"]], Float[Array, ""]]
LOSSES = ("objective", "matching")

_LARGE_N = 8192
_WARM_UP_SHARE = 0.05


class Defaults(NamedTuple):
    steps: int
    batch_size: int
    learning_rate: float
    weight_decay: float = 0.0
    hidden: tuple[int, ...] = ()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """See `fit`. Stored checkpoints depend on these names."""

    method: str
    defaults: Defaults | None  # The method's, if it trains.
    origin: Any
    within_span: bool
    literal: bool
    loss: str | LossFunction
    gamma: float | None
    steps: int | None
    batch_size: int | None
    learning_rate: float | None
    optimizer: optax.GradientTransformation | None
    hidden: tuple[int, ...] | None
    solver: Solver
    holdout: int | None
    drop_infeasible: bool
    seed: int
    progress: bool

    def __post_init__(self) -> None:
        if not callable(self.loss) and self.loss not in LOSSES:
            raise ValueError(f"loss must be one of {LOSSES} or a function, not {self.loss!r}")
        if callable(self.loss) and self.defaults is None:
            raise ValueError(f"method={self.method!r} trains no subspace, so it takes no loss")
        Options(solver=self.solver)
        for name, least in (("steps", 0), ("batch_size", 1), ("holdout", 0), ("seed", 0)):
            require_integer(name, getattr(self, name), least)
        for name in ("gamma", "learning_rate"):
            value = getattr(self, name)
            if value is not None and not 0 <= value < np.inf:
                raise ValueError(f"{name} must be finite and not negative, not {value!r}")
        if self.optimizer is not None and self.learning_rate is not None:
            raise ValueError("give learning_rate or optimizer, not both")

    def chosen(self, name: str) -> Any:
        """An option that has a default for each method."""
        value = getattr(self, name)
        return getattr(self.defaults, name) if value is None else value

    def suited_to(self, n: int) -> "Settings":
        """Shorter default training where every step handles very long vectors."""
        if n <= _LARGE_N or self.defaults is None:
            return self
        steps = self.defaults.steps // 5 if self.steps is None else self.steps
        return dataclasses.replace(self, steps=steps, batch_size=self.batch_size or 8)

    def optimiser(self) -> optax.GradientTransformation:
        if self.optimizer is not None or self.defaults is None:
            return self.optimizer
        steps, peak = max(self.chosen("steps"), 2), self.chosen("learning_rate")
        return _adamw(steps, peak, self.defaults.weight_decay)


@functools.lru_cache
def _adamw(steps: int, peak: float, decay: float) -> optax.GradientTransformation:
    """The same object each time, since compiled code is found by it."""
    warm_up = max(int(_WARM_UP_SHARE * steps), 1)
    schedule = optax.warmup_cosine_decay_schedule(0, peak, warm_up, steps)
    # A tiny epsilon, since the gradient shrinks with the gap.
    return optax.adamw(schedule, b2=0.99, eps=1e-12, weight_decay=decay)


def qualified_name(thing: Any) -> str:
    """`MODULE:NAME` of a function, or else of an object's class."""
    named = thing if hasattr(thing, "__qualname__") else type(thing)
    return f"{named.__module__}:{named.__qualname__}"


def require_integer(name: str, value: Any, least: int) -> None:
    is_integer = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if value is not None and not (is_integer and value >= least):
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}")
