"""The door for one instance after another: `loop.h`, with arrays and memory that last."""

import ctypes
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from qpjax.native._doors import Found, core_inputs, point_lengths
from qpjax.native._library import Accuracy, Field, LoopStage, LoopState, library
from qpjax.native._plan import Plan
from qpjax.problem import QP, aligned


def loop_memory(plan: Plan) -> int:
    """The bytes that a stage works in."""
    core = library()
    assert core is not None
    return int(core.qpjax_loop_memory(plan.ctypes.data))


class Loop:
    """It reads the QP's NumPy arrays at each solve, so a change is made by writing into them.

    Attributes:
        solve: From the changed inputs' bits, the first stage to try and the seconds allowed, to
            the status. It releases the GIL.
        numbers: The parts of the point, the value and the gap bound, at `places`.
        counts: The status, the iterations and the last stage.
    """

    def __init__(self, qp: QP, plans: Sequence[Plan], openings: int, accuracy: Accuracy) -> None:
        core, state = library(), LoopState(options=accuracy)
        assert core is not None
        inputs, batch = core_inputs(qp, None)[: len(Field)], state.batch
        for entry, array in zip(batch.inputs, inputs, strict=False):
            entry.data = None if array is None else array.ctypes.data

        lengths = [*point_lengths(qp), 1, 1]
        ends = np.cumsum([length or 0 for length in lengths]).tolist()
        self.places = [
            None if length is None else slice(end - length, end)
            for length, end in zip(lengths, ends, strict=True)
        ]
        self.numbers, self.counts = np.zeros(ends[-1], qp.c.dtype), np.zeros(3, np.int32)
        outputs: list[Any] = [place and self.numbers[place] for place in self.places]
        outputs += list(self.counts[:, None])
        batch.outputs[:] = [None if part is None else part.ctypes.data for part in outputs]
        batch.single = qp.c.dtype.itemsize == 4
        self.found = Found(*(None if a is None else a[None] for a in outputs[:5]), *outputs[5:])

        memories = [aligned((loop_memory(plan),)) for plan in plans]
        for memory in memories:
            memory.fill(0)  # So that no step waits for the system to find the pages.
        pairs = zip(plans, memories, strict=True)
        each = [LoopStage(plan.ctypes.data, memory.ctypes.data) for plan, memory in pairs]
        stages = (LoopStage * len(each))(*each)
        state.stages, state.stage_count, state.openings = stages, len(plans), openings
        self._kept_alive = inputs, plans, memories
        self.solve = functools.partial(core.qpjax_loop, ctypes.pointer(state))
