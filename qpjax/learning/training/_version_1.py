"""Reading checkpoints of version 1, which hold parameters but not the directions they act through.

Those are computed again, and rounding decides their signs. So the parameters are used only if the
label's probes, or else their own recorded losses, show that the directions are the same.
"""

import enum
import hashlib
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, PyTree

from qpjax.learning.settings import Settings, qualified_name
from qpjax.learning.training._identity import NOT_COMPARED, Phase, is_numeric, trial_run
from qpjax.learning.training._trainer import Progress
from qpjax.problem import QP, amended, canonical, sparse_fields

_SAME = 1e-4  # The last digits of a probe may differ by device.
_MOST_ROUNDINGS = 4096


class Match(enum.Enum):
    """How much a label shows to be the same."""

    DATA = enum.auto()  # Its digest is of rounding noise too, so the options cannot be told.
    FIT = enum.auto()
    SIGNS = enum.auto()


def matched(folder: Path, label: dict[str, Any], phase: Phase) -> Match:
    """Raises ValueError for another fit's label."""
    arrays = _numbers((phase.parameters, phase.groups))
    is_same = str(label.get("fit")) in _fingerprints(phase.settings, arrays)
    samples = *arrays, np.array([phase.first_loss]), trial_run(phase)
    ours = np.array(list(map(_probe, samples)))
    theirs = np.array(label.get("probes", ours))  # The first release wrote none.
    if theirs.shape == ours.shape:
        moved = abs(theirs - ours) > _SAME * ours[:, 1:]
        resized, sizes = moved[:, 1], np.maximum(theirs[:, 1], ours[:, 1])
        is_alike = not moved[_free_of_signs(phase)].any()
        if is_alike and is_same:
            return Match.SIGNS if "probes" in label and not moved.any() else Match.FIT
        if is_alike and resized.any() and sizes[resized].max() < 100 * _rounding():
            return Match.DATA
    raise ValueError(f"{folder} holds checkpoints of other data or options: use a new folder")


def has_its_losses(stored: Progress, validation_loss: Callable[[PyTree], float]) -> bool:
    losses = stored.curve[~np.isnan(stored.curve[:, 0]), 2]
    found = [validation_loss(stored.parameters), validation_loss(stored.best_parameters)]
    return np.allclose(found, [losses[-1], losses.min()], rtol=1e-5, atol=_rounding())


def _rounding() -> float:
    """Networks compute in float32, whatever the precision of the data."""
    return 1e-7 + 100 * float(jnp.finfo(jnp.result_type(float)).eps)


def _free_of_signs(phase: Phase) -> Bool[np.ndarray, " probes"]:
    """Those of the optima, of the user's code, and of instances in their own variables."""
    mask = [False] * len(_numbers(phase.parameters))
    is_restricted = phase.settings.method == "shared" and phase.settings.within_span
    for group in phase.groups:
        fields = [not is_restricted] * len(_numbers(group.data[0].problems))
        mask += [*fields, True] + [False] * (len(_numbers(group)) - len(fields) - 1)
    return np.array([*mask, True, True])


def _numbers(tree: PyTree) -> list[np.ndarray]:
    def with_patterns(node: Any) -> Any:
        if not isinstance(node, QP):
            return node
        triples: dict[str, Any] = {k: canonical(k, v) for k, v in sparse_fields(node).items()}
        return amended(node, **triples)

    tree = jax.tree.map(with_patterns, tree, is_leaf=lambda node: isinstance(node, QP))
    leaves = filter(is_numeric, jax.tree.leaves(tree))
    return [np.nan_to_num(np.asarray(leaf, float), posinf=0, neginf=0) for leaf in leaves]


def _probe(array: np.ndarray) -> tuple[float, float]:
    """A sum that feels each entry's sign and place, and the size to judge it by."""
    entries = np.arcsinh(np.nan_to_num(array.ravel()))  # So that a huge one hides no other.
    return entries @ np.sin(np.arange(1, entries.size + 1) ** 1.5), float(np.linalg.norm(entries))


def _fingerprints(settings: Settings, arrays: list[np.ndarray]) -> Iterator[str]:
    """Of the options, and of each array's shape and size, however its fourth digit was rounded."""
    given = {k: v for k, v in vars(settings).items() if k not in NOT_COMPARED}
    given = {k: v for k, v in given.items() if v not in (None, False)}
    options = {name: qualified_name(v) if callable(v) else v for name, v in given.items()}
    shapes, factors = [a.shape for a in arrays], 1 + _rounding() * np.array([0, -1, 1])
    choices = [dict.fromkeys(f"{size:.4g}" for size in abs(a).sum() * factors) for a in arrays]
    for sizes in itertools.islice(itertools.product(*choices), _MOST_ROUNDINGS):
        text = repr((sorted(options.items()), shapes, list(sizes)))
        yield hashlib.sha256(text.encode()).hexdigest()
