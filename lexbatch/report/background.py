"""Draw a report's figures in other processes, on all cores. This module is quick to import.

The drawing process is a new interpreter, so it inherits no threads, locks or settings, and does not run the caller's
script again. It imports matplotlib once, which it can do while the sweep runs. Having no threads, it may then fork
for each core. It has a session of its own: Ctrl-C reaches only the caller, who ends it. If the caller is killed, it
ends when its input closes.
"""

import gc
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from lexbatch.report.sketch import Picture, Sketch

_current: ContextVar["subprocess.Popen[bytes] | None"] = ContextVar("drawing process", default=None)


@contextmanager
def drawing_process() -> Iterator[None]:
    """Get ready to draw. The reports that are written inside the block share one process, which ends with it."""
    process = None if _current.get() else _start()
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
    settings = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "MPLBACKEND": "agg"}
    settings |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    try:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | settings,
            start_new_session=True,
        )
    except OSError:
        return None


def _end(process: "subprocess.Popen[bytes]") -> None:
    if process.returncode is None:  # Until it has been waited for, its number cannot go to another process.
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL) if hasattr(os, "killpg") else process.kill()
    with suppress(OSError):
        process.__exit__(None, None, None)


@contextmanager
def rendering(sketches: Sequence["Sketch"]) -> Iterator[Iterator[tuple["Sketch", "Picture"]]]:
    """Start on the sketches, and give their pictures as they come. The caller can do other work meanwhile."""
    process = _current.get()
    waiting = sorted(sketches, key=lambda sketch: -len(sketch.panels))  # so that the cores finish together

    def pictures() -> Iterator[tuple["Sketch", "Picture"]]:
        with suppress(EOFError, OSError, ValueError, pickle.UnpicklingError):
            while waiting and process and process.stdout:
                picture = pickle.load(process.stdout)
                yield waiting.pop(0), picture
        # Whatever stopped the other process, this one can try, and will show the cause if it fails too.
        for sketch in waiting:
            from lexbatch.report.drawing import render

            yield sketch, render(sketch)

    try:
        if waiting and process and process.stdin:
            with suppress(OSError, ValueError):
                pickle.dump(waiting, process.stdin)
                process.stdin.flush()
        yield pictures()
    finally:
        if waiting and process:  # Pictures that are still to come must not be taken for the next report's.
            _end(process)


def _serve() -> None:
    gc.disable()  # Collecting takes a fifth of the time, and the forks that make the garbage are short-lived.
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    from lexbatch.report.drawing import render
    from lexbatch.report.sketch import Curve, Look, Panel, Scale, Sketch

    # Load the fonts and the writers of both formats, once for all forks.
    render(
        Sketch(
            "",
            "",
            "",
            [Panel("", [Curve(Look("black"), [0], [0])], Scale(ticks={0: "0"}), Scale(ticks={0: ""}))],
            width=1,
        )
    )
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    while True:
        sketches = pickle.load(sys.stdin.buffer)
        fork = multiprocessing.get_context("fork")  # Where there is none this fails, and the caller draws for itself.
        # The forks close the caller's pipes, or it would not notice if this process were killed.
        with ProcessPoolExecutor(min(cores, len(sketches)), fork, os.closerange, (0, 2)) as pool:
            for picture in pool.map(render, sketches):
                pickle.dump(picture, sys.stdout.buffer)
                sys.stdout.buffer.flush()


if __name__ == "__main__":
    with suppress(EOFError):
        _serve()
