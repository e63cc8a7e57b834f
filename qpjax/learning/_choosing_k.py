"""`k="auto"`: the smallest subspace that meets a target, and whether it is worth having."""

import functools
from collections.abc import Callable

import numpy as np

from qpjax.learning._learner import assess, learn, reporting
from qpjax.learning.data import Instances, percent
from qpjax.learning.exact import timed
from qpjax.learning.methods import Method, Task
from qpjax.learning.model import Model
from qpjax.learning.training import Checkpoints
from qpjax.solvers import solve

_LARGEST_K = 128
_VALIDATION_SHARE = 0.2
# A subspace that sends more than this share to the full solver has not met any target.
_MAX_FALLBACKS = 0.05
_TIMED_INSTANCES = 16


def smallest_sufficient(
    method: Method, task: Task, target_gap: float, checkpoints: Checkpoints | None
) -> Model:
    instances, settings = task.instances, task.settings
    if len(instances.places) < 2:
        raise ValueError("k='auto' needs two or more training instances")
    order = np.random.default_rng([settings.seed, 2]).permutation(instances.places)
    held = int(np.ceil(_VALIDATION_SHARE * len(order)))
    validation = instances.subset(order[:held])
    trial = Task(instances.subset(order[held:]), settings, task.uses_solutions)
    # Another machine's search might end at another k.
    choice = (checkpoints and checkpoints.choice) or _choose(method, trial, validation, target_gap)
    if checkpoints:
        checkpoints.choice = choice
    k, note = choice
    model = learn(method, task, k, checkpoints)
    return reporting(model, notes=(note, _speed_note(model, validation)))


def _choose(
    method: Method, trial: Task, validation: Instances, target_gap: float
) -> tuple[int, str]:
    """Doubles k until the mean validation gap meets the target, and then bisects."""
    scores: dict[int, tuple[bool, float]] = {}

    def meets(k: int) -> bool:
        gaps, fell_back = assess(learn(method, trial, k), validation, trial.settings.gamma)
        too_many = bool(fell_back.mean() > _MAX_FALLBACKS)
        scores[k] = too_many, float(gaps.mean())
        return not too_many and gaps.mean() <= target_gap

    largest = min(*validation.sizes, _LARGEST_K)
    k = _search(meets, largest)
    target = percent(target_gap, rough=True)
    if k is None:
        k = min(scores, key=scores.__getitem__)
        note = f"No k up to {largest} meets the target gap of {target}. The best is"
    else:
        note = f"The smallest k found to meet the target gap of {target} is"
    too_many, gap = scores[k]
    note += f" k = {k}, at {percent(gap, rough=True)} on validation"
    note += ", with many fallbacks." if too_many else "."
    return k, note


def _search(meets: Callable[[int], bool], largest: int) -> int | None:
    failed, k = 0, 1
    while not meets(k):
        if k == largest:
            return None
        failed, k = k, min(2 * k, largest)
    while k - failed > 1:
        middle = (failed + k) // 2
        failed, k = (failed, middle) if meets(middle) else (middle, k)
    return k


def _speed_note(model: Model, validation: Instances) -> str:
    problems = validation.groups[0].problems[:_TIMED_INSTANCES]

    full, own = (timed(functools.partial(run, problems)).seconds for run in (solve, model.solve))
    gain = full / own
    if gain <= 1:
        return "Projection is no faster than the full solver here: use qpjax.solve."
    return f"Projection is {gain:.1f} times as fast as qpjax.solve here."
