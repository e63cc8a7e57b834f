"""What a model is compared with: established solvers, and first-order methods with no training."""

from qpjax.runs.peers._established import ESTABLISHED, SolveOne, established
from qpjax.runs.peers._first_order import FIRST_ORDER, SolveAll

NAMES = {
    "piqp": "PIQP",
    "daqp": "DAQP",
    "osqp": "OSQP",
    "highs": "HiGHS",
    "gradient": "FISTA",
    "admm": "ADMM",
}
