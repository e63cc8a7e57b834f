"""Solving over a subspace: reduction, losses and certificates."""

from qpjax.projection._clipping import clips, relaxed
from qpjax.projection._independence import with_independent_columns
from qpjax.projection._projected import (
    NOT_UNIQUE,
    matching_loss,
    projected_loss,
    solve_projected,
    squared_distance,
)
from qpjax.projection._reduction import ReducedMatrices, Subspace, reduce
from qpjax.projection._restricted import judged, solve_restricted
from qpjax.projection._shared_work import CACHEABLE, shared_fields, shared_matrices, vanished_only
from qpjax.projection._standard_form import to_standard_form
from qpjax.projection.certificates import (
    InverseHessian,
    gap_bound,
    inverse_hessian_of,
    is_within,
    refine,
    suits_newton,
    uses_inverse_hessian,
)
