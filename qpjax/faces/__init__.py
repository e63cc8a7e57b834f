"""The face method: exact answers from a few columns of a dictionary. See docs/exact.md."""

from qpjax.faces import _sizing as sizing
from qpjax.faces._banded_stage import BandedBlueprint
from qpjax.faces._blueprint import Blueprint, on_device
from qpjax.faces._complementarity import Complementarity, Point
from qpjax.faces._full_solve import solve_in_full
from qpjax.faces._nearest import Nearest
from qpjax.faces._observations import Observations
from qpjax.faces._passes import is_open, judge_batch, run_stage
from qpjax.faces._past import Past, evenly, own_data
from qpjax.faces._reference import Reference
from qpjax.faces._rounding import variable_units
from qpjax.faces._splitting import StepSizes
from qpjax.faces._stage import Stage
from qpjax.faces._step_sizes import train_step_sizes
from qpjax.faces._structure import Structure, has_form_of, has_matrices, is_repeat
from qpjax.faces._traced import solve_traced
