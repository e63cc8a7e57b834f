"""A family's fields as the exported solver gets them: in `data`, or compiled in."""

import itertools
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from qpjax import native
from qpjax.faces import Structure


class Family(NamedTuple):
    form: native.Form
    data: dict[str, Float[np.ndarray, " _"]]  # Of the first instance, in the order of `data`.
    shared: dict[str, Float[np.ndarray, " _"]]  # The other vectors.

    @classmethod
    def of(cls, structure: Structure) -> Self:
        first, n = structure.first, structure.first.n
        absent = {"c": [], "b": [], "b_eq": [], "lb": [-np.inf] * n, "ub": [np.inf] * n}
        given = {name: getattr(first, name) for name in (*absent, "offset")}
        varying = [name for name in given if name in structure.varying_fields]
        if not varying and not structure.varying:  # The oldest models did not note what varied.
            varying = [name for name, vector in given.items() if vector is not None]
        data = {k: absent.get(k, 0) if given[k] is None else given[k] for k in varying}
        shared = {k: v for k, v in given.items() if k not in data and v is not None}

        form = structure.form
        for name, array in native.matrix_arrays(first).items():
            if array is not None and {"factor": "Q"}.get(name, name) in structure.varying:
                data[name], storage = array, getattr(form, name)
                if storage.is_dense:  # The first instance's zeros say nothing of the others.
                    form = form._replace(**{name: storage._replace(pattern=None)})
        flat = ({k: np.ravel(v).astype(float) for k, v in part.items()} for part in (data, shared))
        return cls(form, *flat)

    @property
    def starts(self) -> dict[str, int]:
        """Of each field in `data`."""
        ends = itertools.accumulate(map(len, self.data.values()), initial=0)
        return dict(zip(self.data, ends, strict=False))

    @property
    def patterns(self) -> dict[str, np.ndarray]:
        """The rows and the columns of each sparse matrix in `data`, under their names in C."""
        return {
            f"{name}_{axis}": getattr(storage.pattern, axis)
            for name, storage in self.form._asdict().items()
            if name in self.data and not storage.is_dense
            for axis in ("rows", "columns")
        }
