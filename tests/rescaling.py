"""Ordinary problems in absurd units, judged by HiGHS or PIQP in the ordinary ones.

`python tests/rescaling.py COUNT` runs so many of each kind on each path, and prints the tally.
"""

import collections
import contextlib
import sys

import jax
import numpy as np
import scipy.optimize
from reference import piqp_solve

import qpjax
from qpjax import Status
from qpjax.solvers._dispatch import valued
from qpjax.solvers._host_path import solve_on_host

N, M, P = 8, 10, 3
KINDS = ("plain", "banned", "big M", "two scales", "rounded", "infeasible", "unbounded")
DECADES = 6  # Either way, for each row, each variable and the objective.


def _ordinary(rng, kind, linear):
    """A degenerate problem with redundant rows, and the same with its absurd numbers put in."""
    A, A_eq = (rng.normal(size=(rows, N)) * (rng.random((rows, N)) < 0.6) for rows in (M, P))
    factor = rng.normal(size=(N, N)) * (np.arange(N) < (0 if linear else rng.integers(1, 2 * N)))
    if kind == "two scales":  # Two problems side by side.
        first = np.arange(N) < N // 2
        A, A_eq = (
            matrix * (first == (np.arange(len(matrix)) % 2 == 0)[:, None]) for matrix in (A, A_eq)
        )
        factor, A_eq[-1], A[-1] = factor * (first[:, None] == first), 2 * A_eq[0], 3 * A[1]
    else:
        A_eq[-1], A[-1] = A_eq[0] + A_eq[1], A[0] + A[1]
    x = rng.uniform(0.5, 2, N) * np.r_[0, 0, rng.random(N - 2) < 0.8]
    b = A @ x + rng.uniform(0.1, 1, M) * (rng.random(M) < 0.7)
    plain = {"Q": factor @ factor.T, "c": 2 * rng.normal(size=N), "A": A, "b": b, "A_eq": A_eq}
    plain |= {"b_eq": A_eq @ x, "lb": np.zeros(N), "ub": np.full(N, 4.0)}
    if kind == "infeasible":
        plain["A"][2] = rng.normal(size=N)
        plain["A"][3], plain["b"][3] = -A[2], -b[2] - 10 ** rng.uniform(-4, 0)
    if kind == "unbounded":
        plain["Q"][0], plain["Q"][:, 0], A_eq[:, 0], A[:, 0] = 0, 0, 0, -abs(A[:, 0])
        plain["c"][0], plain["ub"][0] = -1, np.inf
    absurd = {name: value.copy() for name, value in plain.items()}
    if kind == "banned":
        absurd["c"][:2], plain["ub"][:2] = 10 ** rng.uniform(8, 12), 0
    if kind == "big M":  # One row is switched off, and the other says x₀ ≤ 0 as soon as x₁ is.
        absurd["b"][4], plain["b"][4] = 10 ** rng.uniform(6, 15), 1e3
        absurd["A"][5], plain["A"][5] = np.eye(N)[0] - 1e7 * np.eye(N)[1], np.eye(N)[0]
        absurd["b"][5] = plain["b"][5] = absurd["ub"][1] = plain["ub"][1] = 0
    if kind == "rounded":
        absurd["b_eq"][-1] *= 1 + 2e-9 * rng.uniform(-1, 1)
    return plain, absurd


def _optimum(fields, kind, linear):
    if kind in ("infeasible", "unbounded"):
        return np.nan
    if not linear:
        for accuracy in (1e-11, 1e-9, 1e-8):  # A degenerate one may not reach the first.
            with contextlib.suppress(AssertionError):
                return piqp_solve(qpjax.QP(**fields), accuracy)[1]
        raise AssertionError("PIQP gives no reference")
    rows = (fields[name] for name in ("c", "A", "b", "A_eq", "b_eq"))
    return scipy.optimize.linprog(*rows, np.c_[fields["lb"], fields["ub"]]).fun


def cases(seed, count, *, linear, kinds=KINDS):
    """A batch in absurd units, and a function from its solution to a tally."""
    rng, rows = np.random.default_rng(seed), []
    for kind in np.repeat(kinds, count):
        plain, f = _ordinary(rng, kind, linear)
        spread = DECADES * rng.integers(2)
        x, a, e, v = (10 ** rng.uniform(-spread, spread, size) for size in (N, M, P, None))
        if kind == "two scales":  # No units even these out: one part is a billion times as large.
            large = np.where(np.arange(N) < N // 2, 1e9, 1)
            x = x / large
        scaled = {"Q": v * x[:, None] * f["Q"] * x, "c": v * f["c"] * x, "b": a * f["b"]}
        scaled |= {"A": a[:, None] * f["A"] * x, "A_eq": e[:, None] * f["A_eq"] * x}
        scaled |= {"b_eq": e * f["b_eq"], "lb": f["lb"] / x, "ub": f["ub"] / x}
        if kind == "big M":
            scaled["b"][4] = min(scaled["b"][4], 1e19)
        rows.append((kind, plain, scaled, x, v, _optimum(plain, kind, linear)))
    kinds, plains, scaled, units, values, optima = zip(*rows, strict=True)
    plain, batch = (
        qpjax.QP(**{name: np.stack([one[name] for one in some]) for name in some[0]})
        for some in (plains, scaled)
    )

    def tally(solution):
        solution = jax.device_get(solution)
        errors = np.maximum(
            abs(solution.value / values - optima) / np.maximum(np.abs(optima), 1),
            plain.violation(solution.x * units),
        )
        found = collections.Counter()
        for kind, status, error in zip(kinds, solution.status, errors, strict=True):
            right = Status[kind.upper()] if kind in ("infeasible", "unbounded") else Status.SOLVED
            # Rounding changes the data, and the reference knows only the data before it.
            allowed = 1e-4 if kind == "rounded" else 1e-6
            is_right = status == right and (status != Status.SOLVED or error <= allowed)
            gave_up = status >= Status.ITERATION_LIMIT
            found["solved" if is_right else "not solved" if gave_up else "wrong", str(kind)] += 1
        return found

    return batch.replace(Q=None) if linear else batch, tally


@jax.jit
def _on_the_host(batch):
    def one(qp):
        outcome, value = valued(qp, solve_on_host(qp, True, None, None))
        return outcome.to_solution(qp, value)

    return jax.vmap(one, (batch.batch_axes,))(batch)


PATHS = {
    "default": qpjax.solve,
    "pure JAX": lambda qp: qpjax.solve(qp, pure_jax=True),
    "active set": lambda qp: qpjax.solve(qp, solver="active_set"),
    "interior point": lambda qp: qpjax.solve(qp, solver="interior_point"),
    "host": _on_the_host,
}


def share(tally, verdict):
    return sum(count for (found, _), count in tally.items() if found == verdict)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    drawn = [cases(seed, int(sys.argv[1]), linear=seed == 0) for seed in range(2)]
    for path in sys.argv[2:] or PATHS:
        found = sum((tally(PATHS[path](batch)) for batch, tally in drawn), collections.Counter())
        totals = {verdict: share(found, verdict) for verdict in ("solved", "not solved", "wrong")}
        print(path, totals, {k: v for k, v in found.items() if k[0] != "solved"}, flush=True)
