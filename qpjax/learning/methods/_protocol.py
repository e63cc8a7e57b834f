"""What a method is given, and what it gives back."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from qpjax.learning.data import Group, Instances, gap_scales, values_at
from qpjax.learning.exact import ExactFit
from qpjax.learning.methods._projector import Projector, Proposal, Stored
from qpjax.learning.origin import Placement, place_origin
from qpjax.learning.settings import Defaults, Settings
from qpjax.problem import QP


@dataclasses.dataclass(frozen=True)
class Task:
    """The training instances, with what is worked out about them once, whatever k is."""

    instances: Instances
    settings: Settings
    uses_solutions: bool  # To place the origin. A method that does not need them never looks.
    # Rounding decides signs, ranks and ties. So whatever trained parameters act through goes
    # through this, under a name, and a resumed fit gets back the arrays that it began with.
    keep: Callable[[str, PyTree], PyTree] = lambda _, tree: tree

    @property
    def group(self) -> Group:
        """The only one, unless the method takes mixed sizes."""
        return self.instances.groups[0]

    @functools.cached_property
    def placement(self) -> Placement:
        known = self.group.solutions if self.uses_solutions else None
        names = self.instances.names_of(self.group)
        found = place_origin(self.group.problems, known, self.settings.origin, names)
        origin, is_safe = self.keep("origin", (found.origin, np.array(found.is_safe)))
        return found._replace(origin=origin, is_safe=bool(is_safe))

    @functools.cached_property
    def origins(self) -> Float[np.ndarray, "count n"]:
        return self.placement.origin.points(self.group.problems)

    @property
    def moves(self) -> Float[np.ndarray, "count n"]:
        """From each origin to its solution."""
        return np.asarray(self.group.solutions) - self.origins

    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.settings.seed)

    def fixed(self, basis: Float[np.ndarray, "n k"]) -> Projector:
        """The same subspace for every instance."""
        return Projector(origin=self.placement.origin, basis=basis, k=basis.shape[1])


class Examples(NamedTuple):
    """Instances as training sees them, with a leading axis on all that varies."""

    problems: QP
    optima: Float[Array, " count"]
    scales: Float[Array, " count"]  # The denominators of the gaps.
    targets: Float[Array, "count n"] | None  # The moves from origin to solution.
    size: Float[Array, ""]  # The typical length of such a move.

    @classmethod
    def of(cls, group: Group, origins: np.ndarray, gamma: float | None) -> "Examples":
        _, problems, solutions = group
        # Without solutions, any constant serves as the optimum, since only differences matter.
        optima = values_at(problems, origins if solutions is None else solutions, gamma)
        scales = np.ones(len(optima)) if solutions is None else gap_scales(optima)
        examples = cls(problems, jnp.asarray(optima), jnp.asarray(scales), None, jnp.ones(()))
        return examples if solutions is None else examples.towards(solutions - origins)

    def towards(self, targets: Float[np.ndarray, "count n"]) -> "Examples":
        size = np.float64(np.sqrt(np.mean(np.sum(targets**2, axis=1))) or 1.0)
        return self._replace(targets=jnp.asarray(targets), size=jnp.asarray(size))


class Start(NamedTuple):
    """Stored checkpoints depend on the order of these leaves."""

    parameters: PyTree
    fixed: PyTree  # Arrays that the projection needs, and that are not trained.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Trainable:
    """A subspace with parameters, for `training` to tune."""

    examples: list[Examples]  # One for each shape.
    # Given the instances of the first shape that it may learn from.
    start: Callable[[Int[np.ndarray, " chosen"]], Start]
    propose: Callable[[PyTree, PyTree, QP], Proposal]  # From the two parts of a start.
    finish: Callable[[PyTree, PyTree], Projector]
    k: int
    gamma: float | None  # Of the Tikhonov term that the examples still lack.
    safe: bool  # Whether the origin is feasible for every instance.
    mixup: bool = False  # For one that could memorise its instances.
    backtracks: bool = False  # Not for a network, whose validation loss swings on its way down.


class Method:
    """A way to learn. It overrides `learn`, and whichever of the rest differ."""

    defaults: Defaults | None = None  # None if it trains no subspace.
    dimension: Literal["given", "ignored", "own"] = "given"  # What becomes of k.
    mixed_sizes = False  # Whether its instances may differ in shape. It then takes no origin.
    has_literal_form = False

    def needs_solutions(self, settings: Settings) -> bool:
        return True

    def learn(self, task: Task, k: int) -> Projector | Trainable | ExactFit:
        raise NotImplementedError

    def restored(self, plain: Projector, stored: Stored) -> Projector:
        """`plain`, which has the stored origin and basis, with whatever else this method keeps."""
        return plain
