"""The fitted model."""

import dataclasses
import functools
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any, overload

import jax
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from qpjax._atomic import expanded
from qpjax.export import export_solver
from qpjax.learning.data import row_counts
from qpjax.learning.exact import DEFAULT_TOL, ExactEngine, model_accuracy, updated
from qpjax.learning.model._engine import SubspaceEngine
from qpjax.learning.model._storage import read_model, write_model
from qpjax.learning.report import Report
from qpjax.problem import (
    QP,
    Solution,
    buckets,
    dense_if_small,
    in_form_of,
    require_qp,
    unpadded,
    unwrapped,
)
from qpjax.solvers import check_warm_start, tolerances

# A validation gap of this many times `tol` leaves few answers that need no refining.
_HOPELESS = 100


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """An exact model or a learned subspace, from `fit` or `load`.

    >>> model = qpjax.fit(qpjax.families.control(40, horizon=4)[:30], k=8, method="pca")
    >>> model.method, model.n, model.k
    ('pca', 24, 8)

    Attributes:
        method: How it was fitted: a bundled method's name, `MODULE:CLASS` for your own module, or
            "solver" if a fit with no method found it fastest to guess no face. Such a model runs
            an interior point or active set method, with the start and the limits that it learned.
        n: The number of variables, or None for a graph network, which takes any.
        k: The dimension of the subspace. It is less than was asked for if the family's equalities
            and always-active constraints leave fewer directions. For an exact model with a
            dictionary, it is the number of columns that each instance takes its own few from, and
            for any other, n.
        report: What the fit found. `print` gives it in words. Its fields include `instances`,
            `dropped`, `seconds` and `notes`; for a subspace the learning `curve`, its `best` point
            and the `guarantee`; and for an exact model `speed_up`, `break_even` and `iterations`.
            `help(model.report)` describes them all.
        variable_names: Those of the files that it was fitted on, if they had any.
    """

    method: str
    n: int | None
    k: int
    report: Report = dataclasses.field(repr=False)
    variable_names: tuple[str, ...] | None = dataclasses.field(default=None, repr=False)
    _rows: tuple[int, int] | None = dataclasses.field(repr=False)  # Of A and of A_eq.
    _bits: int = dataclasses.field(repr=False)  # The precision that it was fitted in.
    _engine: SubspaceEngine | ExactEngine = dataclasses.field(repr=False)
    _checked: list[Any] = dataclasses.field(default_factory=list, init=False, repr=False)

    @overload
    def solve(
        self,
        qp: QP,
        *,
        tol: float | None = None,
        warm_start: Solution | None = None,
        certify: bool = True,
        pure_jax: bool = False,
    ) -> Solution: ...

    @overload
    def solve(
        self,
        qp: Sequence[QP],
        *,
        tol: float | None = None,
        warm_start: Solution | None = None,
        certify: bool = True,
        pure_jax: bool = False,
    ) -> list[Solution]: ...

    def solve(
        self,
        qp: QP | Sequence[QP],
        *,
        tol: float | None = None,
        warm_start: Solution | None = None,
        certify: bool = True,
        pure_jax: bool = False,
    ) -> Solution | list[Solution]:
        """Solves an instance, a batch, or a list of instances.

        A model that was fitted with no k gives exact answers, each verified against the whole
        problem. Any other solves in its subspace, and every solved answer is feasible. What neither
        can finish goes to a full solver, and is marked `fell_back`. It can be traced, but compiles
        less if not.

        A subspace model keeps `PᵀQP` and `A P` for the shared matrices. Outside a trace it compares
        those matrices on every call, and redoes that work if they have changed. The value and the
        feasibility of an answer are recomputed from its x. With bounds alone on more than 8,192
        variables, and a dense or sparse Q, the subspace is solved without the bounds and the answer
        is clipped, as in training. If that solve is unbounded, the instance falls back.

        On a CPU an exact model runs in the C core: outside a trace nothing compiles, and inside
        one there is no callback. An instance that needs a limit which the fit left out is
        `retried`. Its varying matrices may have other patterns than in the fit, and other shared
        matrices make it fall back. A placed batch is solved on its device, and a sharded one on
        its devices.

        Args:
            qp: The problem. A list gives a list of solutions.
            tol: Refines each instance until `f(x) − f* ≤ tol |f*|` is proven, or else solves it to
                the solver's own accuracy. No such proof exists where `gap_bound` is infinite or f*
                might be zero. An exact model's default is 1e-6, and a larger one stops its
                iterative steps earlier.
            warm_start: The solution of a similar problem: one for each instance, or one for all. An
                exact model on a CPU tries its face first, which helps if the problems are close.
                Any other model makes no use of it.
            certify: Whether to compute `gap_bound`, and to check the convexity of a Q that varies.
                An exact model always does, and so does any model that is given `tol`.
            pure_jax: Uses JAX's own operations alone, as an accelerator does, and neither the C
                core nor a solver on the host. On a CPU that is far slower.
        """
        if tol is not None and not (
            isinstance(tol, int | float | np.floating) and 0 <= tol < np.inf
        ):
            raise ValueError(f"tol must be a finite number that is not negative, not {tol!r}")
        if isinstance(qp, Sequence):
            solve = functools.partial(
                self.solve, tol=tol, warm_start=warm_start, certify=certify, pure_jax=pure_jax
            )
            return self._solve_list(qp, solve)
        self._check_once(problem := unwrapped(qp))
        self._warn_of_precision(problem, tol)
        if isinstance(engine := self._engine, ExactEngine):
            if warm_start is not None:
                check_warm_start(warm_start, problem)
            problem = in_form_of(problem, engine.structure.first)
            return engine.solve(problem, tol, pure_jax=pure_jax, start=warm_start)
        problem, best = dense_if_small(problem), self.report.best
        hopeless = tol is not None and best is not None and bool(best.gap > _HOPELESS * tol)
        return engine.solve(problem, tol, certify=certify, pure_jax=pure_jax, hopeless=hopeless)

    def _solve_list(self, instances: Sequence[QP], solve: Callable[[QP], Any]) -> list[Solution]:
        if self.n is not None:
            return list(solve(QP.stack(instances)))
        solutions = {}
        for places, batch in buckets(instances):
            padded = jax.device_get(solve(batch))
            for index, place in enumerate(places):
                solutions[place] = unpadded(padded[index], instances[place])
        return [solutions[place] for place in range(len(instances))]

    def _check_once(self, qp: QP) -> None:
        """A control loop repeats one shape, and checking it would be a tenth of each solve."""
        leaves, form = jax.tree.flatten(qp)
        shapes = [form, *(getattr(leaf, "shape", None) for leaf in leaves)]
        if shapes != self._checked:
            self._check(qp)
            if qp.batch_size == 0:
                raise ValueError("the batch is empty")
            self._checked[:] = shapes

    def _check(self, qp: QP) -> None:
        require_qp(qp)
        if self.n is not None and qp.n != self.n:
            raise ValueError(f"the QP has n = {qp.n} variables, but the model's shape has {self.n}")
        counts = zip(("A", "A_eq"), row_counts(qp), self._rows or (), strict=False)
        for name, found, fitted in counts:
            if found != fitted:
                raise ValueError(f"{name} has {found} rows, but the model's shape has {fitted}")

    def _warn_of_precision(self, qp: QP, tol: float | None) -> None:
        bits = 8 * qp.c.dtype.itemsize
        if tol is not None and bits < 64 and tol < (accuracy := tolerances(qp.c.dtype).accepted):
            advice = f"float32 is accurate to about {accuracy:g}, and may miss tol = {tol:g}"
            warnings.warn(f"{advice}: set JAX_ENABLE_X64=1", stacklevel=3)
        if bits > self._bits and qp.A_eq is not None:
            advice = "this model was fitted in float32, so it may not hold equalities to float64"
            warnings.warn(f"{advice}, and may fall back or lose quality: refit it", stacklevel=3)

    def update(self, more: QP | Sequence[QP]) -> "Model":
        """A new exact model that has also learned from these instances. This one stays as it is.

        It is due when many of a `Solution`'s instances are `retried`, or their `iterations` are far
        above `report.iterations`. It chooses the reference face, the dictionary, the limits to
        leave out, the start and the proposals again. It keeps the form and the step sizes, so it
        takes far less time than a fit. Infeasible instances are left out, and counted.

        A model holds up to 1,024 past instances for this, or as many as fit in 16 MiB. Each
        update keeps an even sample of those and the new ones, so old ones fade.

        >>> problems = qpjax.families.control(40, horizon=4)
        >>> model = qpjax.fit(problems[:20], progress=False).update(problems[20:])
        >>> model.report.instances
        40

        Raises:
            ValueError: For a subspace model, for instances with other shared matrices or other
                fields, and for those that are unbounded, not convex or not finite.
        """
        engine = self._exact_engine("updated", "its subspace is trained on all instances at once")
        self._check_once(batch := QP.stack(more) if isinstance(more, Sequence) else unwrapped(more))
        engine, report = updated(engine, self.report, in_form_of(batch, engine.structure.first))
        return dataclasses.replace(self, k=engine.k, report=report, _engine=engine)

    def _exact_engine(self, action: str, why_not: str) -> ExactEngine:
        if not isinstance(self._engine, ExactEngine):
            raise ValueError(
                f"a subspace model ({self.method}) cannot be {action}, since {why_not}: fit with "
                "no k for an exact model"
            )
        return self._engine

    def subspace(self, qp: QP) -> dict[str, Float[Array, "..."]]:
        """`P` and `origin` for an instance or a batch, as keywords for `solve_projected`."""
        self._check(qp := dense_if_small(qp))
        if isinstance(engine := self._engine, ExactEngine):
            raise ValueError("an exact model has no fixed subspace: fit with a k for one")

        def of(qp: QP) -> dict[str, Array]:
            basis, anchors, weights = engine.projector(qp).subspace
            return {"P": basis, "origin": anchors @ weights}

        return of(qp) if qp.batch_size is None else jax.vmap(of, (qp.batch_axes,))(qp)

    @property
    def module(self) -> Any:
        """A copy of the trained Flax module, or None if the method has none."""
        network = getattr(getattr(self._engine, "projector", None), "network", None)
        return None if network is None else nnx.clone(network)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Writes the model atomically. A folder that is not empty needs `overwrite`.

        The format is version 2, or 3 for an exact model with no dictionary, and holds no pickle.
        `model.json` has the method, the sizes, the layout of the inputs and the report.
        `arrays.npz` has a subspace's origin, basis and weights. For an exact model it has one
        training instance, what each stage learned, and the sample for `update`. The dictionary and
        the core's plans are rebuilt when they are first used.
        """
        write_model(vars(self), expanded(folder), overwrite=overwrite)

    def export(
        self, folder: str | os.PathLike[str], *, prefix: str = "qpjax", overwrite: bool = False
    ) -> None:
        """Writes an exact model as C99: `solver.c`, `solver.h` and `example.c`.

        The C is the core's own source, with this model's plans. It allocates nothing.

        Args:
            folder: One that is not empty needs `overwrite`, which replaces those three files.
            prefix: Begins every public name in the C.

        Raises:
            ValueError: For a model with a k, or one whose Q is not convex.
        """
        engine = self._exact_engine("exported", "the C solver has no fixed subspace")
        export_solver(
            engine.structure,
            engine.loop_plans,
            model_accuracy(np.dtype(float), DEFAULT_TOL),
            expanded(folder),
            prefix=prefix,
            variable_names=self.variable_names,
            overwrite=overwrite,
        )


def load(folder: str | os.PathLike[str], *, module: nnx.Module | None = None) -> Model:
    """Reads a model that `Model.save` wrote, with this release or any earlier one.

    A folder holds numbers and never code. So a model that was fitted with your own module needs
    `module`, a new one of the same shapes. The stored weights are written into it.

    A model loads in either precision, but one fitted in float32 warns of equalities in float64.
    Every array and setting of an exact model is checked, and damage raises ValueError.

    >>> model = qpjax.fit(qpjax.families.control(40, horizon=4)[:30], k=8, method="pca")
    >>> model.save("controller")
    >>> qpjax.load("controller").k
    8
    """
    return Model(**read_model(expanded(folder), module))
