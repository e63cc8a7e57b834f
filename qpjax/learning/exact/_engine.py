"""Solving exactly: the model's own stages in turn, and then those that need no training."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from qpjax import faces, native
from qpjax.learning.exact._loop import for_a_loop, for_a_start
from qpjax.problem import QP, Solution
from qpjax.solvers import (
    HostSolver,
    Options,
    Provenance,
    Shortcuts,
    accuracy_for,
    as_solution,
    core_or_jax,
    cpu_place,
    finish_on_host,
    full_precision,
    has_mesh,
    is_traced,
    on_any_mesh,
    spread_batch,
    with_derivatives,
)

DEFAULT_TOL = 1e-6
_GAP_FLOOR = 1e-12  # Of the terms of a value that is too near zero for a relative gap.
AnyBlueprint = faces.Blueprint | faces.SparseBlueprint


class ExactEngine:
    def __init__(
        self,
        planner: faces.Planner,
        blueprints: tuple[AnyBlueprint, ...],
        solvers: tuple[HostSolver, ...],
        *,
        past: faces.Past | None = None,
    ) -> None:
        """`solvers` get what the core cannot finish, outside a trace."""
        self.planner, self.structure = planner, planner.structure
        self.blueprints, self.solvers, self.past = blueprints, solvers, past
        self._known: dict[str, Any] = {}
        # Each is made when it is first needed, and the later ones may never be.
        self._plan = functools.lru_cache(16)(lambda index, form: planner(blueprints[index], form))
        self._opening = functools.lru_cache(4)(
            lambda form: [planner(blueprint, form) for blueprint in for_a_start(blueprints)]
        )
        self._loop_plans = functools.lru_cache(4)(self._make_loop_plans)
        self._stages: dict[tuple[bool, Any], list[faces.Stage]] = {}
        self._compiled = jax.jit(self._traced, static_argnames=("tol", "options", "is_known"))

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy, or another process, makes its own plans and programs."""
        build = functools.partial(ExactEngine, past=self.past)
        return build, (self.planner, self.blueprints, self.solvers)

    @property
    def uses_faces(self) -> bool:
        first = self.blueprints[0] if self.blueprints else None
        return isinstance(first, faces.Blueprint) or bool(first and first.strategy.rounds)

    @property
    def k(self) -> int:
        """The columns that an instance chooses its own from, or with no dictionary, n."""
        first = self.blueprints[0] if self.blueprints else None
        return (
            len(first.candidates) if isinstance(first, faces.Blueprint) else self.structure.first.n
        )

    def solve(
        self, qp: QP, tol: float | None, *, pure_jax: bool = False, start: Solution | None = None
    ) -> Solution:
        tol = DEFAULT_TOL if tol is None else float(tol)
        options = Options(pure_jax=pure_jax)
        if options.allows_core and (place := cpu_place(qp, start)):
            found, own = self._solve_directly(qp, tol, start)
            how = {"fell_back": found.stage >= own, "retried": _retried(found, own)}
            return as_solution(found, place, batched=qp.batch_size is not None, **how)
        shared = self.structure.shared
        is_known = not is_traced([getattr(qp, name) for name in shared]) and self.is_familiar(qp)
        options = dataclasses.replace(options, form=None if pure_jax else native.Form.of(qp))
        traced = functools.partial(self._compiled, tol=tol, options=options, is_known=is_known)
        return on_any_mesh(traced, qp, start)

    def _solve_directly(
        self, qp: QP, tol: float, start: Solution | None = None
    ) -> tuple[native.Found, int]:
        """In NumPy, with the number of the model's own stages that were there to try."""
        own = len(self.blueprints) if self.is_familiar(qp) else 0
        accuracy = model_accuracy(qp.c.dtype, tol)
        openings = self._openings(own, qp, None) if start is not None else []
        plans = itertools.chain(openings, self._plans(own, qp, None))
        found = native.call_directly(plans, qp, accuracy, start)
        found.stage[:] -= len(openings)
        finish_on_host(qp, accuracy, found, self.solvers)
        return found, own

    def _openings(self, own: int, qp: QP, form: native.Form | None) -> list[native.Plan]:
        """The stages that begin at a caller's start. They count as part of the first."""
        given = (form or native.Form.of(qp)) if self.structure.varying else None
        return self._opening(given) if own else []

    def _plans(self, own: int, qp: QP, form: native.Form | None) -> Iterator[native.Plan]:
        """A `form` is given in a trace, where no solver on the host can follow."""
        given = (form or native.Form.of(qp)) if self.structure.varying and own else None
        yield from (self._plan(index, given) for index in range(own))
        has_host, form = form is None, form or native.Form.of(qp)
        if has_host and native.outgrows_lanes(form):
            yield native.checking_plan(form)
        else:
            yield from native.untrained_plans(form, as_fallback=True)

    def loop_plans(self, form: native.Form) -> native.LoopPlans:
        """For one instance after another, whose matrices are stored as `form` says."""
        return self._loop_plans(form)

    def _make_loop_plans(self, form: native.Form) -> native.LoopPlans:
        given = form if self.structure.varying else None
        openings, stages = for_a_loop(self.blueprints, form)
        own = [self.planner(blueprint, given) for blueprint in (*openings, *stages)]
        plans = [*own, *native.untrained_plans(form, as_fallback=True)]
        return native.LoopPlans(plans, len(openings), len(own))

    def is_familiar(self, qp: QP) -> bool:
        """Whether the shared matrices are the fitted ones. Only a JAX array cannot change."""
        for name, fitted in self.structure.shared.items():
            matrix = getattr(qp, name)
            if matrix is not self._known.get(name, ...):
                if not faces.is_repeat(matrix, fitted):
                    return False
                if all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(matrix)):
                    self._known[name] = matrix
        return True

    @full_precision
    def _traced(
        self, qp: QP, start: Solution | None, *, tol: float, options: Options, is_known: bool
    ) -> Solution:
        """It `is_known` if the shared matrices were seen to be the fitted ones before the trace."""
        shared = self.structure.shared
        fits = all(faces.has_form_of(getattr(qp, name), own) for name, own in shared.items())
        own = len(self.blueprints) if fits else 0

        def in_core(
            qp: QP, start: Solution | None, is_familiar: Array
        ) -> tuple[Solution, Provenance]:
            openings = [] if start is None else self._openings(own, qp, options.form)
            plans = [*openings, *self._plans(own, qp, options.form)]
            first = jnp.where(is_familiar, 0, len(openings) + own)
            found = native.call_through_xla(
                plans, qp, model_accuracy(qp.c.dtype, tol), start, first
            )
            stages = [*for_a_start(self.blueprints)[: len(openings)], *self.blueprints[:own]]
            provenance = _provenance(stages, found.stage)
            found = found._replace(stage=found.stage - len(openings))
            return found.to_solution(found.stage >= own, _retried(found, own)), provenance

        def in_jax(
            qp: QP, start: Solution | None, is_familiar: Array
        ) -> tuple[Solution, Provenance]:
            stages, verifier = self._stages_in_jax() if fits else [], self.structure.verifier
            verifier = faces.on_device(verifier if fits else verifier.replace(curvature=None))
            found = faces.solve_in_jax(
                stages, verifier, qp, is_familiar, jnp.asarray(tol, qp.c.dtype)
            )
            if own and not stages:  # In JAX, the full solver is what a sparse stage is.
                fell_back, retried = ~is_familiar, ~is_familiar | ~found.solved
                found = dataclasses.replace(found, fell_back=fell_back, retried=retried)
            return found, Provenance(jnp.array(False), jnp.array(False))

        def one(live: QP, start: Solution | None) -> Solution:
            qp, start = lax.stop_gradient((live, start))
            is_familiar = (
                faces.has_matrices(qp, shared) if fits and not is_known else jnp.array(fits)
            )
            if options.allows_core:
                found, provenance = core_or_jax(
                    (qp, start, is_familiar), core=in_core, otherwise=in_jax
                )
            else:
                found, provenance = in_jax(qp, start, is_familiar)
            shortcuts = self._shortcuts() if own else Shortcuts()
            return with_derivatives(
                live, found, options, provenance=provenance, shortcuts=shortcuts
            )

        axes = qp.batch_axes, 0 if start is not None and start.x.ndim == 2 else None
        solve = one if qp.batch_size is None else jax.vmap(one, axes)
        return (spread_batch(solve, axes) if has_mesh(qp) else solve)(qp, start)

    def _shortcuts(self) -> Shortcuts:
        if not self.blueprints or not isinstance(first := self.blueprints[0], faces.Blueprint):
            return Shortcuts()
        plans = functools.partial(self.planner.for_derivatives, first)
        adjoint = functools.partial(plans, native.Method.DICTIONARY_ADJOINT)
        if _ends_on_a_face(first):
            return Shortcuts(adjoint=adjoint)
        return Shortcuts(functools.partial(plans, native.Method.DICTIONARY_FACE), adjoint)

    def _stages_in_jax(self) -> list[faces.Stage]:
        """Those that have a dictionary, in the present precision and on the present device."""
        if (settings := (jax.enable_x64.value, jax.default_device.value)) not in self._stages:
            self._stages[settings] = [
                blueprint.build(self.structure, self.planner.dictionary(blueprint))
                for blueprint in self.blueprints
                if isinstance(blueprint, faces.Blueprint)
            ]
        return self._stages[settings]


def model_accuracy(
    dtype: np.dtype, tol: float, max_iterations: int | None = None
) -> native.Accuracy:
    """A model's `tol` is for the gap alone. Its answers are feasible whatever that is."""
    accuracy = accuracy_for(dtype, None, max_iterations)
    accuracy.gap = max(tol, accuracy.gap / 100)
    accuracy.floor = max(_GAP_FLOOR, float(np.finfo(dtype).eps))
    return accuracy


def _provenance(stages: list[AnyBlueprint], last: Int[Array, ""]) -> Provenance:
    """Of an answer from the `last` stage that was tried. Those past the list are the fallback's."""
    candidates = [getattr(stage, "candidates", None) for stage in stages]
    is_exact = [_ends_on_a_face(stage) for stage in stages]
    is_familiar = [np.array_equal(own, candidates[0]) for own in candidates]  # type: ignore[arg-type]
    last = jnp.minimum(last, len(stages))
    return Provenance(*(jnp.array([*table, False])[last] for table in (is_exact, is_familiar)))


def _ends_on_a_face(blueprint: AnyBlueprint) -> bool:
    """Whether its answers come from pivots, and never from a method that only converges."""
    if isinstance(blueprint, faces.Blueprint):
        return blueprint.capacity > 0
    return blueprint.strategy.by_active_set or not blueprint.strategy.most_iterations


def _retried(found: native.Found, own: int) -> Any:
    return (found.stage > 0) | (found.status != 0) | (own == 0)
