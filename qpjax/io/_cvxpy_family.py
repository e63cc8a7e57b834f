"""The instances of a CVXPY problem, and their solutions in its terms."""

import dataclasses
from collections.abc import Container, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array, Float

from qpjax.io._cvxpy_affine import Inputs
from qpjax.io._cvxpy_compiled import Compiled
from qpjax.io._cvxpy_form import Form, as_problem
from qpjax.io._cvxpy_parameters import Parameter, checked_batch_size, find
from qpjax.io._cvxpy_variables import ByIdentity
from qpjax.problem import AXES, QP, Solution, varying_fields, with_batch_axis
from qpjax.solvers import is_traced

if TYPE_CHECKING:
    import cvxpy


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class CvxpyFamily:
    """What `from_cvxpy` returns: `qp`, more instances like it, and the way back to CVXPY."""

    qp: QP
    _maximise: bool = dataclasses.field(repr=False)
    _compiled: Compiled = dataclasses.field(repr=False)
    _fixed: dict[Parameter, np.ndarray] = dataclasses.field(repr=False)
    _varying: tuple[Parameter, ...] = dataclasses.field(repr=False)

    def at(self, parameters: Mapping[Any, Any]) -> QP:
        """The instance, or the batch, with these values. It has the form of `qp`.

        For a DPP problem it makes no call into CVXPY, and works under `jit`, `vmap` and `grad`.

        >>> import cvxpy as cp
        >>> x, price = cp.Variable(2, nonneg=True), cp.Parameter(2)
        >>> problem = cp.Problem(cp.Minimize(price @ x))
        >>> family = qpjax.from_cvxpy(problem, parameters={price: np.ones((5, 2))})
        >>> jax.jit(lambda value: family.at({price: value}))(jnp.array([3.0, 4.0])).c.tolist()
        [3.0, 4.0]

        Args:
            parameters: From each parameter, or its name, to a value or a batch of values. Those
                that `from_cvxpy` was given are needed. The rest keep the value that they had then.
        """
        form, inputs, size = self._compiled_at(parameters)
        shared: Container[str] = AXES.keys() - varying_fields(self.qp)
        return batched(as_problem(form.arrays(inputs, shared)), size)

    def _compiled_at(self, parameters: Mapping[Any, Any]) -> tuple[Form, Inputs, int | None]:
        given = find((*self._varying, *self._fixed), parameters)
        for parameter in self._varying:
            if parameter not in given:
                raise ValueError(f"parameter {parameter.name} varies, so it needs a value")
        size = checked_batch_size(given, optional=True)
        return *self._compiled.at(self._fixed | given, size), size

    def value(self, solution: Solution) -> Float[Array, "*batch"]:
        """The objective in the problem's own sense."""
        return -solution.value if self._maximise else solution.value

    def variables(self, solution: Solution) -> dict["cvxpy.Variable", Any]:
        """The value of each variable, behind any batch axis. NaN where an instance is unsolved.

        They are NumPy arrays, except under `jit`, `vmap` and `grad`.
        """
        x = solution.x if is_traced(solution.x) else np.asarray(solution.x, dtype=np.float64)
        self._require_own(solution)
        return ByIdentity((each.leaf, each.read(x)) for each in self._compiled.variables)

    def duals(
        self, solution: Solution, parameters: Mapping[Any, Any] | None = None
    ) -> dict["cvxpy.Constraint", Any]:
        """Each constraint's `dual_value`, with CVXPY's sign and shape, as `variables` gives those.

        Where several bounds on one variable meet, the tightest gets the dual. Those of a model
        with a k hold along its subspace only, and are no prices.

        Args:
            solution: Of `qp`, or of what `at` gave.
            parameters: Those that `at` was given. They are needed without DPP, and where one
                scales a bound or decides which of several is the tightest.
        """
        self._require_own(solution)
        form = self._compiled.form
        inputs: Inputs = {}
        if parameters is not None:
            form, inputs, size = self._compiled_at(parameters)
            if size is not None and solution.x.shape[:-1] != (size,):
                raise ValueError(
                    f"the parameters are a batch of {size}, but x has shape {solution.x.shape}"
                )
        elif not self._compiled.is_dpp or any(b.duals_need_inputs for b in form.bounds.values()):
            raise ValueError(
                "which constraint a dual belongs to depends on this problem's parameters: call "
                "duals(solution, parameters), with those that gave the instances"
            )
        duals = form.duals(inputs, solution if is_traced(solution) else jax.device_get(solution))
        return ByIdentity(
            (each.constraint, each.read(duals)) for each in self._compiled.constraints
        )

    def _require_own(self, solution: Solution) -> None:
        if (n := np.shape(solution.x)[-1]) != self.qp.n:
            raise ValueError(f"the solution has n = {n}, but the QP has n = {self.qp.n}")


def batched(qp: QP, size: int | None) -> QP:
    return qp if size is None else with_batch_axis(qp, size)
