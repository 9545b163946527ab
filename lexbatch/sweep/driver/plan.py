"""Which instances go in the next shard. Shards are cut on demand, so a plan's size does not grow with instances.

Shard sizes follow measured times and so differ from run to run. Rows do not depend on them.
"""

import math
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from lexbatch.parts.traffic.own import OwnTraffic
from lexbatch.solvers.registry import SOLVERS, find_solver
from lexbatch.statistics.stopping import goal
from lexbatch.store.manifest import Manifest
from lexbatch.store.stored_results import StoredResults
from lexbatch.store.uri import is_remote
from lexbatch.sweep.shard import MOST_VALUES, Lost, Outcome, Segment, Shard, WorkerCounts
from lexbatch.workload.point import Inputs, Point

ATTEMPTS = 3
# A shard lasts far longer than a task and a file cost, and in a long run longer still, for fewer files.
_SHORTEST_SECONDS, _USUAL_SECONDS, _LONGEST_SECONDS = 0.05, 1.0, 10.0
_SHARDS_PER_WORKER = 200
_DRIVER_SECONDS = 0.005  # a generous allowance for handing out one shard and taking it back
# With many workers a file has several row groups, though fewer if it must pass through the driver.
_WORKERS_PER_GROUP, _MOST_GROUPS, _MOST_GROUPS_FOR_DRIVER = 8, 32, 4
# First guesses, until there are measurements.
_SECONDS_PER_SEGMENT, _SECONDS_PER_SLOT, _SECONDS_PER_ELEMENT = 1e-3, 1e-4, 1.2e-8
_OWN_TRAFFIC_SLOWNESS = 100  # in the unit of `Solver.slowness`
# In a batch of this many elements, a slot's fixed cost is about an eighth of its time. Python solvers need fewer.
_EFFICIENT_ELEMENTS, _EFFICIENT_ELEMENTS_IN_PYTHON = 1 << 16, 1 << 12
# A shard of sequences has at least this part of one worker's work. Smaller ones at the end cost more than they save.
_LEAST_SHARE = 1 / 8


class _CostModel:
    """How long instances take on one kind of worker: as measured, or else a guess, scaled by how wrong guesses were."""

    def __init__(self) -> None:
        self.guessed = self.seconds = 0.0
        self._points: dict[str, tuple[int, float]] = {}

    @property
    def correction(self) -> float:
        return self.seconds / self.guessed if self.seconds else 1.0

    def seconds_each(self, point: str, guess: float) -> float:
        instances, seconds = self._points.get(point, (0, 0.0))
        return seconds / instances if seconds else guess * self.correction

    def add(self, point: str, guess: float, instances: int, seconds: float) -> None:
        before = self._points.get(point, (0, 0.0))
        self._points[point] = before[0] + instances, before[1] + seconds
        self.guessed += guess * instances
        self.seconds += seconds


class Plan:
    def __init__(
        self,
        manifest: Manifest,
        inputs: Inputs,
        stored_results: StoredResults,
        functions: Mapping[str, Callable[..., Any]] | None = None,
        most_values: int = MOST_VALUES,
    ) -> None:
        """`functions` are users' schedulers, by name. `most_values` bounds a row group and a shard's trace."""
        self.stored_results, self.functions = stored_results, functions or {}
        self.failures: dict[str, str] = {}  # by point
        self.stored = self.wanted = 0  # instances; with a precision, `wanted` falls as points stop early
        settings = manifest.settings
        self._inputs, self._most_values = inputs, most_values
        self._manifest = manifest
        self._rows_each = len(settings.solvers) if settings.rows else 0
        solvers = [SOLVERS.get(name) or find_solver(self.functions.get(name, name)) for name in settings.solvers]
        self._slowness = sum(solver.slowness for solver in solvers)
        has_python = any(solver.needs_processes or solver.library for solver in solvers)
        self._efficient_elements = _EFFICIENT_ELEMENTS_IN_PYTHON if has_python else _EFFICIENT_ELEMENTS
        self._most_groups = _MOST_GROUPS if is_remote(settings.output) else _MOST_GROUPS_FOR_DRIVER
        self._goals: dict[str, int] = {}
        self._queue: deque[Segment] = deque()
        self._retries: deque[Shard] = deque()
        self._queued_seconds = 0.0
        self._share, self._left_in_round = 0.0, 0
        self._costs = _CostModel(), _CostModel()  # of cores, and of GPUs
        for point in manifest.points:
            self.stored += stored_results.instances(point.id)
            self.wanted += point.instances
            self._advance(point)

    @property
    def has_work(self) -> bool:
        return bool(self._queue or self._retries)

    def seconds_left(self, worker_counts: WorkerCounts) -> float:
        """How long these workers will take over what is not yet handed out."""
        speed = sum(count / cost.correction for count, cost in zip(worker_counts, self._costs, strict=True))
        return max(0.0, self._queued_seconds) / (speed or 1.0)

    @property
    def slots_queued(self) -> tuple[int, int]:
        """The slots of all queued sequences, and those of the longest, with their warm-ups."""
        sequences = [segment for segment in self._queue if segment.model.steps > 1]
        longest = max((segment.model.steps for segment in sequences), default=0)
        return sum(len(segment) * segment.model.steps for segment in sequences), longest

    def _advance(self, point: Point) -> None:
        """Queue what the point lacks of its next goal. None of its instances may be queued or running."""
        target = self._goals[point.id] = goal(point, self.stored_results, self._manifest)
        if self.stored_results.instances(point.id) == target:
            self.wanted -= point.instances - target
            return
        model = point.model(self._inputs)
        for start, stop in self.stored_results.gaps(point.id, target):
            self._queue.append(Segment(point, model, start, stop))
            self._queued_seconds += self._guess_seconds(self._queue[-1]) * (stop - start)

    def _guess_seconds(self, segment: Segment) -> float:
        drawing = _OWN_TRAFFIC_SLOWNESS if isinstance(segment.model.traffic, OwnTraffic) else 2
        return segment.model.size * segment.model.steps * _SECONDS_PER_ELEMENT * (drawing + self._slowness)

    def _shard_seconds(self, worker_counts: WorkerCounts, cost: _CostModel) -> float:
        workers, left = max(1, sum(worker_counts)), self.seconds_left(worker_counts)
        whole_run = left + sum(each.seconds for each in self._costs) / workers
        # Shards this long keep the driver busy for half of its time, and ten times longer ones for a twentieth.
        affordable = 2 * workers * _DRIVER_SECONDS
        longest = max(_LONGEST_SECONDS, 10 * affordable) if cost.seconds else _USUAL_SECONDS
        usual = min(max(whole_run / _SHARDS_PER_WORKER, _USUAL_SECONDS, 2 * affordable), longest)
        # Shards shrink towards the end, so that the workers finish together, until the driver would lose more by it.
        shortest = min(affordable, math.sqrt(left * workers * _DRIVER_SECONDS))
        return max(min(usual, left / 2), shortest, _SHORTEST_SECONDS)

    def next_shard(self, workers: int, gpus: int = 0, for_gpu: bool = False) -> Shard:
        """Call only when there is work. There are `workers` on cores, and `gpus` beside them."""
        if self._retries:
            again = self._retries.popleft()
            if for_gpu or not again[0].for_gpu:
                return again
            self._queue.extendleft(reversed(again))  # A core would take far too long over it in one piece.
            self._queued_seconds += sum(self._guess_seconds(segment) * len(segment) for segment in again)
        shard: list[Segment] = []
        worker_counts, cost = WorkerCounts(workers, gpus), self._costs[for_gpu]
        seconds, trace_values = self._shard_seconds(worker_counts, cost), self._most_values
        row_values = self._most_values * min(max(1, sum(worker_counts) // _WORKERS_PER_GROUP), self._most_groups)
        share = self._next_share(max(1, sum(worker_counts)))
        while self._queue:
            segment = self._queue[0]
            seconds_each = cost.seconds_each(segment.point.id, self._guess_seconds(segment))
            row_each = self._rows_each * segment.values_each
            trace_each = (
                int(segment.model.traffic.drawn) * segment.model.slots if "trace" in segment.point.digests else 0
            )
            # A shard may run a little long, so that it does not leave a few instances behind.
            fits = len(segment) if len(segment) * seconds_each < 1.2 * seconds else int(seconds / seconds_each)
            if segment.model.steps > 1:
                fits = self._sequences(segment, fits, share, is_first=not shard)
            room = [values // each for values, each in ((row_values, row_each), (trace_values, trace_each)) if each]
            count = max(min([fits, *room]), 0 if shard else 1)
            if count == 0:
                break
            self._queue.popleft()
            shard.append(self._with_trace(replace(segment, stop=segment.start + count, for_gpu=for_gpu)))
            self._queued_seconds -= self._guess_seconds(segment) * count
            if count < len(segment):
                self._queue.appendleft(replace(segment, start=segment.start + count))
                break
            seconds -= count * seconds_each + _SECONDS_PER_SEGMENT + (segment.model.steps - 1) * _SECONDS_PER_SLOT
            row_values -= count * row_each
            trace_values -= count * trace_each
        self._left_in_round = self._left_in_round - 1 if self._queue else 0
        return tuple(shard)

    def _next_share(self, workers: int) -> float:
        """One worker's share of the queue, in guessed seconds.

        It stays the same for a round of one shard for each worker, so that the shards of a round are equal.
        """
        least = _LEAST_SHARE * (self._queued_seconds + sum(cost.guessed for cost in self._costs))
        share = max(self._queued_seconds, least) / workers
        if self._left_in_round == 0 or share > self._share:
            self._share, self._left_in_round = share, workers
        return self._share

    def _sequences(self, segment: Segment, fits: int, share: float, is_first: bool) -> int:
        """How many of the segment's sequences go in a shard that has time for `fits` of them.

        Each slot of a batch has a fixed cost. So a segment is cut into equal parts that make efficient batches, however
        long those take, and into smaller ones only where a part would be more than a worker's share.
        """
        efficient_parts = round(len(segment) / segment.model.instances_in(self._efficient_elements))
        in_share = max(1, math.ceil(round(share / self._guess_seconds(segment), 3)))
        parts = max(efficient_parts, math.ceil(len(segment) / in_share))
        if fits * parts >= len(segment):
            return math.ceil(len(segment) / math.ceil(len(segment) / fits))
        return math.ceil(len(segment) / parts) if is_first else 0

    def _with_trace(self, segment: Segment) -> Segment:
        recording = segment.point.recording(self._inputs)
        return replace(segment, trace=recording.window(segment.start, segment.stop)) if recording else segment

    def record(self, shard: Shard, outcome: Outcome, name: str) -> None:
        """Take note of a shard whose file, if it has one, is stored under `name`."""
        if outcome.spans:
            self.stored_results.add(name, outcome.spans)
        spans = {(span.point, span.start): span for span in outcome.spans}
        advanced, failed = {}, []
        for index, segment in enumerate(shard):
            if span := spans.get((segment.point.id, segment.start)):
                count, seconds = span.stop - span.start, span.point_sums.stage_seconds.total()
                self.stored += count
                self._costs[outcome.on_gpu].add(span.point, self._guess_seconds(segment), count, seconds)
                advanced[span.point] = segment.point
            if index in outcome.errors:
                failed.append((segment.part(span.stop, segment.stop) if span else segment, outcome.errors[index]))
        for point in advanced.values():
            if self.stored_results.instances(point.id) == self._goals[point.id]:
                self._advance(point)
        self._try_again(failed)

    def record_loss(self, shard: Shard, lost: Lost) -> None:
        if lost.free_retry:
            self._retries.append(shard)
        elif len(shard) == 1:
            self._try_again([(shard[0], lost.cause)])
        else:  # Halving finds the point that kills its worker, if there is one.
            self._retries += shard[: len(shard) // 2], shard[len(shard) // 2 :]

    def _try_again(self, failed: list[tuple[Segment, str]]) -> None:
        given_up = len(self.failures)
        for segment, cause in failed:
            if segment.failures + 1 == ATTEMPTS:
                self.failures.setdefault(segment.point.id, f"{segment}: {cause}")
        if len(self.failures) > given_up:
            self._queue = deque(segment for segment in self._queue if segment.point.id not in self.failures)
            self._queued_seconds = sum(self._guess_seconds(segment) * len(segment) for segment in self._queue)
        again = [segment for segment, _ in failed if segment.point.id not in self.failures]
        if again:
            self._retries.append(tuple(replace(segment, failures=segment.failures + 1) for segment in again))
