"""Fitting, running and storing a model that gives exact answers."""

from qpjax.learning.exact._engine import DEFAULT_TOL, ExactEngine, model_accuracy
from qpjax.learning.exact._fit import ExactFit, fit_exact
from qpjax.learning.exact._format import Setting
from qpjax.learning.exact._storage import has_k, restored, stored
from qpjax.learning.exact._timing import timed
from qpjax.learning.exact._update import updated
