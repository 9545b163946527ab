"""What is done to every instance: draw, solve, check, measure and sum."""

import pickle
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from lexbatch.compiled import Index
from lexbatch.errors import RunError
from lexbatch.graph import Batch
from lexbatch.kernels.checker import INVALID, LEX, MAXIMUM, VALID, WLEX, Judgement, judge
from lexbatch.metrics import measure
from lexbatch.solvers.flow import flow_library
from lexbatch.solvers.problem import Problem
from lexbatch.solvers.registry import (
    SOLVERS,
    InvalidMatchingError,
    SchedulerError,
    Solver,
    find_solver,
    scheduler,
)
from lexbatch.store.columns import Measured
from lexbatch.store.tally import Tally, sum_rows
from lexbatch.sweep.device import choose_backend
from lexbatch.sweep.shard import Job, Segment
from lexbatch.workload.draw import draw
from lexbatch.workload.model import Model

_MEASURED_ELEMENTS = 1 << 21
_SHORTFALL = {
    INVALID: "it is not a valid matching",
    VALID: "it is not maximum",
    MAXIMUM: "it is not LEX",
    LEX: "it is not W-LEX",
}


class WrongResultError(RunError):
    """A result failed the checker, so the run must not go on."""


def _tiny_batch(complete: bool) -> Batch:
    return replace(draw(Model(2, "full", "uniform"), 0, 0, 1), complete=complete)


def _compile_solvers(job: Job) -> None:
    for solver in (SOLVERS[name] for name in job.solvers if name in SOLVERS):
        if solver.library:
            flow_library(solver.library)
            continue
        for complete in job.completeness:
            solver.run(Problem(_tiny_batch(complete)))


def _compile_checker(job: Job) -> None:
    batch = _tiny_batch(complete=False)
    judge(batch, np.stack([batch.session]))


# Each compiles, or loads from the cache, kernels that a job will call. They share none, so they can run side by side.
WARM_UPS = _compile_solvers, _compile_checker


def _load_solver(name: str, job: Job) -> Solver:
    """The driver's copy of a scheduler comes first: importing it here might find other code or other settings."""
    return scheduler(pickle.loads(job.schedulers[name])) if name in job.schedulers else find_solver(name)


class _Stopwatch:
    def __init__(self) -> None:
        self.seconds: Any = Counter()
        self._last = time.perf_counter()

    def lap(self, stage: str) -> None:
        before, self._last = self._last, time.perf_counter()
        self.seconds[stage] += self._last - before


class Pipeline:
    def __init__(self, job: Job, gpu_share: float | None, between_batches: Callable[[], None]) -> None:
        self.job = job
        self.backend, self.backend_note = choose_backend(job.backend, gpu_share)
        self._between_batches = between_batches
        self._solvers = [_load_solver(name, job) for name in job.solvers]
        # The checker surveys the edges only until it meets a W-LEX matching, so the best promise goes first.
        self._check_order = np.argsort([-solver.promise for solver in self._solvers], kind="stable")
        self._name_order = np.argsort(self._check_order)
        self._promises = np.array([[self._solvers[which].promise] for which in self._check_order])
        self._batches_measured = max(1, _MEASURED_ELEMENTS // self.backend.batch_size)
        # No shard's timings should hold compiling, or Arrow's import of pandas on first use.
        for warm_up in WARM_UPS:
            warm_up(job)
        pa.array([0])
        # Having freed a block this large, glibc keeps the batches' memory instead of faulting it in every time.
        np.empty(30 << 20, np.uint8)

    def run(self, segment: Segment) -> tuple[list[Measured], Tally]:
        """Batches are small enough for the cache, and many of them are measured together."""
        parts, tallies = [], []
        start = segment.start
        while start < segment.stop:
            at_once = self._batches_measured * max(1, self.backend.batch_size // segment.model.size)
            count = min(at_once, segment.stop - start)
            try:
                part, tally = self._run_part(segment.part(start, start + count))
            except MemoryError:  # CuPy's OutOfMemoryError is one.
                if count == 1:
                    raise
                halved = min(self.backend.batch_size, count * segment.model.size) // 2
                self.backend, self._batches_measured = replace(self.backend, batch_size=halved), 1
            else:
                parts.append(part)
                tallies.append(tally)
                start += count
                continue
            # Only outside the handler have the failed batch's arrays been let go.
            self.backend.release_memory()
        return parts, sum(tallies[1:], tallies[0])

    def _run_part(self, segment: Segment) -> tuple[Measured, Tally]:
        watch, solver_seconds, judgements = _Stopwatch(), np.zeros(len(self._solvers)), []
        per_batch = max(1, self.backend.batch_size // segment.model.size)
        for start in range(segment.start, segment.stop, per_batch):
            self._between_batches()
            window = segment.part(start, min(start + per_batch, segment.stop))
            batch = draw(window.model, self.job.seed, window.start, window.stop, self.backend, window.trace)
            watch.lap("draw")
            matchings = self._solve(batch, window, solver_seconds)
            watch.lap("solve")
            judgements.append(self._check(batch, matchings, window))
            watch.lap("check")
        asked, *by_solver = zip(*judgements, strict=True)
        requests = np.concatenate(asked)
        allocations, grade, unique, *_ = (np.concatenate(arrays, axis=1)[self._name_order] for arrays in by_solver)
        verdicts = [grade >= MAXIMUM, grade >= LEX, grade >= WLEX, np.where(grade >= LEX, unique, np.nan)]
        values = np.concatenate([measure(self.backend, requests, allocations), verdicts])
        part = Measured(segment.point, segment.start, values, requests, allocations, segment.trace)
        moments, blocking = sum_rows(part, self.job.solvers)
        watch.lap("measure")
        return part, Tally(len(part), moments, blocking, solver_seconds, watch.seconds, frozenset([self.backend.name]))

    def _solve(self, batch: Batch, segment: Segment, seconds: np.ndarray) -> np.ndarray:
        """The matchings in the checker's order. Adds to `seconds` each solver's time as if it had run alone."""
        problem, matchings = Problem(batch), np.empty((len(self._solvers), len(batch.session)), Index)
        if any(solver.from_matching for solver in self._solvers):
            problem.maximum()
        for place, which in enumerate(self._check_order):
            solver, started = self._solvers[which], time.perf_counter()
            try:
                matchings[place] = solver.run(problem)
            except InvalidMatchingError as error:
                raise self._wrong(which, segment, error.position, str(error)) from None
            except SchedulerError as error:
                raise RunError(
                    f"on instance {segment.start + error.position}, {self.job.solvers[which]} {error}"
                ) from None
            seconds[which] += time.perf_counter() - started + solver.from_matching * problem.matching_seconds
        return matchings

    def _check(self, batch: Batch, matchings: np.ndarray, segment: Segment) -> Judgement:
        judged = judge(batch, matchings)
        if (broken := judged.grade < self._promises).any():
            place, position = np.argwhere(broken)[0]
            raise self._wrong(self._check_order[place], segment, position, _SHORTFALL[judged.grade[place, position]])
        return judged

    def _wrong(self, which: int, segment: Segment, position: int, cause: str) -> WrongResultError:
        point, instance = segment.point.id, segment.start + int(position)
        return WrongResultError(
            f"The result of solver {self.job.solvers[which]} on instance {instance} of point {point} "
            f"(seed {self.job.seed}) failed the checker: {cause}. "
            f"lexbatch.replay(RUN, {point!r}, {instance}) rebuilds the instance."
        )
