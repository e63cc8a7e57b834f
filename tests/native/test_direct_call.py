"""Outside a trace, and without the core."""

import signal
import threading
import time
import warnings

import forms
import jax
import numpy as np
import pytest
from reference import piqp_optima

import qpjax
from qpjax.native import _library


@pytest.fixture
def compilations():
    """What JAX has traced, lowered or compiled."""
    events = []

    def listen(event, seconds, **_):
        events.extend([event] * ("compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("family", forms.FAMILIES)
def test_nothing_compiles(family, compilations):
    qp = family(11)
    failing, one = qp.replace(c=np.full(qp.c.shape, np.nan)), qp[0]
    compilations.clear()
    start = qpjax.solve(qp)
    qpjax.solve(one)
    qpjax.solve(failing)
    qpjax.solve(qp, warm_start=start, gamma=0.1, tol=1e-6)
    assert not compilations
    jax.jit(lambda x: x + 1)(start.x)
    assert compilations


@pytest.mark.parametrize("committed", [True, False])
def test_the_answer_is_placed_as_the_problem_is(committed):
    qp = jax.device_put(forms.dense(), jax.devices()[0] if committed else None)
    for leaf in jax.tree.leaves(qpjax.solve(qp)):
        assert isinstance(leaf, jax.Array)
        assert leaf.committed == committed


def test_ctrl_c_stops_a_long_batch(monkeypatch):
    monkeypatch.setenv("QPJAX_THREADS", "2")
    rng, n = np.random.default_rng(0), 150
    A = rng.normal(size=(2 * n, n))
    qp = qpjax.QP(None, rng.normal(size=(20_000, n)), A, np.ones(2 * n), lb=-1, ub=1)
    qpjax.solve(qp[:1])  # It plans.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer, began = threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]), time.monotonic()
    try:
        timer.start()
        with pytest.raises(KeyboardInterrupt):
            qpjax.solve(qp)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)
    assert time.monotonic() - began < 5  # The whole batch takes a minute.


def test_a_core_from_other_sources_is_refused(monkeypatch, tmp_path):
    (tmp_path / "core.h").write_text("/* Changed by a pull. */")
    (tmp_path / "built.so").symlink_to(_library._PATH)
    monkeypatch.setattr(_library, "_PATH", tmp_path / "built.so")
    with pytest.warns(match="built from other sources"):
        assert _library.library.__wrapped__() is None


def test_without_the_core_jax_does_the_work_after_one_warning(monkeypatch, tmp_path):
    qp = forms.dense()
    monkeypatch.setenv("QPJAX_CORE", str(tmp_path / "absent.so"))
    _library.library.cache_clear()
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            solutions = [qpjax.solve(qp) for _ in range(2)]
    finally:
        _library.library.cache_clear()
    (warning,) = caught
    assert "C core is absent" in str(warning.message)
    np.testing.assert_allclose(solutions[1].value, piqp_optima(qp), rtol=1e-8)
