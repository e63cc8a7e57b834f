"""The quadratic program."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from qpjax.problem import _shapes
from qpjax.problem._arrays import as_floats, checked_pytree, own_floats, placed, unchecked
from qpjax.problem._intake import checked_fields, warn_if_triangular
from qpjax.problem._matrices import Hessian, shifted, times
from qpjax.problem._solution import indexed
from qpjax.problem._sparse import Sparse


@checked_pytree
@dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False)
class QP:
    """A quadratic program, or a batch of them.

        minimise    ½ xᵀQx + cᵀx + offset
        subject to  A x ≤ b,  A_eq x = b_eq,  lb ≤ x ≤ ub

    Q is positive semidefinite: a matrix (whose symmetric part counts), a `Diagonal`, a `LowRank`,
    or None for a linear program. Any field may have a leading batch axis, and a field without one
    is shared by the batch. Entries of `b`, `lb` and `ub` may be None or infinite for no limit, and
    from 1e20 on they count as infinite. A vector may be a column, a limit or bound may be one
    number for all, and a single row may be a vector.

    pandas objects are matched by label, and `x` is in the order of the first that labels the
    variables, from Q, c, A, A_eq, lb and ub. The QP keeps no labels, so `replace` goes by position.

    Q, A and A_eq may be `Sparse` or SciPy sparse matrices, or lists of them for a batch, whose
    patterns are merged. SciPy input becomes a `Sparse` if it has 1,000 entries or more and stores
    at most a quarter of them, or has over 4,000,000. Otherwise it is made dense, which is faster.

    >>> qp = qpjax.QP(jnp.eye(2), -jnp.ones((100, 2)), [[1.0, 1.0]], [1.0], lb=0.0)
    >>> qp.batch_size, qp.n
    (100, 2)
    """

    Q: Hessian
    c: Float[Array, "*batch n"]
    A: Float[Array, "*batch m n"] | None
    b: Float[Array, "*batch m"] | None
    A_eq: Float[Array, "*batch p n"] | None
    b_eq: Float[Array, "*batch p"] | None
    lb: Float[Array, "*batch n"] | None
    ub: Float[Array, "*batch n"] | None
    offset: Float[Array, "*batch"] | None

    def __init__(
        self,
        Q: Any,
        c: Any,
        A: Any = None,
        b: Any = None,
        *,
        A_eq: Any = None,
        b_eq: Any = None,
        lb: Any = None,
        ub: Any = None,
        offset: Any = None,
    ) -> None:
        given = {"Q": Q, "c": c, "A": A, "b": b, "A_eq": A_eq, "b_eq": b_eq}
        fields = checked_fields(given | {"lb": lb, "ub": ub, "offset": offset})
        warn_if_triangular(Q, fields["Q"])
        vars(self).update(_on_device(fields))

    @property
    def n(self) -> int:
        """The number of variables."""
        return self.c.shape[-1]

    @property
    def batch_size(self) -> int | None:
        """The number of instances, or None where no field has a batch axis."""
        return next((leaf.shape[0] for leaf in _shapes.batched_leaves(self).values()), None)

    @property
    def batch_axes(self) -> Self:
        """The `in_axes` that `jax.vmap` needs for this batch: 0 or None for each field."""
        return _shapes.map_leaves(lambda _, batched: 0 if batched else None, self)

    def __getitem__(self, index: Any) -> Self:
        """One instance, or a smaller batch. Shared fields stay shared."""
        size = self.batch_size
        if size is None:
            raise TypeError("this QP is a single instance, so it cannot be indexed")
        if not isinstance(index, slice | jax.core.Tracer):
            index = np.arange(size)[np.asarray(index)]  # JAX would clamp an index out of range.
        return _shapes.map_leaves(
            lambda leaf, batched: indexed(leaf, index) if batched else leaf, self
        )

    def replace(self, **fields: Any) -> Self:
        """A copy with the named fields changed."""
        for name in fields.keys() - vars(self).keys():
            raise TypeError(f"a QP has no field {name!r}")
        if all(_is_like(name, value, getattr(self, name)) for name, value in fields.items()):
            # A control loop's new vectors: nothing else needs another look.
            copies = [own_floats(name, value) for name, value in fields.items()]
            batch = any(value.ndim > len(_shapes.AXES[name]) for name, value in fields.items())
            copies = placed(copies, batch=batch)
            return unchecked(type(self), vars(self) | dict(zip(fields, copies, strict=True)))
        new = checked_fields(vars(self) | fields)
        if "Q" in fields:
            warn_if_triangular(fields["Q"], new["Q"])
        return unchecked(type(self), _on_device(new))

    @classmethod
    def stack(cls, instances: Sequence["QP"]) -> "QP":
        """Instances of one shape as a batch. A field that is equal in all of them is shared."""
        for qp in instances:
            require_qp(qp)
        return _shapes.stack(instances)

    def objective(self, x: Float[ArrayLike, "*batch n"]) -> Float[Array, "*batch"]:
        """The objective at `x`, for each instance."""
        return _at_points(objective, self, x)

    def violation(self, x: Float[ArrayLike, "*batch n"]) -> Float[Array, "*batch"]:
        """The most by which `x` breaks a constraint, for each instance."""
        return _at_points(violation, self, x)

    def __repr__(self) -> str:
        leaves = _shapes.named_matrices(self).items()
        shapes = ", ".join(f"{name}={getattr(leaf, 'shape', leaf)}" for name, leaf in leaves)
        return f"QP({shapes})"


def _on_device(fields: dict[str, Any]) -> dict[str, Any]:
    batch = unchecked(QP, fields).batch_size is not None
    # A sparse matrix stays the same object, by which a model knows it.
    new = {k: v for k, v in fields.items() if not _is_placed_sparse(v)}
    return fields | placed(new, batch=batch)


def _is_placed_sparse(field: Any) -> bool:
    return isinstance(field, Sparse) and isinstance(field.values, jax.Array)


def _is_like(name: str, new: Any, old: Any) -> bool:
    """Whether `new` is a plain NumPy vector, or batch of them, with the shape of `old`."""
    plain = type(new) is np.ndarray and new.dtype.kind == "f" and name not in ("Q", "A", "A_eq")
    return plain and isinstance(old, jax.Array) and new.shape == old.shape


def unwrapped(given: Any) -> Any:
    """The QP of a converter's result, such as a CVXPY family, and anything else as it is."""
    return given.qp if isinstance(getattr(given, "qp", None), QP) else given


def require_qp(qp: Any) -> None:
    """Checks a public function's argument, which a transformation may have rebuilt unchecked."""
    if not isinstance(qp, QP):
        raise TypeError(f"expected a qpjax.QP, not {type(qp).__name__}")
    _shapes.check(qp)


def amended(qp: QP, **fields: Hessian) -> QP:
    """`qp.replace` for arrays that qpjax made: no conversion and no checks."""
    return unchecked(QP, {**vars(qp), **fields})


def perturbed(qp: QP, gamma: Float[Array, ""] | float | None) -> QP:
    """One instance with the Tikhonov term `gamma ‖x‖² / 2` added."""
    return qp if gamma is None else amended(qp, Q=shifted(qp.Q, jnp.full(qp.n, gamma, qp.c.dtype)))


def objective(qp: QP, x: Float[Array, " n"]) -> Float[Array, ""]:
    value = x @ (times(qp.Q, x) / 2 + qp.c)
    return value if qp.offset is None else value + qp.offset


def violation(qp: QP, x: Float[Array, " n"]) -> Float[Array, ""]:
    excesses = [0 * x]  # A NaN in x shows even where there are no constraints.
    if qp.A is not None and qp.b is not None:
        excesses.append(qp.A @ x - qp.b)
    if qp.A_eq is not None and qp.b_eq is not None:
        excesses.append(jnp.abs(qp.A_eq @ x - qp.b_eq))
    if qp.lb is not None:
        excesses.append(qp.lb - x)
    if qp.ub is not None:
        excesses.append(x - qp.ub)
    excess = jnp.concatenate(excesses)
    return jnp.where(jnp.isnan(excess).any(), jnp.nan, jnp.abs(jnp.max(excess)))


@jax.jit(static_argnums=0)
def _evaluate(function: Callable[[QP, Array], Array], qp: QP, x: Array) -> Array:
    with jax.default_matmul_precision("highest"):
        if qp.batch_size is None and x.ndim == 1:
            return function(qp, x)
        return jax.vmap(function, (qp.batch_axes, 0 if x.ndim == 2 else None))(qp, x)


def _at_points(function: Callable[[QP, Array], Array], qp: QP, x: Any) -> Array:
    x = as_floats("x", x)
    _shapes.check_operand("x", x, (qp.n,), qp)
    # In JAX's explicit mode, a batch of points must be laid out as the batch of problems is.
    for leaf in itertools.islice(_shapes.batched_leaves(qp).values(), 1):
        layout = getattr(leaf, "sharding", None)
        if x.ndim == 2 and isinstance(layout, jax.NamedSharding) and layout.mesh.explicit_axes:
            x = jax.device_put(x, layout.update(spec=jax.P(*layout.spec[:1])))
    return _evaluate(function, qp, x)
