"""The stored names never change, and damage to anything that is stored is a clear error."""

import copy
import functools
import json
import operator
from pathlib import Path

import numpy as np
import pytest

import qpjax

RELEASED = Path(__file__).parents[1] / "released" / "stored" / "v2" / "models"
MIGRATED = ["banded", "direct"]
KEPT = ["low_rank", "solver", "sparse", "splitting_alone", "updated"]
MODELS = {kind: RELEASED / kind for kind in MIGRATED + KEPT}
MODELS["stream"] = Path(__file__).parent / "stored" / "v3" / "stream"
KINDS = list(MODELS)
LIMITS = ("b", "lb", "ub")


def contents(folder):
    with np.load(folder / "arrays.npz") as arrays:
        return json.loads((folder / "model.json").read_text()), dict(arrays)


@pytest.mark.parametrize("kind", [*KEPT, "stream"])
def test_a_released_model_is_stored_again_under_the_same_names(kind, tmp_path):
    qpjax.load(MODELS[kind]).save(tmp_path)
    (description, arrays), (expected, released) = contents(tmp_path), contents(MODELS[kind])
    assert description == expected
    assert arrays.keys() == released.keys()
    for name, array in released.items():
        np.testing.assert_array_equal(arrays[name], array, strict=True)


@pytest.mark.parametrize("kind", MIGRATED)
def test_a_stage_that_is_gone_is_stored_again_as_a_sparse_one(kind, tmp_path):
    qpjax.load(MODELS[kind]).save(tmp_path)
    (description, arrays), (expected, released) = contents(tmp_path), contents(MODELS[kind])
    assert description == expected | {"version": 3, "stages": description["stages"]}
    for name, array in released.items():
        if not name.startswith("stage"):
            np.testing.assert_array_equal(arrays[name], array, strict=True)
    assert qpjax.load(tmp_path).k == expected["k"]


def test_the_names_of_a_sparse_stage():
    description, arrays = contents(MODELS["stream"])
    settings = "active_set rounds most_iterations crossover_rounds start_mu first_goal equal_steps"
    own = "value_units objective_unit ignored mean_x mean_multipliers"
    nearest = "directions centre places from_upper offsets"
    assert description["version"] == 3
    assert set(description["stages"][0]) == {*settings.split(), "regularisation"}
    found = {name.removeprefix("stage0.") for name in arrays if name.startswith("stage0.")}
    assert found == {*own.split(), *(f"nearest.{name}" for name in nearest.split())}


def is_refused(folder):
    try:
        qpjax.load(folder)
    except ValueError as error:
        return "is damaged" in str(error)
    return False


def with_last(array, number):
    changed = array.copy()
    changed.flat[-1] = number
    return changed


def damaged_arrays(name, array):
    yield "another axis", array[None]
    yield "complex", array.astype(complex)
    yield "another kind", array.astype(np.int64 if array.dtype == bool else bool)
    if array.ndim and name != "instance.Q.factor":
        yield "short", array[..., :-1]
    if array.ndim and len(array) > 1:
        yield "a row less", array[:-1]
    if array.dtype.kind == "f":
        yield "half precision", np.ones_like(array, np.float16)
        yield "NaN", with_last(array, np.nan)
        if name.split(".")[-1] not in LIMITS:
            yield "infinite", with_last(array, np.inf)
    if array.dtype.kind == "i":
        yield "too large", with_last(array, 100)
        yield "negative", with_last(array, -2)
    if name.endswith("candidates"):
        yield "repeated", with_last(array, array[0])
    if name.endswith(("value_units", "objective_unit")):
        yield "zero", with_last(array, 0)


@pytest.mark.parametrize("kind", KINDS)
def test_each_array_damaged_in_turn(kind, tmp_path):
    description, arrays = contents(MODELS[kind])
    (tmp_path / "model.json").write_text(json.dumps(description))
    accepted = []
    for name, array in arrays.items():
        cases = {how: arrays | {name: new} for how, new in damaged_arrays(name, array)}
        # Without some fields, an instance is another valid one.
        if not name.startswith(("instance", "past.data")):
            cases["missing"] = {k: v for k, v in arrays.items() if k != name}
        # Nothing else is as long as the candidates of a stage that has no proposal.
        if name == "stage1.candidates" and kind != "splitting_alone":
            del cases["short"], cases["a row less"]
        for how, damaged in cases.items():
            np.savez(tmp_path / "arrays.npz", **damaged)
            accepted += [] if is_refused(tmp_path) else [(name, how)]
    assert not accepted


def places(tree, path=()):
    """Every value in some JSON, with the keys that lead to it."""
    if isinstance(tree, dict | list):
        for key, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
            yield (*path, key), value
            yield from places(value, (*path, key))


def damaged_settings(path, value):
    yield [[]]
    yield 7 if isinstance(value, str | bool | list | dict) else "text"
    if type(value) in (int, float):
        yield from (-1, True, float("nan"), float("inf"))
    if type(value) is int:
        yield value + 0.5
    if path[-1] in ("n", "k", "bits", "capacity", "most_steps", "curved_share"):
        yield 2**31
    if path[-1] in ("rounds", "most_iterations", "crossover_rounds", "first_goal"):
        yield 2**31
    if path[-1] in ("start_mu", "regularisation"):
        yield 0
    if path[0] in ("structure", "solvers") and isinstance(value, str):
        yield "unknown"


@pytest.mark.parametrize("kind", KINDS)
def test_each_setting_damaged_in_turn(kind, tmp_path):
    description, arrays = contents(MODELS[kind])
    np.savez(tmp_path / "arrays.npz", **arrays)
    accepted = []
    for path, value in places(description):
        if path[0] in ("format", "version"):  # These have a message of their own.
            continue
        may_be_missing = isinstance(path[-1], int) or path[:-1] == ("report",)
        for new in (*damaged_settings(path, value), *[...] * (not may_be_missing)):
            parent = functools.reduce(
                operator.getitem, path[:-1], own := copy.deepcopy(description)
            )
            parent[path[-1]] = new
            if new is ...:
                del parent[path[-1]]
            (tmp_path / "model.json").write_text(json.dumps(own))
            accepted += [] if is_refused(tmp_path) else [(path, new)]
    assert not accepted
