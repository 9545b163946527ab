"""Find out before a run whether a user's code keeps a past: run a few short sequences side by side, and then in turn.

All trials run on copies. A scheduler only gets a note, so its trials are in a child process, where a crash or an
endless loop does not stop the run. Any other part is refused if it fails, and so is tried in this process.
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
from lexbatch.parts.policies.own import OwnPolicy
from lexbatch.settings.own import is_function
from lexbatch.solvers.schedulers.calling import PartError
from lexbatch.solvers.schedulers.shipping import copy_of, ship, unship
from lexbatch.sweep.config.study import Study
from lexbatch.sweep.shard import Job, Segment
from lexbatch.sweep.stages import Stages
from lexbatch.workload.point import Point

log = logging.getLogger(__name__)

_POINTS, _INSTANCES = 6, 4
_LENGTHS = 16, 256  # slots. Short trials come first, because a slow scheduler leaves no time for long ones.
_USUAL_SECONDS = 3.0  # No further point is tried after this long.
_MOST_SECONDS = 60.0  # The child is then ended.
_REPEATS = 5  # Random answers hardly ever repeat this often in both groupings.
_ROLES, _PART_LENGTH = ("traffic", "policy"), 48
_NOT_ALONE = (
    "{} gives other numbers for an instance alone than among others. It keeps a past outside state, mixes the "
    "instances of a batch, or draws random numbers that are not from rng. A policy keeps its past in state, and "
    "traffic in the generator's own variables. Add up along axis=1 only."
)
_NOTES = {
    "past": (
        "The numbers of solver {} are wrong: its answers depend on its earlier calls. Many sequences run side by side, "
        "so what it keeps from one call reaches another sequence, and not the next slot of its own. Give it the "
        "parameter state, which is kept for each sequence, and keep its past there."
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
    names = [name for name, solver in study.solvers.items() if solver.needs_processes]
    if not names or not (segments := _short_segments(study)):
        return []
    findings = {name: _ask_child(study, name, segments) for name in names}
    return [_NOTES[finding].format(name) for name, finding in findings.items() if finding]


def _short_segments(study: Study) -> list[Segment]:
    """The first instances of a few points from all over the sweep, cut short."""
    points = [point for point in study.points if point.instances > 1 and point.model(study.inputs).steps > 1]
    return [_cut_short(study, point, length) for length in _LENGTHS for point in _a_few(points)]


def _a_few(points: list[Point]) -> list[Point]:
    return points[:: -(len(points) // _POINTS + 1)]


def _cut_short(study: Study, point: Point, length: int) -> Segment:
    model = point.model(study.inputs)
    warmup = min(model.warmup, max(length - model.slots, 0))
    short = replace(point, values=point.values | {"warmup": warmup, "slots": min(length, model.slots)})
    recording = short.recording(study.inputs)
    count = min(_INSTANCES, len(recording)) if recording else _INSTANCES
    return Segment(short, short.model(study.inputs), 0, count, recording and recording.window(0, count))


def try_parts(study: Study) -> Study:
    """Refuse a user's traffic, policy or metric that fails on a few instances, and learn the kinds of the metrics."""
    settings, by_parts = study.sweep.settings, dict[tuple[str, ...], list[Point]]()
    for point in study.points if study.functions else ():
        by_parts.setdefault(
            tuple(point.values[key] for key in _ROLES if is_function(point.values.get(key))), []
        ).append(point)
    copies = {name: copy_of(name, each) for name, each in study.functions.items() if name not in study.solvers}
    job = Job(
        settings.seed,
        ("wlex",),
        "numpy",
        frozenset(),
        functions=copies,
        metrics=dict.fromkeys(settings.metrics, "float"),
    )
    stages = Stages(job)
    try:
        for parts, points in by_parts.items():
            for point in _a_few(points):
                for solver in study.solvers.values():
                    solver.prepare_for(point.with_code(point.model(study.inputs), copies).point)
                if parts or settings.metrics:
                    _compare_with_alone(stages, _cut_short(study, point, _PART_LENGTH).with_code(job), parts)
    except PartError as error:
        raise InputError(str(error)) from error.__cause__
    kinds = {name: found.pop() if len(found) == 1 else "float" for name, found in stages.kinds.items()}
    return replace(study, metrics=kinds)


def _compare_with_alone(stages: Stages, segment: Segment, parts: tuple[str, ...]) -> None:
    """The instances together and each alone must give the same."""
    blamed = {metric.name: metric.function for metric in segment.model.metrics}
    together = _by_instance(stages, segment)
    for at in range(len(segment)):
        for name, values in _by_instance(stages, segment.part(at, at + 1)).items():
            if name not in together or not np.allclose(values[0], together[name][at], 1e-9, 0, equal_nan=True):
                raise InputError(_NOT_ALONE.format(blamed.get(name) or " or ".join(parts)))


def _by_instance(stages: Stages, segment: Segment) -> dict[str, np.ndarray]:
    """The rows, and a user's rulings too: at a low load, wrong ones may change no row of a short trial."""
    answers: list[dict[str, np.ndarray]] = []
    policies = (
        replace(each, listener=answers.append) if isinstance(each, OwnPolicy) else each
        for each in segment.model.policies
    )
    segment = replace(segment, model=replace(segment.model, policies=tuple(policies)))
    measured, found = stages.on_host(segment, len(segment)).measured, {}
    for slot, answer in enumerate(answers):
        for name, values in answer.items():  # A head start that all sessions share has no effect.
            found[f"{name} {slot}"] = values - values.min(axis=1, keepdims=True) * (name == "head_start")
    return (
        found | {"allocations": measured.allocations[0]} | {name: values[0] for name, values in measured.values.items()}
    )


def _ask_child(study: Study, name: str, segments: list[Segment]) -> str:
    log.info("Trying %s on a few short sequences.", name)
    job = Job(study.sweep.settings.seed, (name,), "numpy", frozenset())
    with suppress(InputError, OSError, subprocess.TimeoutExpired):
        needed = [each for each in study.functions if each == name or each not in study.solvers]
        request = pickle.dumps((job, [ship(each, study.functions[each]) for each in needed], segments))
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
    finding = _compare_groupings(
        lambda: Stages(replace(job, functions={each.name: unship(each) for each in shipped})), segments
    )
    os.write(answer, f"{finding}\n".encode())
    os._exit(0)  # The user's exit handlers are not for a trial.


def _compare_groupings(new_stages: Callable[[], Stages], segments: list[Segment]) -> str:
    """`new_stages` must give the user's code as it stood before any trial."""

    def trial(segment: Segment, per_batch: int) -> list[bytes]:
        stages = new_stages()
        _reseed_generators()
        measured = stages.on_host(segment.with_code(stages.job), per_batch).measured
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
