"""The plans of the core's stages, as `kernel.c` reads them."""

import dataclasses
import enum
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from qpjax.native._form import Form
from qpjax.native._layout import Layout
from qpjax.native._plan import Plan, matrix_items, pack

_NO_MATRIX = 0, 0, 0, None, None, None
_DIMENSIONS = 16  # As in `nearest.h`.
# The active set goes first up to so many variables, where the matrices are this full.
_MOST_FOR_ACTIVE_SET = 400
_DENSE_SHARE = 0.25
_FALLBACK_GAP = 1e-9  # What a model cannot solve is solved in full, however loose its tolerance.
_MOST_DENSE_WORK = 5e6  # Multiply-adds of a factorisation: about those of 300 dense columns.


class Method(enum.IntEnum):
    SPARSE, EQUALITIES_ONLY, ACTIVE_SET, DICTIONARY = range(4)
    FACE_ONLY, DICTIONARY_ADJOINT, DICTIONARY_FACE = range(4, 7)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Strategy:
    """What a sparse stage tries. `sparse_stage.h` and `interior_point.h` explain the fields."""

    by_active_set: bool = False  # In place of all the rest.
    rounds: int = 0
    most_iterations: int = 50
    crossover_rounds: int = 3
    resumes: bool = False
    start_mu: float = 1.0
    first_goal: float = 1e-6
    most_cost: float = 1e4
    homogeneous: bool = False
    equal_steps: bool = False
    refinements: int = 0
    regularisation: float = 1e-9
    sweeps: int = 2  # Of the equilibration.
    scales_by_mean: bool = False
    scales_by_range: bool = False
    loosening: float = 1.0


_FIRST = Strategy(start_mu=30.0, regularisation=1e-11, first_goal=1e-9, crossover_rounds=2)
# Block pivots would cycle where the multipliers are not unique, as is common.
_TO_THE_FACE = Strategy(
    crossover_rounds=0, resumes=True, start_mu=1e-8, first_goal=0.0, regularisation=1e-11
)
_CAREFUL = Strategy(
    most_iterations=150,
    homogeneous=True,
    refinements=3,
    regularisation=1e-10,
    sweeps=12,
    loosening=10.0,
    first_goal=1e-8,
)
_BY_MEAN = dataclasses.replace(_CAREFUL, scales_by_mean=True, sweeps=20)
# Each solves some that the others cannot. The last reconciles limits that agree only to rounding.
_LAST_RESORTS = (
    _CAREFUL,
    _BY_MEAN,
    dataclasses.replace(_CAREFUL, scales_by_range=True, regularisation=1e-8),
    dataclasses.replace(_BY_MEAN, regularisation=1e-7, loosening=30.0),
)


class Facts(NamedTuple):
    """What a stage's verifier is told. It is spared the work on constant matrices."""

    curvature: Any = None  # With the fields of `convexity.h`.
    units: Float[np.ndarray, " constraints"] | None = None  # They even out the matrices.
    most_gap: float = np.inf  # Whatever the caller allows.


class Neighbours(NamedTuple):
    """Past instances, as `nearest.h` keeps them."""

    directions: Float[np.ndarray, "3 size dimensions"]
    centre: Float[np.ndarray, " dimensions"]
    places: Float[np.ndarray, "past dimensions"]
    from_upper: Bool[np.ndarray, "past size"]
    offsets: Float[np.ndarray, "past size"]


class Lessons(NamedTuple):
    """What a fit has learned, in the core's numbering, and for the constraints that it keeps."""

    objective_unit: float = 1.0
    units: Float[np.ndarray, " kept"] | None = None
    mean: Float[np.ndarray, " n+kept"] | None = None  # x, and then the multipliers.
    ignored: Int[np.ndarray, " kept"] | None = None  # 1 for the lower limit, plus 2 for the upper.
    neighbours: Neighbours | None = None


def opening(
    method: Method,
    layout: Layout,
    facts: Facts,
    strategy: Strategy = Strategy(),
) -> list[Any]:
    """What every plan begins with."""
    items: list[Any] = [None, None, 0.0, 1.0]
    if (curvature := facts.curvature) is not None:
        parts = curvature.diagonal, curvature.boxed, curvature.coupling, curvature.scale
        items = [np.asarray(part, float) for part in parts]
    head = [int(method), float(strategy.loosening), float(facts.most_gap)]
    head += layout.problem_items
    return [*head, *items, strategy.sweeps, strategy.scales_by_mean, facts.units]


def neighbour_items(neighbours: Neighbours | None) -> list[Any]:
    """For `read_nearest`."""
    if neighbours is None:
        return [0, 0, *_NO_MATRIX, None, *_NO_MATRIX, None, None]
    directions, centre, places = (np.asarray(array, float) for array in neighbours[:3])
    return [
        *neighbours.offsets.shape,
        *matrix_items(directions.reshape(-1, _DIMENSIONS).T),
        centre,
        *matrix_items(np.c_[-places, np.sum(places**2, axis=1) / 2]),
        np.asarray(neighbours.from_upper, np.int8),
        np.asarray(neighbours.offsets).clip(-1e30, 1e30).astype(np.float32),
    ]


def sparse_plan(
    layout: Layout,
    strategy: Strategy,
    facts: Facts = Facts(),  # noqa: B008
    lessons: Lessons = Lessons(),  # noqa: B008
    method: Method = Method.SPARSE,
) -> Plan:
    if strategy.by_active_set:
        return pack(opening(Method.ACTIVE_SET, layout, facts))
    s, units = strategy, lessons.units
    stiffness = None if units is None else lessons.objective_unit / units**2
    return pack(
        [
            *opening(method, layout, facts, strategy),
            *(s.rounds, s.most_iterations, s.crossover_rounds, s.resumes, s.scales_by_range),
            *map(float, (s.start_mu, s.first_goal, s.most_cost)),
            *(
                float(lessons.objective_unit),
                units,
                stiffness,
                None if stiffness is None else 1 / stiffness,
            ),
            *(lessons.mean, lessons.ignored),
            *neighbour_items(lessons.neighbours),
            *(s.homogeneous, s.equal_steps, s.refinements, float(s.regularisation)),
            *layout.kkt_items,
        ]
    )


def untrained_plans(
    form: Form, *, has_start: bool = False, as_fallback: bool = False
) -> Iterator[Plan]:
    """Those that solve any instance. Each is made when it is asked for."""
    for strategy, most_gap in _untrained_stages(form, has_start, as_fallback):
        yield _general_plan(form, strategy, most_gap=most_gap)


def fallback_plans(layout: Layout) -> list[Plan]:
    """The same, for a layout that holds some of the matrices."""
    stages = _untrained_stages(layout.form, has_start=False, as_fallback=True)
    return [sparse_plan(layout, strategy, Facts(most_gap=gap)) for strategy, gap in stages]


def _untrained_stages(
    form: Form, has_start: bool, as_fallback: bool
) -> Iterator[tuple[Strategy, float]]:
    """Each one's strategy, and the largest gap that it accepts."""
    if suits_active_set(form):
        yield Strategy(by_active_set=True), np.inf
    elif has_start:
        # In untrained units, an interior point start from a poor guess can double the iterations.
        yield Strategy(rounds=4, most_iterations=0, resumes=True), np.inf
    for strategy in (_FIRST, *_LAST_RESORTS):
        yield strategy, _FALLBACK_GAP if as_fallback else np.inf


class LoopPlans(NamedTuple):
    """The stages of `loop.h`."""

    plans: list[Plan]
    openings: int  # The first so many start from the last answer.
    learned: int  # The first so many are a model's own, and hold its shared matrices.


def resuming(strategy: Strategy) -> list[Strategy]:
    """An interior point strategy from the last answer: after a few block pivots, and with none."""
    warm = dataclasses.replace(strategy, resumes=True, start_mu=1.0, most_iterations=20)
    return [dataclasses.replace(warm, rounds=3), warm]


def untrained_loop_plans(form: Form) -> LoopPlans:
    openings = [] if suits_active_set(form) else [_general_plan(form, s) for s in resuming(_FIRST)]
    return LoopPlans([*openings, *untrained_plans(form)], len(openings), 0)


def checking_plan(form: Form) -> Plan:
    """It verifies the start that it is given, as a last resort would its own answer."""
    return _general_plan(
        form, Strategy(most_iterations=0, resumes=True, sweeps=12, loosening=100.0)
    )


def derivative_plan(form: Form) -> Plan:
    """It finds the minimiser with every finite limit met exactly."""
    return _general_plan(form, Strategy(sweeps=6), Method.EQUALITIES_ONLY)


def face_plan(form: Form) -> Plan:
    """It takes an answer on to the optimum, where its multipliers show which limits bind."""
    return _general_plan(form, _TO_THE_FACE, Method.FACE_ONLY)


def outgrows_lanes(form: Form) -> bool:
    """Whether it is so large and dense that solvers that take one instance at a time are faster.

    Their factor stays in the cache, and the simplex method needs few of a tall LP's rows.
    """
    n, rows = form.n, form.A.shape[0] + form.A_eq.shape[0]
    entries, has_dense_Q = form.A.size + form.A_eq.size, form.Q.size >= _DENSE_SHARE * n * n
    work = has_dense_Q * n**3 / 6
    if entries >= _DENSE_SHARE * rows * n:
        work += entries * (n if has_dense_Q else min(n, rows)) / 2
    return work > _MOST_DENSE_WORK and not suits_active_set(form)


def allows_active_set(form: Form) -> bool:
    """Whether it may have a definite Q, and is small enough to be held densely."""
    return form.Q.size >= form.n and form.n <= _MOST_FOR_ACTIVE_SET


def suits_active_set(form: Form) -> bool:
    """Whether it is also so small or dense that a sparse factor is slower."""
    n, rows = form.n, form.A.shape[0] + form.A_eq.shape[0]
    has_dense_rows = rows > n / 2 and form.A.size + form.A_eq.size >= _DENSE_SHARE * rows * n
    is_dense = has_dense_rows or form.Q.size >= _DENSE_SHARE * n * n
    return allows_active_set(form) and (is_dense or n <= 32)


_layout = functools.lru_cache(maxsize=16)(Layout)


@functools.lru_cache(maxsize=64)
def _general_plan(
    form: Form, strategy: Strategy, method: Method = Method.SPARSE, most_gap: float = np.inf
) -> Plan:
    return sparse_plan(_layout(form), strategy, Facts(most_gap=most_gap), method=method)
