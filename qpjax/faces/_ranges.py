"""Bound tightening: the range that the rows leave a variable, given the bounds of the others.

Reference: E. D. Andersen and K. D. Andersen, "Presolving in linear programming", 1995.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qpjax.problem import QP
from qpjax.solvers import tolerances

_Vector = Float[Array, " n"]


def ranges(qp: QP, lb: _Vector, ub: _Vector) -> tuple[_Vector, _Vector]:
    """Every feasible x lies within them. The bounds have true infinities."""
    lower, upper = lb, ub
    for G, h, signs in ((qp.A, qp.b, (1,)), (qp.A_eq, qp.b_eq, (1, -1))):
        if G is None or h is None:
            continue
        for sign in signs:
            rising, falling = _positive(G, sign), _positive(G, -sign)
            spare = _spare(rising, falling, sign * h, lb, ub)
            upper = jnp.fmin(upper, jnp.where(jnp.isinf(lb), ub, lb + _widths(rising, spare)))
            lower = jnp.fmax(lower, jnp.where(jnp.isinf(ub), lb, ub - _widths(falling, spare)))
    return lower, upper


def _positive(G: Any, sign: int) -> Any:
    return jax.tree.map(lambda entries: jnp.maximum(sign * entries, 0), G)


def _spare(rising: Any, falling: Any, h: Array, lb: Array, ub: Array) -> Float[Array, " rows"]:
    """How far each row can rise from its least value."""
    low, high = (jnp.where(jnp.isinf(bound), 0, bound) for bound in (lb, ub))
    endless = rising @ jnp.isinf(lb).astype(h.dtype) + falling @ jnp.isinf(ub).astype(h.dtype)
    terms = jnp.abs(h) + rising @ jnp.abs(low) + falling @ jnp.abs(high)
    spare = jnp.maximum(h - rising @ low + falling @ high, 0) + tolerances(h.dtype).rounding * terms
    return jnp.where(endless > 0, jnp.inf, spare + jnp.finfo(h.dtype).tiny ** 0.5)


def _widths(sizes: Any, spare: Float[Array, " rows"]) -> _Vector:
    """The harmonic mean of `spare / size` down each column. Unlike the least, it is a product."""
    counts = jax.tree.map(jnp.sign, sizes).T @ jnp.isfinite(spare).astype(spare.dtype)
    return counts / (sizes.T @ (1 / spare))
