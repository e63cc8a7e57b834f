"""The stored names never change, and damage to anything that is stored is a clear error."""

import copy
import functools
import json
import operator
from pathlib import Path

import numpy as np
import pytest

import qpjax

MODELS = Path(__file__).parents[1] / "released" / "stored" / "v2" / "models"
KINDS = ["banded", "direct", "low_rank", "solver", "sparse", "splitting_alone", "updated"]
LIMITS = ("b", "lb", "ub")


def contents(folder):
    with np.load(folder / "arrays.npz") as arrays:
        return json.loads((folder / "model.json").read_text()), dict(arrays)


@pytest.mark.parametrize("kind", KINDS)
def test_a_released_model_is_stored_again_under_the_same_names(kind, tmp_path):
    qpjax.load(MODELS / kind).save(tmp_path)
    (description, arrays), (expected, released) = contents(tmp_path), contents(MODELS / kind)
    assert description == expected
    assert arrays.keys() == released.keys()
    for name, array in released.items():
        np.testing.assert_array_equal(arrays[name], array, strict=True)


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
    description, arrays = contents(MODELS / kind)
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
    if path[0] in ("structure", "solvers") and isinstance(value, str):
        yield "unknown"


@pytest.mark.parametrize("kind", KINDS)
def test_each_setting_damaged_in_turn(kind, tmp_path):
    description, arrays = contents(MODELS / kind)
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
