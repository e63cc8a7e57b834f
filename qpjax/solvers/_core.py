"""The C core inside a trace: a solve and the two steps of its derivative, for one instance."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from qpjax import native
from qpjax.problem import (
    QP,
    Outcome,
    Pair,
    Pattern,
    Status,
    amended,
    joined_duals,
    union,
)
from qpjax.solvers._options import Options
from qpjax.solvers._platform import on_platform
from qpjax.solvers._point import Point
from qpjax.solvers._precision import full_precision

Result = TypeVar("Result")

# The gap and the residual. The core computes in double, but float32 data is itself rounded.
_GOALS = {8: (1e-9, 1e-9), 4: (1e-7, 1e-6)}
_NO_LIMIT = 1e9
_NO_STAGE = 2**30
_FACE_GAP = 1e-10


def core_or_jax(
    args: tuple[Any, ...],
    *,
    core: Callable[..., Result],
    otherwise: Callable[..., Result],
    result: PyTree = None,
) -> Result:
    """`core(*args)` on a CPU if the core is there, and else `otherwise(*args)`.

    Only the one that runs is traced, under `vmap` too. Neither may close over a tracer, and the
    choice cannot be differentiated. Both give the types of `result`, by default those of `core`.
    """
    if not native.is_available():
        return otherwise(*args)
    result = jax.eval_shape(core, *args) if result is None else result
    return on_platform(args, result, cpu=core, default=full_precision(otherwise))


def accuracy_for(
    dtype: DTypeLike, tol: float | None = None, max_iterations: int | None = None
) -> native.Accuracy:
    goals = _GOALS[np.dtype(dtype).itemsize] if tol is None else (tol, tol)
    return native.Accuracy(*goals, goals[1], max_iterations or _NO_LIMIT)


def visible_form(qp: QP, *, is_shifted: bool = False) -> native.Form:
    """For `Options.form`. `is_shifted` makes room for a term on the diagonal of Q."""
    form = native.Form.of(qp)
    if not is_shifted or form.Q.pattern is None:
        return form
    diagonal = Pattern(np.arange(qp.n), np.arange(qp.n), form.Q.shape)
    return form._replace(Q=form.Q._replace(pattern=union([form.Q.pattern, diagonal])))


def _form(qp: QP, options: Options) -> native.Form:
    form = native.Form.of(qp)
    if options.form is None:
        return form
    pairs = zip(form, options.form, strict=True)
    return native.Form(*(seen if _is_like(own, seen) else own for own, seen in pairs))


def _is_like(own: Any, seen: Any) -> bool:
    return own.is_dense and seen.is_dense and own.shape == seen.shape


def _first_stage(needed: Bool[Array, ""], stage: Int[ArrayLike, ""] = 0) -> Int[Array, ""]:
    return jnp.where(needed, stage, _NO_STAGE)


def solve_in_core(
    qp: QP, warm: Pair | None, options: Options, needed: Bool[Array, ""] | None = None
) -> tuple[Outcome, Float[Array, ""]]:
    """The outcome and the value, with zeros for an instance that fails or is not `needed`."""
    plans = native.untrained_plans(_form(qp, options), has_start=warm is not None)
    accuracy = accuracy_for(qp.c.dtype, options.tol, options.max_iterations)
    start = None if warm is None else Point.split(qp, warm)
    first = None if needed is None else _first_stage(needed)
    found: Any = native.call_through_xla(plans, qp, accuracy, start, first)
    solved = found.status == Status.SOLVED.value
    x, z, value = (jnp.where(solved, a, 0) for a in (found.x, joined_duals(found), found.value))
    return Outcome(x, z, found.status, found.iterations), value


class Shortcuts(NamedTuple):
    """A model's plans for derivatives, which go before the general ones. Each is made on demand."""

    to_the_face: Callable[[], Sequence[native.Plan]] = tuple
    adjoint: Callable[[], Sequence[native.Plan]] = tuple


class Provenance(NamedTuple):
    """What is known of an answer."""

    is_exact: Any  # Whether its multipliers are zero off its face.
    is_familiar: Any  # Whether the `Shortcuts` hold for its matrices and its face.


def find_face_in_core(
    qp: QP, point: Point, needed: Array, is_familiar: Array, options: Options, shortcuts: Shortcuts
) -> Point:
    """The optimum near an answer, with zero duals off its face. Unless `needed`, the answer."""
    own = shortcuts.to_the_face()
    accuracy = accuracy_for(qp.c.dtype)
    accuracy.gap = _FACE_GAP
    found = native.call_through_xla(
        [*own, native.face_plan(_form(qp, options))],
        qp,
        accuracy,
        point,
        _first_stage(needed, jnp.where(is_familiar, 0, len(own))),
        in_place=True,
    )
    return Point.of(found)


def solve_kkt_in_core(
    qp: QP, active: Point, rhs: Point, is_familiar: Array, options: Options, shortcuts: Shortcuts
) -> Point:
    """Solves `Q x + Gᵀz = rhs.x` and `G x = rhs.z` on the active rows, as a QP with equalities."""
    own = shortcuts.adjoint()
    limits = jax.tree.map(lambda holds, part: jnp.where(holds, part, jnp.inf), active, rhs)
    fields = {"c": -rhs.x, "b": limits.dual_ineq, "ub": limits.dual_ub, "b_eq": rhs.dual_eq}
    fields["lb"] = None if qp.lb is None else -limits.dual_lb
    # Often only the value is differentiated, and then there is nothing to solve.
    is_nonzero = (jnp.any(part != 0) for part in jax.tree.leaves(rhs))
    needed = jnp.any(active.x) & functools.reduce(jnp.logical_or, is_nonzero)
    found = native.call_through_xla(
        [*own, native.derivative_plan(_form(qp, options))],
        amended(qp, offset=None, **fields),
        accuracy_for(qp.c.dtype),
        None,
        _first_stage(needed, jnp.where(is_familiar, 0, len(own))),
    )
    solved = found.status == Status.SOLVED.value
    blank = jnp.where(needed, jnp.nan, 0).astype(qp.c.dtype)
    return jax.tree.map(lambda part: jnp.where(solved, part, blank), Point.of(found))
