"""Training and test instances with their optima: what the runs of a sweep have in common."""

import dataclasses
import functools
import math
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import filelock
import numpy as np
from jaxtyping import Float

from qpjax._atomic import atomic_file
from qpjax.learning import Probe, probes_of
from qpjax.problem import Status
from qpjax.runs.config import Data, FullSolver
from qpjax.runs.data._digest import digest_of
from qpjax.runs.data._full_solvers import Peer, Points, as_points, prepare
from qpjax.runs.data._source import Problems, Source, open_source, size, take
from qpjax.runs.data._stated_origin import stated_origin
from qpjax.solvers import proven

# Redrawing gives up if fewer than one instance in this many has an optimum.
_MOST_DRAWS_PER_INSTANCE = 10
_CACHE_VERSION = 3  # Optima of earlier versions may be wrong, and are found again.


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Dataset:
    train: Problems
    test: Problems
    train_x: Sequence[Float[np.ndarray, " n"]]
    test_x: Sequence[Float[np.ndarray, " n"]]
    origin: Float[np.ndarray, " n"] | None
    train_names: Sequence[str] | None
    variable_names: tuple[str, ...] | None
    redrawn: int
    digest: str
    probes: dict[str, Probe]  # Unlike the digest, they allow for rounding.

    def with_first(self, count: int | None) -> "Dataset":
        """The same test instances, and only the first training instances."""
        if count is None:
            return self
        if count > size(self.train):
            raise ValueError(
                f"training.instances is {count}, but the data has {size(self.train)} to train on"
            )
        return dataclasses.replace(
            self,
            train=take(self.train, np.arange(count)),
            train_x=self.train_x[:count],
            train_names=self.train_names and self.train_names[:count],
        )


def load_dataset(data: Data, solver: FullSolver, *, cache: Path | None = None) -> Dataset:
    """With a `cache` folder, processes solve each set of instances only once among them."""
    source = open_source(data)
    wanted = count = source.train + source.test
    while True:
        instances = source.draw(count)
        digest = digest_of(instances, source.negated_rows)
        file = cache and cache / f"optima-v{_CACHE_VERSION}-{solver}-{digest}.npz"
        points = _cached(file, functools.partial(_solved, instances, solver, source.test))
        _require_optima(points, source, solver, redraw=data.redraw)
        (usable,) = np.nonzero(points.status == Status.SOLVED)
        if len(usable) >= wanted:
            break
        if len(usable) * _MOST_DRAWS_PER_INSTANCE < count:
            raise ValueError(f"only {len(usable)} of {count} instances have an optimum")
        count = int(1.1 * count * wanted / len(usable)) + 1
    train, test = usable[: source.train], usable[source.train : wanted]
    return Dataset(
        train=take(instances, train),
        test=take(instances, test),
        train_x=[points.x[index] for index in train],
        test_x=[points.x[index] for index in test],
        origin=stated_origin(data, instances),
        train_names=source.names and source.names[: source.train],
        variable_names=source.variable_names,
        redrawn=int(test[-1]) + 1 - wanted,
        digest=digest,
        probes=probes_of(instances if isinstance(instances, list) else [instances]),
    )


def _solved(instances: Problems, solver: FullSolver, block: int) -> Points:
    """Our solver takes over wherever a peer errs, fails, or says that there is no optimum."""
    print(f"Solving {size(instances)} instances in full, with {solver}", file=sys.stderr)
    if solver == "qpjax":
        return _solved_by_us(instances, block)
    x, status = Peer(solver, instances, proven)()
    if len(rest := np.flatnonzero(status)):
        found = _solved_by_us(take(instances, rest), len(rest))
        x, status[rest] = list(x), found.status
        for index, point in zip(rest, found.x, strict=True):
            x[index] = point
    return Points(x, status)


def _solved_by_us(instances: Problems, block: int) -> Points:
    """Blocks of the test set's size let the timing of our solver reuse this compilation."""
    if isinstance(instances, list):
        return as_points(prepare("qpjax", instances)())
    count = size(instances)
    blocks = np.resize(np.arange(count), (math.ceil(count / block), block))
    parts = [as_points(prepare("qpjax", instances[indices])()) for indices in blocks]
    x, status = (np.concatenate(field)[:count] for field in zip(*parts, strict=True))
    return Points(list(x), status)


def _cached(file: Path | None, solve: Callable[[], Points]) -> Points:
    if file is None:
        return solve()
    file.parent.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(file.with_suffix(".lock")):
        if not file.exists():
            x, status = solve()
            with atomic_file(file, overwrite=False) as temporary:
                np.savez(temporary, x=np.concatenate(x), n=list(map(len, x)), status=status)
    with np.load(file) as stored:
        return Points(np.split(stored["x"], np.cumsum(stored["n"])[:-1]), stored["status"])


def _require_optima(points: Points, source: Source, solver: FullSolver, *, redraw: bool) -> None:
    has_none = np.isin(points.status, (Status.INFEASIBLE, Status.UNBOUNDED))
    (failed,) = np.nonzero((points.status != Status.SOLVED) & ~(has_none & redraw))
    if failed.size == 0:
        return
    first = failed[0]
    name = source.names[first] if source.names else f"instance {first}"
    others = f" (and {failed.size - 1} more)" if failed.size > 1 else ""
    status = Status(points.status[first])
    if status in (Status.ITERATION_LIMIT, Status.ILL_CONDITIONED):
        raise ValueError(f"{name}{others}: no solver could finish it; try another solver.full")
    advice = "; data.redraw = true replaces it" if has_none[first] and not source.names else ""
    raise ValueError(f"{name}{others}: {status.message}{advice}")
