"""How a compiled CVXPY problem is laid out as a QP.

The layout follows from which entries can be other than zero, and never from the values of the
parameters. That is why `cvxpy_solver` meets a model with the form that `from_cvxpy` gave it.
"""

import dataclasses
from collections.abc import Container
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from qpjax.io._cvxpy_affine import Affine, Inputs
from qpjax.io._cvxpy_bounds import Bounds
from qpjax.io._cvxpy_entries import Entries
from qpjax.problem import QP, Diagonal, Solution, Sparse
from qpjax.solvers import is_traced

# With more variables than this, a Q that is diagonal or zero is not written out as a matrix.
_SMALL = 100


@dataclasses.dataclass(frozen=True, eq=False)
class Form:
    entries: Entries
    fields: dict[str, Affine | Bounds]  # Those that are present, by their names in `QP`.
    general: Int[np.ndarray, " m"]  # The inequalities that are rows of A.

    @classmethod
    def of(cls, entries: Entries) -> Self:
        """An inequality on a single variable becomes a bound."""
        n, (rows, columns) = entries.n, entries.coordinates
        top, every = n + 1 + entries.equalities, np.arange(n)
        fields: dict[str, Affine | Bounds] = {"c": entries.vector(n, every)}
        fields["offset"] = entries.vector(n, n)
        if n <= _SMALL or (rows != columns)[rows < n].any():
            fields["Q"] = entries.matrix(every)
        elif (rows < n).any():
            fields["Q.diagonal"] = entries.vector(every, every)
        if len(equalities := np.arange(n + 1, top)):
            fields["A_eq"] = entries.matrix(equalities)
            fields["b_eq"] = entries.vector(equalities, n, -1)

        of_G = np.flatnonzero((rows >= top) & (columns < n))
        counts = np.bincount(rows[of_G] - top, minlength=entries.inequalities)
        if len(general := np.flatnonzero(counts != 1)):
            fields["A"] = entries.matrix(top + general, -1)
            fields["b"] = entries.vector(top + general, n)
        alone = of_G[counts[rows[of_G] - top] == 1]
        constants, varies = entries.weights[:, -1:].toarray()[alone, 0], entries.varies[alone]
        for name, sign in (("lb", -1), ("ub", 1)):
            # A coefficient with a parameter in it may take either sign.
            if len(chosen := alone[varies | ~(sign * constants > 0)]):
                row, column = rows[chosen], columns[chosen]
                parts = entries.vector(row, column, -sign), entries.vector(row, n)
                fields[name] = Bounds(sign, n, row - top, column, *parts)
        return cls(entries, fields, general)

    def arrays(self, inputs: Inputs, shared: Container[str] = ()) -> dict[str, Any]:
        """A field has a batch axis if one of its inputs has, unless it is `shared` and repeats."""
        return {
            name: field(inputs, name, share=name.split(".")[0] in shared)
            for name, field in self.fields.items()
        }

    def is_like(self, other: "Form") -> bool:
        """Whether they differ in their numbers alone."""
        ours, theirs = self.entries, other.entries
        return self is other or (
            self.fields.keys() == other.fields.keys()
            and (ours.n, ours.equalities) == (theirs.n, theirs.equalities)
            and ours.inequalities == theirs.inequalities
            and np.array_equal(ours.places, theirs.places)
        )

    def changes(self, inputs: Inputs, before: "Form") -> dict[str, Any]:
        """For a `Solver` that holds an instance of `before`, which is like this form."""
        return {
            name.split(".")[0]: field.entries(inputs)
            if isinstance(field, Affine) and field.keys and len(field.shape) == 2
            else field(inputs, name)
            for name, field in self.fields.items()
            if field.keys or self is not before
        }

    @property
    def bounds(self) -> dict[str, Bounds]:
        return {name: field for name, field in self.fields.items() if isinstance(field, Bounds)}

    def duals(self, inputs: Inputs, solution: Solution) -> Float[Any, "*batch constraints"]:
        """For the equalities and then the inequalities, in CVXPY's order."""
        top = self.entries.equalities
        self._require_own(solution)
        parts = [(np.arange(top), solution.dual_eq), (top + self.general, solution.dual_ineq)]
        for name, field in self.bounds.items():
            parts.append((top + field.rows, field.duals(inputs, getattr(solution, f"dual_{name}"))))
        xp = jnp if is_traced(parts) else np
        duals: Any = xp.zeros((*solution.x.shape[:-1], top + self.entries.inequalities))
        for rows, part in (pair for pair in parts if len(pair[0])):
            if xp is np:
                duals[..., rows] += part
            else:
                duals = duals.at[..., rows].add(part, unique_indices=True)
        return duals

    def _require_own(self, solution: Solution) -> None:
        lengths = {"dual_eq": self.entries.equalities, "dual_ineq": len(self.general)}
        for name, length in (lengths | {f"dual_{b}": self.entries.n for b in self.bounds}).items():
            found = 0 if (dual := getattr(solution, name)) is None else dual.shape[-1]
            if found != length:
                raise ValueError(f"the solution's {name} has {found} entries, and not {length}")


def as_problem(arrays: dict[str, Any]) -> QP:
    fields = dict(arrays)
    Q = Diagonal(fields.pop("Q.diagonal")) if "Q.diagonal" in fields else fields.pop("Q", None)
    return QP(Q, **fields)


def require_numbers(arrays: dict[str, Any]) -> None:
    for name, array in arrays.items():
        if isinstance(array, Sparse) or scipy.sparse.issparse(array):
            array = array.values if isinstance(array, Sparse) else array.data
        if np.isnan(array).any() or (name not in ("b", "lb", "ub") and np.isinf(array).any()):
            raise ValueError(
                f"the problem's data puts {'NaN' if np.isnan(array).any() else 'inf'} in the QP's "
                f"{name}: check its constants, and the values of its parameters"
            )
