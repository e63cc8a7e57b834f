"""The stages of an exact model, as plans for the core and in JAX. See docs/exact.md."""

from qpjax.faces import _sizing as sizing
from qpjax.faces._blueprint import Blueprint, on_device
from qpjax.faces._complementarity import Complementarity, Point
from qpjax.faces._dictionary import Dictionary
from qpjax.faces._in_jax import solve_in_jax
from qpjax.faces._nearest import Nearest
from qpjax.faces._observations import Observations
from qpjax.faces._past import Past, evenly, own_data
from qpjax.faces._planner import Planner
from qpjax.faces._reference import Reference
from qpjax.faces._sparse_blueprint import SparseBlueprint
from qpjax.faces._splitting import StepSizes
from qpjax.faces._stage import Stage
from qpjax.faces._step_sizes import train_step_sizes
from qpjax.faces._structure import Structure, has_form_of, has_matrices, is_repeat
