"""Progress on standard error: a bar on a terminal or in a notebook, and plain lines in a pipe or a log."""

import shutil
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from lexbatch.notes import NOTES

_BAR_WIDTH = 20
_BAR_SECONDS, _LINE_SECONDS = 0.1, 5.0
_RATE_SECONDS = 20.0


def is_watched() -> bool:
    """Whether standard error is a terminal, or a cell of a Jupyter notebook."""
    return sys.stderr is not None and (sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"))


class _Rate:
    """The recent rate, which leaves out start-up and the rows that a continued run already had."""

    def __init__(self) -> None:
        self._marks: deque[tuple[float, int]] = deque()

    def describe(self, stored: int, wanted: int) -> str:
        now = time.monotonic()
        if not self._marks or stored != self._marks[-1][1]:
            self._marks.append((now, stored))
        while len(self._marks) > 2 and now - self._marks[1][0] > _RATE_SECONDS:
            self._marks.popleft()
        (began, first), (ended, last) = self._marks[0], self._marks[-1]
        text = f"{stored:,}/{wanted:,} instances"
        if ended == began:
            return text
        rate = (last - first) / (ended - began)
        left = timedelta(seconds=round(min((wanted - stored) / rate, 1e13)))
        return f"{text}, {rate:,.{0 if rate >= 10 else 2}f}/s, {left} left"


@contextmanager
def progress_display(even_unwatched: bool = True) -> Iterator[Callable[[int, int], None]]:
    rate_meter, watched = _Rate(), is_watched()
    last_time, last_stored = time.monotonic() - (_BAR_SECONDS if watched else 0), 0

    def show(stored: int, wanted: int) -> None:
        nonlocal last_time, last_stored
        if not watched and not even_unwatched:
            return
        text, waited = rate_meter.describe(stored, wanted), time.monotonic() - last_time
        is_due = waited >= _BAR_SECONDS if watched else stored and waited >= _LINE_SECONDS
        if not (stored != last_stored if stored == wanted else is_due):
            return
        last_time, last_stored = time.monotonic(), stored
        if not watched:
            NOTES.say(text)
            return
        bar = ("#" * (_BAR_WIDTH * stored // wanted)).ljust(_BAR_WIDTH, "-")
        NOTES.redraw_last_line(f"[{bar}] {text}"[: shutil.get_terminal_size().columns - 1])
        if stored == wanted:
            NOTES.keep_last_line()

    try:
        yield show
    finally:
        NOTES.keep_last_line()
