"""What counts as rounding error in one instance, whatever the units of its variables and rows.

With u a unit for each variable that evens out the matrices, and r = |G| u one for each row,

    extent = min(max |x_j| / u_j, 1000 × an ordinary limit in those units),
    the noise of x_j = min(4 |x_j|, share × extent × u_j).

The cap keeps one huge variable from excusing the others, and a big M is never more than a cap.
The matrices leave the units of unconnected parts open, so a variable's bounds and cost cap it too.
A multiplier's noise follows in the same way from the slopes, in units of 1 / r.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from qpjax.problem import INFINITY, QP, Sparse, diagonal_of

REACH = 1e3
_SWEEPS = 16
# Entries that fade away, as those of a matrix exponential do, would outvote the real ones.
_FAINT = 1e-7
# Beside the rest of its row, an entry this small has faded. A larger one may stand beside a big M.
_ABSENT = 1e-9
# Data that is this far below the rest is itself a rounding error, of the doubles that built it.
_NEGLIGIBLE = float(np.finfo(float).eps)


def variable_units(qp: QP) -> Float[Array, " n"]:
    """Those that bring the entries' logarithms nearest zero (Curtis and Reid, 1972).

    Unlike Ruiz's, they owe nothing to the user's own. The roots of Q's diagonal count as one more
    row. A variable with no entry has a unit of zero.
    """
    blocks = [abs(G) for G in (qp.A, qp.A_eq, jnp.sqrt(_diagonal(qp))[None]) if G is not None]
    column_sums = sum(G.T @ jnp.ones(G.shape[0], G.dtype) for G in blocks)
    pairs = [_logarithms(G, column_sums) for G in blocks]

    def sweep(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        sums, counts, ones = jnp.zeros_like(qp.c), jnp.zeros_like(qp.c), jnp.ones_like(qp.c)
        for logs, counted in pairs:
            of_rows = _ratio(logs @ ones + counted @ state[0], counted @ ones)
            sums += counted.T @ of_rows - logs.T @ jnp.ones_like(of_rows)
            counts += counted.T @ jnp.ones_like(of_rows)
        return _ratio(sums, counts), counts

    log_units, counts = lax.fori_loop(0, _SWEEPS, sweep, (jnp.zeros_like(qp.c),) * 2)
    return jnp.where(counts > 0, jnp.exp(log_units), 0)


def _logarithms(G: Any, column_sums: Any) -> tuple[Any, Any]:
    """Of the entries that are not faint in both their row and their column, and ones for those."""
    row_sums = G @ jnp.ones_like(column_sums)
    if isinstance(G, Sparse):
        sizes, least = G.values, jnp.minimum(row_sums[G.rows], column_sums[G.columns])
    else:
        sizes, least = G, jnp.minimum(row_sums[:, None], column_sums[None, :])
    counted = sizes > _FAINT * least
    logs, ones = jnp.log(jnp.where(counted, sizes, 1)), counted.astype(sizes.dtype)
    return jax.tree.map(lambda _: logs, G), jax.tree.map(lambda _: ones, G)


class Scales(NamedTuple):
    """The sizes that rounding errors are a share of. The rows of A come before the equalities."""

    x: Float[Array, " n"]
    multipliers: Float[Array, " rows"]
    value: Float[Array, ""]
    units: Float[Array, " n"]  # These follow from the matrices alone.

    @classmethod
    def of(
        cls,
        qp: QP,
        x: Float[Array, " n"],
        z: Float[Array, " rows"] | float = 0.0,
        typical_x: Float[Array, ""] | float = 0.0,
    ) -> Self:
        units = variable_units(qp)
        row_units = jnp.hstack([x[:0], *(abs(G) @ units for G in (qp.A, qp.A_eq) if G is not None)])
        costs, curvatures = jnp.abs(qp.c) * units, _diagonal(qp) * units**2

        rows = jnp.hstack([x[:0], *(v for v in (qp.b, qp.b_eq) if v is not None)])
        pairs = (rows, row_units), (qp.lb, units), (qp.ub, units)
        limits = [_ratio(_finite_size(v), unit) for v, unit in pairs if v is not None]
        # An x that is zero but for its errors says nothing of their size. The family's does.
        largest = jnp.maximum(_ratio(jnp.abs(x), units).max(), _ratio(typical_x, units.max()))
        # Without a family, the nearest that a limit or the curvature would stop it does.
        stops = jnp.hstack([*limits, _ratio(costs, curvatures).max()])
        nearest = jnp.min(stops, where=stops > 0, initial=np.inf)
        nearest = jnp.where(nearest < np.inf, nearest, _ratio(1.0, units.max()))
        largest = jnp.where(largest <= jnp.finfo(x.dtype).eps ** 0.75 * nearest, nearest, largest)
        ordinary = _ordinary(jnp.hstack(limits), largest)
        # With no limit, curvature is what stops x.
        ordinary = jnp.where(ordinary > 0, ordinary, _ordinary(_ratio(costs, curvatures), largest))
        extent = _capped(largest, ordinary)

        slopes = costs + curvatures * extent
        steepest = jnp.hstack([slopes, jnp.abs(z) * row_units]).max()
        slope = _ordinary(slopes, steepest)
        multipliers = _ratio(_capped(steepest, slope), row_units)
        own = _own_limits(qp, x, extent * slope / REACH)
        return cls(jnp.fmin(extent * units, own), multipliers, extent * slope, units)

    def fullness(self, sizes: Any, x: Float[Array, " n"]) -> Float[Array, " rows"]:
        """For each row of |G|, the sum over its variables of their shares of an ordinary size."""
        least = _ABSENT * (sizes @ self.units)
        if isinstance(sizes, Sparse):
            present = sizes.values * self.units[sizes.columns] > least[sizes.rows]
        else:
            present = sizes * self.units[None, :] > least[:, None]
        return jax.tree.map(lambda _: present.astype(x.dtype), sizes) @ _ratio(jnp.abs(x), self.x)


def _own_limits(qp: QP, x: Float[Array, " n"], least_value: Array) -> Float[Array, " n"]:
    """No variable is larger than its bounds, or than would outweigh the whole objective."""
    costs, curvatures = jnp.abs(qp.c), _diagonal(qp)
    terms = jnp.maximum(costs @ jnp.abs(x) + curvatures @ x**2, least_value)
    limits = jnp.fmin(terms / costs, jnp.sqrt(terms / curvatures))
    if qp.lb is None or qp.ub is None:
        return limits
    bounds = jnp.maximum(jnp.abs(qp.lb), jnp.abs(qp.ub))
    return jnp.where(bounds > 0, jnp.fmin(limits, bounds), limits)


def noise_of(numbers: Float[Array, " n"], most: Float[Array, " n"]) -> Float[Array, " n"]:
    """A number may be all noise, but one that is exactly zero has none."""
    return jnp.minimum(4 * jnp.abs(numbers), most)


def _ordinary(sizes: Float[Array, " count"], largest: Float[Array, ""]) -> Float[Array, ""]:
    """The geometric mean of those that are not negligible, or zero if there is none."""
    counted = sizes > _NEGLIGIBLE * jnp.minimum(largest, sizes.max(initial=0))
    logs = jnp.log(jnp.where(counted, sizes, 1))
    return jnp.where(counted.any(), jnp.exp(logs.sum() / counted.sum(dtype=logs.dtype)), 0)


def _capped(largest: Array, ordinary: Array) -> Array:
    return jnp.where(ordinary > 0, jnp.minimum(largest, REACH * ordinary), largest)


def _diagonal(qp: QP) -> Float[Array, " n"]:
    return jnp.zeros_like(qp.c) if qp.Q is None else jnp.abs(diagonal_of(qp.Q))


def _finite_size(limits: Array) -> Array:
    return jnp.where(jnp.abs(limits) < INFINITY, jnp.abs(limits), 0)


def _ratio(sizes: Array | float, units: Array) -> Array:
    """Zero where there is no unit."""
    return jnp.where(units > 0, sizes / units, 0)
