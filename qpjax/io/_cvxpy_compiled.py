"""A CVXPY problem, compiled: from the values of its parameters to a form and that form's inputs."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from qpjax.io._cvxpy_affine import Inputs
from qpjax.io._cvxpy_entries import Entries
from qpjax.io._cvxpy_form import Form
from qpjax.io._cvxpy_parameters import Parameter, assigning, dense, inputs_of, lowering
from qpjax.io._cvxpy_variables import Constraint, Variable
from qpjax.solvers import is_traced


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Compiled:
    problem: Any
    form: Form
    is_dpp: bool
    variables: tuple[Variable, ...]
    constraints: tuple[Constraint, ...]
    callbacks: tuple[Parameter, ...]  # Those whose values CVXPY computes from the others'.

    @classmethod
    def of(
        cls,
        problem: Any,
        values: Mapping[Parameter, Any],
        callbacks: tuple[Parameter, ...],
        size: int | None,
    ) -> tuple[Self, Inputs]:
        """With the inputs for `values`, which covers every parameter but the callbacks."""
        from cvxpy.reductions import EvalParams

        # A copy, since a problem remembers only its last compilation.
        problem = type(problem)(problem.objective, problem.constraints)
        with assigning(values, size) as instances:
            next(instances)
            program, reductions, inverses = _reduced(problem)
            variables = Variable.all_of(problem, program, reductions)
            constraints = Constraint.all_of(problem, program, reductions, inverses)
            is_dpp = not any(isinstance(reduction, EvalParams) for reduction in reductions)
            each = [_as_it_stands(program)]
            for _ in instances:  # CVXPY checks each value as it is set.
                each += [] if is_dpp else [_as_it_stands(_reduced(problem)[0])]
        if is_dpp:
            entries = each[0][0]
            entries = entries.through(*lowering((*values, *callbacks), reductions, entries.sizes))
        else:
            entries, table = Entries.across(each, None)
        compiled = cls(
            problem=problem,
            form=Form.of(entries),
            is_dpp=is_dpp,
            variables=variables,
            constraints=constraints,
            callbacks=callbacks,
        )
        return compiled, compiled.at(values, size)[1] if is_dpp else {0: table}

    def at(self, values: Mapping[Parameter, Any], size: int | None) -> tuple[Form, Inputs]:
        if (self.callbacks or not self.is_dpp) and is_traced(list(values.values())):
            reason = "has a CallbackParam" if self.is_dpp else "does not follow CVXPY's DPP rules"
            raise ValueError(
                f"the problem {reason}, so its instances come from CVXPY, which cannot run under "
                "jit, vmap or grad. Give each product of parameters a parameter of its own"
            )
        if not self.is_dpp:
            with assigning(values, size) as instances:
                each = [_as_it_stands(_reduced(self.problem)[0]) for _ in instances]
            entries, table = Entries.across(each, self.form.entries)
            return Form.of(entries), {0: table if size else table[0]}
        if self.callbacks:
            with assigning(values, size) as instances:
                rows = [[np.array(dense(p.get())) for p in self.callbacks] for _ in instances]
            found = map(np.array, zip(*rows, strict=True)) if size else rows[0]
            values = {**values, **dict(zip(self.callbacks, found, strict=True))}
        return self.form, {parameter.key: parameter.flat(v) for parameter, v in values.items()}


def _as_it_stands(program: Any) -> tuple[Entries, Inputs]:
    """Even without DPP there may be inputs: CVXPY leaves the parameters in a variable's bounds."""
    return Entries.of(program), inputs_of(program)


def _reduced(problem: Any) -> tuple[Any, list[Any], list[Any]]:
    """CVXPY's `ParamConeProg`, the reductions that lead to it, and what each needs to go back."""
    import cvxpy

    from qpjax.io._cvxpy_solver import CvxpySolver

    try:
        data, chain, inverses = problem.get_problem_data(CvxpySolver(None))
    except cvxpy.DCPError as error:
        raise ValueError(f"CVXPY cannot reduce the problem to a QP: {error}") from error
    except cvxpy.SolverError as error:
        raise ValueError(
            "CVXPY cannot reduce the problem to a QP: it needs a cone, as a 2-norm, a logarithm, "
            "a complex number's modulus or a square in a constraint does, or integer variables, as "
            "a FiniteSet does"
        ) from error
    return data[cvxpy.settings.PARAM_PROB], chain.reductions[:-1], inverses[:-1]
