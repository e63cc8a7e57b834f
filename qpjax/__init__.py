"""Learns to solve many similar quadratic programs fast, in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

__all__ = [
    "QP",
    "Diagonal",
    "LowRank",
    "Model",
    "Solution",
    "Solver",
    "Sparse",
    "Status",
    "cvxpy_solver",
    "families",
    "fit",
    "from_cvxpy",
    "from_osqp",
    "from_qpsolvers",
    "load",
    "matching_loss",
    "models",
    "projected_loss",
    "read",
    "solve",
    "solve_projected",
    "theory",
    "to_standard_form",
]

if TYPE_CHECKING:
    from qpjax import families, models, theory
    from qpjax.io import cvxpy_solver, from_cvxpy, from_osqp, from_qpsolvers, read
    from qpjax.learning import Model, Solver, fit, load
    from qpjax.problem import QP, Diagonal, LowRank, Solution, Sparse, Status
    from qpjax.projection import matching_loss, projected_loss, solve_projected, to_standard_form
    from qpjax.solvers import solve
else:
    # Each name is imported when it is first used, so that `qpjax --help` does not wait for JAX.
    _PACKAGES = {
        "families": (),
        "io": ("cvxpy_solver", "from_cvxpy", "from_osqp", "from_qpsolvers", "read"),
        "learning": ("Model", "Solver", "fit", "load"),
        "models": (),
        "problem": ("QP", "Diagonal", "LowRank", "Solution", "Sparse", "Status"),
        "projection": ("matching_loss", "projected_loss", "solve_projected", "to_standard_form"),
        "solvers": ("solve",),
        "theory": (),
    }

    def __getattr__(name: str) -> Any:
        for package, names in _PACKAGES.items():
            if name in (package, *names):
                module = importlib.import_module(f"qpjax.{package}")
                globals()[name] = module if name == package else getattr(module, name)
                return globals()[name]
        raise AttributeError(f"module 'qpjax' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
