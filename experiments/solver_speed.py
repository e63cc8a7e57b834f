"""Throughput, latency and accuracy of qpjax.solve beside DAQP, PIQP, Moreau, qpax and jaxopt.

    taskset -c 0 python experiments/solver_speed.py [throughput] [gradient] [latency] [scaling]

The problems are random and strictly convex, with `Q = M Mᵀ/k + 0.1 I`, `c = 3 N(0, 1)`, Gaussian A
and b uniform on [0.1, 1.1]. The error is the largest in any entry of x, against DAQP.
"""

import functools
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import daqp
import jax
import jax.numpy as jnp
import moreau
import numpy as np
import piqp
import qpax

import qpjax
from qpjax.problem import SparseForms
from qpjax.runs.peers import established

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    import jaxopt

# A solver that is ready: it returns x for every instance.
Ready = Callable[..., Any]

SIZES = [(10, 100), (20, 500), (50, 1000)]
BATCH = 256
SLOW, JAXOPT_BATCH = 32, 2  # These peers would take minutes on the whole batch.


def problems(k: int, m: int, *, shared: bool = False, batch: int = BATCH) -> qpjax.QP:
    rng, matrices = np.random.default_rng(0), () if shared else (batch,)
    M = rng.normal(size=(*matrices, k, k))
    c, b = 3 * rng.normal(size=(batch, k)), rng.uniform(0.1, 1.1, (batch, m))
    return qpjax.QP(M @ M.mT / k + 0.1 * np.eye(k), c, rng.normal(size=(*matrices, m, k)), b)


def timed(ready: Ready, count: int) -> tuple[float, np.ndarray]:
    """Microseconds per instance, as the median of 3 to 31 repeats that fill about a second."""
    result, times = np.asarray(ready()), []
    while len(times) < 3 or (sum(times) < 1 and len(times) < 31):
        start = time.perf_counter()
        jax.block_until_ready(ready())
        times.append(time.perf_counter() - start)
    return 1e6 * statistics.median(times) / count, result


def each(qp: qpjax.QP, solve_one: Ready) -> Ready:
    Q, c, A, b = (np.array(field) for field in (qp.Q, qp.c, qp.A, qp.b))
    return lambda: [solve_one(*fields) for fields in zip(Q, c, A, b, strict=True)]


def set_up_once(name: str, qp: qpjax.QP, tolerance: float) -> Ready:
    solve = established(name, list(SparseForms(qp)))(tolerance)
    return lambda: [solve(index) for index in range(qp.batch_size)]


def daqp_one(Q: np.ndarray, c: np.ndarray, A: np.ndarray, b: np.ndarray) -> np.ndarray:
    return daqp.solve(Q, c, A, b, np.full(b.size, -1e30), primal_tol=1e-9)[0]


def piqp_one(Q: np.ndarray, c: np.ndarray, A: np.ndarray, b: np.ndarray) -> np.ndarray:
    solver = piqp.DenseSolver()
    solver.setup(P=Q.T, c=c, G=np.asfortranarray(A), h_u=b)
    solver.solve()
    return np.array(solver.result.x)


def ready_moreau(qp: qpjax.QP) -> Ready:
    """Its batched solver, with the structure analysed once, and shared matrices set up once."""
    (m, n), (Q, c, A, b) = qp.A.shape[-2:], (np.array(v) for v in (qp.Q, qp.c, qp.A, qp.b))
    patterns = [(np.arange(rows + 1) * n, np.tile(np.arange(n), rows)) for rows in (n, m)]
    settings = moreau.Settings(batch_size=len(c), device="cpu")
    cones = moreau.Cones(num_nonneg_cones=m)
    solver = moreau.CompiledSolver(n, m, *patterns[0], *patterns[1], cones, settings)
    values = [matrix.reshape(*matrix.shape[:-2], -1) for matrix in (Q, A)]
    solver.setup(*values)

    def solve() -> np.ndarray:
        if A.ndim == 3:
            solver.setup(*values)
        return solver.solve(c, b).x

    return solve


def qpax_x(qp: qpjax.QP) -> jax.Array:
    def one(qp: qpjax.QP) -> jax.Array:
        return qpax.solve_qp_primal(qp.Q, qp.c, jnp.zeros((0, qp.n)), jnp.zeros(0), qp.A, qp.b)

    return jax.vmap(one, (qp.batch_axes,))(qp)


def jaxopt_x(qp: qpjax.QP) -> jax.Array:
    def one(qp: qpjax.QP) -> jax.Array:
        return jaxopt.OSQP().run(None, (qp.Q, qp.c), None, (qp.A, qp.b)).params.primal

    return jax.vmap(one, (qp.batch_axes,))(qp)


def our_x(qp: qpjax.QP) -> jax.Array:
    return qpjax.solve(qp).x


def our_vmapped_x(qp: qpjax.QP) -> jax.Array:
    return jax.vmap(qpjax.solve, (qp.batch_axes,))(qp).x


def jitted(function: Ready, qp: qpjax.QP) -> Ready:
    return functools.partial(jax.jit(function), qp)


def row(label: str, solvers: dict[str, tuple[Ready, int]], exact: np.ndarray) -> None:
    cells = []
    for name, (ready, count) in solvers.items():
        micros, found = timed(ready, count)
        cells.append(f"{name} {micros:,.0f} ({np.abs(found - exact[:count]).max():.0e})")
    print(f"| {label} | {' | '.join(cells)} |", flush=True)


def throughput() -> None:
    print("\nµs per instance (error)")
    for k, m in SIZES:
        for shared in (False, True):
            qp = problems(k, m, shared=shared)
            theirs = set_up_once("daqp", qp, 1e-9) if shared else each(qp, daqp_one)
            piqp_ready = set_up_once("piqp", qp, 1e-8) if shared else each(qp, piqp_one)
            solvers = {"qpjax": (jitted(our_x, qp), BATCH), "DAQP": (theirs, BATCH)}
            solvers |= {"PIQP": (piqp_ready, BATCH), "Moreau": (ready_moreau(qp[:SLOW]), SLOW)}
            solvers["qpax"] = jitted(qpax_x, qp[:SLOW]), SLOW
            if not shared:
                solvers["vmap"] = jitted(our_vmapped_x, qp), BATCH
                solvers["jaxopt"] = jitted(jaxopt_x, qp[:JAXOPT_BATCH]), JAXOPT_BATCH
            row(f"{k} × {m}{', shared' * shared}", solvers, np.asarray(theirs()))


def gradient() -> None:
    print("\nµs per instance for the gradient of ‖x‖² in every field (error of that in c)")
    for k, m in SIZES:
        for shared in (False, True):
            qp, cells = problems(k, m, shared=shared), []
            exact = gradient_in_c(qp)
            for name, x_of in (("qpjax", our_x), ("qpax", qpax_x)):
                function = jax.jit(jax.grad(lambda qp, x_of=x_of: jnp.sum(x_of(qp) ** 2)))
                micros, _ = timed(lambda f=function, qp=qp: jax.block_until_ready(f(qp)).c, BATCH)
                error = np.abs(function(qp).c - exact).max()
                cells.append(f"{name} {micros:,.0f} ({error:.0e})")
            print(f"| {k} × {m}{', shared' * shared} | {' | '.join(cells)} |", flush=True)


def gradient_in_c(qp: qpjax.QP) -> np.ndarray:
    """From DAQP's active set, in closed form."""
    gradients = []
    for one in qp:
        Q, c, A, b = (np.array(field) for field in (one.Q, one.c, one.A, one.b))
        x = daqp_one(Q, c, A, b)
        active = A[b - A @ x < 1e-9]
        system = np.block([[Q, active.T], [active, np.zeros((len(active), len(active)))]])
        gradients.append(-np.linalg.lstsq(system, np.pad(2 * x, (0, len(active))))[0][: qp.n])
    return np.array(gradients)


def latency() -> None:
    print("\nµs for a single instance (error)")
    for k, m in SIZES:
        qp = problems(k, m, batch=1)
        solvers = {"qpjax": jitted(our_x, qp[0]), "DAQP": each(qp, daqp_one)}
        solvers |= {"PIQP": each(qp, piqp_one), "qpax": jitted(qpax_x, qp)}
        row(
            f"{k} × {m}",
            {name: (f, 1) for name, f in solvers.items()},
            np.asarray(solvers["DAQP"]()),
        )


def scaling() -> None:
    print(f"\n{jax.device_count()} device(s), at 20 × 500")
    for batch in (BATCH, 10 * BATCH):
        qp, start = problems(20, 500, batch=batch), time.perf_counter()
        lowered = jax.jit(qpjax.solve).lower(qp)
        traced = time.perf_counter()
        memory = lowered.compile().memory_analysis()
        compiled = time.perf_counter()
        jax.block_until_ready(our_x(qp))
        first = time.perf_counter() - compiled
        extra = (
            memory.temp_size_in_bytes + memory.output_size_in_bytes
        ) / memory.argument_size_in_bytes
        print(
            f"batch {batch}: under jit, {traced - start:.1f} s to trace, {compiled - traced:.1f} s "
            f"to compile, and {extra:.0%} more memory than the data; outside jit, {first:.1f} s "
            f"at first, then {timed(lambda qp=qp: our_x(qp), batch)[0]:,.0f} µs per instance"
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (throughput, gradient, latency, scaling)}
    for name in sys.argv[1:] or parts:
        parts[name]()
