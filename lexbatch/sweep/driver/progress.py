"""Progress on standard error: a bar on a terminal or in a notebook, and plain lines in a pipe or a log."""

import math
import shutil
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from lexbatch.notes import NOTES

_BAR_WIDTH = 10
_BAR_SECONDS, _LINE_SECONDS = 0.1, 5.0
_RATE_SECONDS = 20.0


def is_watched() -> bool:
    """Whether standard error is a terminal, or a cell of a Jupyter notebook."""
    return sys.stderr is not None and (sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"))


def _describe(marks: deque[tuple[float, float]], stored: int, done: float, wanted: int) -> str:
    """`marks` keeps the recent times and counts, so the rate leaves out start-up and a continued run's old rows."""
    now = time.monotonic()
    if not marks or done != marks[-1][1]:
        marks.append((now, done))
    while len(marks) > 2 and now - marks[1][0] > _RATE_SECONDS:
        marks.popleft()
    (began, first), (ended, last) = marks[0], marks[-1]
    text = f"{math.floor(1000 * done / wanted) / 10}%, {stored:,}/{wanted:,} instances stored"
    if ended == began:
        return text
    rate = (last - first) / (ended - began)
    left = timedelta(seconds=round(min((wanted - done) / rate, 1e13)))
    return f"{text}, {left} left, {rate:{',.0f' if rate >= 10 else '.2g'}}/s"


@contextmanager
def progress_display(even_unwatched: bool = True) -> Iterator[Callable[[int, int, float], None]]:
    marks: deque[tuple[float, float]] = deque()
    watched = is_watched()
    last_time, last_stored = time.monotonic() - (_BAR_SECONDS if watched else 0), 0
    done = 0.0

    def show(stored: int, wanted: int, under_way: float) -> None:
        nonlocal last_time, last_stored, done
        if not watched and not even_unwatched:
            return
        done = min(max(done, stored + under_way), wanted)  # A shard on its way to the disk is in neither count.
        text, waited = _describe(marks, stored, done, wanted), time.monotonic() - last_time
        is_due = waited >= _BAR_SECONDS if watched else done and waited >= _LINE_SECONDS
        if not (stored != last_stored if stored == wanted else is_due):
            return
        last_time, last_stored = time.monotonic(), stored
        if not watched:
            NOTES.say(text)
            return
        bar = ("#" * int(_BAR_WIDTH * done / wanted)).ljust(_BAR_WIDTH, "-")
        NOTES.redraw_last_line(f"[{bar}] {text}"[: shutil.get_terminal_size().columns - 1])
        if stored == wanted:
            NOTES.keep_last_line()

    try:
        yield show
    finally:
        NOTES.keep_last_line()
