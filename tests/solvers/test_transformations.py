import os
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import N, piqp_optima, random_fields

import qpjax
from qpjax.solvers import _batching


@pytest.fixture(scope="module")
def batch():
    """Only c and b vary."""
    fields, rng = random_fields(0), np.random.default_rng(0)
    c, b = rng.normal(size=(6, N)), fields["b"] + rng.uniform(size=(6, 1))
    return qpjax.QP(**{**fields, "c": 4 * c, "b": b})


def test_jit_traces_once_and_agrees_with_an_eager_call(batch):
    chex.clear_trace_counter()
    solve = jax.jit(chex.assert_max_traces(qpjax.solve, n=1))
    solve(batch.replace(c=-batch.c))
    chex.assert_trees_all_close(solve(batch), qpjax.solve(batch), atol=1e-12)


def test_a_problem_may_be_closed_over_or_built_in_a_trace(batch):
    qp, optimum = batch[0], piqp_optima(batch[:1])[0]
    assert jax.jit(lambda: qpjax.solve(qp, solver="active_set").value)() == pytest.approx(optimum)
    x = jax.jit(lambda a: qpjax.solve(qpjax.QP([[a]], [-1.0]), solver="active_set").x)(4.0)
    assert x.tolist() == [0.25]


def test_vmap_and_nested_vmap(batch):
    def value(c, b):
        return qpjax.solve(batch.replace(c=c, b=b)).value

    grid = jax.jit(jax.vmap(jax.vmap(value, (0, None)), (None, 0)))(batch.c, batch.b)
    np.testing.assert_allclose(np.diagonal(grid), piqp_optima(batch), rtol=1e-9)
    np.testing.assert_allclose(grid[0], piqp_optima(batch.replace(b=batch.b[0])), rtol=1e-9)


def test_an_empty_batch(batch):
    assert qpjax.solve(batch[:0]).x.shape == (0, N)


def test_shared_matrices_are_not_copied_for_each_instance():
    def gradient(qp):
        return jax.grad(lambda c: jnp.sum(qpjax.solve(qp.replace(c=c)).x ** 2))(qp.c)

    qp = qpjax.QP(np.eye(100), np.ones((500, 100)), np.ones((300, 100)), np.ones(300))
    memory = jax.jit(gradient).lower(qp).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 500 * qp.Q.nbytes / 2


def test_the_accelerator_path_gives_the_same_answers(batch, monkeypatch):
    monkeypatch.setattr(_batching, "on_platform", lambda args, _, *, cpu, default: default(*args))
    qp = batch.replace(Q=jnp.stack([batch.Q] * 5 + [0 * batch.Q]))
    np.testing.assert_allclose(qpjax.solve(qp, pure_jax=True).value, piqp_optima(qp), rtol=1e-8)


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowers_for_accelerators_with_full_precision_products(platform):
    def loss(qp):
        return jnp.sum(qpjax.solve(qp).x ** 2)

    qp = qpjax.QP(**random_fields(0, batch=(4,)))
    text = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=[platform])(
        qp
    ).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
    assert "callback" not in text


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("family", ["portfolio", "control", "packing", "dc3"])
def test_the_bundled_families_solve_in_float32(family):
    generate = getattr(qpjax.families, family)
    qp = generate(3, n=300) if family in ("portfolio", "packing") else generate(3)
    solution = qpjax.solve(qp)
    assert solution.x.dtype == np.float32
    with jax.enable_x64(True):
        np.testing.assert_allclose(solution.value, piqp_optima(qp), rtol=1e-4)


@pytest.mark.usefixtures("float32")
def test_float32_says_when_a_problem_is_beyond_it():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]
    qp = qpjax.QP(turn * np.logspace(0, -5.5, N) @ turn.T, turn[:, -1])
    assert "float64" in qpjax.solve(qp, pure_jax=True).message


def test_importing_changes_no_setting_and_optimised_kernels_are_right():
    """The other tests compile without optimisation, and in float64."""
    script = """
import jax
before = dict(jax.config.values)
import qpjax, numpy as np
assert all(jax.config.values[name] == value for name, value in before.items())
from reference import piqp_optima, random_fields
jax.config.update("jax_enable_x64", True)
fields = random_fields(0, batch=(8,))
fields["Q"][0] = 0
qp = qpjax.QP(**fields)
np.testing.assert_allclose(jax.jit(qpjax.solve)(qp).value, piqp_optima(qp), rtol=1e-8)
"""
    environment = {**os.environ, "XLA_FLAGS": "", "PYTHONPATH": str(Path(__file__).parents[1])}
    run = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
