"""Draw a report's figures in other processes, on all cores. This module is quick to import.

The drawing process is a new interpreter, so it inherits no threads, locks or settings, and does not run the caller's
script again. It imports matplotlib once, which it can do while the sweep runs. Having no threads, it may then fork
for each core. It is in its own process group, so Ctrl-C reaches only the caller, who ends it. If the caller is killed,
it ends when its input closes.
"""

import gc
import itertools
import os
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING

from lexbatch.children import receive, send, start_child

if TYPE_CHECKING:
    from lexbatch.report.charts.spec import FigureSpec, Picture

_current: ContextVar["subprocess.Popen[bytes] | None"] = ContextVar("drawing process", default=None)


@contextmanager
def drawing_process(is_wanted: bool = True) -> Iterator[None]:
    """Start the drawing process. All reports that are written inside the block share it, and it ends with the block."""
    process = _start() if is_wanted and not _current.get() else None
    if process is None:
        yield
        return
    token = _current.set(process)
    try:
        yield
    finally:
        _current.reset(token)
        _end(process)


def _start() -> "subprocess.Popen[bytes] | None":
    if not sys.executable or getattr(sys, "frozen", False):
        return None
    environment = {"MPLBACKEND": "agg", "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    try:
        return start_child(__name__, environment=environment, stderr=subprocess.DEVNULL)
    except OSError:
        return None


def _end(process: "subprocess.Popen[bytes]") -> None:
    if process.returncode is None:  # Until the process has been waited for, its pid cannot be reused.
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL) if hasattr(os, "killpg") else process.kill()
    with suppress(OSError):
        process.__exit__(None, None, None)


@contextmanager
def rendering(specs: Sequence["FigureSpec"]) -> Iterator[Iterator[tuple["FigureSpec", "Picture"]]]:
    """Start drawing the figures, and yield an iterator over their pictures. The caller can do other work meanwhile."""
    process = _current.get()
    waiting = sorted(specs, key=lambda spec: -len(spec.panels))  # Largest first balances the cores.

    def pictures() -> Iterator[tuple["FigureSpec", "Picture"]]:
        if waiting and process:
            for picture in itertools.islice(receive(process.stdout), len(waiting)):
                yield waiting.pop(0), picture
        # If the drawing process has failed, draw the rest here, where an error can be seen.
        for spec in waiting:
            from lexbatch.report.render.drawing import render

            yield spec, render(spec)

    try:
        if waiting and process:
            send(process.stdin, waiting)
        yield pictures()
    finally:
        if waiting and process:  # Pictures that are still to come must not be taken for the next report's.
            _end(process)


def main() -> None:
    """Answer each list of figure specs with their pictures. Any failure ends the process, and the caller then draws."""
    gc.disable()  # Garbage collection takes a fifth of the time, and the forks that make the garbage are short-lived.
    from lexbatch.report.charts.spec import AxisSpec, Curve, FigureSpec, Panel, Style
    from lexbatch.report.render.drawing import render

    # Load the fonts and the writers of both formats, once for all forks.
    panel = Panel("", [Curve(Style("black"), [0], [0])], AxisSpec(ticks={0: "0"}), AxisSpec(ticks={0: ""}))
    render(FigureSpec("", "", "", [panel], width=1))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # The system then reaps the forks itself.
    for specs in receive(sys.stdin.buffer):
        forks = [_fork(render, specs[first::cores]) for first in range(min(cores, len(specs)))]
        for pictures in itertools.islice(itertools.cycle(forks), len(specs)):
            send(sys.stdout.buffer, next(pictures))


def _fork(render: Callable[["FigureSpec"], "Picture"], specs: Sequence["FigureSpec"]) -> Iterator["Picture"]:
    """Draw the figures in a fork, which ends once it has sent their pictures or finds no reader.

    A pool of processes would wait for ever if its threads could not be started.
    """
    reader, writer = os.pipe()
    if os.fork():
        os.close(writer)
        return receive(os.fdopen(reader, "rb"))
    try:
        for descriptor in (0, 1, reader):  # The caller would not otherwise notice if this fork's parent were killed.
            os.close(descriptor)
        with os.fdopen(writer, "wb") as pipe:
            for picture in list(map(render, specs)):
                send(pipe, picture)
    finally:
        os._exit(0)
