"""The driver repeats each worker's first instances, in case a scheduler depends on something that was not sent."""

import logging
import time
from dataclasses import replace

import numpy as np

from lexbatch.backend import NUMPY
from lexbatch.errors import RunError
from lexbatch.graph import Batch
from lexbatch.solvers.problem import Problem
from lexbatch.solvers.schedulers.loading import scheduler
from lexbatch.sweep.shard import FirstAnswers, Job, Shard
from lexbatch.workload.draw import draw_slots
from lexbatch.workload.lane import Lane

log = logging.getLogger(__name__)

_MOST_SECONDS = 10.0  # in all, so that a slow scheduler on many workers does not hold up the driver
_TRIES = 8


class Repeater:
    def __init__(self, job: Job) -> None:
        self._job, self._seconds = job, 0.0
        self._solvers = {name: scheduler(function) for name, function in job.schedulers.items()}
        self._earliest: dict[str, tuple[Batch, np.ndarray]] = {}  # Repeated later, it shows if a scheduler keeps state.

    def find_difference(self, shard: Shard, answers: FirstAnswers) -> RunError | None:
        """The error that must stop the run, if any. A scheduler that differs from itself gets a note instead."""
        whole = [each for each in shard if each.point.id == answers.point and each.start <= answers.start < each.stop]
        if not whole:  # They are from an earlier shard, which failed.
            return None
        segment, started = whole[0].part(answers.start, answers.stop).with_code(self._job), time.monotonic()
        for name in list(self._solvers) if self._seconds < _MOST_SECONDS else ():
            try:
                slots = draw_slots(NUMPY, segment.model, self._job.seed, segment.start, segment.stop, segment.trace)
                batch = Lane(segment.model, self._solvers[name], len(segment)).offer(next(slots))
                ours = self._solvers[name].run(Problem(batch))
                earliest = self._earliest.setdefault(name, (batch, ours))
                if np.array_equal(ours, answers.matchings[name]):
                    continue
                if all(self._repeats(name, *known) for known in [(batch, ours), earliest] * _TRIES):
                    return RunError(
                        f"Solver {name} gives other answers on a worker than here ({segment}). It reads something "
                        "that is not sent, such as a file or a library's setting. Pass that to it with "
                        "functools.partial, or use executor=inline."
                    )
                log.warning("%s gives different answers to one instance, so its rows will not repeat.", name)
            except RunError as error:
                log.warning("%s cannot be compared with the workers', since in the driver it failed: %s.", name, error)
            del self._solvers[name]
        self._seconds += time.monotonic() - started
        return None

    def _repeats(self, name: str, batch: Batch, matching: np.ndarray) -> bool:
        batch = replace(batch, context=batch.context and batch.context._replace(states={}))
        return np.array_equal(self._solvers[name].run(Problem(batch)), matching)
