"""Whether JAX is tracing."""

from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

with jax.core.eval_context():
    _EAGER = get_opaque_trace_state()


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def in_a_trace(*trees: Any) -> bool:
    """Whether work on these would be traced. Under `jit` it is, even if they are all constants."""
    # A transfer takes longer than a small solve, so it is tried only under some transformation.
    return is_traced(trees) or (get_opaque_trace_state() != _EAGER and is_traced(jax.device_put(0)))
