"""A family in the numbering of `problem.h`, and the parts of a plan that follow from that alone."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from qpjax.native._elimination import eliminate
from qpjax.native._form import Form
from qpjax.native._library import Field
from qpjax.native._panels import Panels
from qpjax.native._plan import Tiling


class _Matrix(NamedTuple):
    field: Field
    rows: Int[np.ndarray, " entries"]
    columns: Int[np.ndarray, " entries"]
    places: Int[np.ndarray, " entries"]  # In the caller's array.
    weight: float
    tiling: Tiling
    values: Float[np.ndarray, " entries"] | None


class Layout:
    def __init__(
        self,
        form: Form,
        *,
        pairs: tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " rows"]] | None = None,
        kept: Bool[np.ndarray, " rows"] | None = None,
        constants: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        """`pairs` has each two-sided row's place in A, and that of its negative or -1. Rows that
        are not `kept` are only verified. The plan itself holds the arrays among the `constants`.
        """
        self.form, self._constants = form, constants or {}
        n, m, p, rank = form.n, form.A.shape[0], form.A_eq.shape[0], form.factor.shape[1]
        upper, lower = pairs or (np.arange(m), np.full(m, -1))
        kept = np.ones(len(upper), bool) if kept is None else kept
        order = np.argsort(~kept, kind="stable")
        self._upper, self._lower = upper[order], lower[order]
        self._heights = p, rank, int(kept.sum()), int((~kept).sum())
        self.kept = n + sum(self._heights[:3])
        # The caller counts the variables, the rows and then the equalities.
        self._order = np.r_[np.arange(n), n + len(upper) + np.arange(p), [-1] * rank, n + order]
        self._order = self._order.astype(int)

    @property
    def positions(self) -> Int[np.ndarray, " constraints"]:
        """Where each of the caller's constraints is in the core's numbering."""
        return np.argsort(self._order)[self._heights[1] :]

    def arranged(self, numbers: np.ndarray, of_factors: Any = 0) -> np.ndarray:
        """From one number for each of the caller's constraints, along the last axis."""
        return np.where(self._order < 0, of_factors, numbers[..., self._order])

    @functools.cached_property
    def _matrices(self) -> list[_Matrix]:
        form, (p, rank, kept, left_out) = self.form, self._heights

        def matrix(name: str, height: int, entries: Any, chosen: Any, weight: float = 1) -> _Matrix:
            rows, columns, places = (array[chosen] for array in entries)
            constant = self._constants.get(name)
            values = None if constant is None else weight * np.ravel(constant)[places].astype(float)
            tiling = Tiling.of((height, form.n), rows, columns, shared=values is not None)
            return _Matrix(Field[name.upper()], rows, columns, places, weight, tiling, values)

        position = np.full(form.A.shape[0], -1)
        position[self._upper] = np.arange(len(self._upper))
        rows, *rest = form.A.entries()
        rows, every = position[rows], slice(None)
        variables, factors, of_factor = form.factor.entries()
        first, second, of_Q = form.Q.entries()
        upper = np.minimum(first, second), np.maximum(first, second), of_Q
        return [
            matrix("A_eq", p, form.A_eq.entries(), every),
            matrix("factor", rank, (factors, variables, of_factor), every),
            matrix("A", kept, (rows, *rest), (rows >= 0) & (rows < kept)),
            matrix("A", left_out, (rows - kept, *rest), rows >= kept),
            matrix("Q", form.n, upper, first != second, 0.5),
            matrix("Q", form.n, upper, first == second),
        ]

    @functools.cached_property
    def problem_items(self) -> list[Any]:
        """For `read_problem` and `read_transfer`."""
        items: list[Any] = [self.form.n]
        for matrix in self._matrices:
            items += matrix.tiling.items(matrix.values)
        items += [self.form.A.shape[0], self._upper, self._lower]
        for matrix in self._matrices:
            read = slice(None if matrix.values is None else 0)
            places, targets = matrix.places[read], matrix.tiling.targets[read]
            items += [
                int(matrix.field),
                places.max(initial=0) + 1,
                len(places),
                places,
                targets,
                float(matrix.weight),
            ]
        return items

    @functools.cached_property
    def kkt_items(self) -> list[Any]:
        """For `read_kkt`."""
        firsts = [*(self.form.n + np.cumsum([0, *self._heights[:2]])), None, 0, None]
        nodes = [
            None if first is None else (first + matrix.rows, matrix.columns)
            for first, matrix in zip(firsts, self._matrices, strict=True)
        ]
        rows, columns = np.concatenate([pair for pair in nodes if pair is not None], axis=1)
        panels, items = Panels(eliminate(self.kept, rows, columns)), []
        for pair, matrix in zip(nodes, self._matrices, strict=True):
            targets = np.full(0 if pair is None else matrix.tiling.size, panels.entries)
            if pair is not None:
                targets[matrix.tiling.targets] = panels.targets(*pair)
            items.append(targets)
        items.append(panels.targets(*[np.arange(self.kept)] * 2))
        fill = np.flatnonzero(np.bincount(np.concatenate(items), minlength=panels.entries) == 0)
        return [*panels.items(), *items, len(fill), fill]
