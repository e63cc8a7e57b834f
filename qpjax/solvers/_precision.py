"""Tolerances for each float type, and full-precision matrix products."""

import dataclasses
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

Args = ParamSpec("Args")
Result = TypeVar("Result")


@dataclasses.dataclass(frozen=True)
class Tolerances:
    """All relative."""

    rounding: float  # What rounding alone can do to a short computation.
    target: float  # The error at which an iterative method stops.
    accepted: float  # The largest error that counts as solved, once progress has ended.
    certificate: float  # The error allowed in a proof of infeasibility or unboundedness.
    regularisation: float  # Added to the diagonal of an equilibrated linear system.
    unpivoted: float  # How many times that a row gets, where the order of elimination is fixed.
    lp_reach: float  # How far outside the constraints an LP's regularised minimiser lies.


_FLOAT64 = Tolerances(1e-13, 1e-11, 1e-8, 1e-9, 1e-10, 10, 1e5)
_FLOAT32 = Tolerances(1e-6, 1e-6, 5e-5, 1e-5, 1e-5, 100, 1e2)


def tolerances(dtype: DTypeLike, tol: float | None = None) -> Tolerances:
    """`tol` is the error that the user asked for, if any."""
    usual = _FLOAT64 if jnp.finfo(dtype).bits == 64 else _FLOAT32
    return usual if tol is None else dataclasses.replace(usual, target=tol / 2, accepted=tol)


def full_precision(function: Callable[Args, Result]) -> Callable[Args, Result]:
    """Accelerators round a product's inputs to 16 or 19 bits unless they are told not to."""

    @functools.wraps(function)
    def wrapped(*args: Args.args, **kwargs: Args.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped
