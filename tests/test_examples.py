"""The examples in the docstrings, in the manual and in examples/."""

import doctest
import re
import runpy
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from reference import piqp_optima

import qpjax

ROOT = Path(__file__).parents[1]
MODULES = (qpjax, qpjax.models, qpjax.families, qpjax.theory)
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}
DOCUMENTED = [name for name, item in PUBLIC.items() if item not in MODULES]


@pytest.mark.parametrize("name", DOCUMENTED)
def test_docstring(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"qpjax": qpjax, "jax": jax, "jnp": jnp, "np": np, "nnx": nnx, **PUBLIC}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    assert example.examples, "every public name has an example"
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md", "docs/api.md", "docs/theory.md"])
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    assert blocks
    exec(compile("\n".join(blocks), page, "exec"), {})


@pytest.fixture
def script(monkeypatch):
    """Runs an example, and gives its variables."""

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")

    return run


def test_the_control_loop_brings_the_cart_to_rest(script):
    assert np.abs(script("control_loop.py", "3")["state"]).max() < 0.05


def test_tuning_through_the_closed_loop_lowers_its_cost(script):
    with jax.numpy_dtype_promotion("standard"):  # For optax.
        found = script("tune_controller.py", "25")
        at, step = found["log_weights"], np.array([1e-6, -2e-6])
        here, ahead, behind = map(found["cost_and_gradient"], (at, at + step, at - step))
    assert found["costs"][-1] < 0.9 * found["costs"][0]
    np.testing.assert_allclose(here[1] @ step, (ahead[0] - behind[0]) / 2, rtol=1e-4)


def test_the_dispatch_is_the_cheapest(script):
    found = script("dispatch.py", "8")
    np.testing.assert_allclose(found["day"].value, piqp_optima(found["hours"])[8:], rtol=1e-6)
    assert set(found["congested"]) == {1}


def test_the_back_test_agrees_with_clarabel(script):
    found = script("backtest.py", "4", "8")
    np.testing.assert_allclose(found["held"][-1], found["weights"].value, atol=1e-4)


def test_links_between_pages_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(
            r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
        ):
            file = page.parent / target if target else page
            assert file.exists(), f"{page.name} links to {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", file.read_text("utf-8"), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
                assert anchor in slugs, f"{page.name} links to {target}#{anchor}"
