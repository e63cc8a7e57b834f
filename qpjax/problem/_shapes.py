"""Which axis of a QP's fields is the batch, and whether the shapes agree."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qpjax.problem._arrays import unchecked
from qpjax.problem._sparse import Sparse
from qpjax.problem._sparse_algebra import as_batch

# A QP. That class is built on this file, which needs only its fields.
Problem = TypeVar("Problem", bound=Any)

# The axes of each array in a single instance. One more axis, in front, is the batch.
AXES = {
    "c": ("n",),
    "Q": ("n", "n"),
    "Q.diagonal": ("n",),
    "Q.factor": ("n", "rank"),
    "A": ("m", "n"),
    "b": ("m",),
    "A_eq": ("p", "n"),
    "b_eq": ("p",),
    "lb": ("n",),
    "ub": ("n",),
    "offset": (),
}
_FIELDS = ("Q", "c", "A", "b", "A_eq", "b_eq", "lb", "ub", "offset")
_PARTS = ("factor", "diagonal")


def axes_of(name: str) -> tuple[str, ...]:
    return (f"{name.split('.')[0]} entries",) if name.endswith(".values") else AXES[name]


def named_leaves(qp: Any) -> dict[str, Array]:
    """The arrays that are present, in pytree order, under names such as "c" and "Q.factor"."""
    # Every solve comes through here, and JAX's key paths take longer than a small solve does.
    leaves: dict[str, Array] = {}
    for name in _FIELDS:
        field = getattr(qp, name)
        if isinstance(field, Sparse):
            leaves[f"{name}.values"] = field.values
        elif hasattr(field, "__dataclass_fields__"):
            parts = (part for part in _PARTS if part in vars(field))
            leaves |= {f"{name}.{part}": getattr(field, part) for part in parts}
        elif field is not None:
            leaves[name] = field
    return leaves


def named_matrices(qp: Any) -> dict[str, Any]:
    """`named_leaves`, with each sparse matrix whole and under its field's name."""
    leaves = {name.removesuffix(".values"): leaf for name, leaf in named_leaves(qp).items()}
    return leaves | {k: v for k in ("Q", "A", "A_eq") if isinstance(v := getattr(qp, k), Sparse)}


def batched_leaves(qp: Any) -> dict[str, Array]:
    return {name: leaf for name, leaf in named_leaves(qp).items() if leaf.ndim > len(axes_of(name))}


def map_leaves(function: Callable[[Array, bool], Any], qp: Problem) -> Problem:
    """Applies `function(leaf, has_batch_axis)` to every array."""
    named = named_leaves(qp).items()
    leaves = [function(leaf, leaf.ndim > len(axes_of(name))) for name, leaf in named]
    return jax.tree.unflatten(jax.tree.structure(qp), leaves)


def first_instance(qp: Problem) -> Problem:
    """In NumPy arrays."""
    return map_leaves(lambda leaf, batched: np.asarray(leaf)[0 if batched else ...], qp)


def taken(qp: Problem, places: np.ndarray) -> Problem:
    """`qp[places]` for a batch in NumPy arrays, with no checks."""
    return map_leaves(lambda leaf, batched: leaf[places] if batched else leaf, qp)


def varying_fields(qp: Any) -> set[str]:
    """The fields, such as "Q" and "c", in which some array has a batch axis."""
    return {name.split(".")[0] for name in batched_leaves(qp)}


def check(qp: Any) -> None:
    """Raises a ValueError that names the first field whose shape does not fit."""
    leaves = named_matrices(qp)
    for matrix, vector in (("A", "b"), ("A_eq", "b_eq")):
        if (matrix in leaves) != (vector in leaves):
            given, missing = (matrix, vector) if matrix in leaves else (vector, matrix)
            raise ValueError(f"{given} is given without {missing}")
    sizes: dict[str, tuple[int, str]] = {}
    for name in filter(leaves.__contains__, AXES):
        shape, axes = leaves[name].shape, AXES[name]
        if len(shape) == len(axes) + 1:
            axes = ("batch", *axes)
        if len(shape) != len(axes):
            hint = "; for a diagonal, use qpjax.Diagonal" if name == "Q" and len(shape) == 1 else ""
            raise ValueError(
                f"{name} has shape {shape}, but must have shape ({', '.join(axes)}), "
                f"or that with a batch axis in front{hint}"
            )
        for axis, size in zip(axes, shape, strict=True):
            expected, source = sizes.setdefault(axis, (size, name))
            if size != expected:
                raise ValueError(
                    f"{name} has shape {shape}, read as ({', '.join(axes)}), but {source} has "
                    f"shape {leaves[source].shape}, which makes {axis} = {expected}"
                )
    if qp.c.shape[-1] == 0:
        raise ValueError("c is empty: a QP needs at least one variable")


def check_operand(name: str, array: Array, shape: tuple[int, ...], qp: Any) -> None:
    """Checks that `array` has `shape`, alone or behind a batch axis that fits `qp`."""
    batch = array.shape[:1] if qp.batch_size is None else (qp.batch_size,)
    if array.shape not in (shape, (*batch, *shape)):
        batched = "" if qp.batch_size is None else f" or {(*batch, *shape)}"
        raise ValueError(f"{name} has shape {array.shape}, but this QP needs {shape}{batched}")


def stack(instances: Sequence[Problem]) -> Problem:
    if not instances:
        raise ValueError("there are no instances to stack")
    for index, qp in enumerate(instances):
        if qp.batch_size is not None:
            raise ValueError(f"instance {index} is a batch already")
        if repr(qp) != repr(instances[0]):
            raise ValueError(f"instance {index} is {qp}, but instance 0 is {instances[0]}")

    instances = _in_common_forms(instances)

    def merge(first: Array, *rest: Array) -> Array:
        shared = all(leaf is first or np.array_equal(leaf, first) for leaf in rest)
        return jnp.asarray(first if shared else np.stack([first, *rest]))

    return with_batch_axis(jax.tree.map(merge, *instances), len(instances))


def _in_common_forms(instances: Sequence[Problem]) -> Sequence[Problem]:
    """A matrix is sparse, on the union of its patterns, only if it is sparse in every instance."""
    for name in ("Q", "A", "A_eq"):
        matrices = [getattr(qp, name) for qp in instances]
        patterns = {matrix.pattern if isinstance(matrix, Sparse) else None for matrix in matrices}
        if len(patterns) > 1:
            common = map(np.asarray, matrices) if None in patterns else as_batch(name, matrices)
            instances = [
                unchecked(type(qp), vars(qp) | {name: matrix})
                for qp, matrix in zip(instances, common, strict=True)
            ]
    return instances


def with_batch_axis(qp: Problem, size: int = 1) -> Problem:
    """`qp` if it is a batch, and otherwise a batch of `size` copies, carried by c."""
    if qp.batch_size is not None:
        return qp
    return qp.replace(c=jnp.broadcast_to(qp.c, (size, qp.n)))
