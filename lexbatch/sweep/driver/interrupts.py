"""Ctrl-C, SIGTERM and a hang-up stop a run by KeyboardInterrupt, but never in the middle of a write or a shutdown."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lexbatch.store.folder import Folder


class Interrupts:
    def __init__(self) -> None:
        self.requested = False
        self._shields = 0
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> "Interrupts":
        if threading.current_thread() is threading.main_thread():
            self._previous = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
            if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:  # not under nohup
                self._previous[signal.SIGHUP] = signal.SIG_DFL
        for number in self._previous:
            signal.signal(number, self._handle)
        return self

    def __exit__(self, *exception: object) -> None:
        Folder.stop_requested = False
        for number, handler in self._previous.items():
            signal.signal(number, handler if handler is not None else signal.SIG_DFL)

    def _handle(self, *signal_and_frame: object) -> None:
        # A second signal must not break into the cleaning up after the first.
        repeated, self.requested = self.requested, True
        Folder.stop_requested = True
        if not self._shields and not repeated:
            raise KeyboardInterrupt

    def check(self) -> None:
        """Stop if asked to, even if the exception was held back or some library swallowed it."""
        if self.requested:
            raise KeyboardInterrupt

    @contextmanager
    def shielded(self) -> Iterator[None]:
        self._shields += 1
        try:
            yield
        finally:
            self._shields -= 1
