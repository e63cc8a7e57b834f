"""A CVXPY problem's parameters: checking their values, and flattening those into inputs."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from qpjax.io._cvxpy_attributes import SLACK, Attributes
from qpjax.io._notes import blaming
from qpjax.problem import as_floats
from qpjax.solvers import is_traced


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Parameter:
    """What is needed of a `cvxpy.Parameter`, read once."""

    leaf: Any
    key: int
    name: str
    shape: tuple[int, ...]
    is_complex: bool
    limits: tuple[Any, Any] | None  # From its sign or its bounds.
    attributes: Attributes

    @classmethod
    def of(cls, leaf: Any) -> Self:
        bounds = leaf.bounds or (-np.inf, np.inf)
        lower, upper = (np.asarray(dense(bound), float) for bound in bounds)
        lower = np.maximum(lower, 0) if leaf.is_nonneg() else lower
        upper = np.minimum(upper, 0) if leaf.is_nonpos() else upper
        limited = np.isfinite(lower).any() or np.isfinite(upper).any()
        return cls(
            leaf=leaf,
            key=leaf.id,
            name=leaf.name(),
            shape=leaf.shape,
            is_complex=leaf.is_complex(),
            limits=(lower - SLACK, upper + SLACK) if limited else None,
            attributes=Attributes.of(leaf),
        )

    def array(self, value: Any) -> Any:
        """A tracer, or else a NumPy array."""
        if is_traced(value):
            return jnp.asarray(value)
        is_list = isinstance(value, list | tuple)
        with blaming(f"parameter {self.name}"):
            array = np.asarray([dense(each) for each in value] if is_list else dense(value))
        if array.dtype.kind not in ("biufc" if self.is_complex else "biuf"):
            raise ValueError(
                f"parameter {self.name} must hold real numbers, not values of type {array.dtype}"
            )
        return array

    def batch_of(self, array: Any) -> tuple[int, ...]:
        return array.shape[: array.ndim - len(self.shape)]

    def require_attributes(self, array: Any) -> None:
        """The QP takes only the part of a value that they allow, so the rest must be zero."""
        if is_traced(array):
            return
        batch = self.batch_of(array)
        for demand, broken in self.attributes.faults(array if batch else array[None]):
            if broken.any():
                where = f"instance {np.nonzero(broken)[0][0]}, " if batch else ""
                raise ValueError(
                    f"{where}parameter {self.name}: the value must be {demand}, as it was declared"
                )

    def flat(self, array: Any) -> Any:
        """As an input. Beyond its limits the QP would stand for another problem."""
        xp, batch = jnp if is_traced(array) else np, self.batch_of(array)
        parts = (array.real, array.imag) if self.is_complex else (array,)
        flat = xp.concatenate([part.reshape((*batch, -1)) for part in parts], axis=-1)
        flat = flat.astype(float) if xp is np else as_floats(self.name, flat)
        if self.limits is None:
            return flat
        lower, upper = (np.broadcast_to(limit, self.shape).ravel() for limit in self.limits)
        lower, upper = (xp.broadcast_to(limit, flat.shape) for limit in (lower, upper))
        outside = (flat < lower) | (flat > upper)
        if xp is np and outside.any():
            where = f"instance {outside.any(axis=1).argmax()}, " if batch else ""
            raise ValueError(
                f"{where}parameter {self.name}: the value {flat[outside][0]:g} is outside the sign "
                "or the bounds that the parameter was declared with"
            )
        return xp.where(outside, np.nan, flat)

    def get(self) -> Any:
        return self.leaf.value if self.leaf.sparse_idx is None else self.leaf.value_sparse

    def set(self, value: Any) -> None:
        pattern = self.leaf.sparse_idx
        if value is None:
            self.leaf.save_value(None)
        elif pattern is None:
            self.leaf.value = value
        else:
            kept = dense(value)[pattern]
            self.leaf.value_sparse = scipy.sparse.coo_array((kept, pattern), self.shape)


def dense(value: Any) -> Any:
    return value.toarray() if scipy.sparse.issparse(value) else value


def inputs_of(program: Any) -> dict[int, np.ndarray]:
    """The present values of a compiled problem's own parameters."""
    return {p.id: np.array(dense(p.value), float).ravel(order="F") for p in program.parameters}


def find(parameters: tuple[Parameter, ...], given: Mapping[Any, Any]) -> dict[Parameter, Any]:
    """The values as arrays, from a mapping whose keys are CVXPY's parameters or their names."""
    if not isinstance(given, Mapping):
        raise TypeError(f"expected a dictionary of parameters' values, not {type(given).__name__}")
    by_leaf, found = {id(parameter.leaf): parameter for parameter in parameters}, {}
    for key, value in given.items():
        if isinstance(key, str):
            matches = [parameter for parameter in parameters if parameter.name == key]
        else:
            matches = [by_leaf[id(key)]] if id(key) in by_leaf else []
        if not matches:
            names = ", ".join(parameter.name for parameter in parameters) or "none"
            label = key.name() if callable(getattr(key, "name", None)) else repr(key)
            raise ValueError(f"{label} is not a parameter of this problem, which has {names}")
        if len(matches) > 1:
            raise ValueError(f"several parameters have the name {key!r}")
        if matches[0] in found:
            raise ValueError(f"parameter {matches[0].name} is given twice")
        found[matches[0]] = matches[0].array(value)
    return found


def checked_batch_size(values: Mapping[Parameter, Any], *, optional: bool) -> int | None:
    """Checks shapes and attributes. An `optional` batch axis may be absent, for a shared value."""
    size = next((len(v) for p, v in values.items() if v.ndim > len(p.shape)), None)
    for parameter, value in values.items():
        is_batch = bool(size) and value.shape == (size, *parameter.shape)
        if not is_batch and not (optional and value.shape == parameter.shape):
            raise ValueError(
                f"the values of parameter {parameter.name} have shape {value.shape}, but need its "
                f"shape {parameter.shape}{', alone or' if optional else ''} behind a batch axis "
                "that is not empty, and of one length for all parameters"
            )
        parameter.require_attributes(value)
    return size


@contextlib.contextmanager
def assigning(values: Mapping[Parameter, Any], size: int | None) -> Iterator[Iterator[int]]:
    """Gives a loop that sets each instance's values in CVXPY. The old ones come back at the end."""

    def each() -> Iterator[int]:
        for index in range(size or 1):
            for parameter, value in values.items():
                with blaming(f"instance {index}, parameter {parameter.name}"):
                    if parameter.batch_of(value):
                        parameter.set(value[index])
                    elif index == 0:
                        parameter.set(value)
            yield index

    before = {parameter: parameter.get() for parameter in values}
    try:
        yield each()
    finally:
        for parameter, value in before.items():
            parameter.set(value)


def lowering(
    parameters: tuple[Parameter, ...], reductions: list[Any], reduced: dict[int, int]
) -> tuple[scipy.sparse.csr_array, dict[int, int]]:
    """The matrix from our inputs to the compiled problem's, and the sizes of ours.

    CVXPY splits a complex parameter, and keeps only part of a symmetric or sparse one. Passing
    each entry's own number through its reductions shows where that entry goes.
    """
    sizes: dict[int, int] = {}
    probes, mirrored = {}, {}
    for parameter in parameters:
        leaf, key, start = parameter.leaf, parameter.key, sum(sizes.values())
        probe = start + np.arange(leaf.size, dtype=float).reshape(leaf.shape)
        probes[key] = probe + 1j * (probe + leaf.size) if parameter.is_complex else probe
        sizes[key] = leaf.size * (1 + parameter.is_complex)
        # Both triangles count equally, so that the gradient is symmetric too.
        symmetric = any(leaf.attributes[name] for name in ("symmetric", "PSD", "NSD"))
        mirrored[key] = probe.mT if symmetric and not parameter.is_complex else probes[key]
    sources = []
    for numbers in (probes, mirrored):
        for reduction in reductions:
            numbers = reduction.param_forward(numbers)
        sources += [np.ravel(numbers[key], order="F") for key in reduced]
    columns, count = np.concatenate([[], *sources]).astype(int), sum(reduced.values())
    places = np.tile(np.arange(count), 2), columns
    shape = count, sum(sizes.values())
    return scipy.sparse.csr_array((np.full(2 * count, 0.5), places), shape), sizes
