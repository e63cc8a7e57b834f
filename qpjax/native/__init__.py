"""Plans for the C core, and the doors to it."""

from qpjax.native._elimination import Elimination, eliminate
