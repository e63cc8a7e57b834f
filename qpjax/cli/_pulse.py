"""A sign of life on standard error while a command has nothing to say, as when XLA compiles."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any, TextIO

# A terminal's sign is erased afterwards. A log keeps its lines, so it gets fewer.
_TERMINAL_SECONDS, _LOG_SECONDS = 1.0, 5.0


class _Silence:
    def __init__(self, stream: TextIO) -> None:
        self._stream, self._lock = stream, threading.RLock()
        self._began = self._since = time.monotonic()
        self._shown, self._is_in_line = "", False

    def fill(self, seconds: float, done: threading.Event) -> None:
        while not done.wait(seconds / 4):
            with self._lock:
                # An unfinished line is a progress bar's, which is a sign already.
                if time.monotonic() - self._since >= seconds and not self._is_in_line:
                    self._show()

    def write(self, stream: TextIO, text: str) -> int:
        with self._lock:
            if text:
                self.erase()
                self._since, self._is_in_line = time.monotonic(), not text.endswith("\n")
            return stream.write(text)

    def erase(self) -> None:
        if self._shown:
            print(f"\r{' ' * len(self._shown)}\r", end="", file=self._stream, flush=True)
            self._shown = ""

    def _show(self) -> None:
        self._since = time.monotonic()
        sign = f"Still working after {self._since - self._began:.0f} s"
        if self._stream.isatty():
            self._shown = sign
            print(f"\r{sign}", end="", file=self._stream, flush=True)
        else:
            print(sign, file=self._stream, flush=True)


class _Watched:
    def __init__(self, stream: TextIO, silence: _Silence) -> None:
        self._stream, self._silence = stream, silence

    def write(self, text: str) -> int:
        return self._silence.write(self._stream, text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextlib.contextmanager
def pulse(seconds: float | None = None) -> Iterator[None]:
    """Shows the time so far whenever neither output has been written to for this long."""
    seconds = seconds or (_TERMINAL_SECONDS if sys.stderr.isatty() else _LOG_SECONDS)
    silence, done = _Silence(sys.stderr), threading.Event()
    out: Any = _Watched(sys.stdout, silence)
    err: Any = _Watched(sys.stderr, silence)
    thread = threading.Thread(target=silence.fill, args=(seconds, done), daemon=True)
    thread.start()
    try:
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            yield
    finally:
        done.set()
        thread.join()
        silence.erase()
