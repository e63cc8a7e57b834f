"""A family as C from CVXPYgen, for c_speed.py. It needs the package cvxpygen, and CMake.

Only the entries that vary are parameters, so that the generated code updates no others.
"""

import contextlib
import ctypes
import subprocess
import sys
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

# Each solver's tolerances. OSQP also starts from its last answer.
SOLVERS = {
    "OSQP": ("eps_abs", "eps_rel"),
    "ECOS": ("feastol", "abstol", "reltol"),
    "QOCOGEN": ("abstol", "reltol"),
}
_STEP = """
#include "cpg_solve.h"
#include "cpg_workspace.h"
void set_tolerance(double tolerance) {{ {settings} }}
void step(const double *data, double *x)
{{
    {updates}
    cpg_solve();
    for (int j = 0; j < {n}; j++) x[j] = CPG_Result.prim->x[j];
}}
"""
_TARGET = "\nadd_library(step SHARED step.c)\ntarget_link_libraries(step cpg m)\n"


class Family:
    """From instances with every field, whose matrices are SciPy's with one pattern."""

    def __init__(self, instances: list[dict[str, Any]]) -> None:
        self._instances, self.values = instances, {}
        self.n = len(instances[0]["c"])
        x = cp.Variable(self.n, name="x")
        constraints = [
            sign * x[finite] <= sign * self._vector(name, finite)
            for name, sign in (("lb", -1), ("ub", 1))
            if len(finite := np.flatnonzero(np.isfinite(instances[0][name])))
        ]
        if len(instances[0]["b"]):
            constraints.append(self._product("A", x) <= self._vector("b"))
        if len(instances[0]["b_eq"]):
            constraints.append(self._product("A_eq", x) == self._vector("b_eq"))
        objective = self._quadratic(x) / 2 + self._vector("c") @ x
        self.problem = cp.Problem(cp.Minimize(objective), constraints)

    def _parameter(self, name: str, values: np.ndarray, **attributes: bool) -> cp.Parameter:
        self.values[name] = values
        return cp.Parameter(values.shape[1], name=name, value=values[0], **attributes)

    def _vector(self, name: str, chosen: Any = slice(None)) -> Any:
        values = np.array([one[name][chosen] for one in self._instances])
        if not (varies := np.ptp(values, axis=0) > 0).any():
            return values[0]
        spread = sp.eye_array(len(varies), format="csc")[:, varies]
        return np.where(varies, 0, values[0]) + spread @ self._parameter(name, values[:, varies])

    def _entries(self, name: str) -> tuple[Any, np.ndarray, np.ndarray]:
        matrices = [sp.coo_array(one[name]) for one in self._instances]
        values = np.array([matrix.data for matrix in matrices])
        return matrices[0], values, np.ptp(values, axis=0) > 0

    def _product(self, name: str, x: cp.Variable) -> Any:
        first, values, varies = self._entries(name)
        fixed = sp.csr_array((first.data * ~varies, first.coords), first.shape)
        fixed.eliminate_zeros()
        if not varies.any():
            return fixed @ x
        terms = cp.multiply(self._parameter(name, values[:, varies]), x[first.col[varies]])
        return fixed @ x + sp.eye_array(first.shape[0], format="csc")[:, first.row[varies]] @ terms

    def _quadratic(self, x: cp.Variable) -> Any:
        first, values, varies = self._entries("Q")
        if not varies.any():
            return cp.quad_form(x, first.tocsc(), assume_PSD=True)
        if (first.row != first.col).any():
            sys.exit("CVXPYgen is only given a Q that is shared or diagonal")
        return self._parameter("Q", values, nonneg=True) @ cp.square(x[first.row])

    @property
    def data(self) -> np.ndarray:
        """A row of the parameters' values for each instance."""
        return np.ascontiguousarray(np.hstack(list(self.values.values())))

    def compiled(self, solver: str, folder: Path, flags: str) -> ctypes.CDLL:
        """A library with `set_tolerance(tolerance)` and `step(data, x)`. It is kept in `folder`."""
        if not any((folder / solver).rglob("libstep.so")):
            folder.mkdir(parents=True, exist_ok=True)
            self._build(solver, folder, flags)
        library = ctypes.CDLL(str(next((folder / solver).rglob("libstep.so"))))
        library.set_tolerance.argtypes = [ctypes.c_double]
        library.step.argtypes = [ctypes.c_void_p] * 2
        return library

    def _build(self, solver: str, folder: Path, flags: str) -> None:
        from cvxpygen import cpg

        with contextlib.chdir(folder), contextlib.redirect_stdout(sys.stderr):
            cpg.generate_code(self.problem, code_dir=solver, solver=solver, wrapper=False)
        settings = ["cpg_set_solver_default_settings();"]
        settings += [f"cpg_set_solver_{name}(tolerance);" for name in SOLVERS[solver]]
        settings += ["cpg_set_solver_max_iter(100000);"] * (solver == "OSQP")
        updates = (
            f"for (int k = 0; k < {size}; k++) cpg_update_{name}({'k, ' * (size > 1)}*data++);"
            for name, (_, size) in ((name, v.shape) for name, v in self.values.items())
        )
        source = folder / solver / "c"
        step = _STEP.format(settings=" ".join(settings), updates="\n".join(updates), n=self.n)
        (source / "step.c").write_text(step)
        with (source / "CMakeLists.txt").open("a") as lists:
            lists.write(_TARGET)
        for arguments in (
            ["-B", "built", f"-DCMAKE_C_FLAGS={flags}"],
            ["--build", "built", "-t", "step"],
        ):
            subprocess.run(["cmake", *arguments], cwd=source, check=True, capture_output=True)
