"""Ordinary problems in absurd units, judged in the ordinary ones by NumPy, and HiGHS or PIQP."""

import collections
import contextlib
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize
from reference import piqp_solve

import qpjax
from qpjax import Status

N, M, P = 8, 10, 3
HAZARDS = ("plain", "banned", "big M", "switch", "two scales")
KINDS = (*HAZARDS, "rounded", "infeasible", "unbounded")
WIDE_ROWS = np.array([2, 3, 5])
DECADES = 6  # Either way, for each row, each variable and the objective.
DECADES_OF_ONE = 9  # Where only one of them changes.


def _short(numbers):
    """With so few digits, float32 holds the very problem, and redundant rows stay redundant."""
    return np.round(128 * numbers) / 128


def _matrices(rng, kind, linear):
    """With redundant rows, and two that are opposite. In half, rows stand in for upper bounds."""
    A, A_eq = (_short(rng.normal(size=(m, N))) * (rng.random((m, N)) < 0.6) for m in (M, P))
    rank = 0 if linear else rng.integers(1, 2 * N)
    factor, ub = _short(rng.normal(size=(N, N))) * (np.arange(N) < rank), np.full(N, 4.0)
    if rng.integers(2):
        A[6:8], ub[:] = np.arange(N) < N - 1, np.inf
    A[2, -1] = 1
    if kind == "two scales":  # Two problems side by side.
        last = np.arange(N) >= N // 2
        A, A_eq = (G * (last == (np.arange(len(G)) % 2 == 0)[:, None]) for G in (A, A_eq))
        factor, A_eq[-1], A[-1] = factor * (last[:, None] == last), 2 * A_eq[0], 3 * A[1]
    else:
        A_eq[-1], A[-1] = A_eq[0] + A_eq[1], A[0] + A[1]
    A[3], Q = -A[2], factor @ factor.T
    if kind == "switch":  # x₀ needs only a trace of x₁, which no units put right in the other rows.
        A[5] = np.eye(N)[0] - 10 ** rng.uniform(4, 6) * np.eye(N)[1]
    if kind == "unbounded":
        Q[0], Q[:, 0], A_eq[:, 0], A[:, 0] = 0, 0, 0, -abs(A[:, 0])
    return {
        "Q": Q,
        "A": A,
        "A_eq": A_eq,
        "lb": np.where(np.isinf(ub) & (np.arange(N) == N - 1), -ub, 0),
        "ub": ub,
    }


def _instance(rng, matrices, kind, is_feasible, c):
    """A degenerate problem, and the same with its absurd numbers put in."""
    A, A_eq = matrices["A"], matrices["A_eq"]
    x = _short(rng.uniform(0.5, 2, N)) * np.r_[0, 0, rng.random(N - 2) < 0.8]
    b = A @ x + rng.uniform(0.1, 1, M) * ((rng.random(M) < 0.7) | (np.arange(M) == 3))
    plain = matrices | {"c": c + rng.normal(size=N), "b": b, "b_eq": A_eq @ x}
    if not is_feasible:
        b[3] = -b[2] - 10 ** rng.uniform(-4, 0)
    if kind == "unbounded":
        plain["c"][0], plain["ub"][0] = -1, np.inf
    if kind == "switch":
        plain["c"][:2], b[5] = (-5, 5), 0
    plain, absurd = ({name: value.copy() for name, value in plain.items()} for _ in range(2))
    if kind == "banned":
        absurd["c"][:2], plain["ub"][:2] = 10 ** rng.uniform(8, 12), 0
    if kind == "big M":  # One row is switched off, and the other says x₀ ≤ 0 as soon as x₁ is.
        absurd["b"][4], plain["b"][4] = 10 ** rng.uniform(6, 15), 1e3
        absurd["A"][5], plain["A"][5] = np.eye(N)[0] - 1e7 * np.eye(N)[1], np.eye(N)[0]
        absurd["b"][5] = plain["b"][5] = absurd["ub"][1] = plain["ub"][1] = 0
    if kind == "rounded":
        absurd["b_eq"][-1] *= 1 + 2e-9 * rng.uniform(-1, 1)
    optimum = np.inf if not is_feasible else -np.inf if kind == "unbounded" else _optimum(plain)
    return plain, absurd, optimum


@jax.enable_x64(True)
def _optimum(fields):
    if fields["Q"].any():
        for accuracy in (1e-11, 1e-9, 1e-8):  # A degenerate one may not reach the first.
            with contextlib.suppress(AssertionError):
                return piqp_solve(qpjax.QP(**fields), accuracy)[1]
        return np.nan
    rows = (fields[name] for name in ("c", "A", "b", "A_eq", "b_eq"))
    exactly = {f"{side}_feasibility_tolerance": 1e-10 for side in ("primal", "dual")}
    return scipy.optimize.linprog(*rows, np.c_[fields["lb"], fields["ub"]], options=exactly).fun


class Units(NamedTuple):
    """x is divided by its own, and the rest are multiplied. Each may have a batch axis."""

    x: np.ndarray
    rows: np.ndarray
    equalities: np.ndarray
    value: np.ndarray

    @classmethod
    def drawn(cls, rng, kind):
        """For one variable, one row, one equality, the objective, or all of them."""
        logs, chosen = [np.zeros(size) for size in (N, M, P, 1)], rng.integers(8)
        if chosen < len(logs):
            logs[chosen][rng.integers(len(logs[chosen]))] = DECADES_OF_ONE * rng.choice([-1, 1])
        elif chosen > len(logs):
            logs = [rng.uniform(-DECADES, DECADES, len(own)) for own in logs]
        if kind == "two scales":  # No units even these out: one part is a billion times as large.
            logs[0][: N // 2] = logs[0][: N // 2].clip(-1, 1) - 9
        return cls(*(10**own for own in logs))

    def in_powers_of_two(self):
        return Units(*(np.exp2(np.round(np.log2(own))) for own in self))

    def times(self, factor):
        """All the vectors grow, and the matrices stay as they are."""
        x, rows, equalities, value = self
        return Units(x / factor, rows * factor, equalities * factor, value * factor**2)

    def of(self, fields):
        x, a, e, v = self
        across, f = x[..., None, :], fields
        scaled = {"Q": (v * x)[..., None] * f["Q"] * across, "c": v * f["c"] * x}
        scaled |= {"A": a[..., None] * f["A"] * across, "b": np.minimum(a * f["b"], 1e19)}
        scaled |= {"A_eq": e[..., None] * f["A_eq"] * across, "b_eq": e * f["b_eq"]}
        return scaled | {"lb": f["lb"] / x, "ub": f["ub"] / x}


class Cases(NamedTuple):
    kinds: list[str]
    plain: dict[str, np.ndarray]
    absurd: dict[str, np.ndarray]
    optima: np.ndarray  # NaN where the reference gives up.
    units: Units

    @classmethod
    def stacked(cls, kinds, instances, units):
        *pair, optima = zip(*instances, strict=True)
        fields = ({k: np.stack([one[k] for one in some]) for k in some[0]} for some in pair)
        return cls(kinds, *fields, np.array(optima), units)

    def for_float32(self):
        return self._replace(units=self.units.in_powers_of_two())

    @property
    def batch(self):
        """In the present precision. What does not vary is shared."""
        fields = self.units.of(self.absurd)
        fields = {name: v[0] if (v == v[0]).all() else v for name, v in fields.items()}
        return qpjax.QP(**fields | ({} if fields["Q"].any() else {"Q": None}))

    def verdicts(self, solution, *, tol=1e-6, proves=False, is_whole=True, residual=1e-6):
        """With no `tol`, optimality is not claimed. If it `proves`, `gap_bound` must be small."""
        # What a row, and the value, may be off by. The reference knows only the unrounded data.
        is_double = solution.x.dtype == np.float64
        residual, noise = (residual, 2e-8) if is_double else (1e-3, 2e-4)
        rounded = 1e-4 * (np.array(self.kinds) == "rounded")
        f, x, status = self.plain, np.asarray(solution.x, float) * self.units.x, solution.status
        value, bound = (v / self.units.value[..., 0] for v in (solution.value, solution.gap_bound))
        excess = [np.maximum(self.absurd["lb"] - x, x - self.absurd["ub"])]
        for G, h, side in ((f["A"], f["b"], np.positive), (f["A_eq"], f["b_eq"], np.abs)):
            excess += [side(np.matvec(G, x) - h) / (1 + abs(h) + np.matvec(abs(G), abs(x)))]
        Qx, c = np.matvec(f["Q"], x), self.absurd["c"]
        actual, terms = np.vecdot(x, Qx / 2 + c), 1 + np.vecdot(abs(x), abs(Qx) + abs(c))
        gap, slack = actual - self.optima, (noise + rounded) * terms
        allowed = slack + (np.inf if tol is None else tol * abs(self.optima))
        is_finite, solved = np.isfinite(self.optima), status == Status.SOLVED
        faults = {
            "breaks a row": solved & ~(np.hstack(excess).max(axis=1) <= residual),
            "misstates its value": solved & ~(abs(value - actual) <= slack),
            "is not optimal": solved
            & is_finite
            & ((gap > allowed) | (gap < -50 * residual * terms - slack)),
            "understates its gap": solved & is_finite & ~(gap <= bound + slack),
            "proves too little": solved & proves & np.isfinite(bound) & (bound > allowed),
            # A contradiction may be too slight for a loose tolerance.
            "has no feasible point": solved & (self.optima == np.inf) & (residual < 1e-4),
            "has no optimum": solved & (self.optima == -np.inf) & (tol is not None),
            "is not infeasible": is_whole & (status == Status.INFEASIBLE) & (self.optima < np.inf),
            "is not unbounded": (status == Status.UNBOUNDED) & (self.optima > -np.inf),
            "not solved": status > Status.UNBOUNDED,
        }
        return np.select(list(faults.values()), list(faults), "right")

    def tally(self, solution, **claims):
        with np.errstate(invalid="ignore"):
            verdicts = self.verdicts(jax.device_get(solution), **claims)
        return collections.Counter(zip(verdicts.tolist(), self.kinds, strict=True))


def unrelated(rng, count, *, linear, kinds=KINDS):
    """So many of each kind, each with its own matrices and units. Some are LPs in any case."""
    kinds, instances = np.repeat(kinds, count).tolist(), []
    for kind in kinds:
        matrices, c = _matrices(rng, kind, linear or rng.random() < 0.3), 2 * rng.normal(size=N)
        instances.append(_instance(rng, matrices, kind, kind != "infeasible", c))
    units = zip(*(Units.drawn(rng, kind) for kind in kinds), strict=True)
    return Cases.stacked(kinds, instances, Units(*map(np.stack, units)))


def family(rng, count, kind, *, linear, wide=False):
    """Instances to fit on, and new ones: in those units, with larger vectors, and in others."""
    matrices, c, units = (
        _matrices(rng, kind, linear),
        2 * rng.normal(size=N),
        Units.drawn(rng, kind),
    )

    if wide:  # Q is diagonal, and only the `WIDE_ROWS` have entries.
        matrices["Q"], matrices["A_eq"] = np.diag(1 + matrices["Q"].diagonal()), np.zeros((P, N))
        matrices["A"] *= np.isin(np.arange(M), WIDE_ROWS)[:, None]

    def drawn(infeasible):
        instances = [_instance(rng, matrices, kind, i >= infeasible, c) for i in range(count)]
        return Cases.stacked([kind] * count, instances, units)

    train, test = drawn(0), drawn(count // 6)
    others = units.times(2.0 ** rng.integers(-20, 21)), Units.drawn(rng, kind)
    return train, [test, *(test._replace(units=other) for other in others)]
