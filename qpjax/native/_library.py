"""The compiled core, and the structs of `core.h`."""

import ctypes
import enum
import functools
import os
import warnings
import zlib
from pathlib import Path

import jax

MOST_AXES = 8
XLA_TARGET = "qpjax_core"
_PATH = Path(__file__).parent / "core" / "libqpjax.so"


class Field(enum.IntEnum):
    """The inputs, before the five parts of a start and the first stage to try."""

    Q, FACTOR, C, A, B, A_EQ, B_EQ, LB, UB, OFFSET = range(10)


class Input(ctypes.Structure):
    _fields_ = (("data", ctypes.c_void_p), ("strides", ctypes.c_int64 * MOST_AXES))


class Batch(ctypes.Structure):
    _fields_ = (
        ("single", ctypes.c_int64),
        ("axes", ctypes.c_int64),
        ("shape", ctypes.c_int64 * MOST_AXES),
        ("inputs", Input * (len(Field) + 6)),
        ("outputs", ctypes.c_void_p * 10),
        ("record", ctypes.c_void_p),
    )


class Accuracy(ctypes.Structure):
    """`Options` in `core.h`."""

    _fields_ = (
        *((name, ctypes.c_double) for name in ("gap", "residual", "floor", "most_iterations")),
        ("deadline", ctypes.c_double),
        ("clock", ctypes.c_void_p),
    )


class LoopStage(ctypes.Structure):
    _fields_ = (("plan", ctypes.c_void_p), ("memory", ctypes.c_void_p))


class LoopState(ctypes.Structure):
    """`Loop` in `loop.h`."""

    _fields_ = (
        ("batch", Batch),
        ("options", Accuracy),
        ("kernel", ctypes.c_void_p),
        ("stages", ctypes.POINTER(LoopStage)),
        ("stage_count", ctypes.c_int32),
        ("openings", ctypes.c_int32),
        ("counters", ctypes.c_int32 * 3),
        ("records", ctypes.c_double * 6),
    )


@functools.cache
def library() -> ctypes.CDLL | None:
    """None, after one warning, if it was not built from these sources or cannot be loaded.

    `$QPJAX_CORE` names another build, such as one with sanitizers.
    """
    try:
        core = ctypes.CDLL(os.environ.get("QPJAX_CORE") or str(_PATH))
        _require_current(core)
        jax.ffi.register_ffi_target(XLA_TARGET, jax.ffi.pycapsule(core.qpjax_xla_handler))
    except (OSError, AttributeError, ValueError, jax.errors.JaxRuntimeError) as error:
        warnings.warn(
            f"qpjax's C core is absent ({error}), so it works through JAX, which is far slower on "
            "a CPU: install qpjax again to build the core",
            stacklevel=2,
        )
        return None
    pointer = ctypes.POINTER
    core.qpjax_begin.argtypes, core.qpjax_begin.restype = [pointer(Batch)], None
    core.qpjax_run.argtypes = [
        *(ctypes.c_void_p, pointer(Batch), pointer(Accuracy)),
        *(ctypes.c_int, ctypes.c_int64, ctypes.c_double),
    ]
    core.qpjax_run.restype = ctypes.c_int64
    core.qpjax_loop_memory.argtypes = [ctypes.c_void_p]
    core.qpjax_loop_memory.restype = ctypes.c_size_t
    core.qpjax_loop.argtypes = [pointer(LoopState), ctypes.c_int, ctypes.c_int, ctypes.c_double]
    return core


def _require_current(core: ctypes.CDLL) -> None:
    """A core that is left from before a pull would misread its plans, and crash."""
    sources = b"".join(path.read_bytes() for path in sorted(_PATH.parent.glob("*.[ch]")))
    if sources and zlib.crc32(sources) != ctypes.c_uint.in_dll(core, "qpjax_checksum").value:
        raise ValueError("it was built from other sources")


def is_available() -> bool:
    return library() is not None
