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
from qpjax.io._cvxpy_entries import Entries
from qpjax.problem import INFINITY, QP, Diagonal, Solution, Sparse
from qpjax.solvers import is_traced

# With more variables than this, a Q that is diagonal or zero is not written out as a matrix.
_SMALL = 100


@dataclasses.dataclass(frozen=True, eq=False)
class Bounds:
    """The inequalities `scales * (sign * x[columns]) ≤ limits`, where a scale is positive."""

    sign: int
    n: int
    rows: Int[np.ndarray, " rows"]  # Among the inequalities.
    columns: Int[np.ndarray, " rows"]
    scales: Affine
    limits: Affine

    @property
    def keys(self) -> tuple[int, ...]:
        return (*self.scales.keys, *self.limits.keys)

    def __call__(self, inputs: Inputs, name: str, *, share: bool = False) -> Any:
        each = self._each(self.scales(inputs, name), self.limits(inputs, name))
        if is_traced(each):
            free = jnp.full((*each.shape[:-1], self.n), jnp.inf)
            return self.sign * free.at[..., self.columns].min(each)
        bounds = self.sign * self._tightest(each)
        return bounds[0] if share and bounds.ndim == 2 and (bounds == bounds[0]).all() else bounds

    def _each(self, scales: Any, limits: Any) -> Any:
        xp = jnp if is_traced(scales, limits) else np
        scales, limits = xp.broadcast_arrays(scales, limits)
        infinite, idle = abs(limits) >= INFINITY, scales <= 0
        # Only finite numbers are divided, or else NaN would reach the derivatives.
        ratios = xp.where(infinite, 0, limits) / xp.where(idle, 1, scales)
        impossible = (limits < 0) & (scales >= 0)
        absent = (infinite | idle) & ~xp.isnan(ratios)
        return xp.where(absent, xp.where(impossible, -np.inf, np.inf), ratios)

    def _tightest(self, each: Float[np.ndarray, "*batch rows"]) -> Float[np.ndarray, "*batch n"]:
        bounds = np.full((*each.shape[:-1], self.n), np.inf)
        with np.errstate(invalid="ignore"):
            np.minimum.at(bounds, (..., self.columns), each)  # type: ignore[arg-type]
        return bounds

    def duals(self, inputs: Inputs, of_bounds: np.ndarray) -> Float[np.ndarray, " rows"]:
        """A bound's dual goes to its tightest row, and in a tie to the last.

        CVXPY puts the rows of a variable's attributes first, and reports no duals for them.
        """
        scales = self.scales(inputs, "bounds")
        each = self._each(scales, self.limits(inputs, "bounds"))
        tight = np.flatnonzero((each == self._tightest(each)[self.columns]) & np.isfinite(each))
        columns, last = np.unique(self.columns[tight[::-1]], return_index=True)
        duals, chosen = np.zeros(len(self.rows)), tight[::-1][last]
        duals[chosen] = of_bounds[columns] / scales[chosen]
        return duals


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

    def duals(self, inputs: Inputs, solution: Solution) -> Float[np.ndarray, " constraints"]:
        """Of one instance, for the equalities and then the inequalities, in CVXPY's order."""
        duals = np.zeros(self.entries.inequalities)
        if solution.dual_ineq is not None:
            duals[self.general] = solution.dual_ineq
        for name, field in self.fields.items():
            if isinstance(field, Bounds):
                duals[field.rows] += field.duals(inputs, getattr(solution, f"dual_{name}"))
        return duals if solution.dual_eq is None else np.concatenate([solution.dual_eq, duals])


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
