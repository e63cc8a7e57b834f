"""What a caller asks of a solve."""

import dataclasses
from typing import Literal, get_args

import numpy as np

from qpjax import native

Solver = Literal["auto", "active_set", "interior_point", "osqp"]
_SOLVERS = get_args(Solver)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    solver: Solver = "auto"
    max_iterations: int | None = None
    # Without it, an instance that JAX's active set cannot solve keeps a provisional status.
    fallback: bool = True
    tol: float | None = None
    # Whether the answers of JAX's active set are checked term by term. A reduced problem is held
    # to the whole problem's terms instead.
    strict: bool = False
    pure_jax: bool = False
    # The zeros of the dense matrices, found before a trace hid them.
    form: native.Form | None = None

    def __post_init__(self) -> None:
        if self.solver not in _SOLVERS:
            raise ValueError(f"solver must be one of {_SOLVERS}, not {self.solver!r}")
        limit = self.max_iterations
        if limit is not None and (not isinstance(limit, int | np.integer) or limit < 1):
            raise ValueError(f"max_iterations must be a positive integer, not {limit!r}")
        if self.tol is not None:
            is_number = isinstance(self.tol, int | float | np.floating)
            if not (is_number and 0 < self.tol < 1):
                raise ValueError(f"tol must be a number between 0 and 1, not {self.tol!r}")

    @property
    def allows_core(self) -> bool:
        """Whether a CPU is to use the C core."""
        return self.solver == "auto" and not self.pure_jax and native.is_available()
