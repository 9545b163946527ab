"""The worker turns a shard into a result file, on its GPU where that pays and otherwise on the host."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import takewhile

import pyarrow as pa

from lexbatch.backend import NUMPY
from lexbatch.errors import RunError
from lexbatch.store.files.columns import Measured
from lexbatch.store.files.result_file import Encoder, Span, file_name
from lexbatch.store.folder import RESULTS, Folder, OutageError
from lexbatch.store.summing import manner_of_summing
from lexbatch.sweep.gpu.device import DroppedError, Gpu
from lexbatch.sweep.shard import MOST_VALUES, Job, Outcome, Segment, Shard
from lexbatch.sweep.stages import BatchResult, Stages, WrongResultError
from lexbatch.sweep.warm_up import WARM_UPS

# Measuring has a fixed cost, so the host measures several batches at once: up to this many, in a few megabytes.
_BATCHES_MEASURED, _ALLOCATIONS_MEASURED = 32, 1 << 19


class _File:
    """Rows are encoded as soon as they fill a row group, so a long shard takes little memory."""

    def __init__(self, job: Job) -> None:
        self.spans: list[Span] = []
        self._encoder = Encoder(job.seed, job.solvers, job.baseline, job.own_columns)
        self._rows_each = len(job.solvers) if job.rows else 0
        self._unencoded: list[Measured] = []
        self._values = 0

    def room_for(self, segment: Segment) -> int:
        """How many of the segment's instances fit in the present row group. A full one is encoded first."""
        values_each = self._rows_each * segment.values_each
        if self._values + values_each > MOST_VALUES:
            self._encode()
        return max(1, (MOST_VALUES - self._values) // values_each) if values_each else len(segment)

    def add(self, segment: Segment, result: BatchResult) -> int:
        """Append the segment's next instances, and return the number of the first that is still to do."""
        start, sums = result.measured.start, result.sums
        if self._rows_each:
            self._unencoded.append(result.measured)
            self._values += sums.instances * self._rows_each * segment.values_each
        total = sums if start == segment.start else self.spans.pop().point_sums + sums
        self.spans.append(Span(segment.point.id, segment.start, start + sums.instances, total))
        return self.spans[-1].stop

    def finish(self) -> bytes:
        self._encode()
        return self._encoder.finish(self.spans)

    def _encode(self) -> None:
        self._encoder.add(self._unencoded)
        self._unencoded, self._values = [], 0


class Worker:
    def __init__(
        self, job: Job, gpu_share: float | None = None, between_batches: Callable[[], None] = lambda: None
    ) -> None:
        """`gpu_share` is 1 for a GPU that Ray gave it, 0 for none, or None to take one if there is one."""
        self.job, self.stages = job, Stages(job, self._slot_begins)
        # The instances done of the present shard, for other threads to read. Half a sequence counts as a half.
        self.under_way = 0.0
        self._between_batches, self._instances_per_slot = between_batches, 0.0
        self._batch_size, self._batches_measured = NUMPY.batch_size, _BATCHES_MEASURED
        self._output: Folder | None = None
        self._sent_first_answers = False
        # Compiling, and Arrow's import of pandas on first use, happen now so that no shard's timings include them.
        for solver in self.stages.solvers:
            solver.prepare()
        for warm_up in WARM_UPS:
            warm_up(job)
        pa.array([0])
        self.gpu = Gpu(self.stages, gpu_share)

    def run(self, shard: Shard) -> Outcome:
        return self.solve(shard)()

    def solve(self, shard: Shard) -> Callable[[], Outcome]:
        """Solve the shard, and return a function that finishes its file. Another thread may call that.

        An error ends its own segment. What came before it is kept, and the other segments go on.
        """
        file, errors = _File(self.job), {}
        ready: dict[int, BatchResult | None] = {}  # by index. None stands for a segment that is to be run alone.
        self.gpu.begin_shard()
        self.under_way = 0.0
        for index, segment in enumerate(shard):
            try:
                start, segment = segment.start, segment.with_code(self.job)
                while start < segment.stop:
                    rest = segment.part(start, min(segment.stop, start + file.room_for(segment)))
                    before, result = self.under_way, ready.get(index) or self.gpu.run_batch(rest)
                    if not result and index not in ready and start == segment.start and self.gpu.backend is NUMPY:
                        ready = self._run_together(shard, index)
                    result = result or ready.get(index) or self._run_on_host(rest)
                    start, self.under_way = file.add(segment, result), before + result.sums.instances
            except DroppedError:  # Nothing that the GPU did for this shard is kept.
                return self.solve(shard)
            except WrongResultError as error:
                return partial(Outcome, fatal=error)
            except (Exception, SystemExit) as error:
                errors[index] = str(error) if isinstance(error, RunError) else f"{type(error).__name__}: {error}"
        self.under_way = 0.0
        outcome = Outcome(file.spans, errors=errors, on_gpu=self.gpu.backend is not NUMPY, backend_note=self.gpu.note)
        if file.spans and not self._sent_first_answers:
            outcome.first_answers, self._sent_first_answers = self.stages.first_answers, True
        return partial(self._finish, outcome, file)

    def close(self) -> None:
        self.gpu.close()

    def _slot_begins(self) -> None:
        self._between_batches()
        self.under_way += self._instances_per_slot

    def _run_together(self, shard: Shard, first: int) -> dict[int, BatchResult | None]:
        """The results of the small segments from `first` on that can be measured together, if there are several."""
        lead, manner = shard[first], manner_of_summing(shard[first].point, shard[first].model)
        if self.job.functions or not manner:
            return {first: None}

        def is_alike(segment: Segment) -> bool:
            fits = len(lead) == len(segment) <= segment.model.instances_in(self._batch_size)
            return fits and manner_of_summing(segment.point, segment.model) == manner

        fitting = _ALLOCATIONS_MEASURED // (len(lead) * lead.model.sessions * len(self.job.solvers))
        alike = list(takewhile(is_alike, shard[first : first + min(self._batches_measured, fitting)]))
        try:
            return dict(enumerate(self.stages.together(alike), first)) if len(alike) > 1 else {first: None}
        except WrongResultError:
            raise
        except Exception:  # Run alone, the segment that failed will fail again, and the others will be kept.
            return dict.fromkeys(range(first, first + len(alike)))

    def _run_on_host(self, segment: Segment) -> BatchResult:
        """The result of the segment's first few batches. If memory runs out, all later batches are smaller."""
        model = segment.model
        per_batch = model.instances_in(self._batch_size)
        fitting = _ALLOCATIONS_MEASURED // (per_batch * model.sessions * len(self.job.solvers))
        count = min(per_batch * max(1, min(self._batches_measured, fitting)), len(segment))
        before, self._instances_per_slot = self.under_way, count / (math.ceil(count / per_batch) * model.steps)
        try:
            return self.stages.on_host(segment.part(segment.start, segment.start + count), per_batch)
        except MemoryError:
            if count == 1:
                raise
        finally:  # A GPU repeats slots to compare them with the host's, so its slots are not counted.
            self.under_way, self._instances_per_slot = before, 0.0
        self._batch_size, self._batches_measured = self._batch_size * min(count, per_batch) // per_batch // 2, 1
        return self._run_on_host(segment)

    def _finish(self, outcome: Outcome, file: _File) -> Outcome:
        if not outcome.spans:
            return outcome
        content = file.finish()
        if self.job.direct_output is None:
            return replace(outcome, content=content)
        try:
            self._output = self._output or Folder(self.job.direct_output, known=True)
            self._output.write(f"{RESULTS}/{file_name(outcome.spans)}", content)
        except OutageError as error:
            self._output = None  # A new Folder retries its next write for the full time again.
            return Outcome(unwritten=str(error))
        except RunError as error:
            return Outcome(fatal=RunError(str(error)))
        return outcome
