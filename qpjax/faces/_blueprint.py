"""The choices and learned numbers that define a stage. All else is worked out again from them."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from qpjax.faces._dictionary import Dictionary
from qpjax.faces._nearest import Nearest
from qpjax.faces._reference import Reference
from qpjax.faces._splitting import Splitting, StepSizes
from qpjax.faces._stage import Stage
from qpjax.faces._structure import Structure


@dataclasses.dataclass(frozen=True, kw_only=True)
class Blueprint:
    reference: Reference
    candidates: Int[np.ndarray, " candidates"]
    capacity: int
    nearest: Nearest | None = None
    resumes: bool = False  # Whether a given start is taken, where it fits better than that.
    step_sizes: StepSizes | None = None
    most_steps: int = 0
    enough: float = 0.0
    steps_in_float32: bool = True  # In JAX. The core's always are.

    def replace(self, **fields: Any) -> Self:
        return dataclasses.replace(self, **fields)

    def build(self, structure: Structure, dictionary: Dictionary) -> Stage:
        """The stage in JAX, from its dictionary in NumPy."""
        dictionary, verifier = on_device((dictionary, structure.verifier))
        splitting = None
        if self.step_sizes is not None:
            dtype = np.dtype(np.float32) if self.steps_in_float32 else dictionary.matrix.dtype
            problem = dictionary.matrix, dictionary.candidates.pinned, on_device(self.step_sizes)
            matrix, pinned, sizes = jax.device_get(problem)
            splitting = Splitting.of(matrix, pinned, sizes, dtype, self.most_steps, self.enough)
            with jax.ensure_compile_time_eval():
                splitting = jax.device_put(splitting)
        return Stage(
            dictionary=dictionary,
            verifier=verifier,
            nearest=on_device(self.nearest),
            splitting=splitting,
            capacity=self.capacity,
        )

    def natural_units(self, dictionary: Dictionary) -> Float[np.ndarray, " candidates"]:
        """The splitting's `log_units` before any training: those of the reference."""
        own = np.asarray(dictionary.candidates.value_units)
        return np.log(self.reference.value_units[self.candidates] / own)


def on_device(tree: PyTree) -> PyTree:
    """In JAX's default precision, and concrete even inside a trace."""

    def cast(leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        return (
            np.asarray(leaf, jnp.result_type(float), order="C") if leaf.dtype.kind == "f" else leaf
        )

    # What overflows float32 is infinite, and spoils only a proposal, which is then not verified.
    with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
        return jax.device_put(jax.tree.map(cast, tree))
