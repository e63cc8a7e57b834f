"""What a family's instances have in common, as far as the face method relies on it."""

import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from qpjax import native
from qpjax.faces._constraints import Constraints
from qpjax.faces._curvature import Curvature, curved_share
from qpjax.faces._verification import Verifier
from qpjax.problem import QP, amended, first_instance, is_structured, varying_fields

MATRICES = ("Q", "A", "A_eq")
_SAMPLES_OF_Q = 16
_ROUNDING = 1e-14


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Structure:
    first: QP  # One instance, in NumPy.
    varying: tuple[str, ...]  # Among `MATRICES`.
    varying_fields: tuple[str, ...] = ()  # All that had a batch axis in training, in QP's order.
    curved_share: float  # Of its diagonal, which a Q that varies is expected to be above.
    typical_x: float = 1.0
    typical_gradient: float = 0.0  # Only stored, for the releases that read it in version 2.

    @classmethod
    def of(cls, problems: QP) -> Self:
        """A matrix that is repeated for each instance counts as shared."""
        first, host = first_instance(problems), jax.tree.map(np.asarray, problems)
        pairs = {name: (getattr(host, name), getattr(first, name)) for name in MATRICES}
        varying = tuple(name for name, pair in pairs.items() if not is_repeat(*pair))
        share = 0.0
        if "Q" in varying and not is_structured(first.Q):
            count = problems.batch_size or 1
            samples = np.unique(np.linspace(0, count - 1, _SAMPLES_OF_Q).astype(int))
            share = min(curved_share(host[int(index)]) for index in samples) / 8
        found = cls(first=jax.tree.map(np.array, first), varying=varying, curved_share=share)
        return found.with_varying(varying_fields(problems))

    def with_varying(self, fields: set[str]) -> Self:
        """Once these have had a batch axis too."""
        if fields <= set(self.varying_fields):
            return self  # With all that it has worked out.
        names = (field.name for field in dataclasses.fields(QP))
        both = tuple(name for name in names if name in fields or name in self.varying_fields)
        return dataclasses.replace(self, varying_fields=both)

    @functools.cached_property
    def constraints(self) -> Constraints:
        return Constraints.of(self.first, paired="A" not in self.varying)

    @functools.cached_property
    def curvature(self) -> Curvature | None:
        """None if Q varies."""
        first = self.first
        if "Q" in self.varying and first.Q is not None:
            return None
        return Curvature.of(
            amended(first, A_eq=None, b_eq=None) if "A_eq" in self.varying else first
        )

    @functools.cached_property
    def verifier(self) -> Verifier:
        """For instances with this family's shared matrices."""
        numbers: dict[str, Any] = {
            name: np.asarray(getattr(self, name), float) for name in ("curved_share", "typical_x")
        }
        return Verifier(curvature=self.curvature, **numbers)

    @functools.cached_property
    def form(self) -> native.Form:
        return native.Form.of(self.first)

    def layout(self, given: native.Form | None, kept: Bool[np.ndarray, " rows"]) -> native.Layout:
        """With the shared matrices as constants. Those that vary are stored as `given` says."""
        arrays = native.matrix_arrays(self.first)
        own = [name for name in arrays if {"factor": "Q"}.get(name, name) in self.varying]
        return native.Layout(
            self.form._replace(**{name: getattr(given, name) for name in own}),
            pairs=(self.constraints.upper_rows, self.constraints.lower_rows),
            kept=kept,
            constants={name: array for name, array in arrays.items() if name not in own},
        )

    @functools.cached_property
    def shared(self) -> dict[str, Any]:
        return {name: getattr(self.first, name) for name in MATRICES if name not in self.varying}


def is_repeat(matrix: Any, fitted: Any) -> bool:
    """On the host: whether a matrix, or every one of a batch, is the fitted one."""
    if (
        isinstance(matrix, jax.Array)
        and isinstance(fitted, np.ndarray)
        and np.array_equal(matrix, fitted)
    ):
        return True
    return has_form_of(matrix, fitted) and all(
        (np.asarray(leaf) == other).all() or _is_close(np.asarray(leaf), other.astype(leaf.dtype))
        for leaf, other in zip(*map(jax.tree.leaves, (matrix, fitted)), strict=True)
    )


def _is_close(leaf: Any, fitted: Any) -> Any:
    """Another machine, or another number of threads, builds a matrix with other rounding errors.

    These are far below what verification allows. A huge entry excuses no other in its row.
    """
    if fitted.dtype.kind != "f":
        return (leaf == fitted).all()
    sizes = scales = abs(fitted)
    if fitted.ndim == 2 and fitted.size:
        rows, columns = (sizes.max(axis=axis, keepdims=True) for axis in (1, 0))
        scales = rows.clip(max=columns)
    return (
        abs(leaf - fitted) <= _ROUNDING * scales + float(np.finfo(fitted.dtype).eps) * sizes
    ).all()


def has_form_of(matrix: Any, fitted: Any) -> bool:
    if jax.tree.structure(matrix) != jax.tree.structure(fitted):  # type: ignore[operator]
        return False
    pairs = zip(jax.tree.leaves(matrix), jax.tree.leaves(fitted), strict=True)
    return all(this.shape[this.ndim - that.ndim :] == that.shape for this, that in pairs)


def has_matrices(qp: QP, shared: dict[str, Any]) -> Bool[Array, ""]:
    """In JAX, for one instance whose matrices have the form of these."""
    # XLA would take seconds to compare two constants while it compiles.
    own = lax.optimization_barrier({name: getattr(qp, name) for name in shared})
    fitted = jax.tree.map(lambda leaf: leaf.astype(qp.c.dtype), shared)
    return jnp.array(jax.tree.leaves(jax.tree.map(_is_close, own, fitted)), bool).all()
