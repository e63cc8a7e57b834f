"""Two ways into the core: a direct call with NumPy arrays, and a pure call through `jax.ffi`."""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from qpjax.native._form import matrix_arrays
from qpjax.native._library import XLA_TARGET, Accuracy, Batch, library
from qpjax.native._plan import Plan, merged
from qpjax.problem import QP, Diagonal, LowRank, Solution, Sparse, Status

_POINT = ("x", "dual_ineq", "dual_eq", "dual_lb", "dual_ub")
# Python gets its turn this often, so that Ctrl-C can stop a long batch.
_SLICE_SECONDS = 0.05
_ALIGNMENT = 64  # JAX's CPU client uses such memory where it lies.
# Outputs up to this size share one allocation, though each then keeps the others alive.
_SMALL_BYTES = 2**16

Kind = tuple[tuple[int, ...], np.dtype]  # A shape and a type.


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


def core_inputs(qp: QP, start: Solution | None) -> list[Any]:
    """In the order of `Field`, and then the start."""
    for name in ("Q", "A", "A_eq"):
        # A transformation can change the values of a matrix without a look at its pattern.
        matrix = getattr(qp, name)
        if isinstance(matrix, Sparse) and matrix.values.shape[-1:] != (len(matrix.pattern),):
            raise ValueError(
                f"{name}.values has shape {matrix.values.shape}, "
                f"but its pattern has {len(matrix.pattern)} entries"
            )
    Q, factor, A, A_eq = matrix_arrays(qp).values()
    point = [None] * len(_POINT) if start is None else [getattr(start, name) for name in _POINT]
    return [Q, factor, qp.c, A, qp.b, A_eq, qp.b_eq, qp.lb, qp.ub, qp.offset, *point]


def _ranks(qp: QP) -> list[int]:
    """Of each input, in one instance."""
    Q, A, A_eq = (
        1 if isinstance(matrix, Sparse | Diagonal | LowRank) else 2
        for matrix in (qp.Q, qp.A, qp.A_eq)
    )
    return [Q, 2, 1, A, 1, A_eq, 1, 1, 1, 0, *[1] * len(_POINT)]


def point_lengths(qp: QP) -> tuple[int | None, ...]:
    """Of each part of a point."""
    return tuple(None if v is None else v.shape[-1] for v in (qp.c, qp.b, qp.b_eq, qp.lb, qp.ub))


def _output_types(lengths: tuple[int | None, ...], dtype: np.dtype) -> list[Kind | None]:
    """For one instance."""
    vectors = [None if length is None else ((length,), dtype) for length in lengths]
    return [*vectors, ((), dtype), ((), dtype), *[((), np.dtype(np.int32))] * 3]


def call_directly(
    plans: Iterable[Plan], qp: QP, accuracy: Accuracy, start: Solution | None = None
) -> Found:
    """A batch in NumPy, even for one instance. A plan is asked for only if an instance needs it."""
    core, dtype, batch, ranks = library(), qp.c.dtype, Batch(), _ranks(qp)
    assert core is not None
    inputs = [
        None if a is None else np.asarray(a, dtype, order="C") for a in core_inputs(qp, start)
    ]
    count = 1

    def connect(first: int, arrays: Iterable[np.ndarray | None]) -> None:
        nonlocal count
        for place, array in enumerate(arrays, first):
            if array is not None:
                entry, is_shared = batch.inputs[place], array.ndim == ranks[place]
                entry.data = array.ctypes.data
                entry.strides[0] = 0 if is_shared else math.prod(array.shape[1:])
                count = count if is_shared else len(array)

    connect(0, inputs)
    found, batch.outputs[:] = _allocated(count, point_lengths(qp), dtype)
    batch.single, batch.axes, batch.shape[0] = dtype.itemsize == 4, 1, count
    core.qpjax_begin(batch)
    for stage, plan in enumerate(plans):
        if stage == 1:
            connect(len(ranks) - len(_POINT), found[: len(_POINT)])
        done = 0
        while done < count:
            done = core.qpjax_run(plan.ctypes.data, batch, accuracy, stage, done, _SLICE_SECONDS)
            if done < 0:
                raise MemoryError("there is not enough memory to solve this QP")
        if not np.count_nonzero(found.status) or found.status.max() < Status.ITERATION_LIMIT:
            break
    return found


def _allocated(
    count: int, lengths: tuple[int | None, ...], dtype: np.dtype
) -> tuple[Found, list[int | None]]:
    """Room for the outputs, and their addresses."""
    arrays: list[Any] = [None] * len(Found._fields)
    addresses: list[int | None] = [None] * len(arrays)
    for size, parts in _blocks(count, lengths, dtype):
        memory = np.empty(size + _ALIGNMENT, np.uint8)
        address = memory.ctypes.data
        first = -address % _ALIGNMENT
        for place, kind, offset in parts:
            arrays[place] = np.ndarray(*kind, memory, first + offset)
            addresses[place] = address + first + offset
    return Found(*arrays), addresses


@functools.lru_cache(maxsize=256)
def _blocks(
    count: int, lengths: tuple[int | None, ...], dtype: np.dtype
) -> list[tuple[int, list[tuple[int, Kind, int]]]]:
    """The bytes of each allocation, and the place, kind and offset of each output in it."""
    types = enumerate(_output_types(lengths, dtype))
    places, kinds = zip(*((at, ((count, *t[0]), t[1])) for at, t in types if t), strict=True)
    sizes = [-(-math.prod(shape) * t.itemsize // _ALIGNMENT) * _ALIGNMENT for shape, t in kinds]
    if sum(sizes) > _SMALL_BYTES:
        parts = zip(sizes, places, kinds, strict=True)
        return [(size, [(place, kind, 0)]) for size, place, kind in parts]
    offsets = itertools.accumulate(sizes[:-1], initial=0)
    return [(sum(sizes), list(zip(places, kinds, offsets, strict=True)))]


def call_through_xla(
    plans: Iterable[Plan],
    qp: QP,
    accuracy: Accuracy,
    start: Any = None,
    first_stage: Int[Array, ""] | None = None,
    *,
    in_place: bool = False,
) -> Found:
    """One instance, on a CPU. Under `vmap` it is still one call, and nothing shared is copied.

    The answer may overwrite a start that is `in_place`, which must then have every batch axis.
    The plans are NumPy arrays, or else there is one, which may be traced.
    """
    absent = np.zeros(0, qp.c.dtype)
    inputs, types = core_inputs(qp, start), _output_types(point_lengths(qp), qp.c.dtype)
    results = [jax.ShapeDtypeStruct(*kind or (absent.shape, absent.dtype)) for kind in types]
    first = 1 + len(inputs) - len(_POINT)
    aliases = {first + k: k for k in range(len(_POINT)) if in_place and types[k]}
    stages = _Stages(plans)
    is_lone_argument = len(stages) == 1 and isinstance(stages[0], jax.Array)
    starts, words = (np.zeros(1, np.uint32), *stages) if is_lone_argument else _merged(stages)
    # XLA's time to compile a constant goes by its length, so its words are as wide as can be.
    if not is_lone_argument:
        words = words.view(jax.dtypes.canonicalize_dtype(np.uint64))
    found = _batchable(results, aliases)(
        np.frombuffer(bytes(accuracy), np.uint8),
        *(absent if array is None else jnp.asarray(array, absent.dtype) for array in inputs),
        absent if first_stage is None else jnp.asarray(first_stage, jnp.int32),
        starts,
        words,
    )
    return Found(*(None if kind is None else part for kind, part in zip(types, found, strict=True)))


def _batchable(results: list[jax.ShapeDtypeStruct], aliases: dict[int, int]) -> Any:
    """As `vmap_method="expand_dims"`, except that the plans get no axis: XLA would copy them."""

    @jax.custom_batching.custom_vmap
    def call(*arrays: Array) -> Any:
        return jax.ffi.ffi_call(XLA_TARGET, results, input_output_aliases=aliases)(*arrays)

    @call.def_vmap
    def _(size: int, has_axis: list[bool], *arrays: Array) -> tuple[Any, Any]:
        expanded = (a if has else a[None] for a, has in zip(arrays[:-1], has_axis, strict=False))
        stacked = [jax.ShapeDtypeStruct((size, *kind.shape), kind.dtype) for kind in results]
        found = _batchable(stacked, aliases)(*expanded, arrays[-1])
        return found, jax.tree.map(lambda _: True, found)

    return call


class _Stages(tuple[Plan, ...]):
    """Plans that are told apart by identity. Each trace of a call asks for the same ones."""

    def __hash__(self) -> int:
        return hash(tuple(map(id, self)))

    def __eq__(self, other: Any) -> bool:
        return list(map(id, self)) == list(map(id, other))


@functools.lru_cache(maxsize=4)
def _merged(plans: _Stages) -> tuple[np.ndarray, Plan]:
    """Where each begins, in units of four bytes, and all of them."""
    whole, starts = merged(plans) if len(plans) > 1 else (plans[0], [0])
    return np.array(starts, np.uint32) // 4, whole
