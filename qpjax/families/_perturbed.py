"""A family made from one problem."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from qpjax.families._sampling import require_positive, streams
from qpjax.io import require_memory
from qpjax.problem import (
    QP,
    Diagonal,
    LowRank,
    Sparse,
    dense_if_small,
    named_leaves,
    on_pattern,
    require_qp,
)

_FIELDS = ("Q", "c", "A", "b", "A_eq", "b_eq", "lb", "ub")
_INFINITE = 1e20


def perturbed(
    count: int,
    *,
    qp: QP,
    fields: str | Sequence[str] = "c",
    noise: float = 0.1,
    distribution: Literal["normal", "uniform"] = "normal",
    outlier_share: float = 0.0,
    outlier_noise: float = 1.0,
    seed: int = 0,
) -> QP:
    """Copies of `qp`, with each entry of the chosen fields scaled by its own `1 + noise · z`.

    z is standard normal, or uniform on [0, 1]. Zero and infinite entries stay as they are. Q
    becomes `D Q D`, with such factors on the diagonal of D, so that it stays convex. An evenly
    spaced `outlier_share` of the instances has `outlier_noise` in place of `noise`.

    An instance may come out infeasible or unbounded.

    >>> qpjax.families.perturbed(3, qp=qpjax.QP(None, [1.0, 2.0], lb=0.0), fields="c")
    QP(c=(3, 2), lb=(2,))
    """
    require_positive(count=count)
    names = [fields] if isinstance(fields, str) else list(fields)
    _check_fields(qp, names)
    if distribution not in ("normal", "uniform"):
        raise ValueError(f"distribution must be 'normal' or 'uniform', not {distribution!r}")
    for name, size in (("noise", noise), ("outlier_noise", outlier_noise)):
        if not 0 <= size < np.inf:
            raise ValueError(f"{name} must be finite and not negative, not {size}")
    if not 0 <= outlier_share <= 1:
        raise ValueError(f"outlier_share must be from 0 to 1, not {outlier_share}")
    qp = qp.replace(**{k: v for k, v in vars(dense_if_small(qp)).items() if k in names})
    varying = {n: leaf for n, leaf in named_leaves(qp).items() if n.partition(".")[0] in names}
    require_memory({name: (count, *leaf.shape) for name, leaf in varying.items()})

    outliers_so_far = np.floor(np.round(outlier_share * np.arange(count + 1), 9))
    noises = np.where(np.diff(outliers_so_far) > 0, outlier_noise, noise)
    changed = {}
    for name, rng in zip(_FIELDS, streams(seed, len(_FIELDS)), strict=True):
        if name in names:
            field = getattr(qp, name)
            draw = rng.normal if distribution == "normal" else rng.uniform
            entries = field.values if isinstance(field, Sparse) else field
            z = draw(size=(count, *((qp.n,) if name == "Q" else entries.shape)))
            factors = 1 + (noises * z.T).T
            changed[name] = _congruent(field, factors) if name == "Q" else _scaled(field, factors)
    return qp.replace(**changed)


def _check_fields(qp: QP, names: Sequence[str]) -> None:
    require_qp(qp)
    if qp.batch_size is not None:
        raise ValueError(f"perturbed needs one problem, not a batch of {qp.batch_size}")
    present = [name for name in _FIELDS if getattr(qp, name) is not None]
    if not names or any(name not in present for name in names):
        raise ValueError(f"fields is {names}, but this problem's fields are {', '.join(present)}")


def _scaled(field: Any, factors: np.ndarray) -> np.ndarray | Sparse:
    if isinstance(field, Sparse):
        return on_pattern(_scaled(field.values, factors), field.pattern)
    field = np.asarray(field)[None]
    return field * np.where(np.abs(field) < _INFINITE, factors, 1)


def _congruent(Q: Any, factors: Float[np.ndarray, "count n"]) -> Any:
    if isinstance(Q, Sparse):
        values = factors[:, Q.rows] * np.asarray(Q.values) * factors[:, Q.columns]
        return on_pattern(values, Q.pattern)
    if isinstance(Q, Diagonal):
        return Diagonal(factors**2 * np.asarray(Q.diagonal))
    if isinstance(Q, LowRank):
        return LowRank(
            factors[..., None] * np.asarray(Q.factor), factors**2 * np.asarray(Q.diagonal)
        )
    return factors[:, :, None] * np.asarray(Q) * factors[:, None, :]
