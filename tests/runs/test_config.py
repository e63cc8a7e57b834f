"""Reading configs, and expanding grids. Nothing here compiles."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import pytest
import tomli_w

from qpjax.runs.config._keys import Config
from qpjax.runs.config._optimizer import build_optimizer
from qpjax.runs.config._schema import to_table
from qpjax.runs.config._toml import load
from qpjax.runs.run._experiment import check_config
from qpjax.runs.sweep._grid import load_grid
from qpjax.runs.sweep._sweep import share

TEXT = '# Café\n[data]\nfamily = "control"\noptions.horizon = 4\n[model]\nk = 3\n'
SWEEP = """
data.family = "control"
model.k = 9
[grid]
"model.method" = ["pca", "mean"]
model.k = [1, 2]
[cases.short]
data.options.horizon = 2
[cases."=long/er"]
grid.model.k = [3]
"""


@pytest.fixture
def write(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "config.toml").write_bytes(text.encode(encoding))
        return tmp_path / "config.toml"

    return write


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_any_editor_gives_the_same_config(write, encoding, newline):
    config = load(Config, write(TEXT.replace("\n", newline), encoding))
    assert (config.data.family, config.data.options, config.model.k) == (
        "control",
        {"horizon": 4},
        3,
    )


@pytest.mark.parametrize(
    ("text", "encoding", "message"),
    [
        ('data.folder = "café"', "cp1252", "data.folder is not UTF-8"),
        ('data.folder = "C:\\Users"', "utf-8", "single quotes"),
        (TEXT, "utf-16-le", "not UTF-8"),
        ("format_version = 2", "utf-8", "has format_version 2, and this qpjax reads 1"),
        ("#" * 2**21, "utf-8", "larger than 1 MiB"),
        ('data.family = "dc3"\nmodel.method = "pca"', "utf-8", "needs a value for model.k"),
        ("", "utf-8", "needs data.family or data.files"),
        ("seed =\N{NO-BREAK SPACE}1", "utf-8", "retype the no-break space"),
        ("data.family = “dc3”", "utf-8", "retype the left double quotation mark"),
        ("seed = 1\r\n```", "utf-8", "line 2, column 1.*'```'"),
    ],
    ids=range(10),
)
def test_a_bad_file_is_explained(write, text, encoding, message):
    with pytest.raises(ValueError, match=message):
        load(Config, write(text, encoding))


def test_overrides_are_typed_and_the_result_is_frozen_and_can_be_saved(write):
    overrides = [
        "model.method=mlp",
        "model.hidden=[8, 4]",
        "training.gamma = 1",
        "solver.full=piqp",
    ]
    config = load(Config, write(TEXT), [*overrides, "data.options.states=2", "data.origin.3=1"])
    assert (config.model.method, config.model.hidden) == ("mlp", (8, 4))
    assert repr(config.training.gamma) == "1.0"
    assert config.solver.full == ("piqp",)
    assert config.data.options == {"horizon": 4, "states": 2}
    with pytest.raises(dataclasses.FrozenInstanceError):
        config.model.k = 1
    with pytest.raises(TypeError):
        config.data.options["horizon"] = 1
    assert load(Config, write(tomli_w.dumps(to_table(config)))) == config


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("training.step=1", "unknown config key training.step; did you mean training.steps?"),
        ("modle.k=1", "did you mean model?"),
        ("k=1", "did you mean model.k?"),
        ("stpes=1", "did you mean training.steps?"),
        ("model.steps=1", "did you mean training.steps?"),
        ("model.K=1", "did you mean model.k?"),
        ("model.k=0", "model.k must be a positive integer or 'auto', not 0"),
        ("model.k=true", "not True"),
        ("model.k=2.5", "not 2.5"),
        ("model.hidden=[4,-1]", "model.hidden[1] must be a positive integer"),
        ("training.learning_rate=nan", "must be a positive number"),
        ("model=3", "model must be a table"),
        ("model.k", "--set takes KEY=VALUE"),
        ("data.family=portfolo", "did you mean portfolio?"),
        ("data.family=no_such_module:f", "cannot be imported"),
        ("data.family=math:nothing", "math has no function nothing"),
        ("data.options.horizn=2", "did you mean data.options.horizon?"),
        ("data.options.horizon=two", "data.options.horizon must be an integer"),
        ("data.files=a.mps", "control is not made from a file"),
        ("optimizer.name=sgd", "needs either training.learning_rate or a [schedule]"),
        ("optimizer.name=adamww training.learning_rate=1", "did you mean adamw?"),
        ("schedule.name=constant_schedule", "needs a value for schedule.options.value"),
    ],
)
def test_a_mistake_is_named(write, overrides, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        check_config(load(Config, write(TEXT), overrides.split()))


def test_the_optimiser_follows_its_schedule(write):
    schedule = "{name = 'linear_schedule', options = {init_value = 2, end_value = 0.0}}"
    overrides = [
        "optimizer.name=sgd",
        f"schedule={schedule}",
        "schedule.options.transition_steps=4",
    ]
    optimizer, one = build_optimizer(load(Config, write(TEXT), overrides)), np.ones(1, np.float32)
    first, state = optimizer.update(one, optimizer.init(one))
    np.testing.assert_allclose([first, optimizer.update(one, state)[0]], [[-2], [-1.5]])


def test_a_grid_expands_within_each_case(write):
    runs = load_grid(write(SWEEP)).runs
    assert [(run.case, run.config.model.method, run.config.model.k) for run in runs] == [
        ("short", "pca", 1),
        ("short", "pca", 2),
        ("short", "mean", 1),
        ("=long/er", "pca", 3),
        ("=long/er", "mean", 1),
    ]
    assert [run.config.data.options.get("horizon") for run in runs] == [2, 2, 2, None, None]
    assert len({run.name for run in runs}) == 5
    assert not any("/" in run.name for run in runs)


def test_each_case_gets_the_series_that_are_for_it(write):
    series = (
        "data.family = 'control'\ncases = { a = {}, b.training.instances = 9 }\n"
        "[series.exact]\nmodel.method = 'face'\ngrid.evaluation.tol = [0.1, 0.2]\n"
        "[series.rough]\nonly = 'b'\ngrid = { evaluation.tol = [0.1, 0.2], model.k = [1, 2] }\n"
    )

    def planned(*overrides):
        configs = ((run.case, run.config) for run in load_grid(write(series), overrides).runs)
        return [(case, c.model.k, c.evaluation.tol, c.training.instances) for case, c in configs]

    rough = [("b", k, tol, 9) for k in (1, 2) for tol in (0.1, 0.2)]
    exact = [(case, None, tol, n) for case, n in (("a", None), ("b", 9)) for tol in (0.1, 0.2)]
    assert planned() == exact + rough
    assert planned("only=rough") == rough
    assert planned("cases.b.only=rough") == exact[:2] + rough
    assert planned("only=['a', 'exact']") == exact[:2]
    with pytest.raises(ValueError, match="only leaves no run"):
        planned("only=['a', 'rough']")
    with pytest.raises(ValueError, match="only names 'c', which is no case"):
        planned("series.rough.only=c")


def test_set_overrides_grids_and_cases(write):
    def ks(*overrides):
        plan = load_grid(write(SWEEP), ["model.method=pca", *overrides])
        return [run.config.model.k for run in plan.runs]

    assert ks("model.k=7") == [7, 7]
    assert ks("grid.model.k=[4, 5]") == [4, 5, 4, 5]
    assert ks("only=short") == [1, 2]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("gird.seed=[1]", "did you mean grid?"),
        ("grid.sead=[1]", "did you mean seed?"),
        ("grid.seed=1", "grid.seed must be a list"),
        ("only=shrot", "did you mean short?"),
        (f"grid.seed={list(range(3000))}", "more than 10,000 runs"),
    ],
    ids=range(5),
)
def test_a_bad_sweep_is_explained(write, override, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        load_grid(write(SWEEP), [override])


def test_shards_cover_every_run_once():
    for count in (1, 3, 11):
        assert [run for i in range(count) for run in share(range(7), i, count)] == list(range(7))


def test_the_bundled_configs_are_sound(public_data):
    check_config(load(Config, "quickstart"))
    for name, folder in (
        ("smoke", ""),
        ("trade_off", ""),
        ("synthetic", ""),
        ("real", ""),
        ("sakaue_oki", "netlib"),
        ("sakaue_oki_qp", "maros_meszaros"),
    ):
        for run in load_grid(name, [f"data.folder={public_data / folder}"]).runs:
            check_config(run.config)
    with pytest.raises(FileNotFoundError, match="did you mean quickstart"):
        load(Config, "quick_start")


@pytest.mark.parametrize("page", ["runs.md", "scaling.md"])
def test_the_manual_s_configs_load(write, page):
    text = (Path(__file__).parents[2] / "docs" / page).read_text(encoding="utf-8")
    blocks = re.findall(r"```toml\n(.*?)```", text, re.DOTALL)
    assert blocks
    for block in blocks:
        for run in load_grid(write(block), ["evaluation.baselines=[]"]).runs:
            build_optimizer(run.config)
