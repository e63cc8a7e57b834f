"""The families that are built from the user's data."""

import runpy

import jax
import numpy as np
import pytest
from matplotlib import cbook

import qpjax
from qpjax import families
from qpjax.families._inputs import table
from qpjax.families._matpower import read_case
from qpjax.problem import canonical, dense_if_small, sparse_fields


def numbers(qp):
    """Whatever the form of a small matrix, and the order of a large one's entries."""
    qp = dense_if_small(qp)
    large = {name: canonical(name, matrix) for name, matrix in sparse_fields(qp).items()}
    return jax.tree.leaves(vars(qp) | large)


def test_they_are_the_problems_that_were_benchmarked(public_data):
    script = public_data.parent / "workloads" / "workloads.py"
    if not script.is_file():
        pytest.skip("the original builders are not beside the public data")
    originals = runpy.run_path(str(script))["WORKLOADS"]
    load, digits, prices = (
        table("data", public_data / file, gaps=True)
        for file in ("load/regional_load.csv.gz", "digits/digits.csv.gz", "prices/ftse100.csv.gz")
    )
    with cbook.get_sample_data("jacksboro_fault_dem.npz") as sample:
        image = sample["elevation"]

    def grid(case, form):
        tables = read_case(public_data / f"grids/{case}.m.gz")
        tables.branch[:, 9] = 0  # The originals have no phase shifts.
        case = tables._asdict() | {"baseMVA": tables.base}
        with pytest.warns(UserWarning, match="taps"):
            return families.power_flow(3, case=case, load=load, form=form)

    ours = {
        "grid500": grid("case500_goc", "dispatch"),
        "grid1354": grid("case1354_pegase", "dispatch"),
        "grid500-angles": grid("case500_goc", "angles"),
        "grid2000-angles": grid("case2000_goc", "angles"),
        "battery": families.battery(3, load=load),
        "masses": families.masses(3),
        "rebalance": families.rebalance(3, prices=prices),
        "coding": families.coding(3, samples=digits),
        "svm": families.svm(3, samples=digits),
        "deblur": families.deblur(3, image=image),
    }
    for name, qp in ours.items():
        original = qpjax.QP(**originals[name](3))
        assert repr(qp) == repr(original)
        for mine, theirs in zip(numbers(qp), numbers(original), strict=True):
            assert np.allclose(mine, theirs, 1e-10, 1e-11), name


@pytest.mark.parametrize(
    "text",
    [
        "1.5,2\n3,4\n",
        "# a b\n 1.5  2\n 3  4",
        "Load in MW\n\nYear;Hour;1;2\r\n2020;1;1,5;2\r\n2020;2;3;4\r\n;;;\r\n",
        "\ufeffDate,A,B\n2020-01-01,1.5,2\n2020-01-02,3,4\n",
        "Hour,A,B\nh,MW,MW\n1,1.5,2\n2,3,4\nTotal,4.5,6\n",
        ",A,B\n0,1.5,2\n1,3,4\n",
    ],
)
def test_a_table_as_people_save_it(text, tmp_path):
    (tmp_path / "table.csv").write_bytes(text.encode())
    assert table("load", tmp_path / "table.csv").tolist() == [[1.5, 2], [3, 4]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n3\n4,5\n6,7", "line 3 has 1 cells"),
        ("a,b\n1,2\n3,high", "line 3, column 'b': 'high' is not a number"),
        ("a,b\n1,2\n3,", r"the number at \[1, 1\] is missing"),
        ("Date,a\n2020-01-02,1\n2020-01-01,2", "it runs from 2020-01-02 back to"),
        ("load\n1,5\n2,5", "its commas may be decimal marks"),
        ("a,b", "it has no row of numbers"),
    ],
)
def test_a_bad_table_is_explained(text, message, tmp_path):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(ValueError, match=f"table.csv: {message}"):
        table("load", tmp_path / "table.csv")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("battery", {"load": np.ones(100)}, "100 rows, but stretches of 168 hours need 169"),
        ("rebalance", {"prices": np.ones((300, 4))}, "cannot sum to one"),
        ("coding", {"samples": np.ones((501, 4))}, "500 atoms and 3 instances need 503"),
        ("svm", {"samples": np.ones((600, 4))}, "both odd and even"),
        ("deblur", {"image": np.ones((30, 30))}, "no contrast"),
        ("masses", {"bodies": 3}, "must be even"),
    ],
)
def test_unsuitable_data_is_explained(name, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(families, name)(3, **options)
