"""Bounds on the pseudo-dimension, and the sample size that follows from one.

Logarithms are to base 2, and count as 1 where they are less, as is usual inside an O(·).
"""

import dataclasses
import math

from qpjax.theory._arguments import problem_sizes
from qpjax.theory._network import NetworkSize


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Order:
    """The expression inside an O(·), evaluated. Its constant is unknown, so it is no guarantee.

    Compare the `value` of one formula at two sizes, to see how the bound grows. Its logarithms are
    to base 2.

    >>> small, large = (qpjax.theory.pdim_bound(n=n, m=256, k=5) for n in (100, 200))
    >>> large.value / small.value
    2.0
    """

    value: float
    formula: str

    def __repr__(self) -> str:
        return f"O({self.formula}): {self.value:.4g} times an unknown constant"


def pdim_bound(*, n: int, m: int, k: int) -> Order:
    """For one shared P. The projected value and the matching loss have the same bound.

    >>> qpjax.theory.pdim_bound(n=100, m=256, k=5)
    O(nk min(m, k log m)): 2e+04 times an unknown constant
    """
    n, m, k = problem_sizes(n, m, k)
    return Order(value=n * k * _per_parameter(m, k), formula="nk min(m, k log m)")


def input_aware_pdim_bound(network: NetworkSize, *, n: int, m: int, k: int) -> Order:
    """For a P that a ReLU network predicts, with W parameters and U units in L hidden layers.

    >>> network = qpjax.theory.NetworkSize(parameters=100, layers=1, units=6)
    >>> round(qpjax.theory.input_aware_pdim_bound(network, n=5, m=4, k=2).value)
    800
    """
    if not isinstance(network, NetworkSize):
        raise TypeError(f"expected a NetworkSize, not {type(network).__name__}: see NetworkSize.of")
    n, m, k = problem_sizes(n, m, k)
    of_network = max(network.layers, 1) * _log(network.units + n * k)
    return Order(
        value=network.parameters * (of_network + _per_parameter(m, k)),
        formula="W (L log(U + nk) + min(m, k log m))",
    )


def lp_pdim_bound(*, n: int, m: int, k: int) -> Order:
    """The earlier bound for one shared P, which covers LPs only.

    >>> round(qpjax.theory.lp_pdim_bound(n=100, m=64, k=4).value)
    12800

    Reference: S. Sakaue and T. Oki, "Generalization bound and learning methods for data-driven
    projections in linear programming", NeurIPS 2024.
    """
    n, m, k = problem_sizes(n, m, k)
    return Order(value=n * k**2 * _log(m * k), formula="nk² log mk")


def sample_size(pdim: Order, *, H: float, epsilon: float, delta: float) -> Order:
    """The instances that bring ERM within `epsilon` of the best, with probability `1 − delta`.

    H is the width of the loss's range: `Regularity.H`, or `Regularity.matching_range`.

    >>> pdim = qpjax.theory.pdim_bound(n=100, m=256, k=5)
    >>> round(qpjax.theory.sample_size(pdim, H=1.0, epsilon=0.5, delta=0.5).value)
    80004
    """
    if not isinstance(pdim, Order):
        raise TypeError(f"pdim must be an Order, as from pdim_bound, not {type(pdim).__name__}")
    if not 0 <= H < math.inf:
        raise ValueError(f"H must be finite and not negative, not {H}: the loss must be bounded")
    if not 0 < epsilon < math.inf:
        raise ValueError(f"epsilon must be positive and finite, not {epsilon}")
    if not 0 < delta < 1:
        raise ValueError(f"delta must lie strictly between 0 and 1, not {delta}")
    return Order(
        value=float((H / epsilon) ** 2 * (pdim.value - math.log2(delta))),
        formula=f"(H/ε)² ({pdim.formula} + log 1/δ)",
    )


def _per_parameter(m: int, k: int) -> float:
    return float(min(max(m, 1), k * _log(m)))


def _log(value: int) -> float:
    return math.log2(max(value, 2))
