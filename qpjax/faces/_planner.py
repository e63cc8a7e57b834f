"""From a family's blueprints to plans for the core, with what they share worked out once."""

from typing import Any

from qpjax import native
from qpjax.faces._blueprint import Blueprint
from qpjax.faces._dictionary import Dictionary
from qpjax.faces._dictionary_plan import DictionaryPlan
from qpjax.faces._sparse_blueprint import SparseBlueprint
from qpjax.faces._structure import Structure


class Planner:
    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self._dictionaries: list[tuple[Blueprint, DictionaryPlan]] = []
        self._layouts: dict[tuple[Any, bytes], native.Layout] = {}

    def __call__(
        self, blueprint: Blueprint | SparseBlueprint, form: native.Form | None = None
    ) -> native.Plan:
        """`form` says how the matrices that vary are stored, if any do."""
        if isinstance(blueprint, Blueprint):
            return self._of_dictionary(blueprint)(blueprint)
        kept = blueprint.kept_rows(self.structure)
        if (key := (form, kept.tobytes())) not in self._layouts:
            self._layouts[key] = self.structure.layout(form, kept)
        return blueprint.plan(self.structure, self._layouts[key])

    def for_derivatives(self, blueprint: Blueprint, method: native.Method) -> list[native.Plan]:
        """For the derivatives of the answers that this dictionary can give."""
        return self._of_dictionary(blueprint).for_derivatives(method)

    def dictionary(self, blueprint: Blueprint) -> Dictionary:
        """In NumPy."""
        return self._of_dictionary(blueprint).dictionary

    def _of_dictionary(self, blueprint: Blueprint) -> DictionaryPlan:
        for known, plan in self._dictionaries:
            if known.reference is blueprint.reference and known.candidates is blueprint.candidates:
                return plan
        self._dictionaries.append((blueprint, DictionaryPlan(self.structure, blueprint)))
        return self._dictionaries[-1][1]
