"""A CVXPY problem's inequalities on single variables: as bounds, and their duals from those."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from qpjax.io._cvxpy_affine import Affine, Inputs
from qpjax.problem import INFINITY
from qpjax.solvers import is_traced


@dataclasses.dataclass(frozen=True, eq=False)
class Bounds:
    """The inequalities `scales * (sign * x[columns]) ≤ limits`, where a scale is positive."""

    sign: int
    n: int
    rows: Int[np.ndarray, " rows"]  # Among the inequalities.
    columns: Int[np.ndarray, " rows"]
    scales: Affine
    limits: Affine

    @property
    def keys(self) -> tuple[int, ...]:
        return (*self.scales.keys, *self.limits.keys)

    def __call__(self, inputs: Inputs, name: str, *, share: bool = False) -> Any:
        each = self._each(self.scales(inputs, name), self.limits(inputs, name))
        if is_traced(each):
            free = jnp.full((*each.shape[:-1], self.n), jnp.inf)
            return self.sign * free.at[..., self.columns].min(each)
        bounds = np.full((*each.shape[:-1], self.n), np.inf)
        with np.errstate(invalid="ignore"):
            np.minimum.at(bounds, (..., self.columns), each)  # type: ignore[arg-type]
        bounds *= self.sign
        return bounds[0] if share and bounds.ndim == 2 and (bounds == bounds[0]).all() else bounds

    def _each(self, scales: Any, limits: Any) -> Any:
        xp = jnp if is_traced(scales, limits) else np
        scales, limits = xp.broadcast_arrays(scales, limits)
        infinite, idle = abs(limits) >= INFINITY, scales <= 0
        # Only finite numbers are divided, or else NaN would reach the derivatives.
        ratios = xp.where(infinite, 0, limits) / xp.where(idle, 1, scales)
        impossible = (limits < 0) & (scales >= 0)
        absent = (infinite | idle) & ~xp.isnan(ratios)
        return xp.where(absent, xp.where(impossible, -np.inf, np.inf), ratios)

    @functools.cached_property
    def duals_need_inputs(self) -> bool:
        """Whether inputs scale a row, or decide which of a variable's rows is the tightest."""
        is_contested = np.bincount(self.columns)[self.columns] > 1
        varying = self.limits.places[np.diff(self.limits.weights.indptr) > 0]
        return bool(self.scales.keys) or bool(is_contested[varying].any())

    def duals(self, inputs: Inputs, of_bounds: Any) -> Float[Any, "*batch rows"]:
        if self.duals_need_inputs:
            shares = self._shares(self.scales(inputs, "bounds"), self.limits(inputs, "bounds"))
        else:
            shares = self._fixed_shares
        xp = jnp if is_traced(shares, of_bounds) else np
        shares, duals = xp.broadcast_arrays(shares, of_bounds[..., self.columns])
        # An unsolved instance's NaN must not reach the derivatives of the scales.
        return xp.where(xp.isnan(duals), np.nan, shares * xp.where(xp.isnan(duals), 0, duals))

    @functools.cached_property
    def _fixed_shares(self) -> Float[np.ndarray, " rows"]:
        return self._shares(self.scales.at_zero, self.limits.at_zero)

    def _shares(self, scales: Any, limits: Any) -> Float[Any, "*batch rows"]:
        """A bound's dual goes to its tightest row, and in a tie to the last.

        CVXPY puts the rows of a variable's attributes first, and reports no duals for them.
        """
        each, rows = self._each(scales, limits), np.arange(len(self.rows))
        xp = jnp if is_traced(each) else np
        rows, columns, scales = (
            xp.broadcast_to(array, each.shape) for array in (rows, self.columns, scales)
        )
        order = xp.lexsort((-rows, each, columns))
        tightest = order[..., np.searchsorted(np.sort(self.columns), self.columns)]
        is_chosen = (tightest == rows) & xp.isfinite(each)
        return xp.where(is_chosen, 1 / xp.where(is_chosen, scales, 1), 0)
