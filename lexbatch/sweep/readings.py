"""The timings of a batch's slots and the findings of their checks, kept until they are read.

To read anything from a GPU is to wait until it has done all its work, so this is done only every few slots.
"""

import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from lexbatch.backend import Array, Backend
from lexbatch.errors import RunError
from lexbatch.solvers.contract import Confirm, InstanceError

SLOTS_BETWEEN_READINGS = 16
Namer = Callable[[InstanceError], RunError]  # makes an error into what the user is to see


class Readings:
    def __init__(self, backend: Backend, solvers: int) -> None:
        self.stage_seconds: Any = Counter()
        self.solver_seconds = np.zeros(solvers)
        self._backend = backend
        self._clock = time.perf_counter if backend.xp is np else backend.now
        self._last = self._clock()
        self._timed: list[tuple[Any, Any, Any, Any]] = []  # where the time is added, its key, and two moments
        self._findings: list[tuple[Array, Confirm, Namer]] = []

    def lap(self, stage: str) -> None:
        before, self._last = self._last, self._clock()
        self._timed.append((self.stage_seconds, stage, before, self._last))

    def charge(self, solver: int, start: Any, stop: Any) -> None:
        """Add to a solver's time that between two moments of `Backend.now`."""
        self._timed.append((self.solver_seconds, solver, start, stop))

    def confirm_later(self, named: Namer, found: Array, confirm: Confirm) -> None:
        self._findings.append((found, confirm, named))

    def read(self) -> None:
        """Call this after a lap. Raises the error of the earliest check that has failed."""
        findings, timed, self._findings, self._timed = self._findings, self._timed, [], []
        crossed = self._backend.all_to_host(dict(enumerate(found for found, _, _ in findings))) if findings else {}
        for found, (_, confirm, named) in zip(crossed.values(), findings, strict=True):
            try:
                confirm(found)
            except InstanceError as error:
                raise named(error) from None
        intervals = self._backend.intervals([(start, stop) for _, _, start, stop in timed]) if timed else []
        for (seconds, key, _, _), interval in zip(timed, intervals, strict=True):
            seconds[key] += interval
