"""Ctrl-C, SIGTERM and a hang-up stop a run by KeyboardInterrupt, but never in the middle of a write or a shutdown.

What the caller has set for a signal is respected. An ignored signal stays ignored. A handler of the caller's is called
at once, and the run goes on if it returns. If it raises, the run stops cleanly and the caller gets that exception.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from lexbatch.store.folder import Folder

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Interrupts:
    def __init__(self) -> None:
        self.requested = False
        self._shields = 0
        self._previous: dict[int, Any] = {}
        self._callers_exception: BaseException | None = None

    def __enter__(self) -> "Interrupts":
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                # None stands for a handler that was set outside Python, which could be neither called nor put back.
                if (handler := signal.getsignal(number)) not in (signal.SIG_IGN, None):
                    self._previous[number] = handler
                    signal.signal(number, self._handle)
        return self

    def __exit__(self, *exception: object) -> None:
        Folder.stop_requested = False
        for number, handler in self._previous.items():
            if signal.getsignal(number) == self._handle:  # The caller's handler may have set another meanwhile.
                signal.signal(number, handler)
        if self._callers_exception is not None:
            raise self._callers_exception from None

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if callable(handler := self._previous[number]):
            try:
                handler(number, frame)
                return
            except BaseException as error:
                if type(error) is not KeyboardInterrupt:  # The run raises its own, which says how to continue.
                    self._callers_exception = error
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
