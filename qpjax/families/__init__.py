"""Seeded families of problems. Each is a function from a count to a batch of instances.

Some are built from your arrays or files. In the synthetic ones, a larger count extends the same
sequence of instances. The seed fixes the family, so draw the training and test sets in one call,
and split the batch.

A table of your data is an array, a `.npy` file, or a CSV file, plain or gzipped. In a CSV file,
titles, totals and columns of text are passed over. So are columns with an empty heading, or headed
year, month, day, hour, period, date, time, datetime or timestamp.
"""

from qpjax.families._battery import battery
from qpjax.families._control import control
from qpjax.families._dc3 import dc3
from qpjax.families._deblur import deblur
from qpjax.families._flows import max_flow, min_cost_flow
from qpjax.families._least_squares import least_squares
from qpjax.families._masses import masses
from qpjax.families._packing import packing
from qpjax.families._perturbed import perturbed
from qpjax.families._portfolio import portfolio
from qpjax.families._power_flow import power_flow
from qpjax.families._rebalance import rebalance
from qpjax.families._samples import coding, svm
from qpjax.families._smoothing import smoothing

__all__ = [
    "battery",
    "coding",
    "control",
    "dc3",
    "deblur",
    "least_squares",
    "masses",
    "max_flow",
    "min_cost_flow",
    "packing",
    "perturbed",
    "portfolio",
    "power_flow",
    "rebalance",
    "smoothing",
    "svm",
]
