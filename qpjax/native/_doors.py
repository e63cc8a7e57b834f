"""Two ways into the core: a direct call with NumPy arrays, and a pure call through `jax.ffi`."""

import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from qpjax.native._form import matrix_arrays
from qpjax.native._library import XLA_TARGET, Accuracy, Batch, library
from qpjax.native._plan import Plan, aligned
from qpjax.problem import QP, Solution, Sparse, Status

_POINT = ("x", "dual_ineq", "dual_eq", "dual_lb", "dual_ub")
# Python gets its turn this often, so that Ctrl-C can stop a long batch.
_SLICE_SECONDS = 0.05


class Found(NamedTuple):
    """An instance that is not solved has its last stage's numbers, which are no answer."""

    x: Any
    dual_ineq: Any
    dual_eq: Any
    dual_lb: Any
    dual_ub: Any
    value: Any
    gap_bound: Any
    status: Any
    iterations: Any
    stage: Any  # The last that was tried.

    def to_solution(self, fell_back: Any, retried: Any = None) -> Solution:
        fields = self._asdict()
        del fields["stage"]
        return Solution(**fields, fell_back=fell_back, retried=retried)


def _inputs(qp: QP) -> list[Any]:
    """In the order of `Field`."""
    Q, factor, A, A_eq = matrix_arrays(qp).values()
    return [Q, factor, qp.c, A, qp.b, A_eq, qp.b_eq, qp.lb, qp.ub, qp.offset]


def _ranks(qp: QP) -> list[int]:
    """Of each input and each part of a start, in one instance."""
    Q, A, A_eq = (
        1 if isinstance(matrix, Sparse) or not hasattr(matrix, "ndim") else 2
        for matrix in (qp.Q, qp.A, qp.A_eq)
    )
    return [Q, 2, 1, A, 1, A_eq, 1, 1, 1, 0, *[1] * len(_POINT)]


def _output_types(qp: QP) -> list[tuple[tuple[int, ...], Any] | None]:
    """For one instance."""
    dtype, limits = qp.c.dtype, (qp.c, qp.b, qp.b_eq, qp.lb, qp.ub)
    vectors = [None if vector is None else (vector.shape[-1:], dtype) for vector in limits]
    return [*vectors, ((), dtype), ((), dtype), *[((), np.dtype(np.int32))] * 3]


def call_directly(
    plans: Iterable[Plan], qp: QP, accuracy: Accuracy, start: Solution | None = None
) -> Found:
    """A batch in NumPy, even for one instance. A plan is asked for only if an instance needs it."""
    core, count, dtype = library(), qp.batch_size, qp.c.dtype
    assert core is not None
    count = 1 if count is None else count
    found = Found(*_empty(count, _output_types(qp)))
    batch = Batch(single=dtype == np.float32, axes=1, shape=(count,))
    batch.outputs[:] = [None if array is None else array.ctypes.data for array in found]
    ranks, held = _ranks(qp), []

    def connect(first: int, arrays: Iterable[Any]) -> None:
        for place, array in enumerate(arrays, first):
            if array is not None:
                held.append(array := np.asarray(array, dtype, order="C"))
                batch.inputs[place].data = array.ctypes.data
                is_shared = array.ndim == ranks[place]
                batch.inputs[place].strides[0] = 0 if is_shared else math.prod(array.shape[1:])

    connect(0, [*_inputs(qp), *(getattr(start, name, None) for name in _POINT)])
    core.qpjax_begin(batch)
    for stage, plan in enumerate(plans):
        if stage == 1:
            connect(len(ranks) - len(_POINT), found[: len(_POINT)])
        done = 0
        while done < count:
            done = core.qpjax_run(plan.ctypes.data, batch, accuracy, stage, done, _SLICE_SECONDS)
            if done < 0:
                raise MemoryError("there is not enough memory to solve this QP")
        if found.status.max(initial=0) < Status.ITERATION_LIMIT:
            break
    return found


def _empty(count: int, types: list[tuple[tuple[int, ...], Any] | None]) -> list[Any]:
    def one(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        return np.ndarray(
            (count, *shape), dtype, aligned(count * math.prod(shape) * dtype.itemsize)
        )

    return [None if kind is None else one(*kind) for kind in types]


def call_through_xla(
    plans: Iterable[Plan],
    qp: QP,
    accuracy: Accuracy,
    start: Solution | None = None,
    first_stage: Int[Array, ""] | None = None,
) -> Found:
    """One instance, on a CPU. Under `vmap` it is still one call, and nothing shared is copied."""
    absent = np.zeros(0, qp.c.dtype)
    inputs = [*_inputs(qp), *(getattr(start, name, None) for name in _POINT)]
    types = _output_types(qp)
    results = [jax.ShapeDtypeStruct(*kind or (absent.shape, absent.dtype)) for kind in types]
    call = functools.partial(jax.ffi.ffi_call, XLA_TARGET, results, vmap_method="expand_dims")
    found = call()(
        np.frombuffer(bytes(accuracy), np.uint8),
        *(absent if array is None else jnp.asarray(array, absent.dtype) for array in inputs),
        absent if first_stage is None else jnp.asarray(first_stage, jnp.int32),
        *plans,
    )
    return Found(*(None if kind is None else part for kind, part in zip(types, found, strict=True)))
