"""The ways in from CVXPY, which is imported only when one of them is called."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from qpjax.io._cvxpy_compiled import Compiled
from qpjax.io._cvxpy_family import CvxpyFamily, batched
from qpjax.io._cvxpy_form import as_problem, require_numbers
from qpjax.io._cvxpy_parameters import Parameter, checked_batch_size, find
from qpjax.learning import Model
from qpjax.problem import AXES
from qpjax.solvers import is_traced

if TYPE_CHECKING:
    import cvxpy


def from_cvxpy(
    problem: "cvxpy.Problem", *, parameters: Mapping[Any, Any] | None = None
) -> CvxpyFamily:
    """Converts a CVXPY problem that reduces to a QP. Its parameters keep their values.

    CVXPY may add variables of its own, so use the result's `variables` to read a solution.

    >>> import cvxpy as cp
    >>> x, floor = cp.Variable(), cp.Parameter()
    >>> problem = cp.Problem(cp.Minimize(cp.square(x)), [x >= floor])
    >>> qpjax.from_cvxpy(problem, parameters={floor: [1.0, 2.0]}).qp.lb.tolist()
    [[1.0], [2.0]]

    The result has five members.

    - `qp` is always a minimisation. `fit` and both `solve`s also take the result in its place.
    - `at({parameter: values})` gives new instances in the same form. It needs every parameter that
      was given here, and takes any other too. Each has one value or a batch of them, and the two
      may be mixed.
    - `variables(solution)` is a dictionary from each CVXPY variable to its values, which are NaN
      where an instance is unsolved.
    - `duals(solution)` is likewise one from each constraint to its dual values, with CVXPY's signs.
    - `value(solution)` is the objective, in the problem's own sense.

    **Parameters.** A key is a parameter or its name. Use names in a dictionary that is an argument
    of `jit` or `grad`, since JAX sorts the keys. A value that breaks its parameter's attributes
    raises an error. When it is traced, one outside the sign or the bounds gives that instance the
    status `INVALID_DATA`, and `at` takes the symmetric part of a symmetric parameter, and only the
    declared entries of a diagonal or sparse one.

    **Tracing.** A problem that follows CVXPY's DPP rules is compiled once. `at` then makes no call
    into CVXPY, and all four methods work under `jit`, `vmap` and `grad`. Any other
    problem is compiled for each instance, and cannot be traced. Nor can one with a `CallbackParam`.

    **The QP's form.** Terms such as `sum_squares(x - target)` and `abs` add variables and
    constraints, so `qp.n` can exceed your count of variables. Inequalities on a single variable
    become bounds. With more than 100 variables, a diagonal Q is a `Diagonal`, and an LP's is None.
    Any other Q, A or A_eq that a parameter of a DPP problem enters is a `Sparse`, whose pattern is
    the same for all values. The rest are sparse where `QP` would keep a SciPy matrix so.

    Args:
        problem: A continuous problem that follows CVXPY's DCP rules.
        parameters: For each parameter that varies, its values along a leading batch axis. The QP
            is then a batch, and shares the fields that do not depend on them. With no parameters
            given, it is a single instance.
    """
    cvxpy = _cvxpy()
    if not isinstance(problem, cvxpy.Problem):
        raise TypeError(f"expected a cvxpy.Problem, not {type(problem).__name__}")
    if problem.is_mixed_integer():
        raise ValueError("the problem has integer variables, and qpjax solves continuous ones only")
    if not any(variable.size for variable in problem.variables()):
        raise ValueError("the problem has no variables")
    every = [Parameter.of(leaf) for leaf in problem.parameters()]
    callbacks = tuple(each for each in every if isinstance(each.leaf, cvxpy.CallbackParam))
    free = tuple(each for each in every if each not in callbacks)
    given, fixed = find(free, {} if parameters is None else parameters), {}
    if is_traced(list(given.values())):
        raise ValueError("from_cvxpy cannot be traced: call it first, and trace its result's `at`")
    for parameter in (each for each in free if each not in given):
        if parameter.get() is None:
            raise ValueError(f"parameter {parameter.name} has no value")
        fixed[parameter] = np.array(parameter.array(parameter.get()))
        parameter.require_attributes(fixed[parameter])
    size = checked_batch_size(given, optional=False)

    compiled, inputs = Compiled.of(problem, fixed | given, callbacks, size)
    require_numbers(arrays := compiled.form.arrays(inputs, shared=AXES))
    maximise = isinstance(problem.objective, cvxpy.Maximize)
    return CvxpyFamily(batched(as_problem(arrays), size), maximise, compiled, fixed, tuple(given))


def cvxpy_solver(model: Model | None = None) -> Any:
    """A solver for CVXPY's `problem.solve`, which passes its other keywords on to ours.

    >>> import cvxpy as cp
    >>> x = cp.Variable(1)
    >>> problem = cp.Problem(cp.Minimize(cp.square(x)), [x >= 1])
    >>> round(float(problem.solve(solver=qpjax.cvxpy_solver())), 6)
    1.0

    Values and duals have CVXPY's signs and shapes. Where several bounds on one variable meet, the
    tightest gets the dual. The status is `optimal`, `infeasible` or `unbounded`, and any other
    failure raises `cvxpy.SolverError` with the reason. `problem.solver_stats.extra_stats` is the
    `Solution`, with its `gap_bound` and `fell_back`.

    - The problem keeps a `qpjax.Solver` between calls, which takes `tol`, `max_iterations` and
      `time_limit`. CVXPY's `warm_start=False` sets up a new one. Any other keyword, or a model
      with a k, leads to `qpjax.solve` or `model.solve` instead.
    - With no model it solves in float64, and with one in JAX's current precision. If the model has
      a k, `tol` is 1e-6 by default, and the duals are NaN unless the instance fell back.
    - Without DPP, a coefficient that happens to be zero can make a row look like a bound. If the
      instance then has other rows than the model, it goes to `qpjax.solve`, and `fell_back` is set.

    Args:
        model: One that was fitted on `from_cvxpy` of the problem, or of one built in the same way.
            It may come from `qpjax.load`.
    """
    if model is not None and not isinstance(model, Model):
        raise TypeError(
            f"expected a model, from qpjax.fit(family.qp) or qpjax.load, not {type(model).__name__}"
        )
    _cvxpy()
    from qpjax.io._cvxpy_solver import CvxpySolver

    return CvxpySolver(model)


def _cvxpy() -> Any:
    try:
        import cvxpy
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError("this needs CVXPY: pip install 'cvxpy>=1.9'") from error
    return cvxpy
