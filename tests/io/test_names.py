"""Families of text files, whose writers reorder variables and rows and leave out zeros."""

import numpy as np
import pytest

import qpjax
from qpjax.io._finding import find
from qpjax.io._read import read_family, read_in_batches
from qpjax.io._two_sided import RowRoles

ROWS = "cap: x + 3 y <= 6\n sum: x + y = 2"


@pytest.fixture
def days(tmp_path):
    def write(*parts):
        for day, (cost, rows, bounds) in enumerate(parts):
            text = f"Minimize\n {cost}\nSubject To\n {rows}\nBounds\n {bounds}\nEnd\n"
            (tmp_path / f"day{day}.lp").write_text(text)
        return tmp_path

    return write


def test_reordered_files_share_their_matrices(days, assert_fields):
    folder = days(
        ("x + 2 y + [ 2 x^2 + 2 x*y + 4 y^2 ]/2", ROWS, "x <= 5"),
        ("4 y + [ 4 y^2 + 2 y*x + 2 x^2 ]/2", "sum: y + x = 3\n cap: 3 y + x <= 7", "x <= 5"),
    )
    expected = {"Q": [[2, 1], [1, 4]], "c": [[1, 2], [0, 4]], "lb": [0, 0], "ub": [5, np.inf]}
    expected |= {"A": [[1, 3]], "b": [[6], [7]], "A_eq": [[1, 1]], "b_eq": [[2], [3]]}
    assert_fields(qpjax.read(folder), expected)
    (batch,) = read_in_batches(find(folder))
    assert_fields(batch.qp, expected)


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 1, 0], [1, 0, 2]])
def test_what_a_file_leaves_out_is_zero(days, assert_fields, order):
    parts = [
        ("x + 2 y", ROWS, ""),
        ("x + 2 y", ROWS, "z <= 4"),
        ("x + 2 y - z + [ 2 x^2 ]/2", f"{ROWS}\n new: z - x <= 1", "z <= 4"),
    ]
    varying = {"Q": [np.zeros((3, 3))] * 2 + [np.diag([2, 0, 0])]}
    varying |= {"c": [[1, 2, 0], [1, 2, 0], [1, 2, -1]], "b": [[6, np.inf]] * 2 + [[6, 1]]}
    varying |= {"A": [[[1, 3, 0], [0, 0, 0]]] * 2 + [[[1, 3, 0], [-1, 0, 1]]]}
    varying |= {"ub": [[np.inf] * 3] + [[np.inf, np.inf, 4]] * 2}
    expected = {name: np.array(stack)[order] for name, stack in varying.items()}
    expected |= {"A_eq": [[1, 1, 0]], "b_eq": [2], "lb": [0, 0, 0]}
    assert_fields(qpjax.read(days(*(parts[day] for day in order))), expected)


def test_rows_with_other_names_or_none_go_by_position(days):
    rows = ["a: x <= 1\n b: y <= 2", "y <= 3\n a: x <= 4", "c: x <= 5\n d: y <= 6"]
    qp = qpjax.read(days(*(("x + y", each, "") for each in rows)))
    assert (qp.A.tolist(), qp.b.tolist()) == ([[1, 0], [0, 1]], [[1, 2], [4, 3], [5, 6]])


@pytest.mark.parametrize(
    "typo",
    [
        ("x + 2 w", ROWS, ""),
        ("x + 2 y", ROWS.replace("3 y", "3 w"), ""),
        ("x + 2 w", ROWS.replace("y", "w"), ""),
    ],
)
@pytest.mark.parametrize("step", [1, -1])
def test_a_typo_in_one_file_is_no_new_variable(days, typo, step):
    with pytest.raises(ValueError, match=r"day.\.lp.*'w'"):
        qpjax.read(days(*[("x + 2 y", ROWS, ""), typo][::step]))


def test_each_file_may_have_unused_variables_of_its_own(days):
    with pytest.warns(UserWarning, match=r"day.\.lp: line \d+: Bounds names '[vw]'") as seen:
        qp = qpjax.read(days(("x + 2 y", ROWS, "v <= 1"), ("x + 2 y", ROWS, "w <= 2")))
    assert len(seen) == 2
    assert qp.ub[:, -2:].tolist() == [[1, np.inf], [np.inf, 2]]


def test_later_files_take_a_model_s_order(days):
    folder = days(
        ("x + 2 y + z", "one: x + z <= 1\n two: y <= 2", ""),
        ("5 y + 6 x", "two: y <= 3\n one: x <= 4", "z <= 7"),
    )
    train, test = find(folder)
    fitted = read_family([train])
    fitted.roles.save(folder)
    (batch,) = read_in_batches([test], RowRoles.load(folder), fitted.variable_names)
    assert (batch.qp.c.tolist(), batch.qp.b.tolist()) == ([[6, 5, 0]], [4, 3])
    assert batch.qp.ub.tolist() == [np.inf, np.inf, 7]
