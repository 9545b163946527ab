"""Notes to the user on standard error, under which a line of progress may stand."""

import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class _Notes(logging.Handler):
    """The last line is redrawn by a carriage return alone, which terminals and notebooks both understand."""

    def __init__(self) -> None:
        super().__init__()
        self._writing = threading.Lock()
        self._last_line = ""

    def emit(self, record: logging.LogRecord) -> None:
        self.say(("note: " if record.levelno >= logging.WARNING else "") + record.getMessage())

    def say(self, text: str) -> None:
        with self._writing:
            self._write(f"\r{text.ljust(len(self._last_line))}\n{self._last_line}" if self._last_line else f"{text}\n")

    def redraw_last_line(self, text: str) -> None:
        with self._writing:
            self._write(f"\r{text.ljust(len(self._last_line))}")
            self._last_line = text

    def keep_last_line(self) -> None:
        with self._writing:
            if self._last_line:
                self._write("\n")
            self._last_line = ""

    def _write(self, text: str) -> None:
        print(text, end="", file=sys.stderr, flush=True)


NOTES = _Notes()


@contextmanager
def notes_shown() -> Iterator[None]:
    logger = logging.getLogger("lexbatch")
    level = logger.level
    logger.addHandler(NOTES)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(NOTES)
        logger.setLevel(level)
