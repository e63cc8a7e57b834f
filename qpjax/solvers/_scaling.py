"""Equilibration: rescaling one instance so that its numbers are all near one.

Reference: D. Ruiz, "A scaling algorithm to equilibrate both rows and columns norms in matrices",
2001. The units of x and of the objective are set too, so tolerances can be relative.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from qpjax._reductions import geometric_mean, or_one, ordinary_size, peak
from qpjax.problem import (
    INFINITY,
    QP,
    Hessian,
    Rows,
    Sparse,
    diagonal_of,
    rescaled,
    right_hand_side,
    stack_rows,
    symmetric,
)

_PASSES = 6
_SWEEPS = 40
_SLIGHT = 1e-2
_NEGLIGIBLE = 1e-7
_MOST_COST = 100.0

_Matrix = Float[Array, "rows n"] | Sparse


class Scaled(NamedTuple):
    """An equilibrated instance. Multiplying by a unit gives the original quantity."""

    Q: Hessian
    c: Float[Array, " n"]
    rows: Rows
    h: Float[Array, " rows"]  # Zero where a row is not in force.
    in_force: Bool[Array, " rows"]  # Neither empty nor infinitely far away.
    impossible: Bool[Array, ""]  # Some row cannot hold, whatever x is.
    x_unit: Float[Array, " n"]
    row_unit: Float[Array, " rows"]
    value_unit: Float[Array, ""]

    @property
    def z_unit(self) -> Float[Array, " rows"]:
        return self.value_unit / self.row_unit

    @property
    def inequalities(self) -> Bool[Array, " rows"]:
        return self.in_force & ~self.rows.is_equality


def equilibrate(qp: QP, *, evenly: Bool[Array, ""] | None = None) -> Scaled:
    """`evenly` asks for other units, for when the usual ones have failed: see `_even_scales`."""
    rows, h, Q = Rows.of(qp), right_hand_side(qp), symmetric(qp.Q)
    general = abs(stack_rows([rows.A, rows.A_eq]))
    curvatures = jnp.zeros_like(qp.c) if Q is None else diagonal_of(Q)
    columns = _column_scales(general, curvatures)
    m = rows.A.shape[0]
    if evenly is not None:
        columns = lax.cond(
            evenly, lambda: _even_scales(qp, general, curvatures, columns), lambda: columns
        )
    lengths = general @ columns
    lengths = rows.join(lengths[:m], columns, columns, lengths[m:])

    empty = lengths == 0
    broken_at_zero = jnp.where(rows.is_equality, h != 0, h < 0)
    in_force = ~empty & jnp.isfinite(h)
    lengths = jnp.where(empty, 1, lengths)
    h = jnp.where(in_force, h / lengths, 0)

    cost = peak(qp.c * columns)
    curvature = peak(curvatures * columns**2)
    size = _typical_size(h, cost, curvature)
    value_unit = or_one(jnp.maximum(cost * size, curvature * size**2))
    x_unit = columns * size
    of_A, _, _, of_A_eq = rows.split(lengths)
    return Scaled(
        Q=rescaled(Q, x_unit / jnp.sqrt(value_unit)),
        c=qp.c * x_unit / value_unit,
        rows=dataclasses.replace(
            rows,
            A=_scaled(1 / of_A, rows.A, columns),
            A_eq=_scaled(1 / of_A_eq, rows.A_eq, columns),
        ),
        h=h / size,
        in_force=in_force,
        impossible=jnp.any(broken_at_zero & ~in_force),
        x_unit=x_unit,
        row_unit=lengths * size,
        value_unit=value_unit,
    )


def _scaled(left: Float[Array, " rows"], matrix: Any, right: Float[Array, " n"]) -> Any:
    """`diag(left) matrix diag(right)`, dense or sparse as the matrix is."""
    if isinstance(matrix, Sparse):
        return jax.tree.map(lambda a: a * right[matrix.columns] * left[matrix.rows], matrix)
    return matrix * right[None, :] * left[:, None]


def _column_scales(magnitudes: _Matrix, curvatures: Float[Array, " n"]) -> Float[Array, " n"]:
    """Rows and the objective are normalised afresh in each pass, so their units do not matter."""

    def balance(_: int, columns: Array) -> Array:
        weights = magnitudes.T @ (1 / or_one(magnitudes @ columns)) * columns
        lengths = jnp.sqrt(jnp.abs(curvatures)) * columns
        sizes = jnp.maximum(weights / or_one(peak(weights)), lengths / or_one(peak(lengths)))
        # A column of rounding errors must not be blown up to look like data.
        return jnp.minimum(columns / jnp.sqrt(or_one(sizes)), jnp.finfo(sizes.dtype).eps ** -0.5)

    return lax.fori_loop(0, _PASSES, balance, jnp.ones_like(curvatures))


def _even_scales(
    qp: QP, magnitudes: _Matrix, curvatures: Float[Array, " n"], usual: Array
) -> Float[Array, " n"]:
    """Units that owe nothing to the user's, and in which no cost is far above the ordinary ones.

    They bring the logarithms of the entries near zero (Curtis and Reid, 1972). A variable with a
    huge cost is then taken to be tiny, as it is where that cost is a ban or a penalty.
    """

    def logs(sizes: Array) -> tuple[Array, Array]:
        counted = (sizes > 0) & (sizes < INFINITY)
        return jnp.log(jnp.where(counted, sizes, 1)), counted.astype(sizes.dtype)

    limits = jnp.hstack([qp.c[:0], *(v for v in (qp.b, qp.b_eq) if v is not None)])
    bounds = [logs(jnp.abs(v)) for v in (qp.lb, qp.ub) if v is not None]
    # Entries that fade away, as those of a matrix exponential do, would outvote the real ones.
    shares = _scaled(1 / or_one(magnitudes @ usual), magnitudes, usual)
    real = jax.tree.map(lambda a, share: jnp.where(share > _NEGLIGIBLE, a, 0), magnitudes, shares)
    entries = jax.tree.map(lambda a: logs(a)[0], real)
    present = jax.tree.map(lambda a: logs(a)[1], real)
    ends, has_end = logs(abs(limits))
    (slopes, has_slope), (bends, has_bend) = logs(jnp.abs(qp.c)), logs(curvatures)
    ones, along_row = jnp.ones_like(ends), jnp.ones_like(slopes)
    of_rows, in_rows = entries @ along_row + ends, present @ along_row + has_end
    # The costs and the bounds decide only what the rows leave open.
    of_columns = entries.T @ ones - _SLIGHT * sum(size for size, _ in bounds)
    in_columns = present.T @ ones + _SLIGHT * (has_slope + 2 * has_bend + sum(n for _, n in bounds))

    def sweep(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, end = state
        rows = -(of_rows + present @ columns + has_end * end) / or_one(in_rows)
        end = -has_end @ (ends + rows) / or_one(jnp.sum(has_end))
        costs = slopes + bends + (has_slope + 2 * has_bend) * columns
        value = jnp.sum(costs) / or_one(jnp.sum(has_slope + has_bend))
        pull = _SLIGHT * (slopes + bends - (has_slope + has_bend) * value)
        shift = _SLIGHT * end * sum(n for _, n in bounds)
        return -(of_columns + present.T @ rows + pull - shift) / or_one(in_columns), end

    start = jnp.zeros_like(slopes), jnp.zeros((), slopes.dtype)
    columns, end = lax.fori_loop(0, _SWEEPS, sweep, start)
    columns = jnp.exp(columns - end)
    linear, quadratic = jnp.abs(qp.c) * columns, jnp.abs(curvatures) * columns**2
    most = _MOST_COST * ordinary_size(jnp.maximum(linear, quadratic))
    return columns * jnp.fmin(jnp.fmin(most / linear, jnp.sqrt(most / quadratic)), 1)


def _typical_size(
    h: Float[Array, " rows"],
    cost: Float[Array, ""],
    curvature: Float[Array, ""],
) -> Float[Array, ""]:
    """A guess at the solution's size: where the constraints or the curvature would stop it."""
    distances = jnp.abs(h)
    to_constraints = geometric_mean(distances, distances > jnp.finfo(h.dtype).eps * peak(h))
    to_minimum = jnp.where((cost > 0) & (curvature > 0), cost / curvature, jnp.nan)
    return or_one(jnp.fmin(to_constraints, to_minimum))
