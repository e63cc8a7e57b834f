"""The algorithms, their derivatives and their batching."""

from qpjax.solvers._batching import (
    any_in_batch,
    in_chunks,
    per_instance,
    vmap_keeping_shared,
    where_needed,
)
from qpjax.solvers._core import (
    Provenance,
    Shortcuts,
    accuracy_for,
    core_or_jax,
    solve_in_core,
    visible_form,
)
from qpjax.solvers._daqp import DAQP_EQUALITY, DAQP_INFINITY, MOST_VARIABLES_FOR_DAQP
from qpjax.solvers._derivatives import with_derivatives
from qpjax.solvers._devices import has_mesh, may_spread, on_any_mesh, spread_batch, unplaced
from qpjax.solvers._direct import Place, as_solution, cpu_place, finish_on_host
from qpjax.solvers._dispatch import compiling_on_demand, solve_instance, starts_with_active_set
from qpjax.solvers._highs import Highs
from qpjax.solvers._kkt import has_few_rows
from qpjax.solvers._least_change import Inverse, onto_rows, pseudo_inverse
from qpjax.solvers._on_host import (
    HostSolver,
    call_back,
    failure,
    stacked,
)
from qpjax.solvers._options import Options, Solver
from qpjax.solvers._own_terms import Allowance, is_feasible, rows_hold
from qpjax.solvers._piqp import Piqp
from qpjax.solvers._precision import Tolerances, full_precision, tolerances
from qpjax.solvers._race import FullSolvers, race, solve_each
from qpjax.solvers._rounding import REACH, Scales, noise_of
from qpjax.solvers._session import Found, Session, is_dense
from qpjax.solvers._solve import Smoothing, check_warm_start, solve, solve_one
from qpjax.solvers._storage import suitably_stored
from qpjax.solvers._termination import is_lost_in_rounding
from qpjax.solvers._tracing import in_a_trace, is_traced
from qpjax.solvers._verifying import proven, verified
