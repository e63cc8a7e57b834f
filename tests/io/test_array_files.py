import gzip
import io
import pickle
import struct
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import qpjax
from qpjax.io import _limits

QPSOLVERS = {"Q": "P", "c": "q", "A": "G", "b": "h", "A_eq": "A", "b_eq": "b"}
QUADPROG = {"Q": "H", "c": "f", "A_eq": "Aeq", "b_eq": "beq"}
QUADPROG_STRUCT = QUADPROG | {"A": "Aineq", "b": "bineq"}
both_formats = pytest.mark.parametrize("name", ["qp.npz", "qp.mat"])


def save(path, arrays, keys=None):
    arrays = {(keys or {}).get(name, name): value for name, value in arrays.items()}
    with path.open("wb") as stream:
        if path.suffix.lower() == ".npz":
            np.savez_compressed(stream, **arrays)
        else:
            scipy.io.savemat(stream, arrays, do_compression=True)
    return path


def npy_header(descr, shape):
    stream = io.BytesIO()
    header = {"descr": descr, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, header)
    return stream.getvalue()


def add_member(path, name, data):
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr(name, data)
    return path


@pytest.mark.parametrize("name", ["qp.npz", "qp.mat", "QP.NPZ", "QP.MAT"])
@pytest.mark.parametrize("keys", [None, QPSOLVERS, QUADPROG, QUADPROG_STRUCT])
def test_every_convention_gives_the_same_qp(tmp_path, arrays, assert_fields, name, keys):
    path = save(tmp_path / name, arrays | {"n": 3}, keys)
    assert_fields(qpjax.read(path), arrays)


@both_formats
@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.float32, ">f8"])
def test_column_vectors_of_any_real_type(tmp_path, arrays, assert_fields, name, dtype):
    columns = {key: a.reshape(len(a), -1).astype(dtype) for key, a in arrays.items()}
    path = save(tmp_path / name, columns | {"offset": [[2]]})
    assert_fields(qpjax.read(path), arrays | {"offset": 2})


@both_formats
def test_gzipped(tmp_path, arrays, assert_fields, name):
    zipped = tmp_path / f"{name}.GZ"
    zipped.write_bytes(gzip.compress(save(tmp_path / name, arrays).read_bytes()))
    assert_fields(qpjax.read(zipped), arrays)


def test_huge_limits_are_infinite_and_a_scalar_bounds_every_variable(tmp_path, arrays):
    qp = qpjax.read(save(tmp_path / "a.npz", arrays | {"lb": 0, "ub": [1e20, 9.99999999e19, 1e19]}))
    np.testing.assert_array_equal(qp.lb, [0, 0, 0])
    np.testing.assert_array_equal(qp.ub, [np.inf, np.inf, 1e19])


@both_formats
def test_structured_hessians(tmp_path, name):
    parts = {"c": [1, 1], "Q_diagonal": [2, 3]}
    Q = qpjax.read(save(tmp_path / name, parts)).Q
    assert isinstance(Q, qpjax.Diagonal)
    np.testing.assert_array_equal(Q.diagonal, [2, 3])
    Q = qpjax.read(save(tmp_path / name, parts | {"Q_factor": [[4], [5]]})).Q
    np.testing.assert_array_equal(Q.factor, [[4], [5]])
    np.testing.assert_array_equal(Q.diagonal, [2, 3])


def test_a_matlab_struct_with_sparse_and_empty_fields(tmp_path, arrays, assert_fields):
    problem = {QUADPROG_STRUCT.get(name, name): value for name, value in arrays.items()}
    problem |= {"H": scipy.sparse.csc_array(arrays["Q"]), "ub": [], "solver": "quadprog"}
    del arrays["ub"]
    beside = {"problem": problem, "x_min": [0, 0, 0], "f": [], "Aeq": arrays["A_eq"]}
    with pytest.warns(UserWarning, match="unknown keys Aeq, f, solver, x_min"):
        assert_fields(qpjax.read(save(tmp_path / "a.mat", beside)), arrays)


@pytest.mark.parametrize("container", ["struct", "cell"])
def test_several_structs_are_a_family_in_matlab_s_order(tmp_path, assert_fields, container):
    fields = [("H", object), ("f", object), ("ub", object)]
    problems = np.zeros((2, 2), fields if container == "struct" else object)
    for row, column in np.ndindex(2, 2):
        values = scipy.sparse.eye_array(2).tocsc(), [[row], [column]], [5, 6] if row else []
        named = dict(zip(("H", "f", "ub"), values, strict=True))
        problems[row, column] = values if container == "struct" else named
    expected = {"Q": np.eye(2), "c": [[0, 0], [1, 0], [0, 1], [1, 1]]}
    expected["ub"] = [[np.inf, np.inf], [5, 6]] * 2
    assert_fields(qpjax.read(save(tmp_path / "a.mat", {"runs": problems})), expected)
    problems[1, 0]["f"] = [1, np.nan]
    with pytest.raises(ValueError, match=r"a\.mat: runs\(2\): f holds NaN"):
        qpjax.read(save(tmp_path / "a.mat", {"runs": problems}))


@pytest.mark.parametrize(
    ("beside", "message"),
    [({"lb": [0, 0]}, "whether lb, beside the struct p,"), ({"old": {"f": 1}}, "p, old each hold")],
)
def test_a_workspace_with_two_readings_is_refused(tmp_path, beside, message):
    with pytest.raises(ValueError, match=message):
        qpjax.read(save(tmp_path / "a.mat", {"p": {"f": [1, 2]}} | beside))


PROBLEM = {"H": 2 * np.eye(2), "f": [-4.0, -4.0], "Aineq": np.ones((1, 2)), "bineq": 1.0}
LOOSE = {"H": np.eye(2), "f": [1.0, 2.0]}


@pytest.mark.parametrize(
    "workspace",
    [
        {"model": PROBLEM, "x": [0.5, 0.5], "f": -3.5},
        {"model": PROBLEM, **LOOSE},
        {"model": PROBLEM, "c": 3.0},
        {"model": {"runs": {"first": PROBLEM}}, **LOOSE},
        {"model": np.array(["a label", PROBLEM], object), **LOOSE},
        {"model": {"obj": [1, 2], "A": [[1, 1]], "rhs": 1}, "f": -3.5},
    ],
)
def test_a_struct_is_never_passed_over_for_a_loose_cost(tmp_path, workspace):
    with pytest.raises(ValueError, match=r"it is unclear whether .* model"):
        qpjax.read(save(tmp_path / "a.mat", workspace))


def test_copies_results_and_parameters_are_no_second_problem(tmp_path):
    copies = {"model": PROBLEM, "H": PROBLEM["H"], "f": PROBLEM["f"]}
    with pytest.warns(UserWarning, match="unknown keys H, f"):
        assert qpjax.read(save(tmp_path / "a.mat", copies)).A.tolist() == [[1, 1]]
    others = {"result": {"x": [0, 0], "f": 3.0}, "spring": {"c": 0.1, "b": 2.0}}
    with pytest.warns(UserWarning, match="unknown keys result, spring"):
        assert qpjax.read(save(tmp_path / "a.mat", LOOSE | others)).c.tolist() == [1, 2]


def test_matlab_objects_are_known_by_their_names(tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def add_object(name):
        """An opaque variable: flags, three names, and then a matrix that refers to its contents."""
        inner = io.BytesIO()
        scipy.io.savemat(inner, {"x": 1})
        names = b"".join(element(1, text) for text in (name, b"MCOS", b"table"))
        with path.open("ab") as stream:
            flags = element(6, struct.pack("<II", 17, 0))
            stream.write(element(14, flags + names + inner.getvalue()[128:]))

    path = save(tmp_path / "a.mat", {"f": [1, 2]})
    add_object(b"saved_on")
    add_object(b"options")
    with pytest.warns(UserWarning, match="unknown keys options, saved_on"):
        assert qpjax.read(path).c.tolist() == [1, 2]
    add_object(b"lb")
    with pytest.raises(ValueError, match="lb must hold real numbers"):
        qpjax.read(path)


@both_formats
def test_osqp_with_unsigned_limits_and_half_of_P(tmp_path, assert_fields, name):
    stored = {
        "P": [[4, 1], [0, 2]],
        "q": [1, 1],
        "r": 7,
        "A": np.array([[1, 1], [1, 2], [3, 1], [1, 0], [0, 1]], np.uint8),
        "l": np.array([1, 2, 1, 0, 0], np.uint8),
        "u": [1, 5, 1e20, 3, 1e30],
    }
    expected = {"Q": [[4, 1], [1, 2]], "c": [1, 1], "offset": 7, "lb": [0, 0], "ub": [3, np.inf]}
    expected |= {"A": [[1, 2], [-1, -2], [-3, -1]], "b": [5, -2, -1], "A_eq": [[1, 1]], "b_eq": [1]}
    assert_fields(qpjax.read(save(tmp_path / name, stored)), expected)


@pytest.mark.parametrize("count", [2, 4])
@pytest.mark.parametrize(("name", "axis"), [("a.npz", 0), ("a.mat", 0), ("a.mat", -1)])
def test_a_stack_in_one_file(tmp_path, arrays, assert_fields, name, axis, count):
    costs = [arrays["c"] + step for step in range(count)]
    stacks = {"c": np.stack(costs, axis), "Q": np.stack([arrays["Q"]] * count, axis)}
    assert_fields(qpjax.read(save(tmp_path / name, arrays | stacks)), arrays | {"c": costs})


def test_a_square_stack_in_matlab_is_ambiguous(tmp_path, arrays):
    with pytest.raises(ValueError, match="first axis or the last"):
        qpjax.read(save(tmp_path / "a.mat", arrays | {"c": arrays["A_eq"].T * arrays["c"]}))


def test_a_stack_of_problems_in_one_variable_is_no_column(tmp_path):
    qp = qpjax.read(save(tmp_path / "a.npz", {"Q": [[1]], "c": [[1], [2], [3]]}))
    assert (qp.batch_size, qp.n) == (3, 1)


@pytest.mark.parametrize("protocol", [2, 3, 4, 5])
def test_a_stored_none_is_absent(tmp_path, assert_fields, protocol):
    none = npy_header("|O", ()) + pickle.dumps(np.array(None), protocol)
    path = add_member(save(tmp_path / "a.npz", {"q": [1, 2], "G": None}), "P.npy", none)
    assert_fields(qpjax.read(path), {"c": [1, 2]})


class Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_other_keys_are_named_once_and_never_unpickled(tmp_path):
    others = {"lower_bounds": [0, 0], "day": np.datetime64("2024-05-01"), "note": "by hand"}
    path = save(tmp_path / "a.npz", {"c": [1, 2], "meta": Touches(tmp_path / "marker")} | others)
    with pytest.warns(UserWarning, match="keys day, lower_bounds, meta, note, read.me") as caught:
        qp = qpjax.read(add_member(path, "read.me", b"text"), path)
    assert caught[0].filename == __file__
    assert (len(caught), qp.c.tolist(), qp.lb) == (1, [[1, 2]] * 2, None)
    assert not (tmp_path / "marker").exists()


def test_other_objects_are_refused_and_never_unpickled(tmp_path):
    marker = tmp_path / "marker"
    for value in (
        Touches(marker),
        scipy.sparse.eye_array(2).tocsc(),
        np.array([None]),
        {"a": None},
    ):
        with pytest.raises(ValueError, match=r"a\.npz: P is a pickled"):
            qpjax.read(save(tmp_path / "a.npz", {"q": [1, 2], "P": value}))
    assert not marker.exists()


@both_formats
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"c": [1, np.nan, 3]}, r"q holds NaN at \[1\]"),
        ({"A": [[1, 1, 0], [0, np.inf, 1]]}, r"G holds inf at \[1, 1\]"),
        ({"b": [1, 2, 3]}, r"h has shape \(3,\), but G has shape \(2, 3\)"),
        ({"c": [1, 2]}, r"P has shape \(3, 3\), but q has shape \(2,\)"),
        ({"Q": np.ones((2, 3))}, "P has shape .* square"),
        ({"Q": np.triu(np.ones((3, 3)))}, "P is triangular"),
        ({"b": []}, "G is given without h"),
        ({"c": [1j, 2, 3]}, "q must hold real numbers"),
        ({"c": "abc"}, "q must hold real numbers"),
        ({"LB": [0, 0, 0]}, "meaning of LB is unclear"),
        ({"A_ub": [[1, 1, 1]]}, "meaning of A_ub is unclear"),
        ({"u": [1]}, "meaning of u is unclear"),
    ],
)
def test_bad_data_is_named_by_its_file_and_key(tmp_path, arrays, name, change, message):
    with pytest.raises(ValueError, match=f"{name}: .*{message}"):
        qpjax.read(save(tmp_path / name, arrays | change, QPSOLVERS))


def test_nan_in_a_sparse_matrix(tmp_path):
    Q = scipy.sparse.csc_array([[1, 0], [0, np.nan]])
    with pytest.raises(ValueError, match=r"H holds NaN at \[1, 1\]"):
        qpjax.read(save(tmp_path / "a.mat", {"H": Q, "f": [1, 1]}))


@both_formats
def test_a_truncated_file(tmp_path, arrays, name):
    path = save(tmp_path / name, arrays)
    data = path.read_bytes()
    for length in (0, 1, 100, 140, len(data) - 30, len(data) - 1):
        path.write_bytes(data[:length])
        with pytest.raises(ValueError, match=f"{name}: it is (truncated|empty)"):
            qpjax.read(path)


def test_matlab_v73_gets_advice(tmp_path):
    (tmp_path / "a.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(400))
    with pytest.raises(ValueError, match="-v7"):
        qpjax.read(tmp_path / "a.mat")


@both_formats
def test_an_archive_past_the_limit(tmp_path, monkeypatch, name):
    monkeypatch.setattr(_limits, "MAX_UNPACKED_BYTES", 10_000)
    assert qpjax.read(save(tmp_path / name, {"c": np.zeros(1000)})).n == 1000
    with pytest.raises(ValueError, match=f"{name}: it unpacks to more than the limit"):
        qpjax.read(save(tmp_path / name, {"c": np.zeros(2000)}))


def test_a_matrix_too_large_for_memory_is_refused_from_its_header(tmp_path):
    path = add_member(
        save(tmp_path / "a.npz", {"c": [1]}), "Q.npy", npy_header("<f8", (2**20,) * 2)
    )
    with pytest.raises(ValueError, match=r"a\.npz: too large for memory: Q .* 8,192\.0 GiB"):
        qpjax.read(path)


def test_one_number_bounds_all_variables_only_where_that_is_certain(tmp_path, arrays):
    assert qpjax.read(save(tmp_path / "a.mat", arrays | {"lb": 1})).lb.tolist() == [1, 1, 1]
    for name, lb, keys in (("a.mat", 1, QUADPROG), ("a.npz", [1], None)):
        with pytest.raises(ValueError, match="mismatched shapes: lb"):
            qpjax.read(save(tmp_path / name, arrays | {"lb": lb}, keys))
