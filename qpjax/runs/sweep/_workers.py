"""Running a sweep's runs in worker processes, so that not even a crash stops the others."""

import collections
import multiprocessing
import multiprocessing.connection
import os
import signal
import sys
import traceback
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection
from typing import Any

import jax

from qpjax._processes import end_with_parent
from qpjax.learning import percent
from qpjax.runs.config import build, to_table
from qpjax.runs.run import SharedWork, run_experiment
from qpjax.runs.sweep._folder import SweepFolder
from qpjax.runs.sweep._grid import PlannedRun


class _Worker:
    """A process that is sent one run at a time, and answers with None or why it failed."""

    def __init__(self, sweep: SweepFolder, prepare: Callable[[], None]) -> None:
        context = multiprocessing.get_context("spawn")  # JAX's threads do not survive a fork.
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(os.getpid(), theirs, sweep, prepare))
        self.process.start()
        theirs.close()

    def answer(self) -> str | None:
        try:
            return self.pipe.recv()
        except (EOFError, ConnectionError):
            self.process.join()
            return f"its worker died with exit code {self.process.exitcode}, perhaps out of memory"

    def stop(self) -> None:
        self.pipe.close()  # An idle worker takes this as the end of its work.
        self.process.join()


def execute(
    sweep: SweepFolder, runs: Sequence[PlannedRun], workers: int, prepare: Callable[[], None]
) -> None:
    """Leaves each run finished, or with a note of its failure."""
    waiting, done = collections.deque(runs), 0
    busy: dict[Any, tuple[_Worker, PlannedRun]] = {}

    def assign(worker: _Worker) -> None:
        busy[worker.pipe] = worker, waiting.popleft()
        worker.pipe.send(to_table(busy[worker.pipe][1]))

    try:
        while waiting or busy:
            while waiting and len(busy) < workers:
                assign(_Worker(sweep, prepare))
            for pipe in multiprocessing.connection.wait(busy):
                worker, run = busy[pipe]
                done += 1
                outcome = _record(sweep, run, worker.answer())
                print(f"[{done}/{len(runs)}] {run.name}: {outcome}", file=sys.stderr)
                if waiting and worker.process.is_alive():
                    assign(worker)
                else:
                    busy.pop(pipe)[0].stop()
    finally:
        for worker, _ in busy.values():
            worker.process.kill()
            worker.stop()


def _record(sweep: SweepFolder, run: PlannedRun, failure: str | None) -> str:
    if metrics := sweep.folder(run).metrics():
        return f"gap {percent(metrics.model.gap)}"
    sweep.note_failure(run, str(failure))
    return "failed"


def _serve(parent: int, pipe: Connection, sweep: SweepFolder, prepare: Callable[[], None]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent hears Ctrl-C too, and ends us.
    end_with_parent(parent)
    prepare()
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        jax.config.update("jax_compilation_cache_dir", str(sweep.cache / "compiled"))
    shared, case = SharedWork(sweep.cache), None
    while True:
        try:
            run = build(PlannedRun, pipe.recv())
        except EOFError:
            return
        if run.case != case:  # Compiled code would otherwise pile up over a long sweep.
            jax.clear_caches()
            case = run.case
        try:
            run_experiment(run.config, sweep.folder(run), sweep=shared)
            pipe.send(None)
        except Exception as error:
            pipe.send(f"{str(error) or type(error).__name__}\n\n{traceback.format_exc()}")
