"""Checking rows and slopes by their own terms, so that the verdict is the same in any units.

Row i may be off by a share of its own terms, and by the noise that `_rounding` allows its inputs:

    relative × (|b_i| + Σ |a_ij x_j|) + Σ |a_ij| noise(x_j).

A big M would magnify that noise. So it counts only as far as all of the row's variables are small.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from qpjax.problem import QP, Pair, Rows, symmetric_times
from qpjax.solvers._batching import any_in_batch
from qpjax.solvers._rounding import REACH, Scales, noise_of

# A share of its terms that neither rounding nor a nearly convex Q explains.
_PLAIN_SLOPE = 1e-3


class Allowance(NamedTuple):
    relative: float
    noise: float  # As a share of a variable's ordinary size.
    ceiling: float  # On the noise, as a share of the row's terms once they grow to ordinary size.

    @classmethod
    def of(cls, dtype: DTypeLike, *, iterative: bool) -> Self:
        if jnp.finfo(dtype).bits < 64:
            return cls(3e-5, 3e-6, 1e-4)
        return cls(1e-7, 1e-9, 1e-7) if iterative else cls(1e-9, 2e-12, 1e-7)


def rows_hold(
    qp: QP, x: Float[Array, " n"], allowance: Allowance, scales: Scales | None
) -> Bool[Array, ""]:
    """With no `scales`, no noise is allowed."""
    holds = jnp.array(True)
    for G, h, excess in ((qp.A, qp.b, jnp.positive), (qp.A_eq, qp.b_eq, jnp.abs)):
        if G is not None and h is not None:
            terms = abs(G) @ jnp.abs(x)
            allowed = allowance.relative * (terms + jnp.where(jnp.isfinite(h), jnp.abs(h), 0))
            if scales is not None:
                allowed += _noise(abs(G), terms, x, allowance, scales)
            holds &= jnp.all(excess(G @ x - h) <= allowed)
    return holds


def _noise(sizes: Any, terms: Array, x: Array, allowance: Allowance, scales: Scales) -> Array:
    noise = sizes @ noise_of(x, allowance.noise * scales.x)
    return jnp.fmin(noise, allowance.ceiling * terms / scales.fullness(sizes, x))


def is_feasible(qp: QP, x: Float[Array, " n"], tol: float = 0.0) -> Bool[Array, ""]:
    """For an iterative method's x, within its bounds."""
    if qp.A is None and qp.A_eq is None:
        return jnp.array(True)
    qp, x = lax.stop_gradient((qp, x))
    return _with_scales_if_needed(functools.partial(rows_hold, qp, x, _allowing(x, tol)), qp, x)


def is_plausible(qp: QP, point: Pair, tol: float) -> Bool[Array, ""]:
    """A second opinion on an answer that a solver passed in its own units, which may be poor.

    It is feasible, and no variable has a slope left that matters over its ordinary size.
    """
    (x, z), rows, share = point, Rows.of(qp), max(tol, _PLAIN_SLOPE)
    slopes = jnp.abs(symmetric_times(qp.Q, x) + qp.c + rows.transposed_times(z))
    terms = symmetric_times(jax.tree.map(jnp.abs, qp.Q), jnp.abs(x)) + jnp.abs(qp.c)
    is_slight = slopes <= share * (terms + rows.absolute_transposed_times(jnp.abs(z)))

    def holds(scales: Scales | None) -> Array:
        is_level = is_slight
        if scales is not None:
            value = jnp.maximum(terms @ jnp.abs(x), scales.value / REACH)
            reach = jnp.maximum(scales.x, jnp.abs(x))
            is_level |= (slopes * reach <= share * value) | (value == 0)
        return is_level.all() & rows_hold(qp, x, _allowing(x, tol), scales)

    return _with_scales_if_needed(holds, qp, x)


def _allowing(x: Array, tol: float) -> Allowance:
    relative, noise, ceiling = Allowance.of(x.dtype, iterative=True)
    return Allowance(max(relative, tol), noise * max(tol / relative, 1), max(ceiling, tol / 10))


def _with_scales_if_needed(test: Callable[[Scales | None], Array], qp: QP, x: Array) -> Array:
    """They are costly, and most answers pass without them."""
    passes = test(None)
    return lax.cond(any_in_batch(~passes), lambda: test(Scales.of(qp, x)), lambda: passes)
