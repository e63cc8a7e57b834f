"""Problems written in CVXPY: a model beside a loop over `problem.solve`, and beside cvxpylayers.

    taskset -c 0 python experiments/cvxpy_speed.py FOLDER [NAME...]

Models are kept in FOLDER, and fitted only if they are not there. A model's time runs from the
parameters' values to the variables', in NumPy. Errors are against Clarabel at tight tolerances: the
worst relative gap, and the worst violation. Layers are timed if cvxpylayers is installed, with each
of its solvers that is: `pip install cvxpylayers moreau`.
"""

import functools
import importlib.util
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import qpjax

jax.config.update("jax_enable_x64", True)

TRAIN, TEST, LOOPED, FEW = 1000, 256, 32, 4
SLOW_PEERS = ("DAQP", "HIGHS")
PEERS = ("OSQP", "CLARABEL", "PIQP", "SCS", *SLOW_PEERS)
TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
EXACT = {"eps_abs": 1e-13, "eps_rel": 0, "eps_duality_gap_abs": 1e-13, "eps_duality_gap_rel": 0}
LAYERS = {
    "its defaults": ("DIFFCP", {}),
    "SCS at 1e-9": ("DIFFCP", {"eps": 1e-9}),
    "Clarabel": ("DIFFCP", {"solve_method": "Clarabel"}),
    "Moreau's active set": ("MOREAU", {"solver": "active_set"}),
    "Moreau's interior point": ("MOREAU", {"solver": "ipm"}),
    "Moreau's interior point at 1e-11": ("MOREAU", {"solver": "ipm", "ipm_settings": TIGHT}),
}
Layer = Callable[[list[jax.Array]], jax.Array]


class Case(NamedTuple):
    problem: cp.Problem
    decision: cp.Variable
    history: dict[cp.Parameter, np.ndarray]


def controller(count: int, bodies: int = 6, horizon: int = 20) -> Case:
    """A chain of masses and springs, from unrelated states, written one step at a time."""
    states, inputs = 2 * bodies, bodies // 2
    motion = np.zeros((states + inputs, states + inputs))
    motion[:bodies, bodies:states] = np.eye(bodies)
    motion[bodies:states, :bodies] = np.eye(bodies, k=1) + np.eye(bodies, k=-1) - 2 * np.eye(bodies)
    motion[bodies:states, states:] = np.kron(np.eye(inputs), [[1], [-1]])
    A, B = np.hsplit(scipy.linalg.expm(0.5 * motion)[:states], [states])

    x, u = cp.Variable((states, horizon + 1)), cp.Variable((inputs, horizon))
    start = cp.Parameter(states)
    cost, constraints = 0, [x[:, 0] == start]
    for t in range(horizon):
        cost += cp.sum_squares(x[:, t + 1]) + cp.sum_squares(u[:, t])
        constraints += [x[:, t + 1] == A @ x[:, t] + B @ u[:, t], cp.abs(u[:, t]) <= 0.5]
        constraints += [x[:bodies, t + 1] <= 4, x[:bodies, t + 1] >= -4]
    starts = np.random.default_rng(0).uniform(-1, 1, (count, states))
    return Case(cp.Problem(cp.Minimize(cost), constraints), u, {start: starts})


def portfolio(count: int, assets: int = 100, factors: int = 10) -> Case:
    """Long only, with factor risk, a cap on each holding, and a cost for trading."""
    rng = np.random.default_rng(0)
    loadings, own_risk = rng.normal(0, 0.1, (assets, factors)), rng.uniform(0.1, 0.3, assets)
    w, returns, held = cp.Variable(assets), cp.Parameter(assets), cp.Parameter(assets)
    risk = cp.sum_squares(loadings.T @ w) + cp.sum_squares(cp.multiply(own_risk, w))
    objective = cp.Maximize(returns @ w - 5 * risk - 0.002 * cp.norm1(w - held))
    history = {
        returns: rng.normal(0.05, 0.03, assets) + rng.normal(0, 0.01, (count, assets)),
        held: rng.dirichlet(np.ones(assets), count),
    }
    return Case(cp.Problem(objective, [cp.sum(w) == 1, w >= 0, w <= 0.05]), w, history)


def factor(count: int, assets: int = 100, factors: int = 10) -> Case:
    """A factor model whose loadings and risk aversion are parameters, so Q and A_eq both vary."""
    rng = np.random.default_rng(0)
    own_variance = rng.uniform(0.1, 0.3, assets) ** 2
    w, exposure = cp.Variable(assets), cp.Variable(factors)
    returns, loadings = cp.Parameter(assets), cp.Parameter((assets, factors))
    aversion = cp.Parameter(nonneg=True)
    risk = cp.sum_squares(exposure) + own_variance @ cp.square(w)
    constraints = [exposure == loadings.T @ w, cp.sum(w) == 1, w >= 0, w <= 0.05]
    history = {
        returns: rng.normal(0.05, 0.03, assets) + rng.normal(0, 0.01, (count, assets)),
        loadings: rng.normal(0, 0.1, loadings.shape)
        + rng.normal(0, 0.02, (count, *loadings.shape)),
        aversion: rng.uniform(2, 10, count),
    }
    return Case(cp.Problem(cp.Maximize(returns @ w - aversion * risk), constraints), w, history)


CASES = {"controller": controller, "portfolio": portfolio, "factor": factor}


def timed(function: Callable[[], Any], count: int) -> tuple[float, Any]:
    """Microseconds for an instance: the median of up to nine calls, after one that compiles."""
    result, times = function(), []
    while len(times) < 9 and sum(times) < 1:
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return 1e6 * np.median(times) / count, result


def looped(case: Case, values: dict[Any, Any], count: int, **options: Any) -> list[dict]:
    answers = []
    for index in range(count):
        for parameter, batch in values.items():
            parameter.value = batch[index]
        case.problem.solve(**options)
        answers.append({variable: variable.value for variable in case.problem.variables()})
    return answers


def assessed(case: Case, values: dict[Any, np.ndarray], answers: list[dict]) -> np.ndarray:
    """Each answer's objective, and its violation."""
    rows = []
    for index, answer in enumerate(answers):
        for leaf, value in (answer | {p: batch[index] for p, batch in values.items()}).items():
            leaf.value = value
        violation = max(np.max(constraint.violation()) for constraint in case.problem.constraints)
        rows.append((case.problem.objective.value, violation))
    return np.transpose(rows)


def solving(case: Case, family: Any, model: qpjax.Model, test: dict[Any, np.ndarray]) -> None:
    best = assessed(case, test, looped(case, test, LOOPED, solver="CLARABEL", **TIGHT))[0]

    def report(name: str, microseconds: float, answers: list[dict]) -> None:
        objective, violation = assessed(case, test, answers)
        gap = np.max(abs(objective / best[: len(answers)] - 1))
        print(f"| {name} | {microseconds:,.0f} | gap {gap:.0e}, violation {violation.max():.0e} |")

    microseconds, found = timed(lambda: family.variables(model.solve(family.at(test))), TEST)
    answers = [{variable: found[variable][index] for variable in found} for index in range(LOOPED)]
    report(f"the model, on a batch of {TEST}", microseconds, answers)
    solvers = {name: name for name in PEERS if name in cp.installed_solvers()}
    for name, solver in ({"cvxpy_solver(model)": qpjax.cvxpy_solver(model)} | solvers).items():
        count = FEW if name in SLOW_PEERS else LOOPED
        try:
            loop = functools.partial(looped, case, test, count, solver=solver)
            report(f"a loop with {name}", *timed(loop, count))
        except cp.SolverError:
            print(f"| a loop with {name} | | failed |")
    print(f"{np.mean(model.solve(family.at(test)).fell_back):.1%} fell back")


def layers(case: Case, family: Any, model: qpjax.Model) -> Iterator[tuple[str, Layer, bool]]:
    """Each with its name, and whether it can be compiled."""
    from cvxpy.reductions.solvers.conic_solvers.moreau_conif import MOREAU
    from cvxpylayers.jax import CvxpyLayer

    # CVXPY 1.9.4 hands Moreau `w >= 0` apart from the rows, and cvxpylayers 1.2 then loses it.
    MOREAU.DIR_CONE_KINDS = frozenset()

    def ours(solve: Callable[..., qpjax.Solution], values: list[jax.Array]) -> jax.Array:
        qp = family.at(dict(zip(case.history, values, strict=True)))
        return family.variables(solve(qp))[case.decision]

    yield "the model", functools.partial(ours, model.solve), True
    yield "qpjax.solve", functools.partial(ours, qpjax.solve), True
    for name, (solver, arguments) in LAYERS.items():
        if importlib.util.find_spec(solver.lower()):
            # A copy, since a layer alters what the problem has compiled.
            problem = cp.Problem(case.problem.objective, case.problem.constraints)
            leaves = list(case.history), [case.decision]
            layer = CvxpyLayer(problem, *leaves, solver=solver, solver_args=arguments)
            yield f"cvxpylayers, {name}", lambda values, f=layer: f(*values)[0], solver != "DIFFCP"


def differentiating(case: Case, family: Any, model: qpjax.Model, test: dict[Any, Any]) -> None:
    """Errors are against PIQP: of the decision, and of a derivative in a random direction."""
    rng = np.random.default_rng(1)
    weights = rng.normal(size=case.decision.shape)
    direction = {parameter: rng.normal(size=batch.shape) for parameter, batch in test.items()}

    def decisions(step: float) -> np.ndarray:
        moved = {parameter: test[parameter] + step * direction[parameter] for parameter in test}
        answers = looped(case, moved, LOOPED, solver="PIQP", **EXACT)
        return np.array([answer[case.decision] for answer in answers])

    def totals(batch: Any) -> np.ndarray:
        return np.reshape(batch, (len(batch), -1)).sum(axis=1)[:LOOPED]

    best, expected = decisions(0), totals(weights * (decisions(1e-6) - decisions(-1e-6))) / 2e-6

    def measure(layer: Layer, compiles: bool) -> tuple[list[float], str]:
        def loss(values: list[jax.Array]) -> tuple[jax.Array, jax.Array]:
            decision = layer(values)
            return jnp.sum(weights * decision), decision

        count, times = TEST if compiles else LOOPED, []
        for chosen, size in ((0, 1), (slice(count), count)):
            values = [jnp.asarray(batch[chosen]) for batch in test.values()]
            for function in (layer, jax.grad(loss, has_aux=True)):
                call = functools.partial(jax.jit(function) if compiles else function, values)
                microseconds, found = timed(lambda call=call: jax.block_until_ready(call()), size)
                times.append(microseconds)
        gradients, decision = found
        pairs = zip(gradients, direction.values(), strict=True)
        slopes = sum(totals(gradient * along[:count]) for gradient, along in pairs)
        errors = abs(slopes - expected) / np.abs(expected).mean()
        error = np.abs(decision[:LOOPED] - best).max()
        return times, f"{error:.0e} | {np.median(errors):.0e}, worst {errors.max():.0e}"

    print(
        "| layer, µs an instance | alone | with its gradient | in a batch | with its gradient "
        "| error of x | of the gradient |"
    )
    for name, layer, compiles in layers(case, family, model):
        times, accuracy = measure(layer, compiles)
        print(f"| {name} | {' | '.join(f'{each:,.0f}' for each in times)} | {accuracy} |")


def main(folder: str, *names: str) -> None:
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    for name in names or CASES:
        case, stored = CASES[name](TRAIN + TEST), Path(folder, name)
        train = {parameter: values[:TRAIN] for parameter, values in case.history.items()}
        test = {parameter: values[TRAIN:] for parameter, values in case.history.items()}
        family = qpjax.from_cvxpy(case.problem, parameters=train)
        if not stored.exists():
            qpjax.fit(family.qp).save(stored)
        model = qpjax.load(stored)
        print(f"\n{name}: {family.qp}\n{model.report}\n| what | µs an instance | accuracy |")
        solving(case, family, model, test)
        if importlib.util.find_spec("cvxpylayers"):
            differentiating(case, family, model, test)


if __name__ == "__main__":
    main(*sys.argv[1:])
