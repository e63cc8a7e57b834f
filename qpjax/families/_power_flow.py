"""DC optimal power flow on a MATPOWER case."""

import os
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg
from jaxtyping import Float

from qpjax.families._grid import Grid, grid_of
from qpjax.families._inputs import require_rows, table
from qpjax.families._matpower import read_case
from qpjax.families._sampling import require_positive
from qpjax.io import blaming, warn
from qpjax.problem import QP

_LEAST_LEVEL = 0.7
_NOISE = 0.05


def power_flow(
    count: int,
    *,
    case: str | os.PathLike[str] | Mapping[str, Any],
    load: Any = None,
    demand: Any = None,
    form: Literal["dispatch", "angles"] = "dispatch",
    network: Literal["series", "matpower"] = "series",
    seed: int = 0,
) -> QP:
    """Meet the demand at least cost, within the limits of the generators and the lines.

    x begins with the outputs of the generators in service, in units of the case's `baseMVA`, and
    ends with a variable for each cost that is piecewise linear. Costs may be convex
    quadratics, or convex and piecewise linear.

    Whatever is out of service is left out, each island has its own balance, and a `rateA` of 0 is
    no limit. Phase shifts, shunts and dispatchable loads are modelled. A warning names whatever
    else could change a DC dispatch, such as DC lines, reserves, interface limits, and the case's
    own constraints and costs.

    Each bus's demand is the case's own, times a level from 70% to 100%, with 5% of noise. So an
    instance may be infeasible.

    >>> case = {
    ...     "baseMVA": 100,
    ...     "bus": [[1, 3, 0, 0, 0], [2, 1, 80, 0, 0]],
    ...     "gen": [[1, 0, 0, 0, 0, 1, 100, 1, 200, 0]],
    ...     "branch": [[1, 2, 0, 0.1, 0, 90, 0, 0, 0, 0, 1]],
    ...     "gencost": [[2, 0, 0, 2, 30, 0]],
    ... }
    >>> qpjax.families.power_flow(5, case=case)
    QP(c=(1,), A=(2, 1), b=(5, 2), A_eq=(1, 1), b_eq=(5, 1), lb=(1,), ub=(1,), offset=())

    Args:
        case: A `.m` file, plain or gzipped, a `.mat` file, or a dictionary of its tables, as
            PYPOWER has it. No code is run, so a file that computes or changes its tables is
            refused: write it again with `savecase`.
        load: An array or a file, with a row for each hour and a column for each region. The buses
            are shared out among the regions in order, and each instance takes its levels from a
            random hour. By default, one uniform level holds for all.
        demand: The demands themselves, in MW, with a row for each instance and a column for each
            of the case's buses. Then nothing is random.
        form: "dispatch" has dense rows over the generators. In "angles", the buses' angles follow
            the generators as variables, and the balances are sparse equalities.
        network: In "series", a line's susceptance is `x / (r² + x²)`, and taps and limits on angles
            are passed over, with a warning. "matpower" is the network of MATPOWER's `rundcopf`:
            the susceptance is `1 / (x · tap)`, and the limits on angles hold.
    """
    require_positive(count=count)
    if form not in ("dispatch", "angles"):
        raise ValueError(f"form must be 'dispatch' or 'angles', not {form!r}")
    if network not in ("series", "matpower"):
        raise ValueError(f"network must be 'series' or 'matpower', not {network!r}")
    if load is not None and demand is not None:
        raise ValueError("give load or demand, and not both")
    source = "case" if isinstance(case, Mapping) else case
    with blaming(source):
        tables = read_case(case)
        grid = grid_of(tables, network)
    for note in grid.notes:
        warn(source, note)
    bus = tables.bus
    if demand is None:
        demand = bus[:, 2] * _levels(count, len(bus), load, np.random.default_rng(seed))
    else:
        demand = table("demand", demand)
        require_rows("demand", demand, count, "the instances")
        if demand.shape[1] != len(bus):
            raise ValueError(f"demand has {demand.shape[1]} columns, for {len(bus)} buses")
    demand = (demand[:count] + bus[:, 4])[:, grid.connected] / tables.base
    return _with_costs(grid, (_dispatch if form == "dispatch" else _angles)(grid, demand))


def _levels(
    count: int, buses: int, load: Any, rng: np.random.Generator
) -> Float[np.ndarray, "count buses"]:
    if load is None:
        shares = rng.uniform(size=(count, 1))
    else:
        load = table("load", load)
        spans = np.ptp(load, axis=0)
        shares = np.divide(load - load.min(axis=0), spans, np.ones_like(load), where=spans > 0)
        shares = shares[rng.integers(len(load), size=count)]
    regions = shares.shape[1] * np.arange(buses) // buses
    levels = _LEAST_LEVEL + (1 - _LEAST_LEVEL) * shares[:, regions]
    return levels * rng.lognormal(0, _NOISE, levels.shape)


def _dispatch(grid: Grid, demand: Float[np.ndarray, "count buses"]) -> dict[str, Any]:
    others, (flows, limits) = grid.others, _limited(grid)
    factors = scipy.sparse.linalg.splu(grid.balance[others][:, others].tocsc())
    of_outputs, of_demand = (
        flows @ factors.solve(injection[others])
        for injection in (grid.sites.toarray(), (demand + grid.shifted).T)
    )
    members = np.equal.outer(np.unique(grid.islands), grid.islands).astype(float)
    return {
        "A": sp.csr_array(of_outputs),
        "b": limits + of_demand.T,
        "A_eq": sp.csr_array(members @ grid.sites),
        "b_eq": demand @ members.T,
    }


def _angles(grid: Grid, demand: Float[np.ndarray, "count buses"]) -> dict[str, Any]:
    flows, limits = _limited(grid)
    return {
        "A": sp.hstack([sp.csr_array((len(limits), len(grid.low))), flows]),
        "b": limits,
        "A_eq": sp.hstack([grid.sites, -grid.balance[:, grid.others]]),
        "b_eq": demand + grid.shifted,
    }


def _limited(grid: Grid) -> tuple[sp.csr_array, Float[np.ndarray, " rows"]]:
    """The lines' limits as rows over the free angles: first forwards, and then backwards."""
    finite = np.isfinite(grid.limits)
    flows = sp.vstack([grid.flows, -grid.flows], format="csr")
    return flows[finite.ravel()][:, grid.others], grid.limits[finite]


def _with_costs(grid: Grid, network: dict[str, Any]) -> QP:
    """A piecewise cost is a variable that lies above each of its pieces."""
    curvature, price, constant, pieces = grid.costs
    owners, slopes, at_zero = pieces[:, 0].astype(int), pieces[:, 1], pieces[:, 2]
    priced, which = np.unique(owners, return_inverse=True)
    width = network["A_eq"].shape[1]
    n, angles = width + len(priced), width - len(price)
    unit, free = sp.eye_array(n, format="csr"), np.full(n - len(price), np.inf)
    above = sp.csr_array(unit[owners].multiply(slopes[:, None])) - unit[width + which]
    A, b = sp.vstack([network["A"] @ unit[:width], above], format="csr"), network["b"]
    b = np.concatenate([b, np.broadcast_to(-at_zero, (*b.shape[:-1], len(at_zero)))], axis=-1)
    A = A if angles else A.toarray()  # A dispatch's rows are full.
    Q = sp.diags_array(np.pad(curvature, (0, n - len(price)))).tocsr()
    return QP(
        Q if curvature.any() else None,
        np.r_[price, np.zeros(angles), np.ones(len(priced))],
        *((A, b) if A.shape[0] else ()),
        A_eq=(network["A_eq"] @ unit[:width]).tocsr(),
        b_eq=network["b_eq"],
        lb=np.r_[grid.low, -free],
        ub=np.r_[grid.high, free],
        offset=constant,
    )
