"""The keys of a run's config. docs/runs.md says what each one means."""

import dataclasses
import re
from collections.abc import Collection, Mapping
from types import MappingProxyType
from typing import Any, Literal, TypeVar

from typing_extensions import dataclass_transform

from qpjax import families
from qpjax.learning import LOSSES, METHODS
from qpjax.runs.config._schema import Count, Natural, NonNegative, Positive
from qpjax.runs.config._user_code import traits
from qpjax.solvers import Solver

T = TypeVar("T")
FullSolver = Literal["qpjax", "highs", "highs_warm", "piqp"]
Peer = Literal["piqp", "daqp", "osqp", "highs", "gradient", "admm"]
Options = Mapping[str, Any]

_FILE_OPTIONS = ("case", "load", "demand", "prices", "samples", "image")


@dataclass_transform(frozen_default=True, kw_only_default=True)
def section(cls: type[T]) -> type[T]:
    return dataclasses.dataclass(frozen=True, kw_only=True)(cls)


def empty_table() -> Any:
    return dataclasses.field(default_factory=lambda: MappingProxyType({}))


@section
class Data:
    family: str | None = None
    options: Options = empty_table()
    folder: str | None = None
    files: tuple[str, ...] = ()
    test_files: tuple[str, ...] = ()
    train: Count | None = None
    test: Count | None = None
    redraw: bool = False
    origin: Literal["auto", "zero", "interior"] | Mapping[str, float] = "auto"

    def __post_init__(self) -> None:
        if not (self.family or self.files):
            raise ValueError("the config needs data.family or data.files")
        if self.family and self.test_files:
            raise ValueError("data.test_files cannot be combined with data.family")
        if not self.family and (self.options or self.redraw):
            raise ValueError(f"data.{'options' if self.options else 'redraw'} needs data.family")
        # A sweep's folder of files is no part of a run that reads none.
        if not (self.files or self.option_files):
            object.__setattr__(self, "folder", None)

    @property
    def option_files(self) -> dict[str, str]:
        """The options by which a bundled family is given a file."""
        names = _FILE_OPTIONS if self.family in families.__all__ else ()
        return {k: v for k, v in self.options.items() if k in names and isinstance(v, str)}


@section
class ModelKeys:
    method: str | None = None
    options: Options = empty_table()
    k: Count | Literal["auto"] | None = None
    target_gap: Positive | None = None
    hidden: tuple[Count, ...] | None = None
    within_span: bool = True
    literal: bool = False

    def __post_init__(self) -> None:
        if self.k is not None and self.method is None:
            object.__setattr__(self, "method", "shared")
        _require_name("model.method", self.method, METHODS)
        if self.method in METHODS and (self.k is None) != (traits(self.method).dimension == "own"):
            if self.k is None:
                raise ValueError(f"the config needs a value for model.k, to use {self.method!r}")
            raise ValueError(f"model.method = {self.method!r} takes no model.k")


def _require_name(key: str, name: str | None, bundled: Collection[str]) -> None:
    if name is not None and name not in bundled and not re.search("[:.]", name):
        choices = " or ".join(map(repr, bundled))
        raise ValueError(f"{key} must be {choices}, or your own MODULE:NAME, not {name!r}")


@section
class Training:
    loss: str = "objective"
    gamma: NonNegative | None = None
    steps: Natural | None = None
    batch_size: Count | None = None
    learning_rate: Positive | None = None
    holdout: Natural | None = None
    instances: Count | None = None

    def __post_init__(self) -> None:
        _require_name("training.loss", self.loss, LOSSES)


@section
class OptaxCall:
    """A function of optax, with its keyword arguments."""

    name: str
    options: Options = empty_table()


@section
class Solvers:
    projected: Solver = "auto"
    full: tuple[FullSolver, ...] = ("qpjax",)

    def __post_init__(self) -> None:
        if not self.full:
            raise ValueError("solver.full is empty, and its first solver must give the optima")


@section
class Evaluation:
    baselines: tuple[str, ...] = ("mean",)
    tol: Positive | None = None
    certify: bool = True
    repeats: Count = 5
    peers: tuple[Peer, ...] = ()

    def __post_init__(self) -> None:
        for name in self.baselines:
            _require_name("evaluation.baselines", name, METHODS)


@section
class Config:
    seed: Natural = 0
    precision: Literal["auto", "float32", "float64"] = "auto"
    data: Data
    model: ModelKeys
    training: Training = Training()
    optimizer: OptaxCall | None = None
    schedule: OptaxCall | None = None
    solver: Solvers = Solvers()
    evaluation: Evaluation = Evaluation()
