"""What a program may do with a dense matrix, done for a sparse one by making it dense."""

import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# A sparse matrix of up to this many entries, zeros included, is made dense wherever that is needed.
MAX_MADE_DENSE = 4_000_000

_METHODS = {
    *("all", "any", "argmax", "argmin", "astype", "at", "clip", "copy", "cumsum", "dot", "flatten"),
    *("item", "max", "mean", "min", "nonzero", "prod", "ravel", "reshape", "round", "squeeze"),
    *("std", "sum", "swapaxes", "take", "tobytes", "tolist", "trace", "transpose", "var"),
}


def stays_sparse(shape: tuple[int, ...]) -> bool:
    """Whether a matrix of this shape is too large for the methods that need it dense."""
    return math.prod(shape[-2:]) > MAX_MADE_DENSE


def _densely(function: Callable, *, reflected: bool = False) -> Any:
    def method(self: "LikeAnArray", other: Any) -> Any:
        return function(other, self.todense()) if reflected else function(self.todense(), other)

    return method


class LikeAnArray:
    """For a subclass that has `shape` and `todense`."""

    __array_priority__ = 100  # NumPy then leaves `array @ self` to `__rmatmul__`.

    @property
    def shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def todense(self) -> Any:
        raise NotImplementedError

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of entries, zeros included."""
        return math.prod(self.shape)

    def toarray(self) -> np.ndarray:
        """The dense matrix, or the batch of them, as a new NumPy array."""
        return np.array(self.todense())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.todense(), dtype, copy=copy)

    @property
    def __jax_array__(self) -> Callable[[], Array]:
        # JAX also calls this for `array @ self`, which for a large matrix must stay sparse.
        if stays_sparse(self.shape):
            raise AttributeError("__jax_array__")
        return lambda: jnp.asarray(self.todense())

    def __getattr__(self, name: str) -> Any:
        if name in _METHODS:
            return getattr(self.todense(), name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        return self.todense()[index]

    __add__, __radd__ = _densely(operator.add), _densely(operator.add, reflected=True)
    __sub__, __rsub__ = _densely(operator.sub), _densely(operator.sub, reflected=True)
    __mul__, __rmul__ = _densely(operator.mul), _densely(operator.mul, reflected=True)
    __truediv__ = _densely(operator.truediv)
    __rtruediv__ = _densely(operator.truediv, reflected=True)
    __lt__, __le__ = _densely(operator.lt), _densely(operator.le)
    __gt__, __ge__ = _densely(operator.gt), _densely(operator.ge)
    __eq__, __ne__ = _densely(operator.eq), _densely(operator.ne)
    __hash__ = object.__hash__
