"""From past instances to a model, by way of data, origin, methods, training and model."""

from qpjax.learning._fit import fit
from qpjax.learning.data import Probe, first_change, has_one_shape, percent, probes_of, relative_gap
from qpjax.learning.methods import METHODS, Method, onto_box
from qpjax.learning.model import Model, Solver, load
from qpjax.learning.settings import LOSSES
