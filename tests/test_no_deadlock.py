"""On a CPU, batched LAPACK calls and callbacks can wait for ever: see `_lapack`, `_callback`."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import qpjax
from qpjax import _lapack

SCRIPT = """
import jax, numpy as np, qpjax

jax.config.update("jax_enable_x64", True)
rng, n = np.random.default_rng(0), 64
F = rng.normal(size=(32, n, 2 * n))
Q, c = F @ F.transpose(0, 2, 1) / n, rng.normal(size=(32, n))
qp = qpjax.QP(Q, c, A_eq=np.ones((1, n)), b_eq=[1.0], lb=0.0, ub=0.1)
model = qpjax.fit(qp, 5, method="pca", solutions=rng.dirichlet(np.full(n, 9.0), 32))
for _ in range(100):
    assert model.solve(qp).solved.all()
"""

ON_ONE_CORE = """
import os

os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import jax, numpy as np, qpjax
from qpjax.solvers import call_back

qp = qpjax.QP(np.eye(600), np.ones((256, 600)))
earlier = jax.jit(lambda qp: qp.replace(c=2 * qp.c @ qp.Q))
echo = lambda one: call_back(lambda batch, rows: batch.c[rows], one.c, one, one.c[0] > 0)
later = jax.jit(jax.vmap(echo, (qp.batch_axes,)))
for _ in range(100):
    assert (np.asarray(later(earlier(qp))) == 2).all()
"""


def batched_calls(function, *args):
    text = jax.jit(function).lower(*args).as_text()
    calls = re.findall(r"custom_call @lapack.*? : \(tensor<([\dx]*)x", text)
    assert calls
    return [shape for shape in calls if shape.count("x") > 1]


def test_many_solves_of_a_varying_hessian_end():
    subprocess.run([sys.executable, "-c", SCRIPT], check=True, timeout=300)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux pins a process to a core")
def test_a_callback_with_large_arguments_ends_on_one_core():
    subprocess.run([sys.executable, "-c", ON_ONE_CORE], check=True, timeout=120)


@pytest.mark.parametrize(
    "function",
    [
        _lapack.cholesky,
        _lapack.pinv,
        _lapack.complete_qr,
        lambda matrix: _lapack.solve(matrix, matrix[0]),
        jax.grad(lambda matrix: _lapack.cholesky_solve(_lapack.cholesky(matrix), matrix[0]).sum()),
    ],
)
def test_nested_batches_become_loops(function):
    assert not batched_calls(jax.vmap(jax.vmap(function)), jnp.zeros((2, 3, 4, 4)))


def test_the_search_for_batched_calls_finds_one():
    assert batched_calls(jnp.linalg.cholesky, jnp.zeros((3, 4, 4)))


def test_derivatives_match_finite_differences():
    def function(F, rhs):
        factor = _lapack.cholesky(F @ F.T + jnp.eye(3))
        return _lapack.solve(F, _lapack.cholesky_solve(factor, rhs))

    rng = np.random.default_rng(0)
    arguments = rng.normal(size=(2, 3, 3)) + 3 * np.eye(3), rng.normal(size=(2, 3))
    check_grads(jax.jit(jax.vmap(function)), arguments, order=1, eps=1e-6, atol=1e-7, rtol=1e-6)


def test_no_other_module_calls_lapack_through_jax():
    call = re.compile(r"jax\.scipy\.linalg|lax\.linalg|jnp\.linalg\.(?!norm\b)")
    root = Path(qpjax.__file__).parent
    users = {path.name for path in root.rglob("*.py") if call.search(path.read_text("utf-8"))}
    assert users == {"_lapack.py", "_kkt.py"}  # The second runs only under `per_instance`.
