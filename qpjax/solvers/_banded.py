"""An interior point method for problems whose KKT matrix is banded, as those in time are.

It finds u with `K u + h = z_lower − z_upper` and `lower ≤ u ≤ upper`, where u holds the variables
and the equalities' multipliers. A step of the factorisation is too small to vectorise, so each one
works on many instances side by side: every array here has a last axis of *lanes*. That
layout, and bounds in place of rows, are why it shares no code with `_interior_point`.

Reference: S. Mehrotra, "On the implementation of a primal-dual interior point method", 1992.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, Int

from qpjax.solvers._batching import per_instance
from qpjax.solvers._precision import tolerances

_LANES = 64
_MOST_ITERATIONS = 40
_TO_BOUNDARY = 0.995
_STIFF = 1e14  # It holds a variable whose bounds are equal.

Lanes = Float[Array, "size lanes"]


class Band(NamedTuple):
    entries: Float[Array, "size width+1"]  # K[i, i + j] is entries[i, j].
    signs: Float[Array, " size"]  # 1 for a variable, and -1 for a multiplier.
    start: Float[Array, " size"]


class BandedInstance(NamedTuple):
    """In units in which the solution and the multipliers are about one."""

    h: Float[Array, " size"]
    lower: Float[Array, " size"]
    upper: Float[Array, " size"]
    offset: Float[Array, ""]
    tol: Float[Array, ""]


@custom_vmap
def solve_banded(
    band: Band, instance: BandedInstance
) -> tuple[Float[Array, " size"], Int[Array, ""]]:
    """u, and the number of iterations. The caller must check the answer."""
    u, iterations = _solve_lanes(band, jax.tree.map(lambda leaf: leaf[..., None], instance))
    return u[:, 0], iterations[0]


@solve_banded.def_vmap
def _solve_batch(
    size: int, batched: list[Any], band: Band, instance: BandedInstance
) -> tuple[Any, Any]:
    def batch(band: Band, instance: BandedInstance) -> tuple[Array, Array]:
        groups = -(-size // _LANES) if jax.default_backend() == "cpu" else 1
        lanes = -(-size // groups)

        def in_lanes(has_axis: bool, leaf: Array) -> Array:
            if not has_axis:
                return leaf[..., None]
            padding = [(0, groups * lanes - size)] + [(0, 0)] * (leaf.ndim - 1)
            return jnp.moveaxis(
                jnp.pad(leaf, padding, "edge").reshape(groups, lanes, *leaf.shape[1:]), 1, -1
            )

        def group(index: Array) -> tuple[Array, Array]:
            part = jax.tree.map(
                lambda has_axis, leaf: leaf[index] if has_axis else leaf, batched[1], arranged
            )
            u, iterations = _solve_lanes(band, part)
            return u.T, iterations

        arranged = jax.tree.map(in_lanes, batched[1], instance)
        results = lax.map(group, jnp.arange(groups))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:size], results)

    assert not any(batched[0]), "a batch shares its matrix"
    return per_instance(batch)(band, instance), (True, True)


def _shifted(window: Array, axes: int = 1) -> Array:
    """Without its first entry along the leading axes, and with a zero at the end."""
    padding = [(-1, 1, 0)] * axes + [(0, 0, 0)] * (window.ndim - axes)
    return lax.pad(window, jnp.zeros((), window.dtype), padding)


def _factorise(entries: Array, added: Lanes) -> tuple[Array, Lanes]:
    """The columns of L and the reciprocals of D, for `K + diag(added) = L D Lᵀ`."""

    def eliminate(pending: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        below = row[0][1:, None] + _shifted(pending[0])
        reciprocal = 1 / (row[0][0] + row[1] + pending[0, 0])
        column = below * reciprocal[None]
        return _shifted(pending, 2) - column[:, None] * below[None], (column, reciprocal)

    width = entries.shape[1] - 1
    return lax.scan(
        eliminate, jnp.zeros((width, width, added.shape[1]), added.dtype), (entries, added)
    )[1]


def _substitute(columns: Array, reciprocals: Lanes, rhs: Lanes) -> Lanes:
    def down(pending: tuple[Array, ...], row: tuple[Array, Array]) -> tuple[Any, Array]:
        found = row[1] + pending[0]
        return tuple(
            p - factor * found for p, factor in zip((*pending[1:], 0), row[0], strict=True)
        ), found

    def up(later: tuple[Array, ...], row: tuple[Array, Array, Array]) -> tuple[Any, Array]:
        found = row[1] * row[2] - sum(factor * x for factor, x in zip(row[0], later, strict=True))
        return (found, *later[:-1]), found

    zeros = tuple(jnp.zeros_like(columns[0]))
    half = lax.scan(down, zeros, (columns, rhs))[1]
    return lax.scan(up, zeros, (columns, reciprocals, half), reverse=True)[1]


def _times(entries: Array, u: Lanes) -> Lanes:
    size, width = len(entries), entries.shape[1] - 1
    padded, before = jnp.pad(u, ((width, width), (0, 0))), jnp.pad(entries, ((width, 0), (0, 0)))
    product = entries[:, :1] * u
    for j in range(1, width + 1):
        product += entries[:, j, None] * padded[width + j : width + j + size]
        product += (
            before[width - j : width - j + size, j, None] * padded[width - j : width - j + size]
        )
    return product


class _Iterate(NamedTuple):
    u: Lanes
    z_lower: Lanes
    z_upper: Lanes
    residual: Lanes  # K u + h.
    going: Array
    iterations: Array


def _solve_lanes(band: Band, instance: BandedInstance) -> tuple[Lanes, Int[Array, " lanes"]]:
    h, lower, upper, offset, tol = instance
    lanes, dtype, limits = max(leaf.shape[-1] for leaf in instance), h.dtype, tolerances(h.dtype)
    fixed = lower >= upper
    has_lower, has_upper = (jnp.isfinite(bound) & ~fixed for bound in (lower, upper))
    pairs = jnp.maximum(jnp.sum(has_lower.astype(dtype) + has_upper.astype(dtype), axis=0), 1)
    floor = jnp.where(fixed, _STIFF, 10 * limits.regularisation * band.signs[:, None])

    def slacks(u: Lanes) -> tuple[Lanes, Lanes]:
        return jnp.where(has_lower, u - lower, 1), jnp.where(has_upper, upper - u, 1)

    def advance(point: _Iterate) -> _Iterate:
        u, z_lower, z_upper, residual, going, iterations = point
        below, above = slacks(u)
        near_lower, near_upper = (
            jnp.where(has_lower, 1 / below, 0),
            jnp.where(has_upper, 1 / above, 0),
        )
        factors = _factorise(band.entries, floor + z_lower * near_lower + z_upper * near_upper)

        du = _substitute(*factors, -residual)
        to_lower, to_upper = du * near_lower, -du * near_upper
        worst = jnp.maximum(jnp.abs(to_lower + 0.5), jnp.abs(to_upper + 0.5))
        step = 1 / jnp.max(worst + 0.5, axis=0, initial=1)
        gap = jnp.sum(z_lower * below + z_upper * above, axis=0)
        # The products of the predictor's changes, which the corrector makes up for.
        lower_term, upper_term = -du * z_lower * (1 + to_lower), du * z_upper * (1 + to_upper)
        predicted = (1 - step) * gap + step**2 * jnp.sum(lower_term + upper_term, axis=0)
        mu = (
            jnp.clip(predicted / jnp.maximum(gap, jnp.finfo(dtype).tiny), 0, 1) ** 3 * gap / pairs
        )[None]
        pull_lower, pull_upper = (mu - lower_term) * near_lower, (mu - upper_term) * near_upper

        du = _substitute(*factors, pull_lower - pull_upper - residual)
        to_lower, to_upper = du * near_lower, -du * near_upper
        d_lower, d_upper = (
            pull_lower - z_lower * (1 + to_lower),
            pull_upper - z_upper * (1 + to_upper),
        )
        falls = (jnp.where(z > 0, -d / z, 0) for d, z in ((d_lower, z_lower), (d_upper, z_upper)))
        worst = functools.reduce(jnp.maximum, [-to_lower, -to_upper, *falls])
        step = _TO_BOUNDARY / jnp.max(worst, axis=0, initial=_TO_BOUNDARY)
        u, z_lower, z_upper = (
            jnp.where(going[None], old + step[None] * change, old)
            for old, change in ((u, du), (z_lower, d_lower), (z_upper, d_upper))
        )
        return judged(u, z_lower, z_upper, going, iterations + going.astype(jnp.int32))

    def judged(
        u: Lanes, z_lower: Lanes, z_upper: Lanes, going: Array, iterations: Array
    ) -> _Iterate:
        residual, (below, above) = _times(band.entries, u) + h, slacks(u)
        error = jnp.max(jnp.where(fixed, 0, jnp.abs(residual - z_lower + z_upper)), axis=0)
        gap = jnp.sum(z_lower * below + z_upper * above, axis=0)
        value = jnp.abs(jnp.sum(u * (residual + h), axis=0) / 2 + offset)
        unfinished = (error > limits.certificate) | (gap > 0.8 * tol * value + limits.target)
        return _Iterate(
            u,
            z_lower,
            z_upper,
            residual,
            going & unfinished & (iterations < _MOST_ITERATIONS),
            iterations,
        )

    margin = jnp.minimum((upper - lower) / 4, 1)
    u = jnp.broadcast_to(
        jnp.clip(band.start[:, None], lower + margin, upper - margin), (len(h), lanes)
    )
    below, above = slacks(u)
    z_lower, z_upper = jnp.where(has_lower, 1 / below, 0), jnp.where(has_upper, 1 / above, 0)
    first = judged(u, z_lower, z_upper, jnp.ones(lanes, bool), jnp.zeros(lanes, jnp.int32))
    last = lax.while_loop(lambda point: point.going.any(), advance, first)
    return last.u, last.iterations
