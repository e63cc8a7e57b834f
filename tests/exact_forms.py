"""Which form a fit keeps depends on timings, so tests take every form that it tried."""

import dataclasses
from unittest import mock

import qpjax
from qpjax.learning.exact import ExactEngine, _fit


def every_form(train, **options):
    """A model for each trial of one fit, in their order."""
    tried, trials = [], _fit.trials

    def recorded(*arguments, **keywords):
        tried.extend(trials(*arguments, **keywords))
        return tried

    with mock.patch.object(_fit, "trials", recorded):
        model = qpjax.fit(train, progress=False, **options)
    kept = model._engine
    engines = (ExactEngine(kept.planner, t.blueprints, kept.solvers, past=kept.past) for t in tried)
    return [dataclasses.replace(model, k=engine.k, _engine=engine) for engine in engines]
