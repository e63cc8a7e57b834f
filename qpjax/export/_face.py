"""A blueprint's reference face, as sparse LU factors.

The Python multiplies a batch by dense columns of the inverse. For one instance the factors are
about as fast and far smaller, and they give the column of any constraint, candidate or not.
"""

import functools
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from qpjax.export._columns import by_columns
from qpjax.faces import Blueprint, Structure
from qpjax.problem import split_hessian

# It holds still a direction that nothing sees. Without a pivot this small, none is needed.
_REGULARISATION = 1e-14
_SINGULAR = 1e-11
_DENSE_SHARE = 0.2


class Face:
    """Its unknowns are the free variables, the pinned rows' multipliers, and `factorᵀ x`."""

    def __init__(self, structure: Structure, blueprint: Blueprint) -> None:
        first, constraints, reference = structure.first, structure.constraints, blueprint.reference
        self.n, self.reference = constraints.n, reference
        self.Q, self.factor = split_hessian(first)
        self.R = scipy.sparse.csr_array(constraints.normals(first)[self.n :])
        is_variable = np.arange(constraints.count) < self.n
        self.pinned = reference.side != 0
        self._free, self._held = (
            np.flatnonzero(mask)
            for mask in (is_variable & ~self.pinned, ~is_variable & self.pinned)
        )
        root, units = np.sqrt(reference.objective_unit), reference.value_units
        extra = np.ones(self.factor.shape[1])
        self._units = np.r_[units[self._free] / root, root / units[self._held], extra]
        self._system = self._scaled_system()
        self._lu = _factorised(self._system, len(self._free)) if len(self._units) else None

    def _scaled_system(self) -> scipy.sparse.csc_array:
        free, factor = self._free, scipy.sparse.csr_array(self.factor[self._free])
        rows = self.R[self._held - self.n][:, free]
        blocks = [
            [self.Q[free][:, free], rows.T, factor],
            [rows, scipy.sparse.csr_array((len(self._held),) * 2), None],
            [factor.T, None, -scipy.sparse.eye_array(factor.shape[1])],
        ]
        scale = scipy.sparse.diags_array(self._units)
        return scipy.sparse.csc_array(scale @ scipy.sparse.block_array(blocks) @ scale)

    def respond(
        self,
        c: Float[np.ndarray, "n k"],
        inputs: Float[np.ndarray, "count k"],
        refine: bool = False,
    ) -> tuple[Float[np.ndarray, "count k"], Float[np.ndarray, "count k"]]:
        """The values and multipliers, given the values where pinned and multipliers elsewhere."""
        n, free, held, pinned = self.n, self._free, self._held, self.pinned[:, None]
        values, multipliers = np.where(pinned, inputs, 0), np.where(pinned, 0, inputs)
        x = values[:n]

        def slope() -> np.ndarray:
            return self.Q @ x + self.factor @ (self.factor.T @ x) + c + self.R.T @ multipliers[n:]

        if self._lu is not None:
            extra = np.zeros((self.factor.shape[1], inputs.shape[1]))
            parts = -slope()[free] - inputs[free], inputs[held] - self.R[held - n] @ x, extra
            rhs = self._units[:, None] * np.concatenate(parts)
            found = _solved(self._lu, rhs)
            if refine:
                found += _solved(self._lu, rhs - self._system @ found)
            edges = len(free), len(free) + len(held)
            x[free], multipliers[held], _ = np.split(self._units[:, None] * found, edges)
        values[n:] = np.where(pinned[n:], inputs[n:], self.R @ x)
        multipliers[:n] = np.where(pinned[:n], -slope(), inputs[:n])
        return values, multipliers

    def outputs(
        self, values: Float[np.ndarray, "count k"], multipliers: Float[np.ndarray, "count k"]
    ) -> Float[np.ndarray, "count k"]:
        """Each constraint's w, in the reference's units."""
        units, objective_unit = self.reference.value_units[:, None], self.reference.objective_unit
        return np.where(self.pinned[:, None], -multipliers * units / objective_unit, values / units)

    def by_costs(self, chosen: Int[np.ndarray, " k"]) -> Float[np.ndarray, "count k"]:
        """What a unit of each of these costs adds to w."""
        inputs = np.zeros((len(self.pinned), len(chosen)))
        return self.outputs(*self.respond(_unit_vectors(self.n, chosen), inputs))

    def by_inputs(self, chosen: Int[np.ndarray, " k"]) -> Float[np.ndarray, "count k"]:
        """The same for these constraints' inputs, in the user's units."""
        c = np.zeros((self.n, len(chosen)))
        return self.outputs(*self.respond(c, _unit_vectors(len(self.pinned), chosen)))

    def matrix(self, chosen: Int[np.ndarray, " k"]) -> Float[np.ndarray, "count k"]:
        """These columns of the M of `w = q + M t`, in the reference's units."""
        units, objective_unit = self.reference.value_units[chosen], self.reference.objective_unit
        return self.by_inputs(chosen) * np.where(self.pinned[chosen], units, objective_unit / units)

    @functools.cached_property
    def usual(self) -> tuple[Float[np.ndarray, "count 1"], Float[np.ndarray, "count 1"]]:
        """The values and multipliers for the usual costs and limits."""
        c, limits = self.reference.c_origin, self.reference.origin * self.pinned
        return self.respond(c.astype(float)[:, None], limits.astype(float)[:, None], refine=True)

    @property
    def entries(self) -> int:
        """Those of the factors, which a solve reads."""
        return 0 if self._lu is None else _entries(self._lu)

    def table(self) -> dict[str, Any]:
        """The C source's `Face`."""
        reference, lu, (value, multiplier) = self.reference, self._lu, self.usual
        table = {"pinned": self.pinned, "side": (reference.side * self.pinned).astype(np.int8)}
        table |= {"c": reference.c_origin.astype(float), "value": value, "multiplier": multiplier}
        if lu is None:
            return table
        owners = np.r_[self._free, self._held, np.full(self.factor.shape[1], -1)]
        equations, unknowns = np.argsort(lu.perm_r), np.argsort(lu.perm_c)
        return table | {
            "L": by_columns(scipy.sparse.tril(lu.L, -1)),
            "U": by_columns(scipy.sparse.triu(lu.U, 1)),
            "reciprocals": 1 / lu.U.diagonal(),
            "equations": owners[equations],
            "unknowns": owners[unknowns],
            "equation_units": self._units[equations],
            "unknown_units": self._units[unknowns],
        }


def _factorised(system: scipy.sparse.csc_array, variables: int) -> Any:
    """In the order that fills in the least."""
    from scipy.sparse.linalg import splu

    signs = np.where(np.arange(system.shape[0]) < variables, 1, -1)
    shifted = scipy.sparse.csc_array(system + scipy.sparse.diags_array(_REGULARISATION * signs))
    if np.abs(splu(shifted).U.diagonal()).min() < _SINGULAR:
        system = shifted
    is_dense = system.nnz > _DENSE_SHARE * system.shape[0] ** 2
    orders = ("COLAMD",) if is_dense else ("COLAMD", "MMD_ATA", "MMD_AT_PLUS_A")
    factors = (splu(system, order, diag_pivot_thresh=0.1) for order in orders)
    return min(factors, key=_entries)


def _solved(lu: Any, rhs: Float[np.ndarray, "size k"]) -> Float[np.ndarray, "size k"]:
    """Given many columns, SuperLU wakes BLAS's threads for each tiny block of its factors."""
    return np.array([lu.solve(column) for column in rhs.T]).reshape(rhs.T.shape).T


def _entries(lu: Any) -> int:
    return lu.L.count_nonzero() + lu.U.count_nonzero()


def _unit_vectors(size: int, places: Int[np.ndarray, " k"]) -> Float[np.ndarray, "size k"]:
    return np.equal.outer(np.arange(size), places).astype(float)
