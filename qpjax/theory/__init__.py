"""The paper's results, as code that computes and checks them.

Reference: A. T. Nguyen and V. A. Nguyen, "Provable Data-driven Projection Method for Quadratic
Programming", arXiv 2509.04524. docs/theory.md gives the function for each result.

## Where the code departs from the paper

**The assumptions.**

- The paper says that a bounded optimum follows from the form of the problem and a feasible zero.
  It needs the bounded region too, and one H for a whole family needs bounded costs.
- It takes P to have full column rank. `unrolled_active_set` and `localise` take any P.
- It puts the matching loss in [−H, 0]. That loss lies in [0, 4R²]: `Regularity.matching_range`.

**The upper bound (Lemmas 5.3 to 5.6, and Theorem 5.7).**

- The paper's Carathéodory theorem gives a linear combination, and its proof of Lemma 5.4 takes
  dependent rows. The combination is conic, and the rows are independent.
- It counts at most min(2^m, (em/k)^k) candidate sets, and the proof of Theorem 6.2 writes
  (emk/k)^k for the second term. That term fails for k > m: it is 0.41 at m = 3 and k = 9, where
  there are 8 sets. We count exactly.
- Its degree is O(m + k), from entries of degree 2 in a matrix K of size k + min(m, k). The zero
  block of K makes the degree 2k for any m, and 4k for the matching loss. A test confirms both in
  rational arithmetic.
- Its predicates are the tests of det K, of feasibility and of signs. Each set also compares its
  loss with the threshold, which makes m + 3.
- It says that `log ΔΛ` is O(min(m, k log m)). This drops a term log k, which matters only for k far
  above m, and which `Complexity.pdim_bound` keeps. At m = 1 we read log m as 1.
- It says that the fat-shattering dimension does not decrease with the scale. It does not increase.
- It calls its bound strictly tighter than Sakaue and Oki's. The two are within a factor 2, unless
  m < k log m.

**The lower bound (Proposition 5.8).**

- The proof ends with the loss above the threshold on the chosen set. The inequalities are the other
  way round: the loss is −1 on the chosen set, and 0 elsewhere.
- The construction's full problem is unbounded, against the assumptions. We add `−1 ≤ x ≤ 1`, which
  changes no projected value, and gives R = √n and H = 1.
- It concludes Ω(nk) from (n − 2k)k instances. That needs n − 2k to be a fixed share of n, as it is
  when n ≥ 3k.

**The network (Theorem 6.2).**

- The paper gives the input layer m² + n + mn + m units. An instance has n² + n + mn + m entries.
- Its bound has log(U + mk). The output has nk entries, so ours has log(U + nk). With no hidden
  layer we read L as 1.
- It counts the polynomial pieces for any N. The count needs N(U + 2nk) ≥ W, and can be below 1
  otherwise. We cap it at the 2^(NU) patterns of activation, and use those where it fails.
- The theorem is stated for the perturbed class, and its proof uses the plain one. The
  fat-shattering step joins them, so one bound serves both.
"""

from qpjax.theory._bounds import (
    Order,
    input_aware_pdim_bound,
    lp_pdim_bound,
    pdim_bound,
    sample_size,
)
from qpjax.theory._complexity import Complexity, gj_complexity
from qpjax.theory._localisation import Localisation, conic_caratheodory, localise
from qpjax.theory._network import NetworkSize
from qpjax.theory._perturbation import perturb, perturbation_bound
from qpjax.theory._regularity import Regularity, check_regularity
from qpjax.theory._shattering import (
    Shattering,
    check_shattering,
    shattered_instances,
    shattering_projection,
)
from qpjax.theory._unrolled import unrolled_active_set

__all__ = [
    "Complexity",
    "Localisation",
    "NetworkSize",
    "Order",
    "Regularity",
    "Shattering",
    "check_regularity",
    "check_shattering",
    "conic_caratheodory",
    "gj_complexity",
    "input_aware_pdim_bound",
    "localise",
    "lp_pdim_bound",
    "pdim_bound",
    "perturb",
    "perturbation_bound",
    "sample_size",
    "shattered_instances",
    "shattering_projection",
    "unrolled_active_set",
]
