"""Find out before a run whether a user's code keeps a past: run a few short sequences side by side, and then in turn.

The trials run on copies, in a child process. They therefore leave the user's objects, modules and random generators as
they were, and a crash or an endless loop there does not stop the run.
"""

import gc
import logging
import os
import pickle
import random
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lexbatch.children import start_child
from lexbatch.errors import InputError, RunError
from lexbatch.solvers.schedulers.shipping import ship, unship
from lexbatch.sweep.config.study import Study
from lexbatch.sweep.shard import Job, Segment
from lexbatch.sweep.stages import Stages

log = logging.getLogger(__name__)

_POINTS, _INSTANCES = 6, 4
_LENGTHS = 16, 256  # slots. Short trials come first, because a slow scheduler leaves no time for long ones.
_USUAL_SECONDS = 3.0  # No further point is tried after this long.
_MOST_SECONDS = 60.0  # The child is then ended.
_REPEATS = 5  # Random answers hardly ever repeat this often in both groupings.
_NOTES = {
    "past": (
        "The numbers of solver {} are wrong: its answers depend on its earlier calls. Many sequences run side by side, "
        "so what it keeps from one call reaches another sequence, and not the next slot of its own. Make it answer "
        "from its arguments alone. To give it each session's past, set sweep.memory and take head_start."
    ),
    "random": (
        "Solver {} gives other answers when the same calls are repeated, so its rows will not repeat. If it draws "
        "random numbers, take them from the parameter rng. Until then, lexbatch cannot tell whether it keeps a past."
    ),
    "unknown": (
        "Cannot tell whether solver {} keeps anything between calls, because a copy of it could not be tried in "
        "another process. If its answers depend on its earlier calls, its numbers for sequences are wrong."
    ),
}


def probe_schedulers(study: Study) -> list[str]:
    """A note on each scheduler whose answers in a sequence do not follow from its arguments."""
    # Numba makes constants of the variables that a function reads, so a compiled scheduler can keep nothing.
    names = [name for name in study.functions if study.solvers[name].needs_processes]
    if not names or not (segments := _short_segments(study)):
        return []
    findings = {name: _ask_child(study, name, segments) for name in names}
    return [_NOTES[finding].format(name) for name, finding in findings.items() if finding]


def _short_segments(study: Study) -> list[Segment]:
    """The first instances of a few points from all over the sweep, cut short."""
    points = [point for point in study.points if point.instances > 1 and point.model(study.inputs).steps > 1]
    segments = []
    for length in _LENGTHS:
        for point in points[:: -(len(points) // _POINTS + 1)]:
            slots = min(length, point.model(study.inputs).steps)
            short = replace(point, values=point.values | {"warmup": 0, "slots": slots})
            recording = short.recording(study.inputs)
            count = min(_INSTANCES, len(recording)) if recording else _INSTANCES
            segments.append(
                Segment(short, short.model(study.inputs), 0, count, recording and recording.window(0, count))
            )
    return segments


def _ask_child(study: Study, name: str, segments: list[Segment]) -> str:
    log.info("Trying %s on a few short sequences.", name)
    job = Job(study.sweep.settings.seed, (name,), "numpy", frozenset())
    with suppress(InputError, OSError, subprocess.TimeoutExpired):
        request = pickle.dumps((job, ship(name, study.functions[name]), segments))
        with start_child(__name__, environment={}, stderr=subprocess.DEVNULL) as child:
            try:
                finding, _ = child.communicate(request, _MOST_SECONDS)
            finally:
                child.kill()
        if finding:
            return finding.decode().strip()
    return "unknown"


def main() -> None:
    """The child writes one line: a key of `_NOTES`, or nothing if all is well."""
    answer = os.dup(1)
    os.dup2(2, 1)  # What the scheduler prints must not get into the answer.
    job, shipped, segments = pickle.load(sys.stdin.buffer)
    finding = _compare_groupings(lambda: Stages(replace(job, functions={shipped.name: unship(shipped)})), segments)
    os.write(answer, f"{finding}\n".encode())
    os._exit(0)  # The user's exit handlers are not for a trial.


def _compare_groupings(new_stages: Callable[[], Stages], segments: list[Segment]) -> str:
    """`new_stages` must give the user's code as it stood before any trial."""

    def trial(segment: Segment, per_batch: int) -> list[bytes]:
        stages = new_stages()
        _reseed_generators()
        measured = stages.on_host(segment, per_batch).measured
        return [array.tobytes() for array in (measured.requests, measured.allocations, *measured.values.values())]

    deadline = None
    for segment in segments:
        with suppress(RunError):  # If the code fails on a point, the run itself will say so.
            first = [trial(segment, per_batch) for per_batch in (1, 2)]
            if first[0] != first[1]:
                repeats = all([trial(segment, per_batch) for per_batch in (1, 2)] == first for _ in range(_REPEATS))
                return "past" if repeats else "random"
        deadline = deadline or time.monotonic() + _USUAL_SECONDS  # The first trial may include compiling.
        if time.monotonic() > deadline:
            break
    return ""


def _reseed_generators() -> None:
    """Each copy of a user's own generator would draw the same numbers, which would look like a past."""
    for each in gc.get_objects():
        if issubclass(type(each), random.Random):
            each.seed()
        elif issubclass(type(each), np.random.BitGenerator):
            each.state = type(each)().state
