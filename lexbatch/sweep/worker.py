"""The worker: draw, solve, check, measure, encode. It knows nothing of Ray."""

import pickle
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lexbatch.backend import NUMPY, Backend
from lexbatch.errors import InputError, RunError
from lexbatch.graph import Batch
from lexbatch.metrics import measure
from lexbatch.solvers.checker import INVALID, LEX, MAXIMUM, VALID, WLEX, Judgement, judge
from lexbatch.solvers.flow import flow_library
from lexbatch.solvers.registry import SOLVERS, InvalidMatchingError, Problem, Solver, find_solver, scheduler
from lexbatch.store.folder import RESULTS, Folder
from lexbatch.store.result_file import Footer, Span, encode, file_name
from lexbatch.store.schema import Measured
from lexbatch.store.tally import Tally, sum_rows
from lexbatch.sweep.shard import Job, Outcome, Segment, Shard
from lexbatch.workload.draw import draw
from lexbatch.workload.model import Model

_SHORTFALL = {
    INVALID: "it is not a valid matching",
    VALID: "it is not maximum",
    MAXIMUM: "it is not LEX",
    LEX: "it is not W-LEX",
}


class WrongResultError(RunError):
    """A result failed the checker, so the run must not go on."""


def compile_kernels(job: Job) -> None:
    """Compile, or load from the cache, what the job will call, so that no shard's timings include it."""
    solvers = [SOLVERS[name] for name in job.solvers if name in SOLVERS]
    for complete in job.completeness:
        batch = replace(draw(Model(2, "full", "uniform"), 0, 0, 1), complete=complete)
        for solver in solvers:
            if solver.library:
                flow_library(solver.library)
            else:
                solver.run(Problem(batch))
        judge(batch, np.stack([batch.session]))


def _load_solver(name: str, job: Job) -> Solver:
    try:
        return find_solver(name)
    except InputError:
        if name not in job.schedulers:
            raise
        return scheduler(pickle.loads(job.schedulers[name]))


class Worker:
    def __init__(self, job: Job, backend: Backend = NUMPY, between_batches: Callable[[], None] = lambda: None) -> None:
        self.job = job
        self.backend = backend
        self._between_batches = between_batches
        self._solvers = [_load_solver(name, job) for name in job.solvers]
        # The checker surveys the edges only until it meets a W-LEX matching, so the best promise goes first.
        self._check_order = np.argsort([-solver.promise for solver in self._solvers], kind="stable")
        self._output = Folder(job.direct_output) if job.direct_output else None
        compile_kernels(job)

    def run(self, shard: Shard) -> Outcome:
        """A segment that raises is left out, and the others are kept."""
        outcome, parts = Outcome(), []
        for place, segment in enumerate(shard):
            try:
                measured, tally = self._run_segment(segment)
            except WrongResultError as error:
                return Outcome(fatal=error)
            except (Exception, SystemExit) as error:
                outcome.errors[place] = f"{type(error).__name__}: {error}"
            else:
                parts += measured
                outcome.spans.append(Span(segment.point.id, segment.start, segment.stop, tally))
        if not parts:
            return outcome
        content = encode(parts, Footer(self.job.seed, list(self.job.solvers), outcome.spans))
        if self._output is None:
            return replace(outcome, content=content)
        try:
            self._output.write(f"{RESULTS}/{file_name(outcome.spans)}", content)
        except RunError as error:
            return Outcome(fatal=RunError(str(error)))
        return outcome

    def _run_segment(self, segment: Segment) -> tuple[list[Measured], Tally]:
        parts, tallies = [], []
        start = segment.start
        while start < segment.stop:
            self._between_batches()
            count = min(max(1, self.backend.batch_size // segment.model.size), segment.stop - start)
            try:
                part, tally = self._run_batch(segment.part(start, start + count))
            except MemoryError:  # CuPy's OutOfMemoryError is one.
                if count == 1:
                    raise
                self.backend = replace(self.backend, batch_size=count // 2 * segment.model.size)
            else:
                parts.append(part)
                tallies.append(tally)
                start += count
                continue
            # Only outside the handler have the failed batch's arrays been let go.
            self.backend.release_memory()
        return parts, sum(tallies[1:], tallies[0])

    def _run_batch(self, segment: Segment) -> tuple[Measured, Tally]:
        clock = [time.perf_counter()]
        batch = draw(segment.model, self.job.seed, segment.start, segment.stop, self.backend, segment.trace)
        clock.append(time.perf_counter())
        matchings, solver_seconds = self._solve(batch, segment)
        clock.append(time.perf_counter())
        judged = self._check(batch, matchings, segment)
        clock.append(time.perf_counter())
        verdicts = [judged.grade >= MAXIMUM, judged.grade >= LEX, judged.grade >= WLEX]
        maxmin_exists = np.where(judged.grade >= LEX, judged.maxmin_exists, np.nan)
        values = np.concatenate([measure(self.backend, judged.requests, judged.allocations), verdicts, [maxmin_exists]])
        part = Measured(segment.point, segment.start, values, judged.requests, judged.allocations, segment.trace)
        moments, blocking = sum_rows(part, self.job.solvers)
        clock.append(time.perf_counter())
        stages = Counter(dict(zip(("draw", "solve", "check", "measure"), np.diff(clock).tolist(), strict=True)))
        return part, Tally(len(part), moments, blocking, solver_seconds, stages, frozenset([self.backend.name]))

    def _solve(self, batch: Batch, segment: Segment) -> tuple[np.ndarray, np.ndarray]:
        """The matchings in the checker's order, and each solver's time as if it had run alone."""
        problem, matchings, seconds = Problem(batch), [], np.zeros(len(self._solvers))
        if any(solver.from_matching for solver in self._solvers):
            problem.maximum()
        for which in self._check_order:
            solver, started = self._solvers[which], time.perf_counter()
            try:
                matchings.append(solver.run(problem))
            except InvalidMatchingError as error:
                raise self._wrong(which, segment, error.position, str(error)) from None
            seconds[which] = time.perf_counter() - started + solver.from_matching * problem.matching_seconds
        return np.stack(matchings), seconds

    def _check(self, batch: Batch, matchings: np.ndarray, segment: Segment) -> Judgement:
        requests, *per_solver = judge(batch, matchings)
        judged = Judgement(requests, *(array[np.argsort(self._check_order)] for array in per_solver))
        for which, solver in enumerate(self._solvers):
            if len(failed := np.flatnonzero(judged.grade[which] < solver.promise)):
                raise self._wrong(which, segment, failed[0], _SHORTFALL[judged.grade[which, failed[0]]])
        return judged

    def _wrong(self, which: int, segment: Segment, position: int, cause: str) -> WrongResultError:
        point, instance = segment.point.id, segment.start + int(position)
        return WrongResultError(
            f"The result of solver {self.job.solvers[which]} on instance {instance} of point {point} "
            f"(seed {self.job.seed}) failed the checker: {cause}. "
            f"lexbatch.replay(RUN, {point!r}, {instance}) rebuilds the instance."
        )
