"""Solving with a projector: remembers the shared work, and runs only the stages that are needed."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qpjax.learning.methods import Projector
from qpjax.learning.model._finishing import Finisher, finish, finisher_for
from qpjax.learning.model._inference import Prepared, fall_back, solve_in_subspace
from qpjax.problem import (
    QP,
    Hessian,
    Solution,
    is_convex,
    negative_curvature,
    varying_fields,
    with_batch_axis,
)
from qpjax.projection import (
    CACHEABLE,
    Subspace,
    inverse_hessian_of,
    is_within,
    shared_matrices,
    uses_inverse_hessian,
    vanished_only,
)
from qpjax.solvers import (
    Options,
    Solver,
    compiling_on_demand,
    full_precision,
    has_mesh,
    in_a_trace,
    is_traced,
    may_spread,
    on_any_mesh,
    visible_form,
)

_MATRICES = {"Q", "A", "A_eq"}


class SubspaceEngine:
    def __init__(self, projector: Projector, shared: tuple[str, ...], solver: Solver) -> None:
        self.projector, self.shared, self.solver, self.k = projector, shared, solver, projector.k
        self._cache: tuple[dict[str, Any], Prepared] | None = None
        self._needs_fallback = False
        self._finishers: dict[Any, Finisher | None] = {}

    def solve(self, qp: QP, tol: Any, *, certify: bool, pure_jax: bool, hopeless: bool) -> Solution:
        """`hopeless` says that the subspace alone is not expected to come near `tol`."""
        certify = certify or tol is not None
        return on_any_mesh(functools.partial(self._solve, tol, certify, pure_jax, hopeless), qp)

    def _solve(self, tol: Any, certify: bool, pure_jax: bool, hopeless: bool, qp: QP) -> Solution:
        batch = with_batch_axis(qp)
        spread = qp.batch_size is not None and may_spread(batch)
        goal, tol = tol, None if tol is None else jnp.asarray(tol, qp.c.dtype)
        traced = in_a_trace(qp, tol)
        prepared = self._prepared(batch, certify=certify, traced=traced)
        # A bound that would prove nothing is not worth its time, if the face method comes next.
        key = self._finisher_key(batch)
        finishes = self._finishers[key] is not None if key in self._finishers else not traced
        bounds = certify and not (hopeless and key is not None and finishes)

        def in_subspace(options: Options) -> Solution:
            self._needs_fallback |= options.fallback and not traced
            return solve_in_subspace(prepared, batch, tol, options, bounds, spread)

        options = Options(solver=self.solver, pure_jax=pure_jax)
        if self._needs_fallback:  # A first pass without it would only be repeated.
            solution = in_subspace(options)
        else:
            solution = compiling_on_demand(in_subspace, options, qp, tol)
        needed = _needs_full_solve(solution, tol)

        def exceeds(share: float) -> bool:
            return not traced and bool(np.mean(np.asarray(needed)) > share)

        wanted = tol is not None and (traced or exceeds(0))
        if wanted and (finisher := self._finisher(batch, solution, traced=traced)):
            solution, needed = finish(
                finisher, batch, solution, needed, goal, Options(pure_jax=pure_jax)
            )
        if traced or exceeds(0):
            form = None if pure_jax else visible_form(batch)
            full, mostly = Options(strict=True, pure_jax=pure_jax, form=form), exceeds(0.5)
            solution = fall_back(prepared, batch, solution, needed, full, certify, mostly, spread)
        return solution if qp.batch_size is not None else _first(solution)

    def _finisher_key(self, qp: QP) -> tuple | None:
        """None where the face method cannot finish, as when a matrix varies."""
        present = {name for name, field in vars(qp).items() if field is not None}
        shared = set(self.shared) - varying_fields(qp)
        if self.projector.origin is None or present & _MATRICES - shared or has_mesh(qp):
            return None
        return frozenset(present), qp.c.dtype

    def _finisher(self, qp: QP, rough: Solution, *, traced: bool) -> Finisher | None:
        """Built once, by the first call outside a trace that needs it."""
        if (key := self._finisher_key(qp)) is None:
            return None
        is_due = key not in self._finishers and not traced
        if is_due and len(rows := np.flatnonzero(np.asarray(rough.status) == 0)):
            self._finishers[key] = finisher_for(qp, np.asarray(rough.x), rows)
        finisher = self._finishers.get(key)
        return finisher if finisher and finisher.has_form_of(qp) else None

    def _prepared(self, qp: QP, *, certify: bool, traced: bool) -> Prepared:
        """The cached work is used only for the very data that it came from."""
        varying = varying_fields(qp)
        key = {name: getattr(qp, name) for name in self.shared if name not in varying}
        key["present"] = np.array([getattr(qp, name) is not None for name in CACHEABLE])
        key["devices"] = np.array([d.id for d in _devices(qp)])
        key["precision"] = np.finfo(qp.c.dtype).bits
        cached = self._cache
        prepared = cached[1] if cached and not is_traced(key) and _equal(key, cached[0]) else None
        if traced:
            return prepared or Prepared(_on_device(self.projector))
        if cached and prepared:
            key = cached[0]
        else:
            # A NumPy array can change in place, so what is remembered of one is a copy.
            key = jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, key)
            prepared = self._prepare(qp, set(key))
        if (
            certify
            and prepared.inverse_hessian is None
            and uses_inverse_hessian(qp)
            and not _MATRICES & varying
        ):
            prepared = prepared._replace(
                inverse_hessian=_inverse_hessian(qp) if set(key) >= _MATRICES else None
            )
        self._cache = key, prepared
        return prepared

    def _prepare(self, qp: QP, shared: set[str]) -> Prepared:
        projector = _on_device(self.projector)
        prepared = Prepared(projector)
        if "Q" in shared:
            convex, concavity = _convexity(qp.Q, jnp.zeros(qp.n, qp.c.dtype))
            prepared = prepared._replace(convex=convex, concavity=concavity)
        if projector.basis is None or projector.origin is None or projector.origin.corrects:
            return prepared
        anchors = jnp.asarray(projector.origin.anchors)
        known = shared_matrices(
            qp, shared, Subspace(jnp.asarray(projector.basis), anchors, anchors[0])
        )
        if projector.network is not None:
            known = vanished_only(known, self.k)
        return prepared._replace(known=known)


def _devices(qp: QP) -> list[Any]:
    """Those that the caller has tied a shared field to, where its shared work then is as well."""
    placed = (a for a in jax.tree.leaves(qp) if not is_traced(a) and getattr(a, "committed", False))
    return sorted({device for array in placed for device in array.devices()}, key=lambda d: d.id)


def _on_device(projector: Projector) -> Projector:
    return jax.tree.map(jnp.asarray, projector)


def _equal(first: Any, second: Any) -> bool:
    (these, structure), (those, other) = jax.tree.flatten(first), jax.tree.flatten(second)
    pairs = zip(these, those, strict=False)
    return structure == other and all(a is b or np.array_equal(a, b) for a, b in pairs)  # type: ignore[operator]


@jax.jit
@full_precision
def _convexity(Q: Hessian, like: Array) -> tuple[Array, Array]:
    return is_convex(Q, like), negative_curvature(Q, like)


_first = jax.jit(functools.partial(jax.tree.map, lambda leaf: leaf[0]))


@jax.jit
@full_precision
def _inverse_hessian(qp: QP) -> Any:
    return inverse_hessian_of(qp[jnp.int32(0)])


@jax.jit
def _needs_full_solve(solution: Solution, tol: Array | None) -> Array:
    return ~solution.solved if tol is None else ~is_within(solution, tol)
