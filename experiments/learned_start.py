"""Does a network that is trained through the iterations give the core a better start?

    taskset -c 0 python experiments/learned_start.py DATA|MODULE:BUILDERS [NAME...]

BUILDERS is a dictionary of functions from a count to the arguments of `QP`. Q must be diagonal.
Each start is trained on 800 instances, and its mu and its best epoch are chosen on the next 200.
The core's iterations are counted on the 256 after those, at a gap of 1e-6 with no crossover. Lanes
wait for each other, so the slowest of each eight counts. The multiply-adds are the network's own.
"""

import dataclasses
import functools
import importlib
import itertools
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse as sp
from flax import nnx
from jax.lax import stop_gradient
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Bool, Float, Int
from real import CASES, TEST, TRAIN, instances

import qpjax
from qpjax import faces, native
from qpjax._principal import principal_directions
from qpjax.problem import split_hessian

FITTED, BATCH, EPOCHS, REGRESSION_EPOCHS, RATE = 800, 16, 8, 20, 1e-2
COMPONENTS, WIDTH, UNROLLED = 16, 32, 4
TUNING, MUS = slice(FITTED, TRAIN), np.logspace(-3, 3, 13)
LANES, TO_BOUNDARY, REGULARISATION = 8, 0.999, 1e-9
ACCURACY = native.Accuracy(1e-6, 1e-9, 1e9)
PLAIN = native.Strategy(crossover_rounds=0, first_goal=0.0, regularisation=1e-11, resumes=True)
SIGNS = np.array([[-1.0], [1.0]])  # Of the lower and the upper sides.

Guess: TypeAlias = Float[Array, "*batch n+kept"]  # x, and then the multipliers.
# A loss's derivatives in the guesses and in log mu, from the instances' numbers and those two.
Slopes: TypeAlias = Callable[[Int[np.ndarray, " batch"], Guess, Array], tuple[Any, Any]]
Trial: TypeAlias = tuple["Start", native.Strategy]


class Instance(NamedTuple):
    """In units, and with the constraints that the core keeps: the variables, and then the rows."""

    diagonal: Float[Array, " n"]
    c: Float[Array, " n"]
    entries: Float[Array, " entries"]  # Of the rows.
    limits: Float[Array, "2 kept"]  # An absent one is far away.
    present: Bool[Array, "2 kept"]
    fixed: Bool[Array, " kept"]


class Iterate(NamedTuple):
    w: Float[Array, " kept"]
    y: Float[Array, " rows"]
    s: Float[Array, "2 kept"]
    z: Float[Array, "2 kept"]


def at_least(value: Array, floor: Array, width: Array) -> Array:
    """A maximum with a smooth one's derivative, so that a guess below its floor can still learn."""
    share = stop_gradient(jax.nn.sigmoid((value - floor) / width))
    smooth = share * value + (1 - share) * floor
    return stop_gradient(jnp.maximum(value, floor)) + (smooth - stop_gradient(smooth))


class Mehrotra:
    """`interior_point.h` for one instance, through the dense Schur complement of the rows."""

    def __init__(self, pattern: sp.coo_array) -> None:
        self.rows, self.columns, (self.m, self.n) = pattern.row, pattern.col, pattern.shape
        self.pairs = np.nonzero(np.tril(pattern.col[:, None] == pattern.col))

    def values(self, one: Instance, x: Array) -> Array:
        return jnp.zeros(self.m).at[self.rows].add(one.entries * x[self.columns])

    def forces(self, one: Instance, y: Array) -> Array:
        return jnp.zeros(self.n).at[self.columns].add(one.entries * y[self.rows])

    def start(self, one: Instance, guess: Guess, mu: Array) -> Iterate:
        x, y, (lower, upper) = guess[: self.n], guess[self.n :], one.limits
        margin = jnp.where(one.fixed, 1, jnp.minimum(jnp.sqrt(mu), 0.3 * (upper - lower)))
        w = at_least(jnp.r_[x, self.values(one, x)], lower + margin, margin)
        w = jnp.where(one.fixed, upper, -at_least(-w, margin - upper, margin))
        s = jnp.where(one.present, SIGNS * (one.limits - w), 1)
        z = one.present * at_least(SIGNS * y, mu / s, mu / s)
        return Iterate(w, (one.fixed * y + z[1] - z[0])[self.n :], s, z)

    def solver(self, one: Instance, H: Array, D: Array) -> Callable[[Any], Any]:
        """For the KKT system. Its derivative is one more solve with the same factor."""
        (i, j), (h, d) = self.pairs, stop_gradient((H, D))
        products = one.entries[i] * one.entries[j] / h[self.columns[i]]
        factor = cho_factor(jnp.diag(d).at[self.rows[j], self.rows[i]].add(products))

        def multiply(v: Any) -> Any:
            return H * v[0] + self.forces(one, v[1]), self.values(one, v[0]) - D * v[1]

        def solve(_: Any, rhs: Any) -> Any:
            y = cho_solve(factor, self.values(one, rhs[0] / h) - rhs[1])
            return (rhs[0] - self.forces(one, y)) / h, y

        return lambda rhs: jax.lax.custom_linear_solve(multiply, rhs, solve, symmetric=True)

    def step(self, one: Instance, point: Iterate, equal_steps: bool) -> Iterate:
        (w, y, s, z), n = point, self.n
        W = jnp.where(one.fixed, 1e30, (z / s).sum(axis=0))
        D = 1 / (W[n:] + 1e-30)
        solve = self.solver(one, one.diagonal + W[:n] + REGULARISATION, D + REGULARISATION)
        gradient, residual = one.diagonal * w[:n] + one.c, self.values(one, w[:n]) - w[n:]

        def direction(excess: Array) -> tuple[Iterate, Array]:
            push = (SIGNS * excess / s).sum(axis=0)
            dx, next_y = solve((-gradient - push[:n], -residual - D * push[n:]))
            dw = ~one.fixed * jnp.r_[dx, self.values(one, dx) + residual]
            ds = one.present * -SIGNS * dw
            dz = (excess - z * ds) / s - z
            reach = jnp.array([jnp.max(-ds / s), jnp.max(-dz / jnp.where(one.present, z, 1))])
            return Iterate(dw, next_y - y, ds, dz), reach

        d, reach = direction(0 * s)
        target = (1 - 1 / jnp.maximum(1, reach.max())) ** 3 * (s * z).sum() / one.present.sum()
        d, reach = direction(one.present * (target - d.s * d.z))
        reach = jnp.where(equal_steps, reach.max(), reach)
        primal, dual = TO_BOUNDARY / jnp.maximum(TO_BOUNDARY, reach)
        return Iterate(w + primal * d.w, y + dual * d.y, s + primal * d.s, z + dual * d.z)

    def run(self, one: Instance, guess: Guess, mu: Array, equal_steps: bool) -> Iterate:
        def step(point: Iterate, _: None) -> tuple[Iterate, None]:
            return self.step(one, point, equal_steps), None

        return jax.lax.scan(step, self.start(one, guess, mu), length=UNROLLED)[0]

    def loss(self, one: Instance, point: Iterate) -> Array:
        """The logarithm of the gap plus both residuals."""
        (w, y, s, z), n = point, self.n
        dual = one.diagonal * w[:n] + one.c + self.forces(one, y) + (z[1] - z[0])[:n]
        residuals = jnp.r_[~one.fixed[:n] * dual, self.values(one, w[:n]) - w[n:]]
        return jnp.log((s * z).sum() + jnp.abs(residuals).sum() + 1e-5)


class Family:
    """Solved instances, with the units and the left-out rows that a fit learns from the first."""

    def __init__(self, problems: qpjax.QP) -> None:
        self.problems = qp = jax.device_get(problems)
        form, exact = native.Form.of(qp), native.Accuracy(1e-10, 1e-9, 1e9)
        found = native.call_directly(native.untrained_plans(form), qp, exact)
        self.structure = structure = faces.Structure.of(qp)
        constraints, n = structure.constraints, qp.n
        y = constraints.multipliers_of(found)
        self.seen = seen = faces.Observations.of(structure, qp, found.x, y)
        known = faces.Observations.of(
            structure, jax.device_get(qp[:TRAIN]), found.x[:TRAIN], y[:TRAIN]
        )
        self.blueprint = blueprint = faces.SparseBlueprint.of(known)
        self.layout = structure.layout(form, rows := blueprint.kept_rows(structure))
        self.kept = kept = np.flatnonzero(np.r_[[True] * n, rows, [True] * constraints.equalities])
        units, objective = blueprint.value_units[kept], blueprint.objective_unit
        self.units = np.r_[units[:n], objective / units]
        self.optima = np.c_[found.x, seen.forces[:, kept]] / self.units
        self.scale = self.optima[:FITTED].std(axis=0) + 1

        ones = [qp[index] for index in range(TRAIN)]
        Q, factors = zip(*map(split_hessian, ones), strict=True)
        if factors[0].size or sp.triu(Q[0], 1).count_nonzero():
            sys.exit("this experiment needs a diagonal Q")
        C = [constraints.normals(one)[kept[n:]] for one in ones]
        pattern = sum(map(abs, C)).sorted_indices().tocoo()
        self.method = Mehrotra(pattern)
        limits = np.stack([known.lower, known.upper], axis=1)[..., kept] / units
        fixed = limits[:, 0] >= limits[:, 1]
        ignored = blueprint.ignored[kept] & [[1], [2]] != 0
        present = np.isfinite(limits) & ~fixed[:, None] & ~ignored
        self.instances = Instance(
            np.array([q.diagonal() for q in Q]) * units[:n] ** 2 / objective,
            known.c * units[:n] / objective,
            np.array([each[pattern.coords] for each in C])
            * units[pattern.col]
            / units[n + pattern.row],
            np.where(present | fixed[:, None], limits, 1e20 * SIGNS),
            present,
            fixed,
        )
        self.features, self.inputs = features_of(qp)

    def solve(self, guess: Any, strategy: native.Strategy, part: slice) -> native.Found:
        """In the core, from a guess for each instance of the part."""
        n, guess = self.problems.n, np.asarray(guess) * self.units
        forces = np.zeros((len(guess), self.structure.constraints.count))
        forces[:, self.kept] = guess[:, n:]
        guessed = dataclasses.replace(self.seen, values=guess, multipliers=forces, side=forces)
        plan = self.blueprint.replace(strategy=strategy).plan(self.structure, self.layout)
        qp = self.problems[part]
        return native.call_directly([plan], qp, ACCURACY, guessed.as_solution(qp))


def features_of(qp: qpjax.QP) -> tuple[Float[np.ndarray, "count components"], int]:
    """Principal components, with equal weight for each field, and how many numbers they read."""
    fields = []
    for leaf in jax.tree.leaves(qp.replace(offset=None)):
        if leaf.ndim > 1 and len(leaf) == TRAIN + TEST:
            data = np.nan_to_num(leaf.reshape(len(leaf), -1), posinf=0, neginf=0)
            data = (data - data[:FITTED].mean(axis=0))[:, np.ptp(data[:FITTED], axis=0) > 0]
            fields.append(data / (np.linalg.norm(data[:FITTED]) or 1))
    data = np.hstack(fields)
    directions, spreads = principal_directions(data[:FITTED], COMPONENTS)
    return data @ directions / spreads[0], data.shape[1]


class Start(nnx.Module):
    """It begins as the mean solution. A `constant` one ignores the features."""

    def __init__(self, family: Family, mu: float, *, constant: bool) -> None:
        size, rngs, zeros = len(family.units), nnx.Rngs(0), nnx.initializers.zeros
        self.centre = nnx.Param(jnp.zeros(size))
        self.log_mu = nnx.Param(jnp.log(mu))
        self.mean = nnx.Variable(jnp.asarray(family.optima[:TRAIN].mean(axis=0)))
        self.scale = nnx.Variable(jnp.asarray(family.scale))
        self.hidden = nnx.Linear(family.features.shape[1], WIDTH, rngs=rngs)
        self.output = nnx.Linear(WIDTH, size, kernel_init=zeros, use_bias=False, rngs=rngs)
        self.gain = 0.0 if constant else WIDTH**-0.5

    @property
    def mu(self) -> float:
        return float(jnp.exp(self.log_mu[...]))

    def __call__(self, features: Float[Array, "batch components"]) -> Guess:
        own = self.gain * self.output(nnx.relu(self.hidden(features)))
        return self.mean[...] + self.scale[...] * (self.centre[...] + own)


def epochs(start: Start, family: Family, slopes: Slopes, count: int) -> Iterator[Start]:
    """The start after each epoch of Adam."""
    graph, params, rest = nnx.split(start, nnx.Param, ...)
    optimiser = optax.adam(optax.cosine_decay_schedule(RATE, count * FITTED // BATCH))

    def outputs(params: Any, features: Array) -> tuple[Guess, Array]:
        start = nnx.merge(graph, params, rest)
        return start(features), start.log_mu[...]

    @jax.jit
    def update(params: Any, state: Any, features: Array, of_outputs: Any) -> Any:
        (gradient,) = jax.vjp(lambda params: outputs(params, features), params)[1](of_outputs)
        change, state = optimiser.update(gradient, state)
        return optax.apply_updates(params, change), state

    forward, state, rng = jax.jit(outputs), optimiser.init(params), np.random.default_rng(0)
    for _ in range(count):
        for chosen in rng.permutation(FITTED).reshape(-1, BATCH):
            features = family.features[chosen]
            params, state = update(
                params, state, features, slopes(chosen, *forward(params, features))
            )
        yield nnx.merge(graph, params, rest)


def regression(family: Family) -> Slopes:
    """Of the squared distance to the solution."""
    weights = family.scale**-2
    return lambda chosen, guess, _: (weights * (np.asarray(guess) - family.optima[chosen]), 0.0)


def through_iterations(family: Family, equal_steps: bool) -> Slopes:
    """Each instance's gradient is clipped to the batch's median, since a few are huge."""
    method, scale = family.method, family.scale

    def loss(one: Instance, guess: Guess, log_mu: Array) -> Array:
        return method.loss(one, method.run(one, guess, jnp.exp(log_mu), equal_steps))

    @jax.jit
    def slopes(batch: Instance, guess: Guess, log_mu: Array) -> tuple[Guess, Array]:
        # A loop, since LAPACK must not be given a batch.
        each = jax.lax.map(lambda pair: jax.grad(loss, (1, 2))(*pair, log_mu), (batch, guess))
        of_guess, of_mu = map(jnp.nan_to_num, each)
        sizes = jnp.hypot(jnp.linalg.norm(of_guess * scale, axis=1), of_mu)
        weights = 1 / jnp.maximum(sizes, jnp.median(sizes))
        return weights[:, None] * of_guess, weights @ of_mu

    return lambda chosen, *rest: slopes(Instance(*(v[chosen] for v in family.instances)), *rest)


def waited(found: native.Found) -> float:
    """The mean iterations of the slowest lane."""
    return float(found.iterations.reshape(-1, LANES).max(axis=1).mean())


def best_of(family: Family, trials: Iterable[Trial]) -> Trial:
    def cost(trial: Trial) -> float:
        found = family.solve(trial[0](family.features[TUNING]), trial[1], TUNING)
        return waited(found) + found.iterations.mean() + 100 * np.mean(found.status != 0)

    return min(trials, key=cost)


def with_each(start: Start, mus: Iterable[float]) -> Iterator[Trial]:
    for mu, equal in itertools.product(mus, (False, True)):
        yield start, dataclasses.replace(PLAIN, start_mu=float(mu), equal_steps=equal)


def starts(family: Family) -> Iterator[tuple[str, Trial]]:
    mean = Start(family, 1.0, constant=True)
    yield "mean, mu of 1, 10 or 100", best_of(family, with_each(mean, (1, 10, 100)))
    yield "mean, finer mu", (tuned := best_of(family, with_each(mean, MUS)))
    strategy = tuned[1]
    slopes = through_iterations(family, strategy.equal_steps)

    def unrolled(start: Start) -> Trial:
        trained = epochs(start, family, slopes, EPOCHS)
        return best_of(family, ((s, dataclasses.replace(strategy, start_mu=s.mu)) for s in trained))

    yield "constant, through iterations", unrolled(Start(family, strategy.start_mu, constant=True))
    network = Start(family, strategy.start_mu, constant=False)
    regressed = list(epochs(network, family, regression(family), REGRESSION_EPOCHS))[::-6]
    trials = (trial for start in regressed for trial in with_each(start, MUS))
    yield "network, regression", best_of(family, trials)
    yield "network, through iterations", unrolled(network)


def rows(family: Family) -> Iterator[str]:
    for label, (start, strategy) in starts(family):
        fitted, found = (
            family.solve(start(family.features[part]), strategy, part)
            for part in (slice(FITTED), slice(TRAIN, None))
        )
        weights = start.hidden.kernel.size + start.output.kernel.size
        work = weights + family.inputs * family.features.shape[1] if start.gain else 0
        counts = (
            f"{fitted.iterations.mean():.2f} | {found.iterations.mean():.2f} | {waited(found):.2f}"
        )
        mu = f"{strategy.start_mu:.2g}{', equal steps' * strategy.equal_steps}"
        yield f"{label} | {mu} | {counts} | {np.mean(found.status == 0):.1%} | {work:,}"


def builders(source: str) -> dict[str, Callable[[int], Any]]:
    module, _, name = source.partition(":")
    if name:
        return dict(getattr(importlib.import_module(module), name))
    return {case: functools.partial(instances, source, case) for case in CASES}


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    families = builders(sys.argv[1])
    if unknown := set(sys.argv[2:]) - set(families):
        sys.exit(f"{min(unknown)} is not one of {', '.join(families)}")
    print(
        "| family | start | mu | in training | held out | slowest of 8 | solved | multiply-adds |"
    )
    for name in sys.argv[2:] or families:
        for row in rows(Family(qpjax.QP(**families[name](TRAIN + TEST)))):
            print(f"| {name} | {row} |", flush=True)
