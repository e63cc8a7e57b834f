"""The core under JAX's transformations, against the direct call and finite differences."""

import os
import re
import subprocess
import sys

import forms
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qpjax


@pytest.fixture(params=[64, 32])
def accuracy(request):
    with jax.enable_x64(request.param == 64):
        yield {64: 1e-9, 32: 1e-4}[request.param]


def core_calls(program):
    """The types of each call's arguments."""
    assert "callback" not in program
    lines = [line for line in program.splitlines() if "custom_call @qpjax_core" in line]
    return [re.findall(r"tensor<(\w+)>", line.split(" -> ")[0].split(" : (")[1]) for line in lines]


def loss(qp, **options):
    solution = qpjax.solve(qp, **options)
    duals = (solution.dual_lb**2).sum() + (solution.dual_ub**2).sum() + solution.dual_eq.sum()
    return jnp.sin(solution.x).sum() + solution.value.sum() + duals


@pytest.mark.sanitized
@pytest.mark.parametrize("family", [forms.dense, forms.low_rank, forms.sparse])
def test_jit_gives_the_bits_of_the_direct_call(family, accuracy):
    c = np.array(family().c)
    c[3] = np.nan
    qp = family().replace(c=c)
    traced, direct = jax.jit(qpjax.solve)(qp), qpjax.solve(qp)
    assert jax.tree.map(jax.typeof, vars(traced)) == jax.tree.map(jax.typeof, vars(direct))
    jax.tree.map(np.testing.assert_array_equal, traced, direct)


@pytest.mark.sanitized
def test_nested_vmap_is_one_call_that_copies_nothing_shared(accuracy):
    qp = forms.shared(3)
    limits = qp.b[None] + np.arange(5, dtype=qp.b.dtype)[:, None]

    def x(c, b):
        return qpjax.solve(qp.replace(c=c, b=b)).x

    grid = jax.jit(jax.vmap(jax.vmap(x, (1, None)), (None, 0)))
    (types,) = core_calls(grid.lower(qp.c.T, limits).as_text())
    shapes = [kind.rsplit("x", 1)[0] for kind in types[1:6]]
    assert shapes == ["1x1x6x6", "1x1x0", "1x3x6", "1x1x14x6", "5x1x14"]
    expected = [qpjax.solve(qp.replace(b=b)).x for b in limits]
    np.testing.assert_allclose(grid(qp.c.T, limits), expected, atol=accuracy)


def test_scan_with_a_warm_start(accuracy):
    qp = forms.sparse(4)

    def step(previous, instance):
        solution = qpjax.solve(instance, warm_start=previous)
        return solution, solution.value

    values = jax.lax.scan(lambda s, i: step(s, qp[i]), qpjax.solve(qp[0]), jnp.arange(4))[1]
    np.testing.assert_allclose(values, qpjax.solve(qp).value, rtol=accuracy)


@pytest.mark.parametrize(
    "family", [forms.dense, forms.low_rank, pytest.param(forms.sparse, marks=pytest.mark.sanitized)]
)
def test_the_gradient_against_finite_differences(family):
    qp, rng = family(3), np.random.default_rng(0)
    gradient = jax.jit(jax.grad(loss)).lower(qp)
    assert len(core_calls(gradient.as_text())) == 3  # The answer, its face, and the adjoint.
    change = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), qp)
    ahead, behind = (
        loss(jax.tree.map(lambda a, b, t=t: np.asarray(a) + t * b, qp, change))
        for t in (1e-6, -1e-6)
    )
    slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient.compile()(qp), change)))
    assert slope == pytest.approx(float(ahead - behind) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("gamma", [None, 0.5])
def test_a_dense_matrix_that_is_closed_over_shows_its_zeros(gamma):
    """Q has zeros on its diagonal too, which gamma fills."""
    rng, n = np.random.default_rng(0), 60
    qp = qpjax.QP(np.diag(np.arange(n) % 2.0), rng.normal(size=n), lb=-1, ub=1)

    def x(Q, c):
        return qpjax.solve(qp.replace(Q=Q, c=c), gamma=gamma).x

    def plan_bytes(program):
        (types,) = core_calls(program.as_text())
        return int(types[-1].split("x")[0])

    visible = jax.jit(lambda c: x(qp.Q, c))
    assert 3 * plan_bytes(visible.lower(qp.c)) < plan_bytes(jax.jit(x).lower(qp.Q, qp.c))
    curvature = np.maximum(np.diag(qp.Q) + (gamma or 0), 1e-99)
    np.testing.assert_allclose(visible(qp.c), np.clip(-qp.c / curvature, -1, 1), atol=1e-7)


def test_shard_map_checks_what_varies(accuracy):
    qp, mesh = forms.shared(4), jax.sharding.Mesh(np.array(jax.devices()[:1]), ("i",))

    def squares(Q, c):
        return jnp.sum(qpjax.solve(qp.replace(Q=Q, c=c)).x ** 2)

    def part(Q, c):
        assert jax.typeof(qpjax.solve(qp.replace(c=c)).x).manual_axis_type.varying == {"i"}
        return jax.lax.psum(squares(Q, c), "i")

    split = jax.shard_map(part, mesh=mesh, in_specs=(jax.P(), jax.P("i")), out_specs=jax.P())
    found, expected = (jax.jit(jax.value_and_grad(f, (0, 1)))(qp.Q, qp.c) for f in (split, squares))
    for one, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(one, other, atol=accuracy)


def test_each_of_two_devices_solves_its_own_half():
    script = """
import dataclasses, re
import jax
jax.config.update("jax_num_cpu_devices", 2)
import forms, numpy as np, qpjax
qp, mesh = forms.shared(8), jax.sharding.Mesh(np.array(jax.devices()), ("i",))
split = qp.replace(c=jax.device_put(qp.c, jax.NamedSharding(mesh, jax.P("i"))))
own = jax.shard_map(qpjax.solve, mesh=mesh, out_specs=jax.P("i"), in_specs=(
    jax.tree.map(lambda leaf: jax.P("i") if leaf is qp.c else jax.P(), qp),))
for solve in (qpjax.solve, own):
    program = jax.jit(solve).lower(split).compile().as_text()
    (call,) = (line for line in program.splitlines() if 'target="qpjax_core"' in line)
    assert re.search(r"= \\(f32\\[4,6\\]", call), call
    np.testing.assert_array_equal(solve(split).x, qpjax.solve(qp).x)
past = qpjax.QP(np.eye(6), np.random.default_rng(0).normal(size=(8, 6)), lb=-0.5, ub=0.5)
exact, subspace = qpjax.fit(past, progress=False), qpjax.fit(past, 3, method="pca", progress=False)
def instances_in_each_call(function):
    program = jax.jit(function).lower(split.c).compile().as_text()
    return set(re.findall(r'= \\(f32\\[(\\d+),.*target="qpjax_core"', program))
for solve in (qpjax.solve, exact.solve, subspace.solve):
    loss = lambda c: (solve(past.replace(c=c)).x ** 2).sum()
    assert instances_in_each_call(jax.grad(loss)) == {"4"}
    if solve != subspace.solve:
        assert instances_in_each_call(jax.vmap(loss, spmd_axis_name="i")) == {"4"}
from qpjax.solvers import Options, _careful, _solve
calls, original = [], _careful.Careful.__call__
_careful.Careful.__call__ = lambda self, form: calls.append(1) or original(self, form)
solved = qpjax.solve(split)
stuck = dataclasses.replace(solved, status=solved.status + qpjax.Status.ILL_CONDITIONED.value)
assert _solve._rescued(split, stuck, _solve.Smoothing(), Options()).solved.all()
assert len(calls) == 8
gradient = jax.grad(lambda Q, c: (qpjax.solve(qp.replace(Q=Q, c=c)).x ** 2).sum(), (0, 1))
expected = gradient(qp.Q, qp.c)
with jax.set_mesh(jax.make_mesh((2,), ("i",), (jax.sharding.AxisType.Explicit,))):
    found = gradient(qp.Q, jax.device_put(qp.c, jax.P("i")))
for one, other in zip(found, expected):
    np.testing.assert_allclose(one, other, atol=1e-5)
second = jax.devices()[1]
assert qpjax.solve(jax.device_put(qp, second)).x.devices() == {second}
with jax.default_device(second):
    assert qpjax.solve(qp).x.devices() == {second}
"""
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), "JAX_ENABLE_X64": "0"}
    run = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
