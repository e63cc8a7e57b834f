"""Tiny problems of the kinds that trip QP solvers, with the answers in closed form."""

from math import inf

# name: (fields, optimum, or the status where there is none)
CASES = {
    "no constraints": ({"Q": [[2, 0], [0, 4]], "c": [-2, -4]}, -3),
    "bounds only": ({"Q": [[1, 0], [0, 1]], "c": [-3, 1], "lb": [0, 0], "ub": [2, inf]}, -4),
    "equalities only, zero cost": (
        {"Q": [[0, 0], [0, 0]], "c": [0, 0], "A_eq": [[1, 2]], "b_eq": [3]},
        0,
    ),
    "infinite right-hand side": (
        {"Q": [[1, 0], [0, 1]], "c": [-2, -2], "A": [[1, 0], [0, 1]], "b": [1, inf]},
        -3.5,
    ),
    "all-zero rows that hold": (
        {"Q": [[1, 0], [0, 1]], "c": [-2, -2], "A": [[0, 0], [0, 0], [1, 1]], "b": [0, 1, 2]},
        -3,
    ),
    "an all-zero row that cannot hold": (
        {"Q": [[1, 0], [0, 1]], "c": [1, 1], "A": [[0, 0], [1, 0]], "b": [-1, 1]},
        "INFEASIBLE",
    ),
    "more active constraints than variables": (
        {
            "Q": [[1, 0], [0, 1]],
            "c": [-3, -3],
            "A": [[1, 0], [0, 1], [1, 1], [1, 1], [2, 1]],
            "b": [1, 1, 2, 2, 3],
        },
        -5,
    ),
    "LP with a whole edge optimal": (
        {"Q": None, "c": [-1, -1], "A": [[1, 1]], "b": [4], "lb": [0, 0]},
        -4,
    ),
    "unbounded LP": ({"Q": None, "c": [-1, 0], "A": [[0, 1]], "b": [1], "lb": [0, 0]}, "UNBOUNDED"),
    "unbounded along the null space of Q": (
        {"Q": [[1, 0], [0, 0]], "c": [0, -1], "A": [[1, 0]], "b": [1]},
        "UNBOUNDED",
    ),
    "contradictory inequalities": (
        {"Q": [[1, 0], [0, 1]], "c": [0, 0], "A": [[1, 1], [-1, -1]], "b": [1, -2]},
        "INFEASIBLE",
    ),
    "inequalities that leave no interior": (
        {"Q": [[1, 0], [0, 1]], "c": [-2, 0], "A": [[1, -1], [-1, 1]], "b": [0, 0]},
        -1,
    ),
    "repeated equalities": (
        {"Q": [[1, 0], [0, 1]], "c": [0, 0], "A_eq": [[1, 1], [2, 2]], "b_eq": [2, 4]},
        1,
    ),
    "contradictory equalities": (
        {"Q": [[1, 0], [0, 1]], "c": [0, 0], "A_eq": [[1, 1], [2, 2]], "b_eq": [2, 5]},
        "INFEASIBLE",
    ),
    "an inequality almost parallel to an equality": (
        {
            "Q": [[1, 0], [0, 1]],
            "c": [0, 0],
            "A": [[1, 1.000001]],
            "b": [2.000002],
            "A_eq": [[1, 1]],
            "b_eq": [2],
        },
        1,
    ),
    "a fixed variable": (
        {"Q": [[1, 0], [0, 1]], "c": [-1, -1], "lb": [3, -inf], "ub": [3, inf]},
        1,
    ),
    "a tiny objective": (
        {"Q": [[1e-09, 0], [0, 1e-09]], "c": [-2e-09, -2e-09], "A": [[1, 1]], "b": [2]},
        -3e-09,
    ),
    "a large solution beside a zero": (
        {"Q": [[1, 0], [0, 1]], "c": [-50000.0, 3], "A": [[1, 1]], "b": [20000.0], "lb": [0, 0]},
        -800000000.0,
    ),
    "rows of very different scale": (
        {
            "Q": [[1, 0], [0, 1]],
            "c": [-2, -2],
            "A": [[1e-07, 0], [0, 10000000.0]],
            "b": [1e-07, 10000000.0],
        },
        -3,
    ),
    "Q not symmetric: its symmetric part counts": ({"Q": [[2, 1.5], [0.5, 2]], "c": [-3, -3]}, -3),
    "infeasible, with a ray of descent": (
        {"Q": None, "c": [-1, 0], "A": [[0, 1], [0, -1]], "b": [0, -1]},
        "INFEASIBLE",
    ),
    "crossed bounds": (
        {"Q": [[1, 0], [0, 1]], "c": [0, 0], "lb": [1, 0], "ub": [0, 1]},
        "INFEASIBLE",
    ),
    "a cone with its tip optimal": (
        {"Q": [[1, 0], [0, 1]], "c": [1, 1], "A": [[-1, 0], [0, -1], [-1, -1]], "b": [0, 0, 0]},
        0,
    ),
    "huge stand-ins for infinity": (
        {
            "Q": None,
            "c": [1, 1],
            "A": [[-1, -2], [-2, -1]],
            "b": [-3, -3],
            "lb": [-1e10, -1e10],
            "ub": [1e10, 1e10],
        },
        2,
    ),
    "a small contradiction beside a large solution": (
        {"Q": [[1, 0], [0, 1]], "c": [0, -1e6], "A": [[1, 0], [-1, 0]], "b": [0, -1e-3]},
        "INFEASIBLE",
    ),
    "a slight slope that leads far": (
        {"Q": None, "c": [-1, -1e-9], "lb": [0, -1], "ub": [1, 1e9]},
        -2,
    ),
    "a nearly singular Q": ({"Q": [[1, 0], [0, 1e-12]], "c": [-1, -1], "ub": [5, 2]}, -2.5),
}
