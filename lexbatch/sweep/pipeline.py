"""What is done to every instance: draw, solve, check, measure and sum."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from lexbatch.backend import NUMPY
from lexbatch.compiled import Index
from lexbatch.errors import RunError
from lexbatch.graph import Batch
from lexbatch.kernels.checker import INVALID, LEX, MAXIMUM, VALID, Judgement, judge
from lexbatch.metrics import Judged, measure
from lexbatch.solvers.flow import flow_library
from lexbatch.solvers.problem import Problem
from lexbatch.solvers.registry import SOLVERS, InvalidMatchingError, SchedulerError, find_solver, scheduler
from lexbatch.store.columns import Measured
from lexbatch.store.summing import exact_solver, sum_instances
from lexbatch.store.tally import Tally
from lexbatch.sweep.device import choose_backend
from lexbatch.sweep.shard import Job, Segment
from lexbatch.workload.draw import draw
from lexbatch.workload.model import Model

_MEASURED_ELEMENTS = 1 << 21
_MEASURED_ALLOCATIONS = 1 << 17  # Beyond this many, the metrics' arrays leave the cache.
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
        for batch in map(_tiny_batch, job.completeness):
            matching = solver.run(Problem(batch))
            if solver.confirm:
                solver.confirm(batch, matching)


def _compile_checker(job: Job) -> None:
    batch = _tiny_batch(complete=False)
    judge(batch, np.stack([batch.session]))


# Each compiles, or loads from the cache, kernels that a job will call. They share none, so they can run side by side.
WARM_UPS = _compile_solvers, _compile_checker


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
        # The driver's copy of a scheduler comes first: importing it here might find other code or other settings.
        self._solvers = [
            scheduler(job.functions[name]) if name in job.functions else find_solver(name) for name in job.solvers
        ]
        # The checker surveys the edges only until it meets a W-LEX matching, so the best promise goes first.
        self._check_order = np.argsort([-solver.promise for solver in self._solvers], kind="stable")
        self._name_order = np.argsort(self._check_order)
        self._promises = np.array([[self._solvers[which].promise] for which in self._check_order])
        self._batches_measured = max(1, _MEASURED_ELEMENTS // self.backend.batch_size)
        # No shard's timings should hold compiling, or Arrow's import of pandas on first use.
        for solver in self._solvers:
            solver.prepare()
        for warm_up in WARM_UPS:
            warm_up(job)
        pa.array([0])
        # Having freed a block this large, glibc keeps the batches' memory instead of faulting it in every time.
        np.empty(30 << 20, np.uint8)

    def run(self, segment: Segment) -> tuple[list[Measured], Tally]:
        """The segment's rows, unless the job keeps none, and its sums."""
        parts, total = [], None
        for part, tally in self._parts(segment):
            parts += [part] * self.job.rows
            total = total + tally if total else tally
        assert total is not None
        return parts, total

    def _parts(self, segment: Segment) -> Iterator[tuple[Measured, Tally]]:
        """Batches are small enough for the cache, and several of them are measured together."""
        start = segment.start
        while start < segment.stop:
            per_batch = max(1, self.backend.batch_size // segment.model.size)
            fitting = _MEASURED_ALLOCATIONS // (per_batch * segment.model.sessions * len(self._solvers))
            count = min(per_batch * max(1, min(self._batches_measured, fitting)), segment.stop - start)
            try:
                result = self._run_part(segment.part(start, start + count), per_batch)
            except MemoryError:  # CuPy's OutOfMemoryError is one.
                if count == 1:
                    raise
                halved = min(self.backend.batch_size, count * segment.model.size) // 2
                self.backend, self._batches_measured = replace(self.backend, batch_size=halved), 1
            else:
                yield result
                start += count
                continue
            # Only outside the handler have the failed batch's arrays been let go.
            self.backend.release_memory()

    def _run_part(self, segment: Segment, per_batch: int) -> tuple[Measured, Tally]:
        watch, solver_seconds, judgements, likelihoods = _Stopwatch(), np.zeros(len(self._solvers)), [], []
        for start in range(segment.start, segment.stop, per_batch):
            self._between_batches()
            window = segment.part(start, min(start + per_batch, segment.stop))
            batch = draw(window.model, self.job.seed, window.start, window.stop, self.backend, window.trace)
            watch.lap("draw")
            matchings = self._solve(batch, window, solver_seconds)
            watch.lap("solve")
            judgements.append(self._check(batch, matchings, window))
            likelihoods += [] if batch.likelihood is None else [batch.likelihood]
            watch.lap("check")

        def by_solver(name: str) -> np.ndarray:
            return np.concatenate([getattr(judgement, name) for judgement in judgements], axis=1)[self._name_order]

        judged = Judged(
            np,
            np.concatenate([judgement.requests for judgement in judgements]),
            by_solver("allocations"),
            by_solver("grade"),
            by_solver("maxmin_exists"),
            conversions=None if batch.wavelength is None else by_solver("conversions"),
            likelihood=np.concatenate(likelihoods) if likelihoods else None,
            weights=batch.weights,
            exact_solver=exact_solver(self._solvers),
        )
        values, point = measure(judged), segment.point
        tally = sum_instances(NUMPY, judged, values, self.job.solvers, point, segment.model, segment.start)
        watch.lap("measure")
        return (
            Measured(point, segment.start, values, judged.requests, judged.allocations, segment.trace),
            replace(
                tally,
                solver_seconds=solver_seconds,
                stage_seconds=watch.seconds,
                backends=frozenset([self.backend.name]),
            ),
        )

    def _solve(self, batch: Batch, segment: Segment, seconds: np.ndarray) -> np.ndarray:
        """The matchings in the checker's order. Adds to `seconds` each solver's time as if it had run alone.

        That is this thread's own time, which leaves out waits for a core or for the interpreter's lock.
        """
        problem, matchings = Problem(batch), np.empty((len(self._solvers), len(batch.session)), Index)
        started = time.thread_time()
        if any(solver.from_matching for solver in self._solvers):
            problem.maximum()
        shared = time.thread_time() - started
        for place, which in enumerate(self._check_order):
            solver, started = self._solvers[which], time.thread_time()
            try:
                matchings[place] = solver.run(problem)
            except InvalidMatchingError as error:
                raise self._wrong(which, segment, error.position, str(error)) from None
            except SchedulerError as error:
                raise RunError(
                    f"on instance {segment.start + error.position}, {self.job.solvers[which]} {error}"
                ) from None
            seconds[which] += time.thread_time() - started + solver.from_matching * shared
        return matchings

    def _check(self, batch: Batch, matchings: np.ndarray, segment: Segment) -> Judgement:
        judged = judge(batch, matchings)
        if (broken := judged.grade < self._promises).any():
            place, position = np.argwhere(broken)[0]
            raise self._wrong(self._check_order[place], segment, position, _SHORTFALL[judged.grade[place, position]])
        for matching, which in zip(matchings, self._check_order, strict=True):
            if (confirm := self._solvers[which].confirm) and not (kept := confirm(batch, matching)).all():
                raise self._wrong(which, segment, int(kept.argmin()), "an equally fair matching converts fewer")
        return judged

    def _wrong(self, which: int, segment: Segment, position: int, cause: str) -> WrongResultError:
        point, instance = segment.point.id, segment.start + int(position)
        return WrongResultError(
            f"The result of solver {self.job.solvers[which]} on instance {instance} of point {point} "
            f"(seed {self.job.seed}) failed the checker: {cause}. "
            f"lexbatch.replay(RUN, {point!r}, {instance}) rebuilds the instance."
        )
