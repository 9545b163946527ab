"""Which instances go in the next shard. Shards are cut on demand, so a plan's size does not grow with instances.

Shard sizes follow measured times and so differ from run to run. Rows do not depend on them.
"""

from collections import deque
from dataclasses import replace

from lexbatch.solvers.registry import find_solver
from lexbatch.statistics.stopping import goal
from lexbatch.store.holdings import Holdings
from lexbatch.store.manifest import Manifest
from lexbatch.sweep.shard import Lost, Outcome, Segment, Shard
from lexbatch.workload.point import Inputs, Point

ATTEMPTS = 3
# A shard lasts far longer than a task and a file cost, and in a long run longer still, for fewer files.
_SHORTEST_SECONDS, _USUAL_SECONDS, _LONGEST_SECONDS = 0.2, 1.0, 10.0
_SHARDS_PER_WORKER = 200
_MOST_VALUES = 1 << 22  # in a shard's rows, which bounds a worker's memory
_VALUES_PER_ROW = 20
# First guesses, until there are measurements.
_SECONDS_PER_SEGMENT, _SECONDS_PER_ELEMENT = 1e-3, 1.2e-8


class Plan:
    def __init__(self, manifest: Manifest, inputs: Inputs, holdings: Holdings) -> None:
        self.holdings = holdings
        self.failures: dict[str, str] = {}  # by point
        self.stored = self.wanted = 0  # instances; with a precision, `wanted` falls as points stop early
        self._inputs = inputs
        self._precision = manifest.settings.precision
        self._solvers = len(manifest.settings.solvers)
        self._slowness = sum(find_solver(name).slowness for name in manifest.settings.solvers)
        self._goals: dict[str, int] = {}
        self._queue: deque[Segment] = deque()
        self._retries: deque[Shard] = deque()
        self._queued_guess = self._done_guess = self._done_seconds = 0.0
        for point in manifest.points:
            self.stored += holdings.instances(point.id)
            self.wanted += point.instances
            self._advance(point)

    @property
    def has_work(self) -> bool:
        return bool(self._queue or self._retries)

    def _advance(self, point: Point) -> None:
        """Queue what the point lacks of its next goal. None of its instances may be queued or running."""
        target = self._goals[point.id] = goal(point, self.holdings, self._precision)
        if self.holdings.instances(point.id) == target:
            self.wanted -= point.instances - target
            return
        model = point.model(self._inputs)
        for start, stop in self.holdings.gaps(point.id, target):
            self._queue.append(Segment(point, model, start, stop))
            self._queued_guess += self._guess(self._queue[-1]) * (stop - start)

    def _guess(self, segment: Segment) -> float:
        return segment.model.size * _SECONDS_PER_ELEMENT * (2 + self._slowness)

    @property
    def _correction(self) -> float:
        return self._done_seconds / self._done_guess if self._done_guess else 1.0

    def _seconds_each(self, segment: Segment) -> float:
        if held := self.holdings.points.get(segment.point.id):
            return held.tally.stage_seconds.total() / held.tally.instances
        return self._guess(segment) * self._correction

    def _values_each(self, segment: Segment) -> int:
        carried = segment.model.fixed_channels if "trace" in segment.point.digests else 0
        return self._solvers * (_VALUES_PER_ROW + 2 * segment.model.sessions) + carried

    def _shard_seconds(self, workers: int) -> float:
        left = self._queued_guess * self._correction / workers
        usual = min(max((left + self._done_seconds / workers) / _SHARDS_PER_WORKER, _USUAL_SECONDS), _LONGEST_SECONDS)
        # Shards shrink towards the end, so that the workers finish together.
        return max(min(usual, left / 2), _SHORTEST_SECONDS)

    def next_shard(self, workers: int) -> Shard:
        """Call only when there is work."""
        if self._retries:
            return self._retries.popleft()
        shard: list[Segment] = []
        seconds, values = self._shard_seconds(workers), _MOST_VALUES
        while self._queue:
            segment = self._queue[0]
            seconds_each, values_each = self._seconds_each(segment), self._values_each(segment)
            # A little over time is better than a sliver left behind.
            fits = len(segment) if len(segment) * seconds_each < 1.2 * seconds else int(seconds / seconds_each)
            count = max(min(fits, values // values_each), 0 if shard else 1)
            if count == 0:
                break
            self._queue.popleft()
            shard.append(self._with_trace(replace(segment, stop=segment.start + count)))
            self._queued_guess -= self._guess(segment) * count
            if count < len(segment):
                self._queue.appendleft(replace(segment, start=segment.start + count))
                break
            seconds -= count * seconds_each + _SECONDS_PER_SEGMENT
            values -= count * values_each
        return tuple(shard)

    def _with_trace(self, segment: Segment) -> Segment:
        if "trace" not in segment.point.digests:
            return segment
        return replace(segment, trace=self._inputs[segment.point.digests["trace"]].window(segment.start, segment.stop))

    def record(self, shard: Shard, outcome: Outcome, name: str) -> None:
        """Take note of a shard whose file, if it has one, is stored under `name`."""
        if outcome.spans:
            self.holdings.add(name, outcome.spans)
        succeeded = [segment for place, segment in enumerate(shard) if place not in outcome.errors]
        for segment, span in zip(succeeded, outcome.spans, strict=True):
            self.stored += len(segment)
            self._done_guess += self._guess(segment) * len(segment)
            self._done_seconds += span.tally.stage_seconds.total()
        for point in {segment.point.id: segment.point for segment in succeeded}.values():
            if self.holdings.instances(point.id) == self._goals[point.id]:
                self._advance(point)
        self._try_again([(shard[place], cause) for place, cause in outcome.errors.items()])

    def record_loss(self, shard: Shard, lost: Lost) -> None:
        if lost.with_node:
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
        again = [segment for segment, _ in failed if segment.point.id not in self.failures]
        if again:
            self._retries.append(tuple(replace(segment, failures=segment.failures + 1) for segment in again))
