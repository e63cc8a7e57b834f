"""Solving exactly: each stage in turn, and then full solvers, each on what is left unverified."""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int

from qpjax import faces
from qpjax.learning.exact._chunks import (
    GROUP,
    cutter,
    filled_in,
    goes_whole,
    groups,
    in_chunks,
    on_host,
    rows_of,
)
from qpjax.problem import QP, Solution
from qpjax.solvers import HostSolver, has_mesh, in_a_trace, on_any_mesh, spread_batch

DEFAULT_TOL = 1e-6


class ExactEngine:
    def __init__(
        self,
        structure: faces.Structure,
        blueprints: tuple[faces.Blueprint | faces.BandedBlueprint, ...],
        solvers: tuple[HostSolver, ...],
        built: tuple[Any, ...] = (),
        *,
        past: faces.Past | None = None,
    ) -> None:
        """`built` are the first stages, if they are at hand in the present precision."""
        self.structure, self.blueprints, self.solvers = structure, blueprints, solvers
        self._kept: dict[tuple, Any] = {
            (index, *_settings()): stage for index, stage in enumerate(built)
        }
        self._known: dict[str, Any] = {}
        self.past = past

    @property
    def uses_faces(self) -> bool:
        return any(isinstance(blueprint, faces.Blueprint) for blueprint in self.blueprints)

    @property
    def k(self) -> int:
        """The columns that an instance chooses its own from, or with no dictionary, n."""
        first: Any = self.blueprints[0] if self.uses_faces else None
        return self.structure.first.n if first is None else len(first.candidates)

    @property
    def is_warm(self) -> bool:
        """Whether every stage is built, as it is once it has run."""
        return all((index, *_settings()) in self._kept for index in range(len(self.blueprints)))

    def _once(self, name: Any, make: Any) -> Any:
        key = name, *_settings()
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def stage(self, index: int) -> faces.Stage:
        """Each is built when it is first needed, and the later ones may never be."""
        return self._once(index, lambda: self.blueprints[index].build(self.structure))

    def _verifier(self) -> Any:
        return self._once("verifier", lambda: faces.on_device(self.structure.verifier))

    def solve(
        self, qp: QP, tol: float | None, *, certify: bool = True, pure_jax: bool = False
    ) -> Solution:
        """It always certifies."""
        limit = _as_array(DEFAULT_TOL if tol is None else tol, qp.c.dtype, _settings())
        leaves = jax.tree.leaves(qp)
        if pure_jax or any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return self._traced(qp, limit, pure_jax)
        if placed := [leaf for leaf in leaves if getattr(leaf, "committed", False)]:
            return self._solve_placed(qp, tol, set().union(*(leaf.devices() for leaf in placed)))
        familiar, count, first = self._is_familiar(qp), qp.batch_size, None
        has_stage = familiar and bool(self.blueprints)
        if has_stage and goes_whole(count):
            first = self._first_pass(limit, qp)
            traced = isinstance(first.status, jax.core.Tracer)
            if not traced and not np.count_nonzero(np.asarray(first.status)):
                return first
        if in_a_trace():  # Under `jit`, work on constants is traced too.
            return self._traced(qp, limit, pure_jax)
        if first is not None:
            first = on_host(first, batched=count is not None)
        elif has_stage:
            first = in_chunks(functools.partial(self._first_pass, limit), qp)
        solution = self._finish(qp, first, limit, familiar)
        return jax.device_put(solution if count else rows_of(solution, 0))

    def _first_pass(self, tol: Array, qp: QP) -> Solution:
        return faces.run_stage(self.stage(0), qp, None, tol)

    def _solve_placed(self, qp: QP, tol: float | None, devices: set[Any]) -> Solution:
        """On the caller's device, where the answer stays. A sharded batch is gathered first."""
        device = next(iter(devices)) if len(devices) == 1 else None
        with jax.default_device(device or jax.default_device.value):
            with jax.ensure_compile_time_eval():
                qp = jax.device_put(jax.device_get(qp))
            return jax.device_put(self.solve(qp, tol), device)

    def _traced(self, qp: QP, tol: Array, pure_jax: bool) -> Solution:
        stages = [self.stage(index) for index in range(len(self.blueprints))]
        shared = self._once("shared", lambda: faces.on_device(self.structure.shared))
        solvers = () if pure_jax else self.solvers
        fixed = stages, self._verifier(), shared

        def solve(qp: QP, tol: Array) -> Solution:
            return faces.solve_traced(*fixed, qp, tol, self.structure, solvers)

        spread = spread_batch(solve, (qp.batch_axes, None)) if has_mesh(qp) else solve
        return on_any_mesh(spread, qp, tol)

    def _is_familiar(self, qp: QP) -> bool:
        """Whether the shared matrices are the fitted ones. Only a JAX array cannot change."""
        for name, fitted in self.structure.shared.items():
            matrix = getattr(qp, name)
            if matrix is not self._known.get(name, ...):
                if not faces.is_repeat(matrix, fitted):
                    return False
                if all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(matrix)):
                    self._known[name] = matrix
        return True

    def _finish(self, qp: QP, solution: Solution | None, tol: Array, familiar: bool) -> Solution:
        """Works on the first pass's `solution`, a batch in NumPy, until none is left open."""
        if solution is not None and not solution.status.any():
            return solution
        # One instance then shares the programs of a batch.
        count, cut = qp.batch_size or 1, cutter(qp, self.structure.varying_fields)
        for index in range(1, len(self.blueprints) if solution is not None else 0):
            for rows in groups(_open(solution)):
                found = faces.run_stage(self.stage(index), cut(rows), rows_of(solution, rows), tol)
                solution = filled_in(solution, count, rows, found, GROUP)
        for solver in self.solvers:
            left = np.arange(count) if solution is None else _open(solution)
            if not len(left):
                break
            verifier = self._verifier()
            answers = faces.solve_in_full(self.structure, solver, qp, left, familiar=familiar)
            outcome, curvature = jax.tree.map(functools.partial(_cast, qp.c.dtype), answers)
            for rows in groups(np.arange(len(left))):
                own = rows_of(curvature, rows) if curvature.convex.ndim else curvature
                part = cut(left[rows])
                found = faces.judge_batch(verifier, part, rows_of(outcome, rows), own, tol)
                solution = filled_in(solution, count, left[rows], found, GROUP)
        assert solution is not None
        return solution


def _settings() -> tuple[bool, Any]:
    """What decides the precision and the place of a new array."""
    return jax.enable_x64.value, jax.default_device.value


@functools.lru_cache(maxsize=16)
def _as_array(tol: float, dtype: np.dtype, _: Any) -> Array:
    """Sending it to the device with each call would be a tenth of a short solve."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.asarray(tol, dtype))


def _cast(dtype: np.dtype, array: np.ndarray) -> np.ndarray:
    return array.astype(dtype) if array.dtype.kind == "f" else array


def _open(solution: Any) -> Int[np.ndarray, " left"]:
    return np.flatnonzero(faces.is_open(solution.status))
