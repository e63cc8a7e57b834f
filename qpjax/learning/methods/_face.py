"""Exact answers: each instance is solved on its own face. `learning.exact` does the work."""

import dataclasses

from qpjax.learning.exact import ExactFit, fit_exact
from qpjax.learning.methods._protocol import Method, Task
from qpjax.learning.settings import Settings

# The options of a subspace, where None is not what leaves them unset.
_UNSET = {"within_span": True, "loss": "objective", "solver": "auto"}
_OPTIONAL = "origin gamma steps batch_size learning_rate optimizer hidden holdout"


@dataclasses.dataclass(frozen=True)
class Face(Method):
    or_full_solver: bool = False  # Whether a sparse stage may win, if it is faster.
    dimension = "own"

    def needs_solutions(self, settings: Settings) -> bool:
        return False  # It finds them with the solver that suits the family.

    def learn(self, task: Task, k: int) -> ExactFit:
        for name in (*_UNSET, *_OPTIONAL.split()):
            value = getattr(task.settings, name)
            if value != _UNSET[name] if name in _UNSET else value is not None:
                raise ValueError(f"{name} is an option of a subspace: give a k, or leave it out")
        names = task.instances.names_of(task.group)
        return fit_exact(task.group, names, task.settings, faces_only=not self.or_full_solver)
