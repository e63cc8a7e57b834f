"""Predictive control of a cart, in a closed loop: python examples/control_loop.py [HORIZON]"""

import sys

import jax
import numpy as np

import qpjax

jax.config.update("jax_enable_x64", True)
horizon = int(sys.argv[1]) if sys.argv[1:] else 20

# The state is a position and a speed. Over the horizon, it is `free @ state + forced @ forces`.
A, B = np.array([[1.0, 0.5], [0.0, 1.0]]), np.array([0.125, 0.5])
free = np.vstack([np.linalg.matrix_power(A, step + 1) for step in range(horizon)])
impulse = np.r_[B, free[:-2] @ B]
forced = np.column_stack([np.r_[np.zeros(2 * t), impulse][: 2 * horizon] for t in range(horizon)])
Q = forced.T @ forced + 0.1 * np.eye(horizon)


def problem(states):
    return qpjax.QP(Q, states @ free.T @ forced, lb=-1.0, ub=1.0)


rng = np.random.default_rng(0)
model = qpjax.fit(problem(rng.uniform(-3, 3, (10 * horizon, 2))))

state = np.array([3.0, 0.0])
solver = qpjax.Solver(problem(state), model)
for step in range(20):
    plan = solver.solve(c=state @ free.T @ forced)
    assert plan.solved, plan.message
    force = plan.x[0]  # Only the first move of each plan is made.
    state = A @ state + B * force + rng.normal(0, 0.005, 2)
    print(f"step {step:2}: force {force:5.2f}, position {state[0]:5.2f}")
