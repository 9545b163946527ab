"""What is done to every instance: draw, solve, check, measure and sum. The same code serves the host and a GPU."""

import time
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lexbatch.backend import NUMPY, Array, Backend
from lexbatch.checker.grading import INVALID, LEX, MAXIMUM, VALID, Judgement, judge
from lexbatch.compiled import Index
from lexbatch.errors import RunError
from lexbatch.graph import Batch
from lexbatch.metrics import Judged, measure
from lexbatch.solvers.builtin.flow import flow_library
from lexbatch.solvers.contract import InvalidMatchingError, SchedulerError
from lexbatch.solvers.problem import Problem
from lexbatch.solvers.registry import SOLVERS, find_solver
from lexbatch.solvers.schedulers.loading import scheduler
from lexbatch.store.files.columns import Measured
from lexbatch.store.summing import exact_solver, sum_instances
from lexbatch.store.sums import PointSums
from lexbatch.sweep.shard import FirstAnswers, Job, Segment
from lexbatch.workload.draw import draw, load_loops
from lexbatch.workload.model import Model

_FIRST_INSTANCES = 8  # With users' schedulers, the driver repeats this many of a worker's instances.
_SHORTFALL = {
    INVALID: "it is not a valid matching",
    VALID: "it is not maximum",
    MAXIMUM: "it is not LEX",
    LEX: "it is not W-LEX",
}


class WrongResultError(RunError):
    """A result failed the checker, or a GPU that was asked for has failed, so the run must not go on."""


class BatchResult(NamedTuple):
    """The rows and the sums of consecutive instances."""

    measured: Measured  # in the arrays of the backend that solved them
    sums: PointSums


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


class Stages:
    def __init__(self, job: Job, between_batches: Callable[[], None] = lambda: None) -> None:
        self.job = job
        # The driver's copy of a scheduler comes first: importing it here might find other code or other settings.
        self.solvers = [
            scheduler(job.functions[name]) if name in job.functions else find_solver(name) for name in job.solvers
        ]
        self.first_answers: FirstAnswers | None = None
        self._between_batches = between_batches
        # The checker surveys the edges only until it meets a W-LEX matching, so the best promise goes first.
        self._check_order = np.argsort([-solver.promise for solver in self.solvers], kind="stable")
        self._name_order = np.argsort(self._check_order)
        self._promises = np.array([[self.solvers[which].promise] for which in self._check_order])

    def on_host(self, segment: Segment, per_batch: int) -> BatchResult:
        """Batches are small enough for the cache, and all of them are measured together."""
        load_loops(segment.model, min(per_batch, len(segment)))  # This keeps compiling out of the timings.
        starts = range(segment.start, segment.stop, per_batch)
        windows = (segment.part(start, min(start + per_batch, segment.stop)) for start in starts)
        batches = (draw(part.model, self.job.seed, part.start, part.stop, NUMPY, part.trace) for part in windows)
        return self.run(segment, batches)

    def run(self, segment: Segment, batches: Iterable[Batch], backend: Backend = NUMPY) -> BatchResult:
        """`batches` make up the segment, in the backend's arrays. The time taken to get them counts as drawing."""
        xp, watch, solver_seconds = backend.xp, _Stopwatch(), np.zeros(len(self.solvers))
        judgements, likelihoods = [], []
        for batch in batches:
            self._between_batches()
            watch.lap("draw")
            matchings = self._solve(batch, segment, backend, solver_seconds)
            watch.lap("solve")
            judgements.append(self._check(batch, matchings, segment, backend))
            if batch.likelihood is not None:
                likelihoods.append(batch.likelihood)
            watch.lap("check")
        name_order = xp.asarray(self._name_order)

        def joined(parts: list[Array], axis: int = 0) -> Array:
            return parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=axis)

        def by_solver(name: str) -> Array:
            return joined([getattr(judgement, name) for judgement in judgements], axis=1)[name_order]

        judged = Judged(
            xp,
            joined([judgement.requests for judgement in judgements]),
            by_solver("allocations"),
            by_solver("grade"),
            by_solver("maxmin_exists"),
            batch.outputs,
            conversions=None if batch.wavelength is None else by_solver("conversions"),
            likelihood=joined(likelihoods) if likelihoods else None,
            weights=batch.weights,
            exact_solver=exact_solver(self.solvers),
        )
        values, point = measure(judged), segment.point
        sums = sum_instances(
            backend, judged, values, self.job.solvers, point, segment.model, segment.start, self.job.baseline
        )
        watch.lap("measure")
        return BatchResult(
            Measured(point, segment.start, values, judged.requests, judged.allocations, segment.trace),
            replace(
                sums, solver_seconds=solver_seconds, stage_seconds=watch.seconds, backends=frozenset([backend.name])
            ),
        )

    def _solve(self, batch: Batch, segment: Segment, backend: Backend, seconds: np.ndarray) -> Array:
        """The matchings in the checker's order. Adds to `seconds` each solver's time as if it had run alone."""
        problem, matchings = Problem(batch), backend.xp.empty((len(self.solvers), len(batch.session)), Index)
        moments = [backend.now()]
        if any(solver.from_matching for solver in self.solvers):
            problem.maximum()
        moments.append(backend.now())
        for place, which in enumerate(self._check_order):
            try:
                matchings[place] = self.solvers[which].run(problem)
            except InvalidMatchingError as error:
                raise self._wrong(which, segment, batch.first_instance + error.position, str(error)) from None
            except SchedulerError as error:
                raise RunError(
                    f"on instance {batch.first_instance + error.position}, {self.job.solvers[which]} {error}"
                ) from None
            moments.append(backend.now())
        shared, *intervals = backend.intervals(moments)
        for which, interval in zip(self._check_order, intervals, strict=True):
            seconds[which] += interval + (shared if self.solvers[which].from_matching else 0)
        if self.job.functions and not self.first_answers:
            start, count = batch.first_instance, min(len(batch), _FIRST_INSTANCES)
            by_name = dict(zip(self.job.solvers, matchings[self._name_order, : batch.offsets[count]], strict=True))
            self.first_answers = FirstAnswers(segment.part(start, start + count), by_name)
        return matchings

    def _check(self, batch: Batch, matchings: Array, segment: Segment, backend: Backend) -> Judgement:
        judged = judge(batch, matchings)
        if (backend.to_host(judged.grade.min(axis=1))[:, None] < self._promises).any():
            grade = backend.to_host(judged.grade)
            place, position = np.argwhere(grade < self._promises)[0]
            instance = batch.first_instance + position
            raise self._wrong(self._check_order[place], segment, instance, _SHORTFALL[grade[place, position]])
        for place, which in enumerate(self._check_order):
            if (confirm := self.solvers[which].confirm) and not (kept := confirm(batch, matchings[place])).all():
                instance = batch.first_instance + kept.argmin()
                raise self._wrong(which, segment, instance, "an equally fair matching converts fewer")
        return judged

    def _wrong(self, which: int, segment: Segment, instance: Any, cause: str) -> WrongResultError:
        point = segment.point.id
        return WrongResultError(
            f"The result of solver {self.job.solvers[which]} on instance {instance} of point {point} "
            f"(seed {self.job.seed}) failed the checker: {cause}. "
            f"lexbatch.replay(RUN, {point!r}, {instance}) rebuilds the instance."
        )
