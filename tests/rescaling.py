"""Every path that can say SOLVED, on the problems of `rescaled_problems`.

`python tests/rescaling.py FIRST LAST [PATH ...]` runs those seeds, and prints each path's tally.
"""

import collections
import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from exact_forms import every_form
from export.conftest import Exported
from rescaled_problems import HAZARDS, WIDE_ROWS, Cases, N, family, unrelated

import qpjax
from qpjax import faces
from qpjax.solvers._dispatch import valued
from qpjax.solvers._host_path import solve_on_host

COUNT, K = 24, 4
BASELINES = ("pca", "mean", "gaussian", "columns")
TRAINED = ("shared", "mlp", "descent", "gnn")


@jax.jit
def _on_the_host(batch):
    def one(qp):
        outcome, value = valued(qp, solve_on_host(qp, True, None, None))
        return outcome.to_solution(qp, value)

    return jax.vmap(one, (batch.batch_axes,))(batch)


def _in_a_loop(batch, model=None):
    fields = {k: v for k, v in vars(jax.device_get(batch)).items() if v is not None}
    varying = [k for k, v in fields.items() if v.ndim > 1 + (k in ("Q", "A", "A_eq"))]
    solver = qpjax.Solver(batch[0], model)
    steps = [solver.solve(**{k: fields[k][i] for k in varying}) for i in range(batch.batch_size)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *steps)


SOLVERS = {
    "default": qpjax.solve,
    "pure JAX": functools.partial(qpjax.solve, pure_jax=True),
    "active set": functools.partial(qpjax.solve, solver="active_set"),
    "interior point": functools.partial(qpjax.solve, solver="interior_point"),
    "osqp": functools.partial(qpjax.solve, solver="osqp", max_iterations=2000),
    "host": _on_the_host,
    "Solver": _in_a_loop,
}


class Draw:
    """One seed's problems. The hazards take turns, and so do LPs and QPs."""

    def __init__(self, seed, *, for_float32=False):
        self.seed, self.adapt = seed, Cases.for_float32 if for_float32 else lambda cases: cases

    @property
    def unrelated(self):
        return self.adapt(_unrelated(self.seed))

    @property
    def train(self):
        return self.adapt(_family(self.seed)[0]).batch

    @property
    def tests(self):
        return [self.adapt(cases) for cases in _family(self.seed)[1]]


@functools.cache
def _unrelated(seed):
    return unrelated(np.random.default_rng(seed), 6, linear=seed % 2)


@functools.cache
def _family(seed, *, wide=False):
    kind = HAZARDS[seed % len(HAZARDS)]
    return family(np.random.default_rng(seed), COUNT, kind, linear=seed % 2, wide=wide)


def _untrained(name, draw):
    cases = draw.unrelated
    yield (
        cases,
        SOLVERS[name](cases.batch),
        {"tol": 1e-3, "residual": 1e-3} if name == "osqp" else {},
    )


def _forms(draw):
    """The dictionaries, and then the sparse stages."""
    train = draw.train
    with mock.patch.object(faces.sizing, "MOST_CANDIDATES", 0):
        sparse = every_form(train)
    return every_form(train, method="face") + sparse


def _exact(draw):
    for model in _forms(draw):
        for cases in draw.tests:
            yield cases, model.solve(cases.batch), {"proves": True}
            yield cases, _in_a_loop(cases.batch, model), {"proves": True}


def _exact_in_jax(draw):
    for model in every_form(draw.train, method="face"):
        solve = jax.jit(functools.partial(model.solve, pure_jax=True))
        for cases in draw.tests:
            yield cases, solve(cases.batch), {"proves": True}


def _varying(draw, **options):
    """A model of instances that share nothing."""
    cases = draw.unrelated
    for model in every_form(cases.batch[np.flatnonzero(np.isfinite(cases.optima))]):
        yield cases, model.solve(cases.batch, **options), {"proves": True}


def _cc(folder, *arguments, output):
    command = [os.environ.get("CC", "cc"), "-I.", *arguments, "-lm", "-o", output]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return folder / output


def _exported(draw):
    train, tests = draw.train, draw.tests
    with tempfile.TemporaryDirectory() as folder:
        qpjax.fit(train, method="face" if draw.seed % 2 else None, progress=False).export(folder)
        program = Exported(_cc, Path(folder), [])
        # It takes only what varied in the fit, so finite bounds cannot grow with the rest.
        for cases in tests[: 1 + int(np.isinf(train.ub).all())]:
            yield cases, program.stream(cases.batch), {"proves": True}


def _fitted(method, draw):
    """A network keeps its first weights: no answer may rest on good ones."""
    options = {"steps": 0, "batch_size": 4} if method in TRAINED else {}
    options |= {"hidden": (4,)} if method in TRAINED[1:] else {}
    k = None if method == "face" else K
    return qpjax.fit(draw.train, k, method=method, progress=False, **options)


def _solved_by(model, draw):
    for cases in draw.tests:
        for tol in (1e-3,) if model.method == "face" else (None, 1e-3):
            yield cases, model.solve(cases.batch, tol=tol), {"tol": tol}


def _subspace(method, draw):
    yield from _solved_by(_fitted(method, draw), draw)


def _refined(draw):
    """With a diagonal Q and few rows, Newton's method on the dual is what meets `tol`."""

    def wide(cases):
        qp = cases.batch
        Q, rows = qpjax.Diagonal(qp.Q.diagonal()), (qp.A[WIDE_ROWS], qp.b[:, WIDE_ROWS])
        return qpjax.QP(Q, qp.c, *rows, lb=qp.lb, ub=qp.ub)

    train, tests = _family(draw.seed, wide=True)
    model = qpjax.fit(wide(draw.adapt(train)), 2, method="pca", progress=False)
    for cases in map(draw.adapt, tests):
        yield cases, model.solve(wide(cases), tol=1e-3), {"tol": 1e-3}


def _projected(draw, **options):
    """Over all of space, so that the optimum is the whole problem's, in bases of all kinds."""
    cases, rng = draw.unrelated, np.random.default_rng(draw.seed)
    units, mixing = cases.units.x[..., None], np.linalg.qr(rng.normal(size=(N, N)))[0]
    for P, tol in ((np.eye(N) / units, 1e-6), (mixing / units, None), (mixing + 0 * units, None)):
        found = qpjax.solve_projected(P, cases.batch, **options)
        yield cases, found, {"tol": tol, "is_whole": False}


def _in_float32(path, draw):
    with jax.enable_x64(False):
        yield from path(Draw(draw.seed, for_float32=True))


def _loaded_in_float32(method, draw):
    draw = Draw(draw.seed, for_float32=True)
    with tempfile.TemporaryDirectory() as folder:
        _fitted(method, draw).save(folder)
        with jax.enable_x64(False):
            yield from _solved_by(qpjax.load(folder), draw)


# From a draw to some cases, each with its solution and what that claims.
PATHS = {name: functools.partial(_untrained, name) for name in SOLVERS}
PATHS |= {"exact": _exact, "exact in JAX": _exact_in_jax, "varying": _varying}
PATHS["refined"] = _refined
PATHS |= {"varying in JAX": functools.partial(_varying, pure_jax=True), "projected": _projected}
PATHS |= {method: functools.partial(_subspace, method) for method in BASELINES + TRAINED}
PATHS |= {f"{name}, float32": functools.partial(_in_float32, path) for name, path in PATHS.items()}
PATHS |= {
    f"{method}, loaded": functools.partial(_loaded_in_float32, method)
    for method in ("face", *BASELINES, *TRAINED)
}
PATHS["exported"] = _exported


def tally(path, seeds):
    """By verdict, kind of problem and seed."""
    found = collections.Counter()
    for seed in seeds:
        for cases, solution, claims in PATHS[path](Draw(seed)):
            found += {(*key, seed): n for key, n in cases.tally(solution, **claims).items()}
    return found


def wrong(found):
    return {key: count for key, count in found.items() if key[0] not in ("right", "not solved")}


def share_right(found):
    return sum(count for key, count in found.items() if key[0] == "right") / found.total()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for path in sys.argv[3:] or PATHS:
        found = tally(path, range(int(sys.argv[1]), int(sys.argv[2]) + 1))
        print(
            f"{path}: {share_right(found):.1%} of {found.total()} right", wrong(found), flush=True
        )
