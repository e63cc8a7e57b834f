"""Solving exactly: the model's own stages in turn, and then those that need no training."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from qpjax import faces, native
from qpjax.learning.exact._loop import for_a_loop
from qpjax.problem import QP, Solution
from qpjax.solvers import (
    HostSolver,
    Options,
    accuracy_for,
    as_solution,
    core_or_jax,
    cpu_place,
    finish_on_host,
    full_precision,
    has_mesh,
    on_any_mesh,
    spread_batch,
    with_derivatives,
)

DEFAULT_TOL = 1e-6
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
        self._loop_plans = functools.lru_cache(4)(self._make_loop_plans)
        self._stages: dict[tuple[bool, Any], list[faces.Stage]] = {}
        self._compiled = jax.jit(self._traced, static_argnames=("tol", "options"))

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

    def solve(self, qp: QP, tol: float | None, *, pure_jax: bool = False) -> Solution:
        tol = DEFAULT_TOL if tol is None else float(tol)
        options = Options(pure_jax=pure_jax)
        if options.allows_core and (place := cpu_place(qp)):
            found, own = self._solve_directly(qp, tol)
            how = {"fell_back": found.stage >= own, "retried": _retried(found, own)}
            return as_solution(found, place, batched=qp.batch_size is not None, **how)
        options = dataclasses.replace(options, form=None if pure_jax else native.Form.of(qp))
        return on_any_mesh(functools.partial(self._compiled, tol=tol, options=options), qp)

    def _solve_directly(self, qp: QP, tol: float) -> tuple[native.Found, int]:
        """In NumPy, with the number of the model's own stages that were there to try."""
        own = len(self.blueprints) if self.is_familiar(qp) else 0
        accuracy = model_accuracy(qp.c.dtype, tol)
        found = native.call_directly(self._plans(own, qp, None), qp, accuracy)
        finish_on_host(qp, accuracy, found, self.solvers)
        return found, own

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
    def _traced(self, qp: QP, *, tol: float, options: Options) -> Solution:
        shared = self.structure.shared
        fits = all(faces.has_form_of(getattr(qp, name), own) for name, own in shared.items())
        own = len(self.blueprints) if fits else 0

        def in_core(qp: QP, is_familiar: Bool[Array, ""]) -> Solution:
            plans, accuracy = self._plans(own, qp, options.form), model_accuracy(qp.c.dtype, tol)
            first = jnp.where(is_familiar, jnp.int32(0), jnp.int32(own))
            found = native.call_through_xla(plans, qp, accuracy, None, first)
            return found.to_solution(found.stage >= own, _retried(found, own))

        def in_jax(qp: QP, is_familiar: Bool[Array, ""]) -> Solution:
            stages, verifier = self._stages_in_jax() if fits else [], self.structure.verifier
            verifier = faces.on_device(verifier if fits else verifier.replace(curvature=None))
            found = faces.solve_in_jax(
                stages, verifier, qp, is_familiar, jnp.asarray(tol, qp.c.dtype)
            )
            if own and not stages:  # In JAX, the full solver is what a sparse stage is.
                fell_back, retried = ~is_familiar, ~is_familiar | ~found.solved
                return dataclasses.replace(found, fell_back=fell_back, retried=retried)
            return found

        def one(live: QP) -> Solution:
            qp = lax.stop_gradient(live)
            arguments = (
                qp,
                faces.has_matrices(qp, faces.on_device(shared)) if fits else jnp.array(False),
            )
            if options.allows_core:
                found = core_or_jax(arguments, core=in_core, otherwise=in_jax)
            else:
                found = in_jax(*arguments)
            return with_derivatives(live, found, options)

        def solve(qp: QP) -> Solution:
            return (one if qp.batch_size is None else jax.vmap(one, (qp.batch_axes,)))(qp)

        return (spread_batch(solve, (qp.batch_axes,)) if has_mesh(qp) else solve)(qp)

    def _stages_in_jax(self) -> list[faces.Stage]:
        """Those that have a dictionary, in the present precision and on the present device."""
        if (settings := (jax.enable_x64.value, jax.default_device.value)) not in self._stages:
            self._stages[settings] = [
                blueprint.build(self.structure, self.planner.dictionary(blueprint))
                for blueprint in self.blueprints
                if isinstance(blueprint, faces.Blueprint)
            ]
        return self._stages[settings]


def model_accuracy(dtype: np.dtype, tol: float) -> native.Accuracy:
    """A model's `tol` is for the gap alone. Its answers are feasible whatever that is."""
    accuracy = accuracy_for(dtype)
    accuracy.gap = max(tol, accuracy.gap / 100)
    return accuracy


def _retried(found: native.Found, own: int) -> Any:
    return (found.stage > 0) | (found.status != 0) | (own == 0)
