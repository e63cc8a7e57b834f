"""A dictionary as plans for the core's `face_stage.h` and `dictionary_adjoint.h`."""

import functools
import math
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

from qpjax import native
from qpjax.faces._blueprint import Blueprint
from qpjax.faces._dictionary import Dictionary, Response, cleaned, data_places
from qpjax.faces._sizing import MOST_ENTRIES
from qpjax.faces._splitting import Splitting
from qpjax.faces._structure import Structure

_PADDING, _STRIP = 8, 32  # As in `dense.h` and `splitting.h`.


class DictionaryPlan:
    """For blueprints with one reference face and one set of candidates."""

    def __init__(self, structure: Structure, blueprint: Blueprint) -> None:
        constraints, reference, chosen = (
            structure.constraints,
            blueprint.reference,
            blueprint.candidates,
        )
        response = Response(structure.first, constraints, reference, chosen)
        self.dictionary = Dictionary.of(response)
        self._structure, self._response = structure, response
        self._derivative_plans: dict[native.Method, list[native.Plan]] = {}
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
            float(reference.objective_unit),
            reference.side[: constraints.n].astype(np.int8),
            *_maps(self.dictionary, response, layout),
        ]

    def __call__(self, blueprint: Blueprint) -> native.Plan:
        matrix, pinned = map(
            np.asarray, (self.dictionary.matrix, self.dictionary.candidates.pinned)
        )
        nearest = native.Neighbours(**vars(blueprint.nearest)) if blueprint.nearest else None
        return native.pack(
            [
                *self._items,
                *native.neighbour_items(nearest),
                blueprint.resumes,
                *(len(pinned), blueprint.capacity, _padded(pinned.astype(float), _PADDING)),
                _padded(matrix, _PADDING) if blueprint.capacity else None,
                *_splitting_items(blueprint, matrix, pinned),
            ]
        )

    def for_derivatives(self, method: native.Method) -> list[native.Plan]:
        """A stage of `dictionary_adjoint.h`, or none if it would be too large."""
        if method not in self._derivative_plans and self._linearised is not None:
            layout, items = self._linearised
            opening = native.opening(method, layout, native.Facts())
            self._derivative_plans[method] = [native.pack([*opening, *items])]
        return self._derivative_plans.get(method, [])

    @functools.cached_property
    def _linearised(self) -> tuple[native.Layout, list[Any]] | None:
        """Here θ is every cost and limit."""
        constraints, response = self._structure.constraints, self._response
        candidates: Any = self.dictionary.candidates
        pinned, chosen = response.reference.side != 0, response.chosen
        held = np.setdiff1d(np.flatnonzero(pinned), chosen)
        # An equality that the reference face leaves out follows from the others.
        free = np.setdiff1d(np.flatnonzero(~pinned[: constraints.first_equality]), chosen)
        if (maps := _adjoint_maps(response, held, _input_units(candidates, response))) is None:
            return None
        loaded = pinned | np.isin(np.arange(len(pinned)), chosen)
        layout = native.Layout(
            self._structure.form.without_entries(),
            pairs=(constraints.upper_rows, constraints.lower_rows),
            kept=loaded[constraints.n : constraints.first_equality],
        )
        return (
            layout,
            [
                *map(len, (held, free, chosen)),
                *(layout.positions[places] for places in (held, free, chosen)),
                candidates.pinned.astype(float),
                np.asarray(candidates.value_units, float),
                np.asarray(candidates.multiplier_units, float),
                _padded(np.asarray(self.dictionary.matrix), _PADDING),
                *maps,
            ],
        )


def _adjoint_maps(
    response: Response, held: Int[np.ndarray, " held"], scales: Float[np.ndarray, " candidates"]
) -> list[Any] | None:
    """From all the data to q, and from those and t to x and the held constraints' multipliers."""
    n, reference, diagonal = response.constraints.n, response.reference, scipy.sparse.diags_array
    pinned, units, data = reference.side != 0, reference.value_units, 1 + n + len(held)
    causes = response.causes_of(np.arange(n), held) @ diagonal(np.r_[0, np.ones(data - 1), scales])
    outputs = diagonal(scales) @ response.outputs
    of_unknowns = diagonal(np.r_[units[:n], reference.objective_unit / units[pinned]], format="csr")
    of_held = of_unknowns[n + np.searchsorted(np.flatnonzero(pinned), held)]
    answers = scipy.sparse.vstack([response.answers[:n], of_held], "csr")
    if (factors := response.system.exact_factors) is not None:
        return [
            *native.substitution_items(outputs, factors, causes[:, :data]),
            *native.substitution_items(answers, factors, causes),
        ]
    if math.prod(causes.shape) > MOST_ENTRIES:
        return None
    # There are more causes than unknowns, so the inverse takes fewer solves.
    unknowns = cleaned(response.system.solve(scipy.sparse.eye_array(causes.shape[0])) @ causes)
    return [
        *native.matrix_items(outputs @ unknowns[:, :data]),
        *native.matrix_items(answers @ unknowns),
    ]


def _input_units(candidates: Any, response: Response) -> Float[np.ndarray, " candidates"]:
    """Of t, in the reference's units."""
    ratios = candidates.value_units / response.reference.value_units[response.chosen]
    return np.where(candidates.pinned, ratios, 1 / ratios)


def _maps(dictionary: Any, response: Response, layout: native.Layout) -> list[Any]:
    """From the data to q, and from the data and t to the whole answer."""
    scales = _input_units(dictionary.candidates, response)
    data = dictionary.q.shape[1]
    causes = response.causes @ scipy.sparse.diags_array(np.r_[0, np.ones(data - 1), scales])
    of_factors = np.zeros((layout.form.factor.shape[1], causes.shape[1]))
    lift = dictionary.x, dictionary.equality_multipliers, of_factors, dictionary.row_multipliers
    # A column of F reads the row of zeros at the end.
    order = layout.arranged(np.arange(response.constraints.count), -1)[: layout.kept]
    answers = scipy.sparse.vstack([response.answers, 0 * response.answers[[0]]], "csr")[order]
    outputs = scipy.sparse.diags_array(scales) @ response.outputs
    factors = response.system.exact_factors
    return [
        *native.linear_map_items(dictionary.q, outputs, factors, causes[:, :data]),
        *native.linear_map_items(np.vstack(lift), answers, factors, causes),
    ]


def _splitting_items(
    blueprint: Blueprint, matrix: Float[np.ndarray, "size size"], pinned: Bool[np.ndarray, " size"]
) -> list[Any]:
    if (sizes := blueprint.step_sizes) is None:
        return [0, 0, 0.0, *[None] * 4]
    sizes = sizes._replace(log_units=np.asarray(sizes.log_units, float))  # type: ignore[arg-type]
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
