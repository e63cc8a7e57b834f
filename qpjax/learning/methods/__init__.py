"""Each way of learning: one file for each, behind one protocol, listed in one table."""

from qpjax.learning.methods._box import onto_box
from qpjax.learning.methods._face import Face
from qpjax.learning.methods._module import UserModule
from qpjax.learning.methods._networks import named_weights, split_network
from qpjax.learning.methods._projector import Projector, Proposal, Stored
from qpjax.learning.methods._protocol import Examples, Method, Task, Trainable
from qpjax.learning.methods._table import METHODS, method_for
