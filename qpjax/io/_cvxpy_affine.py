"""An array that is affine in some inputs: by SciPy for numbers, and by JAX for tracers."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from qpjax.io._limits import require_memory
from qpjax.problem import Sparse, is_worth_keeping_sparse, with_true_infinities
from qpjax.solvers import is_traced

# Each input is a vector, or a batch of them.
Inputs: TypeAlias = Mapping[int, Any]

# A dense product is faster than a scatter unless fewer than this share of the weights are used.
_DENSE_SHARE = 0.05
_STANDS_FOR_INFINITY = 1e30


@dataclasses.dataclass(frozen=True, eq=False)
class Affine:
    """At `places` it is `constant + weights @ inputs`, and elsewhere zero."""

    shape: tuple[int, ...]
    places: Int[np.ndarray, " entries"]  # In the flattened array, rising.
    constant: Float[np.ndarray, " entries"]
    weights: scipy.sparse.csr_array
    keys: tuple[int, ...]  # Of the only inputs that it depends on.
    has_fixed_pattern: bool = False  # Whether other inputs can never need other places.

    @classmethod
    def of(
        cls, shape: tuple[int, ...], places: np.ndarray, weights: Any, sizes: dict[int, int]
    ) -> Self:
        """`weights` has columns for every input, and then the constant."""
        constant, weights = weights[:, -1:].toarray().ravel(), weights[:, :-1]
        owners = np.repeat(np.array(list(sizes), int), list(sizes.values()))
        used = set(np.unique(owners[weights.indices]).tolist())
        keys = tuple(key for key in sizes if key in used)
        return cls(shape, places, constant, weights[:, np.isin(owners, keys)], keys)

    def __call__(self, inputs: Inputs, name: str, *, share: bool = False) -> Any:
        """The array, in a form that `QP` takes. With `share`, a batch of repeats is one copy."""
        if not self.keys:
            return self.at_zero
        entries = self.entries(inputs)
        traced = is_traced(entries)
        if share and not traced and entries.ndim == 2 and (entries == entries[0]).all():
            entries = entries[0]
        if len(self.shape) == 2 and (
            self.has_fixed_pattern or is_worth_keeping_sparse(self.shape, len(self.places))
        ):
            return self._sparse(entries)
        require_memory({name: (*entries.shape[:-1], *self.shape)})
        return self._spread(entries) if traced or entries.ndim == 2 else self._single(entries)

    def entries(self, inputs: Inputs) -> Any:
        """Those at `places`."""
        if not (parts := [inputs[key] for key in self.keys]):
            return self.constant
        xp = jnp if is_traced(parts) else np
        batch = max(part.shape[:-1] for part in parts)
        vector = xp.concatenate([xp.broadcast_to(p, (*batch, p.shape[-1])) for p in parts], -1)
        if xp is np:
            return (self.weights @ vector.T).T + self.constant
        return jnp.vectorize(self._traced, signature="(inputs)->(entries)")(vector)

    def _sparse(self, entries: Any) -> Sparse:
        """Numbers stay numbers under `jit`, so that a model can see that it knows them."""
        if is_traced(entries):
            return Sparse(entries, *self._coordinates, self.shape)
        with jax.ensure_compile_time_eval():
            return Sparse(entries, *self._coordinates, self.shape)

    @functools.cached_property
    def at_zero(self) -> Any:
        """The array where every input is zero."""
        return self._single(self.constant)

    @functools.cached_property
    def _coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        return np.divmod(self.places, self.shape[1])

    def _single(self, entries: Float[np.ndarray, " entries"]) -> Any:
        """`QP` knows a SciPy matrix that it has seen before, and so does a model."""
        if len(self.shape) == 2:
            return scipy.sparse.csr_array((entries, self._coordinates), self.shape)
        return self._spread(entries)

    def _spread(self, entries: Any) -> Any:
        batch = entries.shape[:-1]
        flat = *batch, math.prod(self.shape)
        if flat == entries.shape:
            array = entries
        elif is_traced(entries):
            array = jnp.zeros(flat).at[..., self.places].set(entries, unique_indices=True)
        else:
            array = np.zeros(flat)
            array[..., self.places] = entries
        return array.reshape((*batch, *self.shape))

    def _traced(self, vector: Float[Array, " inputs"]) -> Float[Array, " entries"]:
        touched = np.flatnonzero(np.diff(self.weights.indptr))
        terms = self.weights[touched].tocoo()
        if terms.nnz == len(touched):
            change = jnp.asarray(terms.data) * vector[terms.col]
        elif terms.nnz < _DENSE_SHARE * math.prod(terms.shape):
            products = jnp.asarray(terms.data) * vector[terms.col]
            change = jnp.zeros(len(touched)).at[terms.row].add(products)
        else:
            # An infinite limit must not meet the zeros among the weights.
            vector = jnp.clip(vector, -_STANDS_FOR_INFINITY, _STANDS_FOR_INFINITY)
            change = with_true_infinities(jnp.matmul(terms.toarray(), vector, precision="highest"))
        if len(touched) == len(self.constant):
            return jnp.asarray(self.constant) + change
        return jnp.asarray(self.constant).at[touched].add(change, unique_indices=True)
