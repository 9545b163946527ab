"""What is done to every instance: draw, solve, check, measure and sum. The same code serves the host and a GPU."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lexbatch.backend import NUMPY, Array, Backend
from lexbatch.checker.waits import widened
from lexbatch.compiled import Index
from lexbatch.errors import RunError
from lexbatch.graph import Batch
from lexbatch.metrics import measure
from lexbatch.metrics.judged import Judged
from lexbatch.solvers.contract import InstanceError, InvalidMatchingError
from lexbatch.solvers.problem import Problem
from lexbatch.solvers.promises import check
from lexbatch.solvers.registry import find_solver
from lexbatch.solvers.schedulers.loading import scheduler
from lexbatch.store.files.columns import Measured
from lexbatch.store.summing import exact_solver, sum_instances
from lexbatch.store.sums import PointSums
from lexbatch.sweep.readings import SLOTS_BETWEEN_READINGS, Readings
from lexbatch.sweep.shard import FirstAnswers, Job, Segment
from lexbatch.workload.draw import Slot, draw_slots, load_loops
from lexbatch.workload.lane import Lane, Totals, lanes_for, load_states

_FIRST_INSTANCES = 8  # With users' schedulers, the driver repeats this many of a worker's instances.


class WrongResultError(RunError):
    """A result failed the checker, or a GPU that was asked for has failed, so the run must not go on."""


class BatchResult(NamedTuple):
    """The rows and the sums of consecutive instances."""

    measured: Measured  # in the arrays of the backend that solved them
    sums: PointSums


class _Solved(NamedTuple):
    segment: Segment
    by_batch: list[Totals]
    readings: Readings


class Stages:
    def __init__(self, job: Job, between_batches: Callable[[], None] = lambda: None) -> None:
        self.job = job
        # The driver's copy of a scheduler comes first: importing it here might find other code or other settings.
        self.solvers = [
            scheduler(job.functions[name]) if name in job.functions else find_solver(name) for name in job.solvers
        ]
        self._has_schedulers = bool(job.schedulers)
        self.first_answers: FirstAnswers | None = None
        self.kinds: dict[str, set[str]] = defaultdict(set)  # of the values that each of the user's metrics has given
        self._between_batches = between_batches
        # The checker surveys the edges only until it meets a W-LEX matching, so the best promise goes first.
        self._check_order = sorted(range(len(self.solvers)), key=lambda which: -self.solvers[which].promise)
        self._name_order = np.argsort(self._check_order)

    def on_host(self, segment: Segment, per_batch: int) -> BatchResult:
        """Batches are small enough for the cache, and all of them are measured together."""
        return self.run(segment, self._drawn(segment, per_batch))

    def together(self, segments: Sequence[Segment]) -> list[BatchResult]:
        """Small segments of one length and one `manner_of_summing`, on the host. They share the cost of measuring."""
        return self._measured([self._solved(each, self._drawn(each, len(each)), NUMPY) for each in segments], NUMPY)

    def run(self, segment: Segment, batches: Iterable[Iterable[Slot]], backend: Backend = NUMPY) -> BatchResult:
        """`batches` make up the segment, in the backend's arrays. The time taken to get them counts as drawing."""
        return self._measured([self._solved(segment, batches, backend)], backend)[0]

    def _drawn(self, segment: Segment, per_batch: int) -> Iterable[Iterable[Slot]]:
        load_loops(segment.model, min(per_batch, len(segment)), segment.trace)
        load_states(segment.model, self.solvers)
        for solver in self.solvers:
            solver.prepare_for(segment.model.point)
        starts = range(segment.start, segment.stop, per_batch)
        windows = (segment.part(start, min(start + per_batch, segment.stop)) for start in starts)
        return (draw_slots(NUMPY, part.model, self.job.seed, part.start, part.stop, part.trace) for part in windows)

    def _solved(self, segment: Segment, batches: Iterable[Iterable[Slot]], backend: Backend) -> _Solved:
        readings = Readings(backend, len(self.solvers))
        return _Solved(segment, [self._run_slots(segment, slots, backend, readings) for slots in batches], readings)

    def _measured(self, solved: Sequence[_Solved], backend: Backend) -> list[BatchResult]:
        xp, (segment, _, last) = backend.xp, solved[-1]
        model, by_batch = segment.model, [totals for each in solved for totals in each.by_batch]
        totals = {name: _joined(xp, [each[name] for each in by_batch], axis=1) for name in by_batch[0]}
        name_order = xp.asarray(self._name_order)
        by_slot = {each.name: totals.pop(each.function)[name_order] for each in model.metrics if each.is_by_slot}
        judged = Judged(
            xp,
            **{
                name: array[0] if name in ("requests", "likelihood") else array[name_order]
                for name, array in totals.items()
            },
            outputs=model.most_served,
            weights=model.weights,
            exact_solver=exact_solver(self.solvers) if model.switch.budget is None and not model.policies else None,
            is_sequence=model.is_sequence,
        )
        values = measure(judged)
        for metric in model.metrics:
            own = by_slot[metric.name] if metric.is_by_slot else metric.taken(xp, judged.requests, judged.allocations)
            self.kinds[metric.function].add(metric.kind_of(own))
            values[metric.name] = own.astype(xp.float64) / (model.slots if metric.is_by_slot else 1)
        given = self.job.solvers, segment.point, model, segment.start, self.job.baseline, len(solved)
        all_sums, results = sum_instances(backend, judged, values, *given), []
        last.lap("measure")
        last.read()
        measuring = last.stage_seconds["measure"] / len(solved)
        for place, ((segment, _, readings), sums) in enumerate(zip(solved, all_sums, strict=True)):
            readings.read()
            readings.stage_seconds["measure"] = measuring
            seconds = {"solver_seconds": readings.solver_seconds, "stage_seconds": readings.stage_seconds}
            own = slice(place * len(segment), (place + 1) * len(segment))
            rows = (
                {name: each[:, own] for name, each in values.items()},
                judged.requests[own],
                judged.allocations[:, own],
            )
            measured = Measured(segment.point, segment.start, *rows, segment.trace)
            results.append(BatchResult(measured, replace(sums, **seconds, backends=frozenset([backend.name]))))
        return results

    def _run_slots(self, segment: Segment, slots: Iterable[Slot], backend: Backend, readings: Readings) -> Totals:
        """Take one batch through its slots. The totals have the solvers in the checker's order."""
        lanes: list[Lane] = []
        orders = lanes_for(segment.model, self._check_order)
        class_sizes = segment.point.class_sizes(segment.model.sessions)
        defers = backend.xp is not np and segment.model.is_sequence  # A GPU's checks are read only every few slots.
        for done, slot in enumerate(slots, 1):
            self._between_batches()
            lanes = lanes or [
                Lane(segment.model, self.solvers[order[0]], len(slot.arrivals), backend, class_sizes)
                for order in orders
            ]
            answers: dict[int, Array] = {}
            for lane, order in zip(lanes, orders, strict=True):
                batch = lane.offer(slot)
                readings.lap("draw")
                named = partial(self._named, order, segment, slot.number, batch.first_instance)
                later = partial(readings.confirm_later, named) if defers else None
                try:
                    matchings = self._solve(batch, order, backend, readings)
                    readings.lap("solve")
                    solvers = [self.solvers[which] for which in order]
                    lane.advance(batch, matchings, check(batch, solvers, matchings, backend.to_host, later), later)
                except InstanceError as error:
                    raise named(error) from None
                readings.lap("check")
                answers |= dict(zip(order, matchings, strict=True)) if self._has_schedulers else {}
            if done % SLOTS_BETWEEN_READINGS == 0:
                readings.read()
            if answers and not self.first_answers:
                start, count = batch.first_instance, min(len(batch), _FIRST_INSTANCES)
                by_name = {
                    self.job.solvers[which]: match[: batch.offsets[count]].copy() for which, match in answers.items()
                }
                self.first_answers = FirstAnswers(start, start + count, segment.point.id, by_name)
        if defers:
            readings.read()
        by_lane = [lane.totals() for lane in lanes]
        return {name: _joined(backend.xp, [each[name] for each in by_lane], axis=0) for name in by_lane[0]}

    def _solve(self, batch: Batch, order: Sequence[int], backend: Backend, readings: Readings) -> Array:
        """The matchings of these solvers. Each is charged the time that it would have taken alone."""
        problem, matchings = Problem(batch), backend.xp.empty((len(order), len(batch.session)), Index)
        moments = [backend.now()]
        if any(self.solvers[which].from_matching for which in order):
            problem.maximum()
        moments.append(backend.now())
        for row, which in enumerate(order):
            try:
                matchings[row] = self.solvers[which].run(problem)
            except InstanceError as error:
                error.row = row
                raise
            moments.append(backend.now())
            readings.charge(which, *moments[-2:])
            if self.solvers[which].from_matching:
                readings.charge(which, *moments[:2])
        return matchings

    def _named(self, order: Sequence[int], segment: Segment, slot: int, first: int, error: InstanceError) -> RunError:
        """The error as the user is to see it. `order` has the lane's solvers, and the batch begins at `first`."""
        point, instance, solver = segment.point.id, first + error.position, self.job.solvers[order[error.row]]
        where, more = f"instance {instance}", ""
        if segment.model.is_sequence:
            where, more = f"slot {slot} of {where}", f", slot={slot}, solver={solver!r}"
        if not isinstance(error, InvalidMatchingError):
            return RunError(f"on {where}, {solver} {error}")
        return WrongResultError(
            f"The result of solver {solver} on {where} of point {point} (seed {self.job.seed}) failed the checker: "
            f"{error}. lexbatch.replay(RUN, {point!r}, {instance}{more}) rebuilds the instance."
        )


def _joined(xp: Any, parts: list[Array], axis: int) -> Array:
    if parts[0].ndim == 4:  # Counts of waits reach only as far as those that occurred.
        parts = [widened(xp, part, max(each.shape[-1] for each in parts)) for part in parts]
    return parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=axis)
