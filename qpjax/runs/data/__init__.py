"""A config's instances, with their optima."""

from qpjax.runs.data._dataset import Dataset, load_dataset
from qpjax.runs.data._full_solvers import Peer, Points, as_points, prepare
from qpjax.runs.data._source import Problems, check_source, open_source, size
