"""Tuning a controller's weights through its closed loop: python examples/tune_controller.py [STEPS]

A cart's controller looks only four steps ahead, so it overshoots if it takes the true cost as its
own. Gradient descent finds weights that make up for that.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax

import qpjax

jax.config.update("jax_enable_x64", True)
steps = int(sys.argv[1]) if sys.argv[1:] else 60
HORIZON, DURATION = 4, 40
TRUE_WEIGHTS, EFFORT = np.array([1.0, 0.01]), 0.1  # Of the position and the speed, and the force.

# Over the horizon, the states are `free @ state + forced @ forces`.
A, B = np.array([[1.0, 0.25], [0.0, 1.0]]), np.array([0.03125, 0.25])
free = np.vstack([np.linalg.matrix_power(A, step + 1) for step in range(HORIZON)])
impulse = np.r_[B, free[:-2] @ B]
forced = np.column_stack([np.r_[np.zeros(2 * t), impulse][: 2 * HORIZON] for t in range(HORIZON)])


def problem(log_weights, state):
    weighted = forced.T @ jnp.diag(jnp.tile(jnp.exp(log_weights), HORIZON))
    Q = weighted @ forced + EFFORT * np.eye(HORIZON)
    return qpjax.QP(Q, weighted @ free @ state, lb=-1.0, ub=1.0)


rng = np.random.default_rng(0)
model = qpjax.fit(jax.vmap(problem)(rng.normal(-1, 2, (64, 2)), rng.uniform(-3, 3, (64, 2))))


def cost_of_loop(log_weights, state):
    def step(carry, _):
        state, last = carry
        plan = model.solve(problem(log_weights, state), warm_start=last)
        state = A @ state + B * plan.x[0]
        return (state, plan), TRUE_WEIGHTS @ state**2 + EFFORT * plan.x[0] ** 2

    first = model.solve(problem(log_weights, state))
    return jax.lax.scan(step, (state, first), length=DURATION)[1].sum()


starts = rng.uniform(-1, 1, (16, 2)) * np.array([[6.0, 1.0]])


def mean_cost(log_weights):
    """At each time step, the core solves all the loops' QPs side by side."""
    return jax.vmap(cost_of_loop, (None, 0))(log_weights, starts).mean()


cost_and_gradient, optimiser = jax.jit(jax.value_and_grad(mean_cost)), optax.adam(0.2, b2=0.9)
log_weights, costs = jnp.log(TRUE_WEIGHTS), []
moments = optimiser.init(log_weights)
for count in range(steps):
    cost, gradient = cost_and_gradient(log_weights)
    costs.append(float(cost))
    print(f"step {count:2}: cost {cost:7.2f}, weights {np.exp(log_weights).round(3)}")
    change, moments = optimiser.update(gradient, moments)
    log_weights = optax.apply_updates(log_weights, change)
