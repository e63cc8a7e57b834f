"""The optax loop, with its loss, validation and checkpoints."""

from qpjax.learning.training._checkpoints import Checkpoints
from qpjax.learning.training._identity import inputs_of
from qpjax.learning.training._selection import Learned, select_and_refit
