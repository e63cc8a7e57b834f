"""The solvers of the full problem, which give the optima and the times to beat."""

import functools
import time
from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from qpjax.problem import QP, Solution, SparseForms, Status, with_batch_axis
from qpjax.runs.config import FullSolver
from qpjax.runs.data._source import Problems, size
from qpjax.solvers import Found, Highs, Piqp, Session, solve, verified

_SESSIONS: dict[str, Callable[[], Session]] = {
    "piqp": Piqp,
    "highs": functools.partial(Highs, warm=False, strict=False),
    "highs_warm": functools.partial(Highs, strict=False),
}
_Check: TypeAlias = Callable[[QP, Sequence[Found]], Bool[np.ndarray, " count"]]


class Points(NamedTuple):
    """A solver's answers on the host. Where an instance is not solved, its x means nothing."""

    x: Sequence[Float[np.ndarray, " n"]]
    status: Int[np.ndarray, " count"]


def as_points(answer: Points | Solution | list[Solution]) -> Points:
    if isinstance(answer, Points):
        return answer
    if isinstance(answer, list):
        return Points([np.asarray(s.x) for s in answer], np.array([s.status for s in answer]))
    return Points(list(np.asarray(answer.x)), np.asarray(answer.status))


class Peer:
    """A solver outside JAX. An answer that does not pass `check` is left unsolved."""

    def __init__(self, name: FullSolver, instances: Problems, check: _Check) -> None:
        batches = instances if isinstance(instances, list) else [instances]
        self._batches = [jax.tree.map(np.asarray, with_batch_axis(qp)) for qp in batches]
        self._forms = [form for batch in self._batches for form in SparseForms(batch)]
        self._session, self._check = _SESSIONS[name], check
        self.seconds = 0.0  # Of its last pass. Verifying is our work, so it is left out.

    def __call__(self) -> Points:
        began = time.perf_counter()
        answers = list(map(self._session(), self._forms))
        self.seconds = time.perf_counter() - began
        each = iter(answers)
        passed = [self._check(qp, list(islice(each, size(qp)))) for qp in self._batches]
        pairs = zip(answers, self._forms, strict=True)
        x = [(found.point or [form.c])[0].clip(form.lb, form.ub)[: form.n] for found, form in pairs]
        status = np.array([found.status for found in answers])
        status[(status == Status.SOLVED) & ~np.concatenate(passed)] = Status.ILL_CONDITIONED
        return Points(x, status)


def prepare(name: FullSolver, instances: Problems) -> Callable[[], Any]:
    """A function that solves every instance. Converting the data is not part of it."""
    if name == "qpjax":
        if isinstance(instances, list):
            return lambda: jax.block_until_ready(list(map(solve, instances)))
        return lambda: jax.block_until_ready(solve(instances))
    return Peer(name, instances, verified)
