"""From checked fields to a QP."""

import numpy as np

from qpjax.io._fields import Fields, HostArray, batch_size
from qpjax.io._limits import require_memory
from qpjax.io._two_sided import RowRoles, roles_of, split_rows
from qpjax.problem import QP, Diagonal, LowRank, Sparse, in_faster_form, with_batch_axis


def assemble(fields: Fields, roles: RowRoles | None = None) -> QP:
    """The QP of one instance or of a whole family. Sparse matrices are handed over sparse."""
    size = batch_size(fields)
    fields = split_rows(fields, roles or roles_of(fields)) if "rows" in fields else dict(fields)
    fields |= {name: in_faster_form(a) for name, a in fields.items() if isinstance(a, Sparse)}
    require_memory({name: a.shape for name, a in fields.items() if isinstance(a, np.ndarray)})
    Q: HostArray | Diagonal | LowRank | None = fields.pop("Q", None)
    if "Q.factor" in fields:
        Q = LowRank(fields.pop("Q.factor"), fields.pop("Q.diagonal", 0.0))
    elif "Q.diagonal" in fields:
        Q = Diagonal(fields.pop("Q.diagonal"))
    qp = QP(Q, **fields)
    return qp if size is None else with_batch_axis(qp, size)
