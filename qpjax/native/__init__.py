"""Plans for the C core, and the doors to it."""

from qpjax.native._doors import Found, call_directly, call_through_xla
from qpjax.native._elimination import Elimination, eliminate
from qpjax.native._form import Form, is_on_host, matrix_arrays
from qpjax.native._layout import Layout
from qpjax.native._library import Accuracy, Field, is_available
from qpjax.native._linear_maps import linear_map_items, substitution_items
from qpjax.native._loop import Loop, loop_memory
from qpjax.native._plan import Plan, matrix_items, merged, pack
from qpjax.native._stages import (
    Facts,
    Lessons,
    LoopPlans,
    Method,
    Neighbours,
    Strategy,
    allows_active_set,
    checking_plan,
    derivative_plan,
    face_plan,
    fallback_plans,
    neighbour_items,
    opening,
    outgrows_lanes,
    resuming,
    sparse_plan,
    suits_active_set,
    untrained_loop_plans,
    untrained_plans,
)
