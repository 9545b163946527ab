"""The driver repeats each worker's first instances, in case a scheduler depends on something that was not sent."""

import logging
import time

import numpy as np

from lexbatch.backend import NUMPY
from lexbatch.errors import RunError
from lexbatch.graph import Batch
from lexbatch.solvers.problem import Problem
from lexbatch.solvers.schedulers.loading import scheduler
from lexbatch.sweep.shard import FirstAnswers, Job
from lexbatch.workload.draw import draw_slots
from lexbatch.workload.lane import Lane

log = logging.getLogger(__name__)

_MOST_SECONDS = 10.0  # in all, so that a slow scheduler on many workers does not hold up the driver
_TRIES = 8


class Repeater:
    def __init__(self, job: Job) -> None:
        self._seed, self._seconds = job.seed, 0.0
        self._solvers = {name: scheduler(function) for name, function in job.functions.items()}
        self._earliest: dict[str, tuple[Batch, np.ndarray]] = {}  # Repeated later, it shows if a scheduler keeps state.

    def find_difference(self, answers: FirstAnswers) -> RunError | None:
        """The error that must stop the run, if any. A scheduler that differs from itself gets a note instead."""
        segment, started = answers.segment, time.monotonic()
        for name in list(self._solvers) if self._seconds < _MOST_SECONDS else ():
            slot = next(draw_slots(NUMPY, segment.model, self._seed, segment.start, segment.stop, segment.trace))
            batch = Lane(segment.model, self._solvers[name], len(segment)).offer(slot)
            try:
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
        return np.array_equal(self._solvers[name].run(Problem(batch)), matching)
