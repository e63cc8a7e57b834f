import csv
import gzip

import highspy
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import qpjax
from qpjax.io import _limits
from qpjax.io._files import ProblemFile, read_file

MPS = """\
NAME          SAMPLE
OBJSENSE
    MAX
ROWS
 N  profit
 L  ranged
 G  floor
 E  total
COLUMNS
    x         profit    1.5            ranged    1
    x         total     1
    y         profit    2              ranged    3
    y         floor     1
    z         floor     1e-10          total     1
RHS
    rhs       ranged    4              profit    -3
    rhs       floor     -1             total     2
RANGES
    rng       ranged    6
BOUNDS
 UP bnd       x         3
 FR bnd       y
 FX bnd       z         1
QUADOBJ
    x         x         -2
    x         y         -1
    y         y         -4
ENDATA
"""
LP = """\
Maximize
 profit: 1.5 x + 2 y + 0 z + 3 + [ -2 x^2 - 2 x*y - 4 y^2 ]/2
Subject To
 top: x + 3 y <= 4
 bottom: x + 3 y >= -2
 floor: y + 1e-10 z >= -1
 total: x + z = 2
Bounds
 x <= 3
 y free
 z = 1
End
"""
EXPECTED = {
    "Q": [[2, 1, 0], [1, 4, 0], [0, 0, 0]],
    "c": [-1.5, -2, 0],
    "offset": -3,
    "A": [[1, 3, 0], [-1, -3, 0], [0, -1, -1e-10]],
    "b": [4, 2, 1],
    "A_eq": [[1, 0, 1]],
    "b_eq": [2],
    "lb": [0, -np.inf, 1],
    "ub": [3, np.inf, 1],
}
SAVED_AS = {
    "clean": str.encode,
    "bom and crlf": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "no last newline": lambda text: text.rstrip().encode(),
    "gzip": lambda text: gzip.compress(text.encode("utf-8-sig")),
}


def write(path, text):
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


@pytest.mark.parametrize("form", SAVED_AS)
@pytest.mark.parametrize("name", ["a.mps", "A.QPS", "a.mps.gz", "a.lp", "A.LP.GZ"])
def test_every_feature_comes_through(tmp_path, assert_fields, name, form):
    path = write(tmp_path / name, SAVED_AS[form](LP if ".lp" in name.lower() else MPS))
    assert_fields(qpjax.read(path), EXPECTED)
    (record,) = read_file(ProblemFile(path))
    assert record.maximise
    assert record.variable_names == ("x", "y", "z")


@pytest.mark.parametrize(
    ("sense", "maximise"),
    [
        ("OBJSENSE MAX\n", True),
        ("OBJSENSE MAXIMIZE\n", True),
        ("OBJSENSE\n MAXIMIZE\n", True),
        ("*SENSE:Maximize\n", True),
        ("*SENSE:Maximize\nOBJSENSE\n MIN\n", False),
        ("* OBJSENSE MAX\n", False),
        ("", False),
    ],
)
def test_ways_to_state_the_sense(tmp_path, sense, maximise):
    path = write(tmp_path / "a.mps", MPS.replace("OBJSENSE\n    MAX\n", sense))
    (record,) = read_file(ProblemFile(path))
    assert record.maximise == maximise
    assert record.fields["c"][0] == (-1.5 if maximise else 1.5)


def test_a_code_page_is_harmless_in_a_comment_only(tmp_path, assert_fields):
    path = write(tmp_path / "a.mps", f"* coût\n{MPS}".encode("cp1252"))
    assert_fields(qpjax.read(path), EXPECTED)
    with pytest.raises(ValueError, match="UTF-8"):
        qpjax.read(write(path, MPS.replace(" x ", " é ").encode("cp1252")))


@pytest.mark.parametrize(("name", "text"), [("a.mps", MPS), ("a.lp", LP)], ids=["mps", "lp"])
def test_a_file_cut_anywhere_is_refused(tmp_path, name, text):
    for data in (text.rstrip().encode(), gzip.compress(text.encode())):
        for length in range(0, len(data), 3):
            with pytest.raises(ValueError, match=name):
                qpjax.read(write(tmp_path / name, data[:length]))


def edited(tmp_path, name, *changes):
    text = LP if name == "a.lp" else MPS
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return write(tmp_path / name, text)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (" UP bnd", " UI bnd", "variable x is integer"),
        ("COLUMNS\n", "COLUMNS\n m 'MARKER' 'INTORG'\n", "variable x is integer"),
        ("COLUMNS\n", "COLUMNS\n S1 m 'MARKER' 'SOSORG'\n", "SOSORG"),
        ("1.5", "1,5", "line 10: '1,5' is not a number"),
        ("1.5", "1.5O", "'1.5O' is not a number"),
        ("1.5", "1_5", "'1_5' is not a number"),
        ("1.5", "nan", "'nan' is not a number"),
        ("y         floor     1", "y floor 1 total", "pairs of a name and a number"),
        ("y         floor", "y         flor ", r"'flor' is not in ROWS \(did you mean 'floor'"),
        ("rhs       floor", "rhs       flor ", "'flor' is not in ROWS"),
        ("rng       ranged", "rng       range ", "'range' is not in ROWS"),
        ("rng       ranged", "rng       profit", "N row"),
        ("RHS\n", "    x         floor     1\nRHS\n", "same name 'x'"),
        (" G  floor", " G  floor\n L  floor", "same name 'floor'"),
        ("x         total ", "x         ranged", "two entries in row 'ranged'"),
        ("rhs       floor ", "rhs       ranged", "two values for row 'ranged'"),
        ("rhs       floor", "other     floor", "two vectors 'rhs' and 'other'"),
        (" FR bnd  ", " FR other", "two vectors 'bnd' and 'other'"),
        (" FR bnd       y", " UP bnd x 4", "both 3 and 4"),
        (" FR bnd", " XX bnd", "not a bound"),
        (" G  floor", " X  floor", "expected N, E, L or G"),
        ("BOUNDS", "BOUND", r"'BOUND' is not an MPS section \(did you mean 'BOUNDS'"),
        ("    MAX", "    MAKS", "OBJSENSE must be MAX or MIN"),
        ("    MAX\n", "", "OBJSENSE is empty"),
        ("ROWS", "OBJNAME floor\nROWS", "OBJNAME names 'floor', which is not an N row"),
        (" N  profit", " N  profit 2 1 0 0", "several objectives"),
        ("QUADOBJ", "QCMATRIX   floor", "quadratic constraints"),
        ("QUADOBJ", "QSECTION   floor", "quadratic constraints"),
        ("QUADOBJ", "QMATRIX", "QMATRIX is not symmetric at 'x' and 'y'"),
        ("ENDATA", "QMATRIX\n x x 1\nENDATA", "quadratic cost twice"),
        ("ENDATA", "SOS\n S1 set\n x 1\nENDATA", "special ordered sets"),
        ("ENDATA", "INDICATORS\n IF floor x 1\nENDATA", "indicator constraints"),
        ("ENDATA", "ENDATA\nNAME B\nROWS\n N cost\nENDATA", "ROWS follows ENDATA"),
        ("ENDATA", "ENDATA\nQUADOBJ\n z z -1", "no ENDATA of its own"),
    ],
)
def test_an_mps_file_that_would_be_misread_is_refused(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=f"a.mps: .*{message}"):
        qpjax.read(edited(tmp_path, "a.mps", old, new))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("End", "General\n y\nEnd", "variable y is integer"),
        ("End", "Semi-Continuous\n y\nEnd", "variable y is integer or semi"),
        ("End", "SOS\n s: S1 :: x:1 y:2\nEnd", "section SOS"),
        ("End", "General Constraints\n z = MAX ( x , y )\nEnd", "General Constraints"),
        ("End", "End\nBounds\n x >= 1", "follows End"),
        ("Subject To", "Minimize\n x\nSubject To", "several objectives"),
        ("Maximize", "Maximize multi-objectives", "several objectives"),
        ("Maximize", "max:", "Minimize or Maximize"),
        ("Subject To", "Subjet To", "Subjet"),
        ("Bounds\n x <= 3", "Bonds\n -x >= -3", "'Bonds' looks like Bounds"),
        ("Bounds", "Bounds:", "'Bounds' looks like Bounds"),
        ("x + z = 2", "x + z + 1 = 2", "line 7: .*constant"),
        ("x + z = 2", "x = 2 z", "only a number may be on the right"),
        ("x + z = 2", "x z = 2", "after 'x', not 'z'"),
        ("x + z = 2", "x + = 2", "expected a variable"),
        ("x + z = 2", "1 <= x + z >= 2", "both be <="),
        ("x + z = 2", "2 (x + z) = 2", "parentheses"),
        ("x + z = 2", "y(x + z) = 2", "parentheses"),
        ("x + z = 2", "x + z) = 2", "parentheses"),
        ("x + z = 2", "x/2 + z = 2", "'x/2' is not a name"),
        ("x + z = 2", "1,5x + z = 2", "',5x' is not a name"),
        ("x + z = 2", "x + z; = 2", "'z;' is not a name"),
        ("x + z = 2", "x + nan = 2", "'nan' is not a name"),
        ("x + z = 2", "x² + z = 2", "superscript two"),
        ("x + z = 2", "x−z = 2", "minus sign"),
        ("x + z = 2", "x + z\u200b = 2", "zero width space"),
        ("x + z = 2", "x + z ≤ 2", "less-than or equal to"),
        ("x + z = 2", "x + [ z^2 ] <= 2", "quadratic constraints"),
        ("x + z = 2", "z = 1 -> x <= 2", "indicator constraints"),
        ("+ 3 +", "+ z^2 +", "inside"),
        ("4 y^2", "4 y^3", r"expected \^2"),
        ("4 y^2", "4 y", r"expected \^2"),
        ("]/2", "]/4", "expected 2"),
        (" y free", " y fre", "not 'fre'"),
        (" x <= 3", " 2 x <= 3", "expected a variable"),
    ],
)
def test_an_lp_file_that_would_be_misread_is_refused(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=f"a.lp: .*{message}"):
        qpjax.read(edited(tmp_path, "a.lp", old, new))


@pytest.mark.parametrize(
    "changes",
    [
        ("a.mps", "ROWS\n", "OBJNAME\n profit\nROWS\n N other\n", "RHS\n", " z other 9\nRHS\n"),
        ("a.mps", "QUADOBJ", "ENDATA\nNAME SAMPLE\n*QSECTION\nQUADOBJ"),
        ("a.mps", "QUADOBJ", "QSECTION profit"),
        ("a.mps", "QUADOBJ", "QMATRIX\n y x -1"),
        ("a.mps", "x         y         -1", "y x -1"),
        ("a.mps", " x ", " name ", " y", " RHS", " z ", " ENDATA "),
        ("a.mps", " x       ", " big x   ", "ranged  ", "a range ", "L  ranged", "L  a range"),
        ("a.mps", "\n    ", "\n", "\n ", "\n"),
        ("a.mps", "\n", "\n  "),
        ("a.mps", " rhs ", " ", " rng ", " ", " bnd ", " "),
        ("a.mps", "1.5", "0.15D+01", "total     1\n", "total     1 $ a comment\n"),
        ("a.mps", " E  total", "LAZYCONS\n E  total", "ENDATA", "SOS\nENDATA\n\x1a"),
        ("a.mps", " L  ranged", " E  ranged", "ranged    6", "ranged    -6"),
        ("a.mps", " L  ranged", " E  ranged", "ranged    4", "ranged    -2"),
        ("a.mps", " L  ranged", " G  ranged", "ranged    4", "ranged    -2", "d    6", "d   -6"),
        ("a.mps", " FR bnd       y", " MI bnd y\n PL bnd y 0"),
        ("a.lp", " x", " x[0,a]", " y", " y[2024-01-01]", "*y", "*y[2024-01-01]", "top", "top[0]"),
        ("a.lp", " x", " st", "top: ", "", " y", " max", "*y", "*max", "floor: ", ""),
        ("a.lp", " x", " x(1,_'a')", " z", " gen"),
        ("a.lp", " <= 4\n bottom: x + 3 y >= -2", " <= 4", "top: x", "top: -2 <= x"),
        ("a.lp", " total", "Lazy Constraints\n total", "End", "Generals\nBinaries\nEnd"),
        ("a.lp", "[ -2 x^2 - 2 x*y - 4 y^2 ]/2", "- [ x * x + y * x + 2 y ^ 2 ]"),
        ("a.lp", "x + 3 y <= 4", "x+y+2*y=<4 \\ a comment", "top:", "", "Subject To", "s.t."),
        ("a.lp", " x <= 3", " 3 >= x >= 0", "y free", "-Infinity <= y <= +inf"),
    ],
)
def test_other_ways_to_write_the_same(tmp_path, assert_fields, changes):
    assert_fields(qpjax.read(edited(tmp_path, *changes)), EXPECTED)


@pytest.mark.parametrize(
    ("changes", "note", "field", "value"),
    [
        (("a.mps", " L  r", " N  spare\n L  r"), "N rows.* spare", "c", EXPECTED["c"]),
        (("a.mps", "ENDATA", "ENDATA\n UP bnd y 1"), "after ENDATA", "ub", EXPECTED["ub"]),
        (("a.mps", "x         3", "x -3"), "negative upper", "lb", [-np.inf, -np.inf, 1]),
        (("a.mps", "ENDATA", " y x -1\nENDATA"), "both", "Q", [[2, 2, 0], [2, 4, 0], [0, 0, 0]]),
        (("a.lp", "x <= 3", "x <= -3"), "negative upper", "lb", EXPECTED["lb"]),
        (("a.lp", "x <= 3", "x <= 7\n x <= 3"), "ub 7 of 'x'", "ub", EXPECTED["ub"]),
        (("a.lp", "+ 0 z", "+ 5 zz"), "'zz' appears only once.* 'z'", "c", [-1.5, -2, -5, 0]),
        (("a.lp", "total: x", "total: X"), "'X' appears only once.* 'x'", "A_eq", [[0, 0, 1, 1]]),
        (("a.lp", "End", " spare free\nEnd"), "names 'spare'", "lb", [0, -np.inf, 1, -np.inf]),
        (("a.lp", " x <= 3", " xx <= 3"), "9: Bounds names 'xx'.*mean 'x'", "c", [-1.5, -2, 0, 0]),
        (("a.mps", " FR b", " UP bnd w 5\n FR b"), "BOUNDS names 'w'", "ub", [3, np.inf, 1, 5]),
        (("a.mps", "ENDATA", " w w -1\nENDATA"), "QUADOBJ names 'w'", "c", [-1.5, -2, 0, 0]),
    ],
)
def test_what_may_be_meant_otherwise_gets_a_warning(tmp_path, changes, note, field, value):
    with pytest.warns(UserWarning, match=note):
        qp = qpjax.read(edited(tmp_path, *changes))
    np.testing.assert_array_equal(getattr(qp, field), value)


def test_many_unused_variables_are_counted(tmp_path):
    spares = "".join(f" spare{index} free\n" for index in range(30))
    with pytest.warns(UserWarning, match="names 'spare") as seen:
        assert qpjax.read(edited(tmp_path, "a.lp", "End", f"{spares}End")).n == 33
    assert len(seen) == 9
    assert "21 more" in str(seen[-1].message)


def test_a_folder_s_files_in_other_archives_are_named(tmp_path):
    for name in ("a.lp", "a.lp.zip", "b.lp.bz2", "notes.zip"):
        write(tmp_path / name, LP)
    with pytest.warns(UserWarning, match=r"passed over b\.lp\.bz2: unpack"):
        assert qpjax.read(tmp_path).n == 3


@pytest.mark.parametrize("name", ["a.mps", "a.lp"])
@pytest.mark.parametrize("seed", range(4))
def test_what_highs_writes_reads_as_highs_reads_it(tmp_path, name, seed):
    rng, highs, path = np.random.default_rng(seed), highspy.Highs(), str(tmp_path / name)
    highs.silent()
    limits = [(0, np.inf), (-np.inf, 2.5), (-3, -1), (1, 1), (0.5, np.inf), (0, 7)]
    for lower, upper in [*limits, (-np.inf, np.inf)]:
        highs.addVariable(lower, upper, rng.choice([0, 1e-7, -2.5, 3]))
    for lower, upper in limits:  # The third variable is in no row.
        highs.addRow(lower, upper, 3, rng.choice([0, 1, 3, 4, 5, 6], 3, False), rng.normal(size=3))
    highs.changeObjectiveOffset(-4)
    highs.writeModel(path)
    highs.readModel(path)
    lp, (record,) = highs.getLp(), read_file(ProblemFile(tmp_path / name))
    parts = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
    assert record.variable_names == tuple(lp.col_names_)
    assert not record.doubts
    assert (record.fields["rows"] != scipy.sparse.csc_array(parts, (lp.num_row_, 7))).sum() == 0
    theirs = lp.col_cost_, lp.col_lower_, lp.col_upper_, lp.row_lower_, lp.row_upper_, lp.offset_
    for field, value in zip(("c", "lb", "ub", "row_lb", "row_ub", "offset"), theirs, strict=True):
        np.testing.assert_array_equal(record.fields[field], value, field)


def test_gzip_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(_limits, "MAX_UNPACKED_BYTES", 100)
    with pytest.raises(ValueError, match=r"a\.mps\.gz: it unpacks to more than the limit"):
        qpjax.read(write(tmp_path / "a.mps.gz", gzip.compress(MPS.encode())))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [(" z ", " w ", "variable 2 has the name 'w'"), ("MAX", "MIN", "maximises")],
)
def test_a_family_has_one_sense_and_one_set_of_names(tmp_path, old, new, message):
    files = [write(tmp_path / "a.mps", MPS), write(tmp_path / "b.mps", MPS.replace(old, new))]
    with pytest.raises(ValueError, match=rf"b\.mps .*{message}"):
        qpjax.read(files)


@pytest.mark.parametrize("name", ["boeing2", "e226", "forplan"])
def test_netlib_problems_keep_their_optima(public_data, name):
    with (public_data / "netlib" / "optima.csv").open() as stream:
        optima = {row["name"]: float(row["optimum"]) for row in csv.DictReader(stream)}
    qp = qpjax.read(public_data / "netlib" / f"{name}.mps.gz")
    bounds = np.column_stack([qp.lb, np.full(qp.n, np.inf) if qp.ub is None else qp.ub])
    result = scipy.optimize.linprog(qp.c, qp.A, qp.b, qp.A_eq, qp.b_eq, bounds)
    offset = 0 if qp.offset is None else float(qp.offset)
    assert result.fun + offset == pytest.approx(optima[name], rel=1e-8)
