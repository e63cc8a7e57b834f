"""Power flow, against dispatches that can be worked out on paper."""

import gzip
import re
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io
import scipy.optimize
import scipy.sparse
from reference import piqp_optima

from qpjax.families import power_flow
from qpjax.families._matpower import read_case

FILE = Path(__file__).parents[2] / "examples" / "four_towns.m"
TEXT = FILE.read_text("utf-8")


def triangle():
    """Two thirds of the cheap plant's power takes the line from 1 to 3, which carries 50 MW."""
    return {
        "baseMVA": 10,
        "bus": [[1, 3, 0, 0, 0], [20, 1, 0, 0, 0], [3, 1, 100, 0, 0]],
        "gen": [[bus, 0, 0, 0, 0, 1, 100, 1, 200, 0] for bus in (1, 3)],
        "branch": [
            [*ends, 0, 0.1, 0, limit, 0, 0, 0, 0, 1]
            for *ends, limit in ((1, 20, 0), (20, 3, 0), (1, 3, 50))
        ],
        "gencost": [[2, 0, 0, 2, 10, 7, 0, 0, 0, 0], [2, 0, 0, 4, 0, 0.1, 30, 0, 0, 0]],
    }


def cost(case, form, demand=(0, 0, 100)):
    return piqp_optima(power_flow(1, case=case, demand=[demand], form=form))[0]


@pytest.mark.parametrize("form", ["dispatch", "angles"])
def test_costs_limits_and_islands(form):
    case, dear = triangle(), 0.1 * 25**2 + 30 * 25
    assert cost(case, form) == pytest.approx(7 + 10 * 75 + dear)
    case["gencost"][0] = [1, 0, 0, 3, 0, 0, 50, 500, 100, 1500]
    assert cost(case, form) == pytest.approx(500 + 20 * 25 + dear)
    case["branch"][2][10] = 0  # No line has a limit now.
    assert cost(case, form) == pytest.approx(1500)
    case["branch"][1][10] = 0  # And each plant is on its own island.
    assert cost(case, form, (0, 40, 25)) == pytest.approx(400 + dear)
    case["bus"][2][1] = 4
    assert cost(case, form, (0, 40, 25)) == pytest.approx(400)


@pytest.mark.parametrize("form", ["dispatch", "angles"])
def test_a_phase_shift_moves_the_dispatch(form):
    """A shift drives a flow round the loop, which takes room on the line from 1 to 3."""
    case = triangle()
    case["branch"][2][9] = -3
    cheap = 1.5 * (50 - 10 * np.radians(3) / 0.3)
    assert cost(case, form) == pytest.approx(
        7 + 10 * cheap + 0.1 * (100 - cheap) ** 2 + 30 * (100 - cheap)
    )


def mesh(seed):
    """Shifts, taps, a series capacitor, and limits of every kind, on six buses."""
    rng = np.random.default_rng(seed)
    ends = [(1, 2), (2, 3), (4, 3), (4, 5), (5, 6), (6, 1), (1, 4), (5, 2), (3, 6)]
    branch = np.zeros((9, 13))
    branch[:, :2], branch[:, 10] = ends, 1
    branch[:, 2:4] = rng.uniform([0, 0.1], [0.05, 0.3], (9, 2))
    branch[8, 3] = -0.9
    branch[:, 5], branch[:, 8] = rng.choice([0, 45, 70], 9), rng.choice([0, 0.9, 1.05], 9)
    branch[:, 9] = rng.uniform(-3, 3, 9)
    branch[:, 11:] = rng.choice([(0, 0), (-360, 360), (-3, 5), (-360, 4)], 9)
    branch[8, 11:] = (-2, 1)
    return {
        "baseMVA": 100,
        "bus": [[i + 1, 3 if i == 2 else 1, 50, 0, i] for i in range(6)],
        "gen": [[i + 1, 0, 0, 0, 0, 1, 100, 1, 300, -20] for i in range(6)],
        "branch": branch,
        "gencost": [[2, 0, 0, 2, price, 0] for price in rng.uniform(10, 50, 6)],
    }


def by_hand(case, network):
    """The cost in an LP over MW and degrees, with the outputs, the angles and the flows."""
    bus, branch = np.array(case["bus"]), case["branch"]
    balances, laws, spreads = np.eye(6, 21), np.eye(9, 21, 12), np.zeros((9, 21))
    targets = []
    for k, (tail, head, r, x, _, _, _, _, tap, shift, *_) in enumerate(branch):
        b = x / (r * r + x * x) if network == "series" else 1 / (x * (tap or 1))
        buses = np.array([tail, head], int) - 1
        balances[buses, 12 + k], spreads[k, 6 + buses] = (-1, 1), (1, -1)
        laws[k] -= 100 * b * np.pi / 180 * spreads[k]
        targets.append(-100 * b * np.pi / 180 * shift)
    rows = [(balances, *[bus[:, 2] + bus[:, 4]] * 2), (laws, targets, targets)]
    if network == "matpower":
        limited = branch[:, 11:].any(axis=1)
        rows.append((spreads[limited], *branch[limited, 11:].T))
    most = np.r_[[300] * 6, 0, [np.inf] * 5, [rating or np.inf for rating in branch[:, 5]]]
    prices = np.pad(np.array(case["gencost"])[:, 4], (0, 15))
    bounds = np.r_[[-20] * 6, -most[6:]], most
    return scipy.optimize.milp(prices, constraints=rows, bounds=bounds).fun


@pytest.mark.filterwarnings("ignore:.*network='matpower' models them")
@pytest.mark.parametrize("form", ["dispatch", "angles"])
@pytest.mark.parametrize("network", ["series", "matpower"])
def test_a_mesh_costs_what_a_model_with_flows_says(form, network):
    for case in map(mesh, range(6)):
        qp = power_flow(1, case=case, demand=[[50] * 6], form=form, network=network)
        assert piqp_optima(qp)[0] == pytest.approx(by_hand(case, network))


@pytest.mark.parametrize(
    ("table", "place", "value", "note"),
    [
        ("branch", (0, 8), 0.95, r"the taps \(1\): network='matpower'"),
        ("branch", (1, 12), 30, r"the angle limits .* \(1\): network='matpower'"),
        ("branch", (0, 5), -1, "a negative rateA, as in row 1"),
        ("bus", (1, 1), 3, "several reference buses"),
    ],
)
def test_an_entry_that_is_not_modelled_is_named(table, place, value, note):
    case = read_case(FILE)._asdict() | {"baseMVA": 100}
    case[table][place] = value
    with pytest.warns(UserWarning, match=note):
        power_flow(1, case=case)


def test_entries_that_change_nothing_get_no_warning():
    case = read_case(FILE)._asdict() | {"baseMVA": 100}
    case["branch"][0, 11:] = (-30, 30)  # Its rating binds first.
    case["branch"][2, 8], case["branch"][3, 10] = 0.9, 0  # The tap is in no loop.
    assert power_flow(1, case=case).A.shape == (4, 3)
    case["branch"] = np.c_[case["branch"][:, :11], np.ones((4, 4))]  # Version 1's flows.
    assert power_flow(1, case=case, network="matpower").A.shape == (4, 3)


SPELLINGS = {
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "latin-1": lambda text: f"% Réseau ...\n{text}".encode("latin-1"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "commas": lambda text: re.sub(r"(?<=\d) +(?=[-\d])", ", ", text).encode(),
    "one line": lambda text: re.sub(r"(?<=\d;)\n|(?<=\[)\n", "", text).encode(),
    "no semicolons": lambda text: text.replace(";", "").encode(),
    "version 1": lambda text: text.replace("mpc.", "").encode(),
    "continued": lambda text: text.replace(" 230 ", " ... kV\n 400/sqrt(3) ").encode(),
    "block comment": lambda text: f"{text}%{{\nmpc.bus = [1];\n%}}\n".encode(),
    "names": lambda text: f"{text}mpc.bus_name = {{'Ash'; 'Elm'}};\n".encode(),
    "labels": lambda text: f"{text}mpc.owner = {{'50% [a'; 'O''Hara #1'}}';\n".encode(),
    "spaced formula": lambda text: text.replace(" 99 ", " 9 * 11 ").encode(),
    "nested comment": lambda text: f"{text}%{{\n%{{\n%}}\nmpc.bus = [1];\n%}}\n".encode(),
    "other variables": lambda text: f"{text}define_constants; gen = 1; old.bus = [1];".encode(),
    "empty extras": lambda text: f"{text}mpc.A = []; mpc.dcline = [\n]; mpc.freq = 50;".encode(),
    "unreached": lambda text: f"{text}return\nmpc = 1;\nfunction mpc = f\nmpc.gen = 1;".encode(),
    "struct": lambda text: text.replace("mpc.version", "mpc = struct(); mpc.version").encode(),
    "renamed": lambda text: f"{text.replace('mpc.', 's.')}mpc = s;\nend".encode(),
}


@pytest.mark.parametrize("spelling", [*SPELLINGS, "mat"])
def test_a_case_as_people_save_it(spelling, tmp_path):
    file = tmp_path / ("case.mat" if spelling == "mat" else "case.m")
    if spelling == "mat":
        scipy.io.savemat(file, {"mpc": read_case(FILE)._asdict() | {"baseMVA": 100}})
    else:
        file.write_bytes(SPELLINGS[spelling](TEXT))
    found = power_flow(2, case=file)
    np.testing.assert_allclose(found.c, [1200, 1800, 3100])
    jax.tree.map(np.testing.assert_array_equal, found, power_flow(2, case=FILE))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("mpc.gencost", "mpc.other", "no gencost table"),
        ("mpc.gen =", "mpc.bus(:, 3) = mpc.bus(:, 3) / 1e3;\nmpc.gen =", "with savecase"),
        ("31 0;\n];", "31 0;", "'mpc.gencost = [' does not begin a whole table"),
        ("0     0     1      -360", "0     pi    1      -360", "column 10 of branch is not a"),
        ("99   -99", "zeros(1,4)", "row 1, column 8 of gen is not a number"),
        ("170 0", "1,70 0", "row 3 of bus has 14 entries"),
        ("170", "peak", "row 3, column 3 of bus is not a number"),
        ("3    4  0 0.1", "3    5  0 0.1", "row 3 of branch is at bus 5"),
        ("3    4  0 0.1", "3    4  0 0", "row 3 of branch has no reactance"),
        ("4   1    90", "3   1    90", "bus 3 is listed twice"),
        ("0.04", "-0.04", "row 2 of gencost is not a convex polynomial"),
        ("18 50", "18", "row 2 of gencost does not have the 3 numbers"),
    ],
)
def test_a_bad_case_is_explained(old, new, message, tmp_path):
    (tmp_path / "bad.m").write_text(TEXT.replace(old, new))
    with pytest.raises(ValueError, match=rf"bad\.m: .*{re.escape(message)}"):
        power_flow(2, case=tmp_path / "bad.m")


@pytest.mark.parametrize(
    "code",
    [
        "mpc = scale_load(1.2, mpc);",
        "mpc = load2disp(mpc);",
        "mpc.bus(:, 3) *= 1.2;",
        "mpc.baseMVA += 1;",
        "mpc.branch(2, :) = [];",
        "mpc . gen (1, ...\n 9) = 50;",
        "mpc.('bus')(3, 3) = 0;",
        "mpc(1).bus(3, 3) = 0;",
        "[mpc.bus, mpc.gen] = scale_load(2, mpc.bus, mpc.gen);",
        "[~, mpc] = deal(0, other);",
        "disp('100%'); mpc.gen(1, 9) = 50;",
        "x = y'; mpc.gen(1, 9) = 50; z = y';",
        "for k = 1:3, mpc.gen(k, 9) = 50; end",
        "if peak == 1 mpc.gen(1, 9) = 50; end",
        "if peak\n mpc.gencost = [2 0 0 1 1; 2 0 0 1 1; 2 0 0 1 1];\nend",
        "if peak, return, end\nmpc.baseMVA = 10;",
    ],
)
def test_code_that_changes_the_tables_is_refused(code, tmp_path):
    (tmp_path / "bad.m").write_text(TEXT + code)
    with pytest.raises(ValueError, match=r"bad\.m: .*with savecase"):
        power_flow(1, case=tmp_path / "bad.m")


@pytest.mark.parametrize(
    ("code", "note"),
    [
        ("mpc.A = [0 0 0 0 1 0 0]; mpc.l = 0; mpc.u = [0.5];", "A, l, u: the case's own constr"),
        ("mpc.A = sparse(1, 5, 1, 1, 7);", "A: the case's own constraints"),
        ("mpc.N = [0 0 0 0 1 0 0]; mpc.Cw = 5;", "N, Cw: the case's own costs"),
        ("mpc.zl = 0;", "zl: the case's own variables"),
        ("mpc.if.map = [1 1; 1 2]; mpc.if.lims = [1 -50 50];", "if: interface limits"),
        ("mpc.reserves.req = 60;", "reserves"),
        ("mpc.softlims.RATE_A.hl_mod = 'remove';", "soft limits"),
        ("mpc.dcline = [1 3 1 10 10];", "dcline"),
        ("mpc.storage = [1 0 0 20];", "unknown fields storage"),
        ("mpc = toggle_softlims(mpc, 'on');", "the code .*toggle_softlims"),
        ("apply_outages", "the code 'apply_outages'"),
        ("eval('mpc.bus(3, 3) = 0;');", "the code .eval"),
        ("load peak.mat", "the code 'load peak.mat'"),
    ],
)
def test_what_a_file_adds_to_the_tables_is_named(code, note, tmp_path):
    (tmp_path / "more.m").write_text(TEXT + code)
    with pytest.warns(UserWarning, match=rf"more\.m: passed over .*{note}"):
        found = power_flow(2, case=tmp_path / "more.m")
    jax.tree.map(np.testing.assert_array_equal, found, power_flow(2, case=FILE))


def test_what_a_struct_adds_to_the_tables_is_named(tmp_path):
    extras = {"A": scipy.sparse.eye_array(5).tocsc(), "N": [], "if": {"map": [1, 1]}}
    case = triangle() | extras | {"version": "2", "gentype": np.array(["ST", "WT"], object)}
    scipy.io.savemat(tmp_path / "case.mat", {"grid": case})
    for given in (case, tmp_path / "case.mat"):
        with pytest.warns(UserWarning, match="passed over (A|if): ") as seen:
            power_flow(1, case=given)
        assert len(seen) == 2


def test_several_cases_in_one_file(tmp_path):
    file, first, second = tmp_path / "cases.mat", triangle(), triangle() | {"baseMVA": 20}
    for workspace, places in [
        ({"a": first, "b": second}, "a, b"),
        ({"a": np.array([first, second])}, r"a\(1\), a\(2\)"),
        ({"a": first, "study": {"peak": second}}, r"a, study\.peak"),
        ({"a": first, "gen": first["gen"][:1], "bus": 3}, "a, gen"),
    ]:
        scipy.io.savemat(file, workspace)
        with pytest.raises(ValueError, match=f"more than one case, in {places}:"):
            power_flow(1, case=file)
    scipy.io.savemat(file, {"before": first, "mpc": second, "bus": second["bus"]})
    with pytest.warns(UserWarning, match="read the case mpc, and passed over before$"):
        assert power_flow(1, case=file).ub.tolist() == [10, 10]
    tables = TEXT.partition("\n")[2]
    (tmp_path / "cases.m").write_text(tables + tables.replace("mpc.", "peak."))
    with pytest.raises(ValueError, match=r"several cases, in mpc\.bus and peak\.bus"):
        power_flow(1, case=tmp_path / "cases.m")
