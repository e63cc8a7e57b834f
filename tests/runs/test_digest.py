"""Run folders and checkpoints know their data by these numbers, which release 3eff547 gave."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import qpjax
from qpjax.learning.training._version_1 import _numbers, _probe
from qpjax.runs.config import Data
from qpjax.runs.data._digest import digest_of
from qpjax.runs.data._source import open_source


def chain(n):
    def bands(values, offsets):
        return sp.diags_array(values, offsets=offsets, shape=(n, n), format="csc")

    Q, A = bands([1.0, 4.0, 2.0], [-1, 0, 1]), [bands([1.0 + i, -1.0], [0, i + 1]) for i in (0, 1)]
    A_eq = -bands([1.0, 3.0], [0, 2])
    return qpjax.QP(Q, np.ones((2, n)), A, np.ones(n), A_eq=A_eq, b_eq=np.zeros(n))


@pytest.mark.parametrize(
    ("n", "of_batch", "of_list"),
    [
        (4, "5d949a15707b47db", "ea720283188bcb02"),
        (40, "23eddc94ca7e62fa", "d8cf3911911d46e7"),
        (2100, "c213246d8f699642", "9d5a91283560799c"),
    ],
)
def test_scipy_matrices_of_each_size(n, of_batch, of_list):
    qp = chain(n)
    assert (digest_of(qp), digest_of([qp[0], qp[1]])) == (of_batch, of_list)


def test_files_whose_rows_with_two_limits_vary(tmp_path):
    fields = {"P": sp.eye_array(40, format="csc"), "q": np.ones(40)}
    fields |= {"l": np.repeat([0, -1.0], [10, 70]), "u": np.repeat([0, 1.0], [10, 70])}
    for index in range(3):
        A = sp.vstack([sp.eye_array(40, k=k) * (index + k + 1.0) for k in range(2)], format="csc")
        scipy.io.savemat(tmp_path / f"{index}.mat", fields | {"A": A})
    source = open_source(Data(files=(str(tmp_path),)))
    assert digest_of(source.draw(3), source.negated_rows) == "a47a0742e448d029"


def test_a_checkpoint_s_probes_of_large_matrices():
    probes = [_probe(array)[0] for array in _numbers((chain(2100),))]
    assert sum(probes) == pytest.approx(-3484.6017835851553, rel=1e-9)
