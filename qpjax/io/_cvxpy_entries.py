"""The numbers of a problem that CVXPY has compiled, as affine functions of its parameters."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

from qpjax.io._cvxpy_affine import Affine, Inputs


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Entries:
    """The entries that can be other than zero, in row order, of the table

        [ P  0 ]     minimise    ½ xᵀPx + qᵀx + d
        [ qᵀ d ]     subject to  E x + e = 0
        [ E  e ]                 G x + g ≥ 0
        [ G  g ]

    They are `weights @ [*inputs, 1]`.
    """

    n: int
    equalities: int
    inequalities: int
    places: Int[np.ndarray, " entries"]  # In the flattened table.
    weights: scipy.sparse.csr_array
    sizes: dict[int, int]  # Of each input, by its key, in order.
    has_fixed_pattern: bool = True  # Not if it was read from the numbers of some instances.

    @classmethod
    def of(cls, compiled: Any) -> Self:
        """From a `ParamConeProg`, whose tensors flatten their matrices column by column."""
        n, dims = compiled.x.size, compiled.cone_dims
        parts = []
        for tensor, top, height in (
            (compiled.P, 0, n),
            (compiled.q, n, 1),
            (compiled.A, n + 1, dims.zero + dims.nonneg),
        ):
            if tensor is None or height == 0:
                continue
            tensor = scipy.sparse.coo_array(tensor)
            columns, rows = np.divmod(tensor.row.astype(np.int64), height)
            # A large Q stays sparse, and must then be symmetric.
            copies = [(rows, columns), (columns, rows)] if top == 0 else [(top + rows, columns)]
            parts += [(i * (n + 1) + j, tensor.col, tensor.data / len(copies)) for i, j in copies]
        places, inputs, numbers = map(np.concatenate, zip(*parts, strict=True))
        places, owners = np.unique(places, return_inverse=True)
        shape = len(places), compiled.total_param_size + 1
        weights = scipy.sparse.csr_array((numbers, (owners, inputs)), shape, dtype=float)
        weights.eliminate_zeros()
        used = np.diff(weights.indptr) > 0
        keys = sorted(compiled.param_id_to_size, key=compiled.param_id_to_col.get)
        return cls(
            n=n,
            equalities=dims.zero,
            inequalities=dims.nonneg,
            places=places[used],
            weights=weights[used],
            sizes={key: compiled.param_id_to_size[key] for key in keys},
        )

    @classmethod
    def across(
        cls, instances: Sequence[tuple[Self, Inputs]], like: Self | None
    ) -> tuple[Self, Float[np.ndarray, "instances size"]]:
        """For instances that were compiled one by one: the entries that differ are input 0.

        It returns that input too. What is present or varies in `like` does so here.
        """
        every = [one for one, _ in instances] + ([] if like is None else [like])
        if len({(one.n, one.equalities, one.inequalities) for one in every}) > 1:
            raise ValueError("CVXPY reduces the problem to QPs of different sizes for these values")
        places = np.unique(np.concatenate([one.places for one in every]))
        table = np.zeros((len(instances), len(places)))
        for row, (one, inputs) in zip(table, instances, strict=True):
            vector = np.concatenate([*(inputs[key] for key in one.sizes), [1.0]])
            row[np.searchsorted(places, one.places)] = one.weights @ vector
        varies = (table != table[0]).any(axis=0)
        if like is not None:
            varies |= np.isin(places, like.places[like.varies])
        selection = scipy.sparse.eye_array(len(places), format="csc")[:, varies]
        constants = scipy.sparse.csc_array(np.where(varies, 0, table[0])[:, None])
        weights = scipy.sparse.hstack([selection, constants], format="csr")
        sizes = {0: selection.shape[1]}
        merged = dataclasses.replace(
            every[0], places=places, weights=weights, sizes=sizes, has_fixed_pattern=False
        )
        return merged, table[:, varies]

    def through(self, matrix: scipy.sparse.csr_array, sizes: dict[int, int]) -> Self:
        """In terms of other inputs, where the present ones are `matrix @ others`."""
        with_one = scipy.sparse.block_diag([matrix, scipy.sparse.eye_array(1)], format="csr")
        return dataclasses.replace(self, weights=self.weights @ with_one, sizes=sizes)

    @property
    def varies(self) -> Bool[np.ndarray, " entries"]:
        return np.diff(self.weights[:, :-1].indptr) > 0

    @property
    def coordinates(self) -> tuple[Int[np.ndarray, " entries"], Int[np.ndarray, " entries"]]:
        return np.divmod(self.places, self.n + 1)

    def matrix(self, rows: Int[np.ndarray, " rows"], sign: int = 1) -> Affine:
        """Some rows, in rising order, without the last column."""
        row, column = self.coordinates
        chosen = np.isin(row, rows) & (column < self.n)
        places = np.searchsorted(rows, row[chosen]) * self.n + column[chosen]
        matrix = Affine.of((len(rows), self.n), places, sign * self.weights[chosen], self.sizes)
        return dataclasses.replace(matrix, has_fixed_pattern=self.has_fixed_pattern)

    def vector(self, rows: Any, columns: Any, sign: int = 1) -> Affine:
        """The entries at these coordinates, which broadcast."""
        wanted = np.asarray(rows * np.int64(self.n + 1) + columns)
        present = np.flatnonzero(np.isin(wanted, self.places))
        chosen = np.searchsorted(self.places, wanted.ravel()[present])
        return Affine.of(wanted.shape, present, sign * self.weights[chosen], self.sizes)
