"""Extreme and typical sizes. They pass over NaN, which is what a ratio of two zeros gives."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int


def largest(values: Float[Array, " n"]) -> Float[Array, ""]:
    """Minus infinity if there is no number."""
    return jnp.nanmax(values, initial=-jnp.inf)


def index_of_largest(values: Float[Array, " n"]) -> Int[Array, ""]:
    return lax.argmax(jnp.where(jnp.isnan(values), -jnp.inf, values), 0, jnp.int32)


def smallest(values: Float[Array, " n"], counted: Bool[Array, " n"]) -> Float[Array, ""]:
    """Infinite if nothing is counted."""
    return jnp.nanmin(values, where=counted, initial=jnp.inf)


def peak(*vectors: Array) -> Float[Array, ""]:
    """The largest magnitude in some vectors, or zero."""
    return jnp.nanmax(jnp.abs(jnp.hstack(vectors)), initial=0)


def geometric_mean(values: Float[Array, " n"], counted: Bool[Array, " n"]) -> Float[Array, ""]:
    """NaN if nothing is counted."""
    logs = jnp.log(jnp.where(counted, values, 1))
    return jnp.exp(jnp.sum(logs) / jnp.sum(counted, dtype=values.dtype))


def ordinary_size(sizes: Float[Array, " n"]) -> Float[Array, ""]:
    """A typical one of the positive sizes, which huge ones do not pull up. NaN if there is none."""
    counted = (sizes > 0) & jnp.isfinite(sizes)
    return geometric_mean(sizes, counted & (sizes <= 2 * geometric_mean(sizes, counted)))


def or_one(sizes: Float[Array, "..."]) -> Float[Array, "..."]:
    """Sizes that are safe to divide by."""
    return jnp.where(sizes > 0, sizes, 1)
