"""The problem and its solution, as pytrees."""

from qpjax.problem._arrays import MAX_DENSIFIED_ENTRIES, aligned, as_floats, own_floats, unchecked
from qpjax.problem._blocks import BLOCKS, Block, blocks_of, present_blocks, violations
from qpjax.problem._forms import as_numbers, is_sparse_list, reshaped
from qpjax.problem._host import (
    Matrices,
    SparseForm,
    SparseForms,
    largest_eigenvalue,
    pair_rows,
    split_hessian,
    to_scipy,
)
from qpjax.problem._labels import by_label, labels_in, stacked
from qpjax.problem._like_an_array import stays_sparse
from qpjax.problem._matrices import (
    Diagonal,
    Hessian,
    LowRank,
    as_low_rank,
    diagonal_of,
    is_structured,
    rank_of,
    rescaled,
    shifted,
    symmetric,
    symmetric_times,
    times,
)
from qpjax.problem._matrix_forms import (
    canonical,
    dense_if_small,
    densely,
    in_form_of,
    sparse_fields,
)
from qpjax.problem._matrix_intake import from_scipy, in_faster_form, is_worth_keeping_sparse
from qpjax.problem._padding import buckets, unpadded
from qpjax.problem._pattern import Pattern, positions, union
from qpjax.problem._qp import QP, amended, objective, perturbed, require_qp, unwrapped
from qpjax.problem._rows import (
    INFINITY,
    Outcome,
    Pair,
    Rows,
    block_sizes,
    joined_duals,
    right_hand_side,
    split_duals,
    with_true_infinities,
)
from qpjax.problem._scaling import equilibrating, typical
from qpjax.problem._shapes import (
    AXES,
    axes_of,
    batched_leaves,
    check,
    check_operand,
    first_instance,
    map_leaves,
    named_leaves,
    taken,
    varying_fields,
    with_batch_axis,
)
from qpjax.problem._solution import Solution, Status, blank_failure, first_status
from qpjax.problem._sparse import Sparse, on_pattern
from qpjax.problem._sparse_algebra import (
    has_sparse,
    is_positive_definite,
    restricted,
    stack_rows,
    symmetric_pivots,
)
from qpjax.problem._validity import (
    CONVEXITY_TOLERANCE,
    diagnose,
    has_definite_hessian,
    has_valid_data,
    invalid_entries,
    is_convex,
    negative_curvature,
    sanitised,
)
