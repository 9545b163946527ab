"""Notes and progress on standard error: a bar on a terminal, and plain lines in a pipe or a log."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn

_LINE_SECONDS = 5.0
_RATE_SECONDS = 20.0


class _Notes(logging.Handler):
    def __init__(self, console: Console) -> None:
        super().__init__()
        self._console = console

    def emit(self, record: logging.LogRecord) -> None:
        self._console.print(("note: " if record.levelno >= logging.WARNING else "") + record.getMessage())


@contextmanager
def notes_on_terminal() -> Iterator[Console]:
    console = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)
    logger, handler = logging.getLogger("lexbatch"), _Notes(console)
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield console
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


class _Pace:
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
def progress_display(console: Console) -> Iterator[Callable[[int, int], None]]:
    pace, last_line = _Pace(), time.monotonic()
    bar = Progress(BarColumn(24), TextColumn("{task.description}"), console=console, auto_refresh=False)
    tasks: list[TaskID] = []

    def draw_bar(stored: int, wanted: int) -> None:
        if not tasks:
            bar.start()
            tasks.append(bar.add_task(""))
        bar.update(tasks[0], completed=stored, total=wanted, description=pace.describe(stored, wanted), refresh=True)

    def print_line(stored: int, wanted: int) -> None:
        nonlocal last_line
        text = pace.describe(stored, wanted)
        if stored == wanted or (stored and time.monotonic() - last_line >= _LINE_SECONDS):
            console.print(text)
            last_line = time.monotonic()

    try:
        yield draw_bar if console.is_interactive else print_line
    finally:
        if tasks:
            bar.stop()
