"""One graph network, trained on non-negative least squares of 100 to 200 variables, tested at 400.

python experiments/graph_network.py [objective | matching]
"""

import functools
import sys

import jax
import numpy as np
from judge import seconds_of

import qpjax
from qpjax.runs.peers import FIRST_ORDER

K, TRAIN, TEST = 4, 200, 32


def gradient_step(qp: qpjax.QP) -> np.ndarray:
    """From zero, clipped to the bounds, with the best step length."""
    direction = np.maximum(-np.asarray(qp.c), 0)
    return direction * -(qp.c @ direction) / (direction @ qp.Q @ direction)


def main(loss: str = "objective") -> None:
    train = qpjax.families.least_squares(TRAIN)
    test = qpjax.QP.stack(qpjax.families.least_squares(TEST, min_n=400, max_n=400, seed=1))
    model = qpjax.fit(train, K, method="gnn", loss=loss, progress=False)
    print(model.report)
    optima = np.asarray(qpjax.solve(test).value)
    fista = FIRST_ORDER["gradient"](test)
    columns = np.eye(test.n)[:, np.random.default_rng(0).choice(test.n, K, replace=False)]
    methods = {
        "gnn": lambda: model.solve(test, certify=False).x,
        "gnn with gap_bound": lambda: model.solve(test).x,
        "random columns": lambda: qpjax.solve_projected(columns, test).x,
        "one clipped gradient step": lambda: [gradient_step(qp) for qp in test],
        **{f"FISTA, {n} steps": functools.partial(fista, n) for n in (4, 8, 16, 32, 64)},
    }
    print("| method | mean gap | worst violation | µs per instance |")
    for name, solve in methods.items():
        x = np.asarray(solve())
        seconds = np.median([seconds_of(lambda f=solve: np.asarray(f())) for _ in range(3)])
        gap, violation = np.mean(abs(test.objective(x) / optima - 1)), test.violation(x).max()
        print(f"| {name} | {gap:.1e} | {violation:.0e} | {1e6 * seconds / TEST:,.0f} |")
    print(f"{np.mean(model.solve(test).fell_back):.1%} fell back.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*sys.argv[1:])
