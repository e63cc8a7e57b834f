"""The fitted model: how it solves, and how it is stored."""

from qpjax.learning.model._engine import SubspaceEngine
from qpjax.learning.model._model import Model, load
from qpjax.learning.model._solver import Solver
