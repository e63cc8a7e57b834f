"""qpjax as one of CVXPY's solvers. Importing this file imports CVXPY."""

import contextlib
import dataclasses
import threading
import time
from collections.abc import Iterator
from typing import Any

import cvxpy
import cvxpy.settings as keys
import jax
import jax.numpy as jnp
import numpy as np
from cvxpy.reductions.solution import Solution as CvxpySolution
from cvxpy.reductions.solution import failure_solution
from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
from jaxtyping import Float

from qpjax import native
from qpjax.io._cvxpy_affine import Inputs
from qpjax.io._cvxpy_entries import Entries
from qpjax.io._cvxpy_form import Form, as_problem, require_numbers
from qpjax.io._cvxpy_parameters import inputs_of
from qpjax.learning import Model, Solver
from qpjax.problem import QP, Solution, Status
from qpjax.solvers import solve

_NO_OPTIMUM = {Status.INFEASIBLE: cvxpy.INFEASIBLE, Status.UNBOUNDED: cvxpy.UNBOUNDED}
_EXACT_METHODS = ("face", "solver")
# CVXPY's "optimal" promises more than a subspace gives by default.
_DEFAULT_TOL = 1e-6
_SOLVER_OPTIONS = {"tol", "max_iterations", "time_limit"}
_SWITCHING = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Result:
    solution: Solution  # In NumPy.
    duals: Float[np.ndarray, " constraints"] | None
    seconds: float


@dataclasses.dataclass(frozen=True)
class Kept:
    """What a problem holds from one call to the next."""

    program: Any
    form: Form
    settings: tuple[dict[str, Any], bool]  # The options, and whether JAX is in float64.
    qp: QP  # Its matrices stay converted while it lives.
    solver: Solver | None

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        """A copy of the problem starts afresh, since a `Solver` cannot be copied."""
        return type(None), ()


class CvxpySolver(QpSolver):
    def __init__(self, model: Model | None) -> None:
        super().__init__()
        self.model = model
        self._has_subspace = model is not None and model.method not in _EXACT_METHODS

    # CVXPY compiles a problem again whenever the solver is not equal to the last one.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, CvxpySolver) and other.model is self.model

    def __hash__(self) -> int:
        return id(self.model)

    def name(self) -> str:
        return "QPJAX"

    def import_solver(self) -> None:
        """It is imported already."""

    def cite(self, data: Any) -> str:
        return "@misc{qpjax, title = {qpjax}}"

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """CVXPY's own matrices would not show which of their zeros are there for good."""
        _require_a_qp(problem)
        inverse = {self.VAR_ID: problem.x.id, "constraints": problem.constraints}
        return {keys.PARAM_PROB: problem, "inputs": inputs_of(problem)}, inverse

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> Result:
        began, inputs = time.perf_counter(), data["inputs"]
        cache = {} if solver_cache is None else solver_cache
        options = {key: value for key, value in solver_opts.items() if key != "use_quad_obj"}
        program, kept = data[keys.PARAM_PROB], cache.get(self.name())
        form = kept.form if kept and kept.program is program else Form.of(Entries.of(program))
        settings = options, jax.enable_x64.value
        is_set_up = kept and kept.solver and kept.settings == settings
        if warm_start and kept and is_set_up and form.is_like(kept.form):
            require_numbers(changes := form.changes(inputs, kept.form))
            qp, solver = kept.qp, kept.solver
        else:
            qp, changes = self._instance(form, inputs), {}
            solver = self._solver_for(qp, options, has_inputs=bool(inputs))
        if solver is None:
            solution = self._solve_once(qp, options, has_inputs=bool(inputs))
        else:
            solution = solver.solve(**changes)
        cache[self.name()] = Kept(program, form, settings, qp, solver)
        duals = form.duals(inputs, solution) if solution.solved else None
        if duals is not None and self._has_subspace and not solution.fell_back:
            duals = np.full_like(duals, np.nan)  # They hold along the subspace only.
        if verbose:
            print(f"{qp}: {solution.message}, after {solution.iterations} iterations")
        return Result(solution, duals, time.perf_counter() - began)

    def _precision(self) -> contextlib.AbstractContextManager[None]:
        """A model keeps the precision that `from_cvxpy` gave it."""
        return _in_float64() if self.model is None else contextlib.nullcontext()

    def _instance(self, form: Form, inputs: Inputs) -> QP:
        with self._precision():
            require_numbers(arrays := form.arrays(inputs))
            return as_problem(arrays)

    def _solver_for(self, qp: QP, options: dict[str, Any], *, has_inputs: bool) -> Solver | None:
        """None if it cannot do all that is asked."""
        if self._has_subspace or options.keys() - _SOLVER_OPTIONS or not native.is_available():
            return None
        if self.model is not None and not _fits(self.model, qp, has_inputs=has_inputs):
            return None
        return Solver(qp, self.model, **options)

    def _solve_once(self, qp: QP, options: dict[str, Any], *, has_inputs: bool) -> Solution:
        with self._precision():
            if self.model is None:
                solution = solve(qp, **options)
            elif _fits(self.model, qp, has_inputs=has_inputs):
                defaults: dict[str, Any] = {"tol": _DEFAULT_TOL} if self._has_subspace else {}
                solution = self.model.solve(qp, **(defaults | options))
            else:
                solution = dataclasses.replace(solve(qp), fell_back=jnp.array(True))
            return jax.tree.map(np.asarray, solution)

    def invert(self, result: Result, inverse_data: Any) -> CvxpySolution:
        solution, status = result.solution, Status(int(result.solution.status))
        statistics = {
            keys.SOLVE_TIME: result.seconds,
            keys.NUM_ITERS: int(solution.iterations),
            keys.EXTRA_STATS: solution,
        }
        if status in _NO_OPTIMUM:
            return failure_solution(_NO_OPTIMUM[status], statistics)
        if status != Status.SOLVED:
            raise cvxpy.SolverError(f"qpjax found no solution: {status.message}")
        primal = {inverse_data[self.VAR_ID]: np.array(solution.x, float)}
        duals = get_dual_values(result.duals, extract_dual_value, inverse_data["constraints"])
        return CvxpySolution(cvxpy.OPTIMAL, float(solution.value), primal, duals, statistics)


def _require_a_qp(program: Any) -> None:
    """CVXPY chooses a solver before it knows of all that its reductions will add."""
    kinds = {type(each) for each in program.constraints} - {*QpSolver.SUPPORTED_CONSTRAINTS}
    if kinds:
        names = ", ".join(sorted(kind.__name__ for kind in kinds))
        raise cvxpy.SolverError(
            f"qpjax solves LPs and QPs, but CVXPY compiled this problem with cones ({names}), "
            "as it does for a complex number's modulus, or with use_quad_obj=False"
        )
    if program.is_mixed_integer():
        raise cvxpy.SolverError(
            "qpjax solves continuous problems, but CVXPY compiled this one with integer "
            "variables, as it does for a FiniteSet"
        )


def _fits(model: Model, qp: QP, *, has_inputs: bool) -> bool:
    found = (qp.n, *(0 if limits is None else len(limits) for limits in (qp.b, qp.b_eq)))
    fitted = (model.n, *(model._rows or ()))
    if model.n is None or found == fitted:
        return True
    # Without DPP only numbers arrive, and a zero among them can turn a row into a bound.
    if not has_inputs and found[::2] == fitted[::2]:
        return False
    raise ValueError(
        "the model was not fitted on from_cvxpy of this problem, whose counts of variables, "
        f"inequality rows and equalities are {found}, and not {fitted}"
    )


@contextlib.contextmanager
def _in_float64() -> Iterator[None]:
    """JAX's own context holds for one thread, and its callbacks to PIQP run on another."""
    with _SWITCHING, jax.enable_x64(True):
        before = jax.enable_x64.get_global()
        jax.config.update("jax_enable_x64", True)
        try:
            yield
        finally:
            jax.config.update("jax_enable_x64", before)
