"""What a CVXPY parameter was declared to be, beyond its sign and bounds, checked for a batch."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Inexact

# CVXPY lets a value miss an attribute by this much, and a definite one by the second.
SLACK, _DEFINITE_SLACK = 1e-10, 1e-8
_SELF_ADJOINT = {"symmetric", "hermitian", "PSD", "NSD"}


@dataclasses.dataclass(frozen=True, eq=False)
class Attributes:
    names: frozenset[str]
    entries: dict[str, Bool[np.ndarray, "*shape"]]  # For those that name some entries.

    @classmethod
    def of(cls, leaf: Any) -> Self:
        names = frozenset(name for name, setting in leaf.attributes.items() if setting)
        places = {"sparsity": leaf.sparse_idx, "integer": leaf.integer_idx}
        entries = {}
        for name, index in (places | {"boolean": leaf.boolean_idx}).items():
            if name in names:
                entries[name] = np.zeros(leaf.shape or 1, bool)
                entries[name][index] = True
        return cls(names, entries)

    def faults(self, values: np.ndarray) -> Iterator[tuple[str, Bool[np.ndarray, "batch ..."]]]:
        """Each demand in words, with the instances or the entries that break it.

        A NaN that would reach the QP is left for the solver's status.
        """
        values = values if values.dtype.kind in "fc" else values.astype(float)
        if "diag" in self.names:
            yield "diagonal", ~(abs(values) <= SLACK) & ~np.eye(values.shape[-1], dtype=bool)
        if "sparsity" in self.names:
            outside = ~self.entries["sparsity"]
            yield "zero outside its sparsity pattern", ~(abs(values) <= SLACK) & outside
        if "imag" in self.names:
            yield "imaginary", ~(abs(values.real) <= SLACK)
        if self.names & {"integer", "boolean"}:
            finite = np.nan_to_num(values.real)
            for name, nearest in (("integer", finite), ("boolean", finite.clip(0, 1))):
                if name in self.names:
                    yield name, (abs(finite - nearest.round()) > SLACK) & self.entries[name]
        if self.names & _SELF_ADJOINT:
            is_finite = np.isfinite(values).all(axis=(-2, -1), keepdims=True)
            yield from self._matrix_faults(np.where(is_finite, values, 0))

    def _matrix_faults(
        self, matrices: Inexact[np.ndarray, "batch ... n n"]
    ) -> Iterator[tuple[str, np.ndarray]]:
        """The rounding of their own type is allowed too, since they may come from float32."""
        largest = abs(matrices).max(axis=(-2, -1), keepdims=True, initial=0)
        slack = _DEFINITE_SLACK if self.names & {"PSD", "NSD"} else SLACK
        slack = slack + matrices.shape[-1] * np.finfo(matrices.dtype).eps * largest
        is_hermitian = "symmetric" not in self.names and np.iscomplexobj(matrices)
        mirrored = matrices.mT.conj() if is_hermitian else matrices.mT
        yield "Hermitian" if is_hermitian else "symmetric", abs(matrices - mirrored) > 2 * slack
        for name, word, sign in (("PSD", "positive", 1), ("NSD", "negative", -1)):
            if name in self.names:
                shifted = sign * matrices + slack * np.eye(matrices.shape[-1])
                yield f"{word} semidefinite", _is_indefinite(shifted)


def _is_indefinite(matrices: Float[np.ndarray, "batch ... n n"]) -> Bool[np.ndarray, "batch ..."]:
    try:  # It is several times as fast as the eigenvalues, but cannot say which matrix failed.
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return np.linalg.eigvalsh(matrices)[..., 0] < 0
    return np.zeros(len(matrices), bool)
