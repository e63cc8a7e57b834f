"""What is in service in a MATPOWER case, as the matrices and costs of DC power flow."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse as sp
import scipy.sparse.csgraph
from jaxtyping import Bool, Float, Int

from qpjax.families._matpower import Case

_REFERENCE, _ISOLATED = 3, 4
_PIECEWISE, _POLYNOMIAL = 1, 2


class Costs(NamedTuple):
    """Of outputs p: `½ curvature p² + price p + constant`, or the greatest of some pieces."""

    curvature: Float[np.ndarray, " generators"]
    price: Float[np.ndarray, " generators"]
    constant: float
    pieces: Float[np.ndarray, "pieces 3"]  # The generator, the slope, and the cost at zero.


class Grid(NamedTuple):
    """Power is in units of the case's base. At the angles θ, the lines carry `flows @ θ`, and
    besides that a fixed flow for each phase shift.
    """

    connected: Bool[np.ndarray, " listed_buses"]
    sites: sp.csr_array  # From the generators to their buses.
    flows: sp.csr_array
    balance: sp.csc_array  # From the angles to what each bus sends out.
    shifted: Float[np.ndarray, " buses"]  # What each bus sends out in those fixed flows.
    limits: Float[np.ndarray, "2 lines"]  # The most that `flows @ θ` and its negative may be.
    islands: Int[np.ndarray, " buses"]
    others: Int[np.ndarray, " angles"]  # Every bus but each island's reference.
    low: Float[np.ndarray, " generators"]
    high: Float[np.ndarray, " generators"]
    costs: Costs
    notes: tuple[str, ...]  # On what the tables say, and the grid leaves out.


def grid_of(case: Case, network: Literal["series", "matpower"]) -> Grid:
    place = {number: index for index, number in enumerate(case.bus[:, 0])}
    if len(place) < len(case.bus):
        numbers, counts = np.unique(case.bus[:, 0], return_counts=True)
        raise ValueError(f"bus {numbers[counts.argmax()]:.0f} is listed twice")
    connected = case.bus[:, 1] != _ISOLATED

    def places(name: str, numbers: np.ndarray) -> np.ndarray:
        for row in np.flatnonzero(~np.isin(numbers, case.bus[:, 0]))[:1]:
            raise ValueError(
                f"row {row + 1} of {name} is at bus {numbers[row]:g}, which is unknown"
            )
        return np.array([place[number] for number in numbers])

    at, tails, heads = (
        places("gen", case.gen[:, 0]),
        places("branch", case.branch[:, 0]),
        places("branch", case.branch[:, 1]),
    )
    running = np.flatnonzero((case.gen[:, 7] > 0) & connected[at])
    closed = (case.branch[:, 10] > 0) & connected[tails] & connected[heads]
    if not len(running):
        raise ValueError("no generator is in service")
    for row in np.flatnonzero(closed & (case.branch[:, 3] == 0))[:1]:
        raise ValueError(f"row {row + 1} of branch has no reactance, which DC power flow needs")
    for row in np.flatnonzero(closed & np.isinf(case.branch[:, (2, 3, 8, 9)]).any(axis=1))[:1]:
        raise ValueError(f"row {row + 1} of branch has an infinite impedance, tap or shift")
    unit, line = sp.eye_array(len(place), format="csr")[:, connected], case.branch[closed]
    ends = unit[tails[closed]] - unit[heads[closed]]
    resistance, reactance, taps = line[:, 2], line[:, 3], np.where(line[:, 8], line[:, 8], 1)
    is_series = network == "series"
    susceptance = reactance / (resistance**2 + reactance**2) if is_series else 1 / reactance / taps
    flows, fixed = sp.diags_array(susceptance) @ ends, -susceptance * np.radians(line[:, 9])
    by_rating = np.where(line[:, 5] > 0, line[:, 5] / case.base, np.inf) - [fixed, -fixed]
    by_angle = _angle_limits(line, susceptance)
    islands, is_reference = _islands(ends), case.bus[connected, 1] == _REFERENCE
    notes = [*_oddities(case, closed, islands[is_reference])]
    if is_series:
        notes += _beyond_series(ends, taps != 1, by_rating, by_angle)
    preferred = np.argsort(~is_reference, kind="stable")
    references = preferred[np.unique(islands[preferred], return_index=True)[1]]
    return Grid(
        connected=connected,
        sites=unit[at[running]].T.tocsr(),
        flows=flows.tocsr(),
        balance=(ends.T @ flows).tocsc(),
        shifted=ends.T @ fixed,
        limits=by_rating if is_series else np.minimum(by_rating, by_angle),
        islands=islands,
        others=np.setdiff1d(np.arange(len(islands)), references),
        low=case.gen[running, 9] / case.base,
        high=case.gen[running, 8] / case.base,
        costs=_costs(case, running),
        notes=tuple(notes),
    )


def _islands(ends: sp.csr_array) -> Int[np.ndarray, " buses"]:
    return scipy.sparse.csgraph.connected_components(abs(ends.T) @ abs(ends))[1]


def _angle_limits(
    line: Float[np.ndarray, "lines 13"], susceptance: Float[np.ndarray, " lines"]
) -> Float[np.ndarray, "2 lines"]:
    """As `Grid.limits`. Two zeros are no limit, and nor is a full turn."""
    degrees = np.array([line[:, 12], -line[:, 11]])
    radians = np.where((degrees < 360) & degrees.any(axis=0), np.radians(degrees), np.inf)
    return abs(susceptance) * np.where(susceptance > 0, radians, radians[::-1])


def _oddities(
    case: Case, closed: Bool[np.ndarray, " branches"], referenced: Int[np.ndarray, " references"]
) -> Iterator[str]:
    for row in np.flatnonzero(closed & (case.branch[:, 5] < 0))[:1]:
        yield f"a negative rateA, as in row {row + 1} of branch, is read as no limit"
    if len(set(referenced)) < len(referenced):
        yield "an island has several reference buses, and only the first one's angle is fixed"


def _beyond_series(
    ends: sp.csr_array,
    tapped: Bool[np.ndarray, " lines"],
    by_rating: Float[np.ndarray, "2 lines"],
    by_angle: Float[np.ndarray, "2 lines"],
) -> Iterator[str]:
    """Only what could change a dispatch. A tap moves no flow unless its line is in a loop."""
    parts = []
    is_limited = np.isfinite([by_rating, by_angle]).any()
    if is_limited and tapped.sum() > _islands(ends[~tapped]).max() - _islands(ends).max():
        parts.append(f"taps ({tapped.sum()})")
    if tighter := (by_angle < by_rating).any(axis=0).sum():
        parts.append(f"angle limits that are tighter than a line's rating ({tighter})")
    if parts:
        yield f"passed over the {' and the '.join(parts)}: network='matpower' models them"


def _costs(case: Case, running: Int[np.ndarray, " generators"]) -> Costs:
    terms, pieces = np.zeros((len(running), 3)), []
    for index, row in enumerate(running):
        model, _, _, count, *rest = case.gencost[row]
        where = f"row {row + 1} of gencost"
        if model not in (_PIECEWISE, _POLYNOMIAL):
            raise ValueError(f"{where} has the model {model:g}, and not 1 or 2")
        size = 2 * count if model == _PIECEWISE else count
        if count % 1 or not 0 <= size <= len(rest) or not np.isfinite(rest[: int(size)]).all():
            raise ValueError(f"{where} does not have the {size:g} numbers that it announces")
        numbers = np.array(rest[: int(size)])
        if model == _POLYNOMIAL:
            terms[index] = np.r_[0, 0, 0, numbers][-3:]
            if numbers[:-3].any() or terms[index, 0] < 0:
                raise ValueError(f"{where} is not a convex polynomial of degree 2 or less")
            continue
        power, cost = numbers[::2] / case.base, numbers[1::2]
        if count < 2 or (np.diff(power) <= 0).any():
            raise ValueError(f"{where} needs two or more points, in order of rising power")
        slopes = np.diff(cost) / np.diff(power)
        # The points of a straight stretch are often rounded.
        if (np.diff(slopes) < -1e-4 * np.abs(slopes).max()).any():
            raise ValueError(f"{where} is not convex: its slope falls")
        pieces += [(index, *piece) for piece in np.c_[slopes, cost[1:] - slopes * power[1:]]]
    curvature, price = 2 * case.base**2 * terms[:, 0], case.base * terms[:, 1]
    return Costs(curvature, price, terms[:, 2].sum(), np.reshape(pieces, (-1, 3)))
