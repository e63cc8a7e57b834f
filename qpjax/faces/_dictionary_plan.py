"""A dictionary as a plan for the core's `face_stage.h`."""

from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float

from qpjax import native
from qpjax.faces._blueprint import Blueprint
from qpjax.faces._dictionary import Dictionary, data_places
from qpjax.faces._splitting import Splitting
from qpjax.faces._structure import Structure

_PADDING, _STRIP = 8, 32  # As in `dense.h` and `splitting.h`.


class DictionaryPlanner:
    """For blueprints with one reference face and one set of candidates."""

    def __init__(self, structure: Structure, blueprint: Blueprint) -> None:
        constraints, reference, chosen = structure.constraints, blueprint.reference, blueprint.candidates
        self.dictionary = Dictionary.of(structure.first, constraints, reference, chosen)
        candidates: Any = self.dictionary.candidates
        loaded = reference.side != 0
        loaded[chosen] = True
        layout = structure.layout(None, loaded[constraints.n : constraints.first_equality])
        positions = layout.positions
        costs, at_lower, at_upper = data_places(reference, chosen)
        units = layout.arranged(reference.value_units, np.sqrt(reference.objective_unit))
        facts = native.Facts(structure.curvature, units.astype(float))
        self._items = [
            *native.opening(native.Method.DICTIONARY, layout, facts),
            *(len(costs), len(at_lower), len(self.dictionary.data_origin)),
            positions[np.r_[costs, at_lower, at_upper]],
            np.asarray(self.dictionary.data_origin, float),
            positions[chosen],
            *(np.asarray(v, float) for v in (candidates.origin, candidates.value_units)),
            np.asarray(candidates.multiplier_units, float),
            reference.side[: constraints.n].astype(np.int8),
            *self._maps(layout.form.factor.shape[1]),
        ]

    def _maps(self, rank: int) -> list[Any]:
        own: Any = self.dictionary
        of_factors = np.zeros((rank, own.x.shape[1]))
        lift = np.vstack([own.x, own.equality_multipliers, of_factors, own.row_multipliers])
        return [*native.matrix_items(own.q), *native.matrix_items(lift)]

    def __call__(self, blueprint: Blueprint) -> native.Plan:
        matrix, pinned = map(np.asarray, (self.dictionary.matrix, self.dictionary.candidates.pinned))
        nearest = blueprint.nearest and native.Neighbours(**vars(blueprint.nearest))
        return native.pack(
            [
                *self._items,
                *native.neighbour_items(nearest),
                *(len(pinned), blueprint.capacity, _padded(pinned.astype(float), _PADDING)),
                _padded(matrix, _PADDING) if blueprint.capacity else None,
                *_splitting_items(blueprint, matrix, pinned),
            ]
        )


def _splitting_items(
    blueprint: Blueprint, matrix: Float[np.ndarray, "size size"], pinned: Bool[np.ndarray, " size"]
) -> list[Any]:
    if (sizes := blueprint.step_sizes) is None:
        return [0, 0, 0.0, *[None] * 4]
    sizes = sizes._replace(log_units=np.asarray(sizes.log_units, float))
    resolvent = np.asarray(Splitting.of(matrix, pinned, sizes, np.dtype(float), 0, 0).resolvent)  # type: ignore[arg-type]
    resolvent = _padded(np.where(abs(resolvent) < 1e-20, 0, resolvent), _STRIP)  # No subnormals.
    return [
        *(blueprint.most_steps, len(sizes.relaxation), float(blueprint.enough)),
        np.exp(sizes.log_units),
        *(np.asarray(size, np.float32) for size in (sizes.relaxation, sizes.momentum)),
        resolvent.reshape(len(matrix), -1, _STRIP).swapaxes(0, 1).astype(np.float32),
    ]


def _padded(array: np.ndarray, multiple: int) -> np.ndarray:
    return np.pad(array, [*[(0, 0)] * (array.ndim - 1), (0, -array.shape[-1] % multiple)])
