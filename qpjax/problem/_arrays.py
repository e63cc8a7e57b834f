"""Turning what users pass into JAX arrays, and pytree classes that check it."""

import dataclasses
import itertools
import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.typing import DTypeLike
from jaxtyping import Array, Float

T = TypeVar("T")

# No array is made dense past this many entries: 200 MB in float64.
MAX_DENSIFIED_ENTRIES = 25_000_000
# JAX's CPU client uses an aligned array where it lies, which pays from this many entries on.
_LARGE = 2**16
_ALIGNMENT = 64


def as_floats(name: str, value: Any) -> Float[Array, "..."]:
    """`value` in JAX's default float type. Errors call it `name`."""
    return placed(own_floats(name, value))


def own_floats(name: str, value: Any) -> Any:
    """`as_floats`, except that what is not a JAX array yet is a NumPy copy, for `placed`."""
    if scipy.sparse.issparse(value):
        if math.prod(value.shape) > MAX_DENSIFIED_ENTRIES:
            raise ValueError(
                f"{name} is sparse with shape {value.shape}, and must be dense here, which is "
                f"done only up to {MAX_DENSIFIED_ENTRIES:,} entries"
            )
        value = value.toarray()
    if not isinstance(value, np.ndarray | jax.Array):
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in _list_leaves(value))
        try:
            value = jnp.asarray(value) if traced else np.asarray(value)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a rectangular array of real numbers") from error
    real = "bool", "integral", "real floating"
    if value.dtype.kind != "f" and not jnp.isdtype(_known_dtype(name, value), real):
        raise TypeError(f"{name} must hold real numbers, not {value.dtype}")
    dtype = jax.dtypes.canonicalize_dtype(float)
    if isinstance(value, jax.Array):
        return value if value.dtype == dtype and not value.weak_type else jnp.asarray(value, dtype)
    # Without the copy, a CPU array could change with the NumPy array that it came from.
    copy = np.empty(value.shape, dtype) if value.size < _LARGE else aligned(value.shape, dtype)
    if value.dtype == dtype:
        copy[...] = value
    else:
        # Past float32's range a bound is infinite, which is what it stood for.
        with np.errstate(over="ignore"):
            copy[...] = value
    return copy


def placed(tree: Any, *, batch: bool = False) -> Any:
    """With JAX arrays for NumPy ones, whose memory they may take over.

    A transfer takes as long as solving dozens of small QPs, so small arrays go in one call.
    That call compiles for each shape, which a `batch` of any size must not.
    """
    leaves, structure = jax.tree.flatten(tree)
    large = 0 if batch else _LARGE
    is_small = [isinstance(leaf, np.ndarray) and leaf.size < large for leaf in leaves]
    is_large = [isinstance(leaf, np.ndarray) and leaf.size >= large for leaf in leaves]
    for chosen, transfer in ((is_large, jax.device_put), (is_small, _through_a_call)):
        if any(chosen):
            with jax.ensure_compile_time_eval():  # A trace would hide a constant's entries.
                moved = iter(transfer(list(itertools.compress(leaves, chosen))))
            leaves = [next(moved) if c else leaf for c, leaf in zip(chosen, leaves, strict=True)]
    return jax.tree.unflatten(structure, leaves)


_through_a_call = jax.jit(lambda arrays: arrays)


def aligned(shape: tuple[int, ...], dtype: DTypeLike = np.uint8) -> np.ndarray:
    """Empty, and beginning at a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def _list_leaves(value: Any) -> list[Any]:
    is_container = isinstance(value, list | tuple) or hasattr(value, "__jax_array__")
    return jax.tree.leaves(value) if is_container else []


def _known_dtype(name: str, value: Array | np.ndarray) -> np.dtype:
    if value.dtype.kind in "OSUMm":
        raise TypeError(f"{name} must hold real numbers, not values of type {value.dtype}")
    return value.dtype


def unchecked(cls: type[T], fields: dict[str, Any]) -> T:
    """An instance of a frozen dataclass, made without running its `__init__`."""
    instance = object.__new__(cls)
    vars(instance).update(fields)
    return instance


def checked_pytree(cls: type[T]) -> type[T]:
    """Registers a dataclass whose `__init__` checks its input.

    JAX rebuilds pytrees around axes, masks and other non-arrays, so unflattening skips the checks.
    """
    names = [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]
    keys = [jax.tree_util.GetAttrKey(name) for name in names]
    jax.tree_util.register_pytree_with_keys(
        cls,
        lambda tree: ([(key, getattr(tree, key.name)) for key in keys], None),
        lambda _, leaves: unchecked(cls, dict(zip(names, leaves, strict=True))),
        lambda tree: ([getattr(tree, name) for name in names], None),
    )
    return cls
