"""An exact model as C source: the core's own files, with the model's plans as data."""

from qpjax.export._folder import export_solver
