"""Solving on a face, and repairing it one pivot at a time.

The problem is `w = q + M t`, as in `_complementarity`. A constraint that has left its reference
state is a *member*: its w is known, and its t is one of the k unknowns. The method holds a point
that meets every limit and sign, and moves it in a straight line to the solution of the current
face. The first constraint in the way changes state. This is a homotopy, so it does not cycle as
block pivots do on LPs.

A change of state is a principal pivot, which swaps an input for its output:

    M ← M − u uᵀ / d,    where d = M_jj, and u is row j with d ∓ 1 in the place of d.

Only the rows u are kept, so a pivot costs one pass over those before it, and the whole tableau is
never formed. Swapping in and swapping back out are the same operation.

A small proximal term makes the matrix quasi-definite. So dependent rows and flat directions need no
special case: they give a long step, which the first constraint in the way cuts short. Each round
starts from the true residual, which removes that term's bias and the rounding errors.

Reference: S. P. Dirkse and M. C. Ferris, "The PATH solver", 1995, for the path. R. J. Vanderbei,
"Symmetric quasi-definite matrices", 1995, for pivots in any order. J. H. Goodnight, "A tutorial on
the sweep operator", 1979, for the pivots.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from qpjax.faces._complementarity import Complementarity, Point
from qpjax.solvers import per_instance

_MOST_IDLE_ROUNDS = 8
_MOST_PIVOTS_PER_CANDIDATE = 3


class _Thresholds(NamedTuple):
    """For a matrix whose largest entries are one."""

    regularisation: float
    accuracy: float  # Of the end, relative to the size of the point.
    margin: float  # How far inside its limits a round starts, relative to its residual.
    noise: float  # The violation that a round passes over, likewise.


_FLOAT64 = _Thresholds(1e-6, 5e-14, 1e-6, 1e-9)
_FLOAT32 = _Thresholds(5e-4, 3e-7, 1e-3, 1e-5)


class _Pivots(NamedTuple):
    """From `made` on, the entries are zero."""

    rows: Float[Array, "capacity candidates"]  # Each u.
    reciprocals: Float[Array, " capacity"]  # Of each d.
    places: Int[Array, " capacity"]  # Each j.
    made: Int[Array, ""]

    def and_one_on(self, place: Array, row: Array, diagonal: Array, direction: Array) -> "_Pivots":
        """`direction` is 1 to swap in, and -1 to swap back out."""
        return _Pivots(
            self.rows.at[self.made].set(row.at[place].set(diagonal - direction)),
            self.reciprocals.at[self.made].set(1 / diagonal),
            self.places.at[self.made].set(place.astype(jnp.int32)),
            self.made + 1,
        )

    def row(self, M: Array, place: Int[Array, ""]) -> Float[Array, " candidates"]:
        """The tableau's row, except for a 2 that a swapped place has too much on its diagonal."""
        return M[place] - (self.rows[:, place] * self.reciprocals) @ self.rows

    def applied_to(self, constant: Float[Array, " candidates"]) -> Float[Array, " candidates"]:
        """What becomes of the constant term of the outputs."""

        def sweep(index: Array, v: Array) -> Array:
            return v - v[self.places[index]] * self.reciprocals[index] * self.rows[index]

        return lax.fori_loop(jnp.int32(0), self.made, sweep, constant)


class _Path(NamedTuple):
    """A constraint's *output* is its w, or minus its t if it is a member."""

    side: Float[Array, " candidates"]
    output: Float[Array, " candidates"]
    low: Float[Array, " candidates"]  # What the output must stay within.
    high: Float[Array, " candidates"]
    pivots: _Pivots
    changes: Int[Array, ""]  # Of state, so far.


class _Round(NamedTuple):
    path: _Path
    residual: Float[Array, ""]
    idle: Int[Array, ""]  # The rounds that made no pivot.
    afresh: Bool[Array, ""]  # Whether to drop the pivots, and make one for each member.
    going: Bool[Array, ""]


def pivot(
    problem: Complementarity, start: Float[Array, " candidates"], capacity: int
) -> tuple[Point, Int[Array, ""]]:
    """Where the path from `start`, a value plus a multiplier, ends, and the number of pivots."""
    # A host has no room for a whole batch's pivots at once.
    return per_instance(functools.partial(_follow, capacity))(problem, start)


def _held(side: Array, lower: Array, upper: Array) -> Array:
    """A constraint's input: its limit if it is active, or else a multiplier of zero."""
    return jnp.where(side < 0, lower, jnp.where(side > 0, upper, 0))


def _interval(side: Array, pinned: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """An active constraint's output is minus its multiplier. An equality's has either sign."""
    sign = jnp.where(lower >= upper, 0, side)
    low = jnp.where(side == 0, jnp.where(pinned, -upper, lower), jnp.where(sign < 0, 0, -jnp.inf))
    high = jnp.where(side == 0, jnp.where(pinned, -lower, upper), jnp.where(sign > 0, 0, jnp.inf))
    return low, high


def _follow(capacity: int, problem: Complementarity, start: Array) -> tuple[Point, Array]:
    M, pinned, q, lower, upper = problem
    limits = _FLOAT64 if jnp.finfo(q.dtype).bits == 64 else _FLOAT32
    zero, one = jnp.int32(0), jnp.ones((), q.dtype)
    # Margins that all differ keep two constraints from reaching their limits together.
    jitter = np.random.default_rng(0).uniform(1, 2, q.size).astype(q.dtype)

    def swapped(pivots: _Pivots, place: Array, direction: Array) -> tuple[_Pivots, Array, Array]:
        """With one more, and that one's row of the tableau and its diagonal entry."""
        row = pivots.row(M, place)
        own_sign = jnp.where(pinned[place], one, -one)
        diagonal = row[place] + own_sign * limits.regularisation + (direction - 1)
        least = limits.regularisation * jnp.where(direction > 0, one, 1e-3)
        sign = own_sign * direction
        diagonal = sign * jnp.maximum(sign * diagonal, least)
        return pivots.and_one_on(place, row, diagonal, direction), row, diagonal

    def first_in_the_way(path: _Path, end: Array, slack: Array) -> tuple[Array, Array]:
        """The share of the way to it, which is 2 if there is none, and its place."""
        below, above = end < path.low - slack, end > path.high + slack
        reach = (jnp.where(below, path.low, path.high) - path.output) / (end - path.output)
        shares = jnp.where(below | above, reach, 2)
        return shares.min(), shares.argmin()

    def flipped(path: _Path, end: Array, share: Array, place: Array) -> tuple[_Path, Array]:
        """At the constraint in the way, with its input and output swapped, and the new end."""
        side, is_pinned, low, high, own_end, *own_limits = (
            array[place] for array in (path.side, pinned, path.low, path.high, end, lower, upper)
        )
        direction = jnp.where(is_pinned == (side == 0), -one, one)
        pivots, row, diagonal = swapped(path.pivots, place, direction)
        change, held = (jnp.clip(own_end, low, high) - own_end) / diagonal, _held(side, *own_limits)
        side = jnp.where(side == 0, jnp.where((own_end < low) == is_pinned, one, -one), 0)
        low, high = _interval(side, is_pinned, *own_limits)
        output = path.output + jnp.maximum(share, 0) * (end - path.output)
        changes = (path.side, side), (output, -direction * held), (path.low, low), (path.high, high)
        side, output, low, high = (array.at[place].set(value) for array, value in changes)
        end = (end + change * row).at[place].set(-direction * (held + change))
        return _Path(side, output, low, high, pivots, path.changes + 1), end

    def one_round(last: _Round) -> _Round:
        path = last.path
        member, held = pinned == (path.side == 0), _held(path.side, lower, upper)
        members = jnp.flatnonzero(member, size=q.size)
        count = jnp.sum(member & last.afresh, dtype=jnp.int32)
        fits = count <= capacity
        pivots = lax.fori_loop(
            zero,
            jnp.where(fits, count, 0),
            lambda index, pivots: swapped(pivots, members[index], one)[0],
            jax.tree.map(lambda leaf: jnp.where(last.afresh, 0, leaf), path.pivots),
        )
        margin = jnp.minimum(limits.margin * last.residual, (path.high - path.low) / 8) * jitter
        output = jnp.clip(path.output, path.low + margin, path.high - margin)
        w = q + jnp.where(member, -output, held) @ M
        error = jnp.where(member, w - held, 0)
        end, residual = jnp.where(member, output, w) + pivots.applied_to(error), abs(error).max()
        slack = limits.accuracy * size + limits.noise * residual

        def may_go_on(path: _Path) -> Array:
            return fits & (path.changes < _MOST_PIVOTS_PER_CANDIDATE * q.size + capacity)

        def look(path: _Path, end: Array) -> tuple:
            return path, end, *first_in_the_way(path, end, slack)

        path, end, share, _ = lax.while_loop(
            lambda c: (c[2] < 2) & (c[0].pivots.made < capacity) & may_go_on(c[0]),
            lambda carry: look(*flipped(*carry)),
            look(path._replace(output=output, pivots=pivots), end),
        )
        full, idle = share < 2, path.changes == last.path.changes
        path = path._replace(output=jnp.where(full, path.output, end))
        # The next residual is expected to be smaller by as much as this one was.
        shrinkage = jnp.where(last.afresh, 1, jnp.minimum(residual / last.residual, 1))
        done = idle & ~full & ~(residual * shrinkage > limits.accuracy * size)
        stalled = idle & ~last.afresh & (shrinkage > 0.1)
        idle_rounds = last.idle + idle.astype(jnp.int32)
        going = ~done & may_go_on(path) & (idle_rounds < _MOST_IDLE_ROUNDS)
        afresh = full | (stalled & (last.idle == 2))
        return _Round(path, residual, idle_rounds, afresh, going)

    side = jnp.where((lower >= upper) | (start >= upper), one, jnp.where(start <= lower, -one, 0))
    output = jnp.where((side == 0) & ~pinned, start, _held(side, lower, upper) - start)
    size = jnp.maximum(jnp.max(jnp.abs(output) + jnp.abs(q)), jnp.finfo(q.dtype).tiny)
    rows, yes = jnp.zeros((capacity, q.size), q.dtype), jnp.array(True)
    none = _Pivots(rows, rows[:, 0], jnp.zeros(capacity, jnp.int32), zero)
    path = _Path(side, output, *_interval(side, pinned, lower, upper), none, zero)
    last = lax.while_loop(lambda last: last.going, one_round, _Round(path, size, zero, yes, yes))
    side, output, low, high, _, changes = last.path
    output, active = jnp.clip(output, low, high), side != 0
    value = jnp.where(active, _held(side, lower, upper), jnp.where(pinned, -output, output))
    return Point(value, jnp.where(active, -output, 0)), changes
