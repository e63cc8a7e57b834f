"""The training instances: checked, solved, and with their constraints in NumPy."""

from qpjax.learning.data._gaps import Guarantee, gap_scales, guarantee, percent, relative_gap
from qpjax.learning.data._instances import Group, Instances, has_one_shape, row_counts
from qpjax.learning.data._probes import Probe, agree, first_change, probe, probes_of
from qpjax.learning.data._solutions import (
    interior_points,
    listed,
    require_solved,
    values_at,
    with_solutions,
)
